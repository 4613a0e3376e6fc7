//! Which path leads where. One port serves everything.

use std::borrow::Cow;

use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::{
    Context, Standing, backend, cashless, echo, notify, pos, relay, sockjs, stomp, terminal,
};

use crate::engine::NO_MAJORITY;
use crate::{admin, console, openapi};

pub fn route(cx: &mut Context<'_>, request: &Request<'_>) -> Step {
    let segments = request.segments();
    let path: Vec<&str> = segments.iter().map(Cow::as_ref).collect();
    let standing = cx.host.standing();
    match &path[..] {
        path if standing == Standing::CutOff && !needs_no_cluster(path) => unavailable(NO_MAJORITY),
        ["webs"] => stomp::upgrade(request),
        ["ws", "device"] => relay::upgrade(cx, request),
        ["websocket", rest @ ..] => sockjs::route(cx, request, rest),
        ["api", "v2", "pos", "ws"] => pos::upgrade(cx, request),
        ["api", "v1", rest @ ..] => {
            let apis = [backend::route, relay::route, terminal::route, pos::route];
            apis.iter()
                .find_map(|route| route(cx, request, rest))
                .unwrap_or_else(|| Problem::no_route().into())
        }
        ["api", rest @ ..] => {
            cashless::route(cx, request, rest).unwrap_or_else(|| Problem::no_route().into())
        }
        ["ws"] => notify::upgrade(request),
        ["v1", rest @ ..] => notify::route(cx, request, rest),
        ["admin", "v1", rest @ ..] => admin::route(cx, request, rest),
        [] | ["healthz" | "readyz" | "metrics" | "openapi.json"] | ["console", ..]
            if request.verb() != "GET" =>
        {
            Response::method_not_allowed("GET").into()
        }
        [] => Response::bytes(302, "text/plain", Vec::new()).with_header("Location", "/console").into(),
        ["console", rest @ ..] => console::file(rest).into(),
        ["metrics"] => admin::metrics(cx, request),
        ["openapi.json"] => openapi::document().into(),
        ["readyz"] if standing == Standing::CutOff => unavailable(NO_MAJORITY),
        ["readyz"] if standing == Standing::Impaired => {
            unavailable("a shard has no leader that this node reaches")
        }
        ["healthz" | "readyz"] => Response::bytes(200, "text/plain", b"ok\n".to_vec()).into(),
        ["echo"] if cx.host.limits().echo => echo::upgrade(request),
        _ => Problem::no_route().into(),
    }
}

/// What an operator needs, to see why a node does not serve.
fn needs_no_cluster(path: &[&str]) -> bool {
    matches!(
        path,
        [] | ["healthz" | "readyz" | "metrics" | "openapi.json"]
            | ["console", ..]
            | ["admin", "v1", "cluster"]
    )
}

fn unavailable(why: &str) -> Step {
    Response::from(Problem::new(503, why)).with_header("Retry-After", "1").into()
}
