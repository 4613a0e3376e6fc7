//! Notifications for browsers: channels on a WebSocket, with replay, and their tokens and history.

mod dialect;
mod history;
mod jwks;
mod publish;
mod token;
mod token_calls;

pub use jwks::KeySet;
use serde::Serialize;
use serde_json::value::RawValue;
pub use token::TokenRules;

use self::dialect::Notify;
use crate::backend::{self, Handler};
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json;
use crate::model::{Address, Class, Message, NOTIFY_PREFIX, ShardIndex};
use crate::websocket::Handshake;

pub fn upgrade(request: &Request<'_>) -> Step {
    Handshake::check(request, &[])
        .map_or_else(Step::Respond, |handshake| Step::upgrade(handshake, Notify::default()))
}

/// Serves `/v1/` followed by `path`.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Step {
    let anyone: Handler<()> = |_, _| Ok(());
    let (call, authenticate, handler): (_, Handler<()>, Handler) = match (path, request.verb()) {
        (["auth", "token"], _) => ("POST /v1/auth/token", backend::authenticate, token_calls::issue),
        (["notifications"], "POST") => ("POST /v1/notifications", backend::authenticate, publish::publish),
        (["auth", "refresh"], _) => ("POST /v1/auth/refresh", anyone, token_calls::refresh),
        (["notifications"], _) => ("GET /v1/notifications", anyone, history::list),
        _ => return Problem::no_route().into(),
    };
    cx.serve("notify", call);
    // A page needs only these two. No service key belongs in a browser.
    if matches!(call, "POST /v1/auth/refresh" | "GET /v1/notifications") {
        cx.allow_origin(request);
        if request.method == "OPTIONS" {
            return Response::no_content()
                .with_header("Access-Control-Allow-Methods", call.split(' ').next().unwrap_or_default())
                .with_header("Access-Control-Allow-Headers", "authorization, content-type")
                .with_header("Access-Control-Max-Age", "600")
                .into();
        }
    }
    backend::serve(cx, request, (authenticate, handler), Response::problem)
}

/// A notification as a browser gets it, live or from the history.
#[derive(Serialize)]
struct Notification<'a> {
    r#type: &'static str,
    id: String,
    channel: &'a str,
    payload: Option<&'a RawValue>,
    timestamp: String,
}

fn notification(message: &Message<'_>) -> Vec<u8> {
    json::to_vec(&Notification {
        r#type: "notification",
        id: message.id.to_string(),
        channel: message.address.strip_prefix(NOTIFY_PREFIX).unwrap_or_default(),
        payload: json::value(message.body).ok(),
        timestamp: format!("{:.3}", message.at.to_jiff()),
    })
}

fn address_of(channel: &str) -> Result<String, Problem> {
    let address = format!("{NOTIFY_PREFIX}{channel}");
    Address::parse(&address)
        .map_err(|_| Problem::new(400, "a channel has 1 to 241 bytes, and no control character"))?;
    Ok(address)
}

/// The one shard that has all of the tenant's channels, browsers and refresh tokens.
fn home(cx: &Context<'_>) -> ShardIndex {
    cx.shard_of(Address { text: NOTIFY_PREFIX, class: Class::Notify })
}

fn is_user_id(text: &str) -> bool {
    (1..=256).contains(&text.len()) && !text.contains(char::is_control)
}
