//! The backend API over REST.

pub(crate) mod consume;
mod publish;
pub(crate) mod rules;

use std::borrow::Cow;

use crate::context::Context;
use crate::http::{Fail, Problem, Request, Response, Step};
use crate::model::{Command, MessageId, Outcome, Role, Verdict};
use crate::session::Identity;

pub(crate) type Handler<T = Step> = fn(&mut Context<'_>, &Request<'_>) -> Result<T, Problem>;

/// Serves `/api/v1/` followed by `path`, if that is one of this API's.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let ([call, _], handler) = find(path)?;
    cx.serve("rest", call);
    Some(serve(cx, request, (authenticate, handler), Response::problem))
}

/// The same calls for an operator, who is already identified as acting for the tenant.
pub fn route_for_admin(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let ([_, call], handler) = find(path)?;
    cx.serve("admin", call);
    Some(serve(cx, request, (|_, _| Ok(()), handler), Response::problem))
}

/// With the route's name in this API, and in the admin API.
fn find(path: &[&str]) -> Option<([&'static str; 2], Handler)> {
    macro_rules! call {
        ($method:literal $rest:literal) => {
            [concat!($method, " /api/v1/", $rest), concat!($method, " /admin/v1/tenants/{tenant}/", $rest)]
        };
    }
    Some(match path {
        ["messages"] => (call!("POST" "messages"), publish::messages),
        ["messages", _] => (call!("GET" "messages/{id}"), story),
        ["receive"] => (call!("POST" "receive"), consume::receive),
        ["peek"] => (call!("GET" "peek"), consume::peek),
        ["ack"] => (call!("POST" "ack"), |cx, request| consume::judge(cx, request, Verdict::Ack)),
        ["nack"] => (call!("POST" "nack"), |cx, request| consume::judge(cx, request, Verdict::Nack)),
        ["requeue"] => (call!("POST" "requeue"), |cx, request| consume::judge(cx, request, Verdict::Requeue)),
        ["purge"] => (call!("POST" "purge"), consume::purge),
        _ => return None,
    })
}

/// Checks the method and the caller, and runs the handler. `fail` gives errors their form.
pub(crate) fn serve(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    (authenticate, handler): (Handler<()>, Handler),
    fail: Fail,
) -> Step {
    let now = cx.host.wall();
    let fail = |problem| fail(now, problem);
    let method = cx.session.call.split(' ').next().unwrap_or_default();
    if request.verb() != method {
        return fail(Problem::new(405, format!("this path takes {method}")))
            .with_header("Allow", method)
            .into();
    }
    if let Err(problem) = authenticate(cx, request) {
        cx.reject("no valid key");
        return fail(problem).into();
    }
    handler(cx, request).unwrap_or_else(|problem| Step::logged(cx, fail(problem)))
}

pub(crate) fn authenticate(cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Problem> {
    let grant = request.bearer().and_then(|secret| cx.login_grant(secret));
    let grant =
        grant.ok_or_else(|| Problem::new(401, "send a service key as `Authorization: Bearer <key>`"))?;
    if grant.key.role != Role::Service {
        return Err(Problem::new(403, "this call needs a service key"));
    }
    cx.identify(Identity::of_key(grant));
    Ok(())
}

/// Another tenant's id gets the same answer as one that never existed. An operator who acts for no
/// tenant gets any tenant's message, with its body.
pub fn story(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let unknown = || Problem::new(404, "no message has this id");
    let id = request.segments().last().map(Cow::as_ref).and_then(MessageId::parse).ok_or_else(unknown)?;
    cx.ask(cx.shard_with(id), Command::Trace { id }, None);
    Ok(Step::then(Response::problem, move |_, outcome| match outcome {
        Outcome::Json(story) => Response::bytes(200, "application/json", story.into()).into(),
        _ => unknown().into(),
    }))
}
