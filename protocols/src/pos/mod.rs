//! Restaurant tills: method calls in both directions, on one WebSocket per restaurant.

mod dialect;
mod login;
mod messages;
mod rest;

pub use login::upgrade;
pub(crate) use messages::Invocation;

use crate::backend::{self, Handler};
use crate::context::Context;
use crate::http::{Request, Response, Step};
use crate::mailbox::Mailbox;
use crate::model::Fingerprint;

/// Serves `/api/v1/` followed by `path`, if that is one of the tills' backend calls.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let (call, handler): (_, Handler) = match path {
        ["pos", _, "call"] => ("POST /api/v1/pos/{restaurant}/call", rest::call),
        ["pos", _, "calls", _] => ("GET /api/v1/pos/{restaurant}/calls/{uuid}", rest::outcome),
        ["pos", _, "reply"] => ("POST /api/v1/pos/{restaurant}/reply", rest::reply),
        _ => return None,
    };
    cx.serve("pos", call);
    Some(backend::serve(cx, request, (backend::authenticate, handler), Response::problem))
}

/// Each side picks its own uuids, so the two never meet.
#[derive(Clone, Copy)]
enum Direction {
    ToTill,
    FromTill,
}

impl Direction {
    fn key(self, cx: &Context<'_>, mailbox: &Mailbox, uuid: &str) -> Fingerprint {
        cx.host.fingerprint(&[b"pos", &[self as u8], mailbox.text.as_bytes(), uuid.as_bytes()])
    }
}
