//! STOMP 1.0 to 1.2 for backends, over WebSocket or plain TCP.

mod dialect;
mod frame;
mod framer;
mod login;
mod outgoing;
mod send;
mod subscriptions;
mod text;
mod transactions;

pub(crate) use dialect::Stomp;
pub use text::stored_headers;

use crate::http::{Request, Step};
use crate::websocket::Handshake;

pub fn upgrade(request: &Request<'_>) -> Step {
    Handshake::check(request, &["v12.stomp", "v11.stomp", "v10.stomp"])
        .map_or_else(Step::Respond, |handshake| Step::upgrade(handshake, Stomp::default()))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Version {
    #[default]
    V1_0,
    V1_1,
    V1_2,
}

/// What a client did wrong. It is sent in an ERROR frame, and ends the connection.
#[derive(Debug, PartialEq, Eq)]
struct Fault(std::borrow::Cow<'static, str>);

impl Version {
    fn name(self) -> &'static str {
        match self {
            Self::V1_0 => "1.0",
            Self::V1_1 => "1.1",
            Self::V1_2 => "1.2",
        }
    }
}

impl From<&'static str> for Fault {
    fn from(text: &'static str) -> Self {
        Self(text.into())
    }
}

impl From<crate::http::Problem> for Fault {
    fn from(problem: crate::http::Problem) -> Self {
        Self(problem.detail.into())
    }
}
