//! SockJS, for STOMP clients that may not have a WebSocket: `/websocket` and what is below it.

pub(crate) mod frames;
mod leg;
mod tunnel;

use serde_json::json;
pub(crate) use tunnel::{Tunnel, Turn};

use self::leg::Leg;
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::model::Signal;
use crate::stomp;

/// Serves `/websocket` followed by `path`.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Step {
    let (cors, is_upgrade) = (Cors::of(request), request.has_token("upgrade", "websocket"));
    let is_id = |id: &str| !id.is_empty() && !id.contains(['.', '/']);
    let (method, allowed) = match path {
        [] if !is_upgrade => {
            return Response::bytes(200, "text/plain; charset=UTF-8", b"Welcome to SockJS!\n".to_vec())
                .into();
        }
        [] | ["websocket"] => return stomp::upgrade(request),
        [server, session, _] if !is_id(server) || !is_id(session) => return Problem::no_route().into(),
        [_, _, "websocket"] => return stomp::upgrade_sockjs(request),
        ["info"] => ("GET", "OPTIONS, GET"),
        [_, _, "xhr" | "xhr_streaming" | "xhr_send"] => ("POST", "OPTIONS, POST"),
        _ => return Problem::no_route().into(),
    };
    if request.method == "OPTIONS" {
        let asked = request.header("access-control-request-headers").unwrap_or_default();
        let response = Response::no_content().with_header("Access-Control-Allow-Methods", allowed);
        let response = response.with_header("Access-Control-Max-Age", "31536000");
        return cors.add(response.with_echo("Access-Control-Allow-Headers", asked)).into();
    }
    if request.verb() != method {
        return cors.add(Response::method_not_allowed(allowed)).into();
    }
    let [_, session, transport] = path else {
        let mut entropy = [0; 4];
        cx.host.random(&mut entropy);
        let info = json!({ "websocket": true, "origins": ["*:*"], "cookie_needed": false, "entropy": u32::from_le_bytes(entropy) });
        return cors.add(Response::json(200, &info)).into();
    };
    let signal = match *transport {
        "xhr_send" if request.body.is_empty() => return cors.add(plain(500, "Payload expected.")).into(),
        "xhr_send" => match frames::messages(request.body) {
            Some(messages) => Signal::Input(messages),
            None => return cors.add(plain(500, "Broken JSON encoding.")).into(),
        },
        name => Signal::Poll { remote: cx.session.remote, is_streaming: name == "xhr_streaming" },
    };
    let key = cx.host.fingerprint(&[b"sockjs", session.as_bytes()]);
    Leg::start(cx, key, cors, signal)
}

/// Any page may connect: a session gets its rights from CONNECT, never from a cookie.
struct Cors(Option<String>);

impl Cors {
    fn of(request: &Request<'_>) -> Self {
        Self(request.header("origin").filter(|origin| *origin != "null").map(str::to_owned))
    }

    fn add(&self, response: Response) -> Response {
        match &self.0 {
            None => response.with_header("Access-Control-Allow-Origin", "*"),
            Some(origin) => response
                .with_echo("Access-Control-Allow-Origin", origin)
                .with_header("Access-Control-Allow-Credentials", "true")
                .with_header("Vary", "Origin"),
        }
    }
}

fn plain(status: u16, text: &str) -> Response {
    Response::bytes(status, "text/plain; charset=UTF-8", text.into())
}
