//! The device relay: handheld devices on a WebSocket or REST, and their backend's push and pull.

mod admission;
mod backend_calls;
mod device_calls;
mod dialect;
mod envelope;
mod upload;

pub use admission::{is_valid_uuid, upgrade};
pub use upload::normal_email;

use crate::backend::{self, Handler};
use crate::context::Context;
use crate::http::{Request, Step};

/// Serves `/api/v1/` followed by `path`, if that is one of the relay's.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let (call, handler): (_, Handler) = match path {
        ["push"] => ("POST /api/v1/push", backend_calls::push),
        ["pull"] => ("GET /api/v1/pull", backend_calls::pull),
        ["pull", "ack"] => ("POST /api/v1/pull/ack", backend_calls::ack),
        ["device", "status"] => ("GET /api/v1/device/status", device_calls::status),
        ["device", "pull"] => ("GET /api/v1/device/pull", device_calls::pull),
        ["device", "ack"] => ("POST /api/v1/device/ack", device_calls::ack),
        ["device", "upload"] => ("POST /api/v1/device/upload", device_calls::upload),
        _ => return None,
    };
    cx.serve("relay", call);
    let authenticate = if path[0] == "device" { admission::authenticate } else { backend::authenticate };
    Some(backend::serve(cx, request, (authenticate, handler), envelope::failure))
}
