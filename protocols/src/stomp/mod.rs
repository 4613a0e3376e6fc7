//! STOMP 1.0 to 1.2 for backends and terminals, over WebSocket, SockJS or plain TCP.

mod client;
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

/// The stored headers of a message whose body is JSON.
pub const JSON_HEAD: &str = "content-type:application/json\n";

pub fn upgrade(request: &Request<'_>) -> Step {
    accept(request, &["v12.stomp", "v11.stomp", "v10.stomp"], false)
}

pub(crate) fn upgrade_sockjs(request: &Request<'_>) -> Step {
    accept(request, &[], true)
}

/// An ERROR frame for a client that gets no connection.
pub fn refusal(reason: &str) -> Vec<u8> {
    outgoing::error(Version::default(), reason, None)
}

/// The line for a header of a stored message.
pub fn stored_header(name: &str, value: &str) -> Vec<u8> {
    let mut line = Vec::new();
    text::push_header(&mut line, Version::V1_2, name, value);
    line
}

/// The size of the body of the STOMP 1.2 frame that `input` starts with, if that is whole and sound.
pub fn body_bytes(input: &[u8]) -> Option<usize> {
    let mut room = String::new();
    let (mut frame, version) = (frame::Frame::default(), Some(Version::V1_2));
    let syntax =
        frame::Syntax { version, max_head_bytes: usize::MAX, max_body_bytes: usize::MAX, ends_frame: false };
    matches!(frame.parse(input, syntax, &mut room), Ok(frame::Parsed::Whole(_))).then_some(frame.body.len())
}

fn accept(request: &Request<'_>, subprotocols: &[&'static str], is_sockjs: bool) -> Step {
    Handshake::check(request, subprotocols).map_or_else(Step::Respond, |mut handshake| {
        handshake.is_sockjs = is_sockjs;
        Step::upgrade(handshake, Stomp::with_token(request.bearer()))
    })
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

impl Fault {
    #[cold]
    fn of(text: std::fmt::Arguments<'_>) -> Self {
        Self(text.to_string().into())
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
