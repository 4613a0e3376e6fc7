//! HTTP/1.1, the server's side, and the steps that a route takes to answer.

mod body;
mod exchange;
mod gather;
mod request;
mod response;
mod step;

pub(crate) use exchange::{Exchange, Turn};
pub(crate) use gather::{Collected, Gather, Wanted};
pub use request::Request;
pub use response::{Problem, Response};
pub use step::{Fail, Step};
