//! HTTP/1.1, the server's side, and the steps that a route takes to answer.

mod body;
mod call_wait;
mod exchange;
mod gather;
mod request;
mod response;
mod step;
mod waiter;

pub(crate) use call_wait::CallWait;
pub(crate) use exchange::{Exchange, Turn};
pub(crate) use gather::{Collected, Gather, Wanted};
pub use request::Request;
pub(crate) use response::Manner;
pub use response::{Problem, Response};
pub use step::{Fail, Step};
pub(crate) use waiter::{Interruption, Waiter};
