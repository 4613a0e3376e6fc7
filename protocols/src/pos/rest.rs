//! The backend's side of a till's calls.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::Direction;
use super::dialect::CALL_KIND;
use super::messages::{Invocation, MAX_UUID_BYTES, Returned, TIME_LIMIT_EXPIRED};
use crate::backend::consume::seconds;
use crate::backend::rules;
use crate::context::Context;
use crate::http::{CallWait, Problem, Request, Response, Step};
use crate::json;
use crate::mailbox::Mailbox;
use crate::model::{Answer, CallState, CallView, Client, Command, Outcome, POS_INBOX, Publication, Terms};

pub fn call(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Call<'a> {
        method: String,
        #[serde(borrow)]
        args: Option<&'a RawValue>,
        uuid: Option<String>,
        timeout_seconds: Option<f64>,
        retry: Option<bool>,
    }
    let mailbox = mailbox(cx, request)?;
    let Call { method, args, uuid, timeout_seconds, retry } = json::object(request.body)?;
    let limits = cx.host.limits();
    let timeout = seconds("timeoutSeconds", timeout_seconds, Duration::from_millis(1), limits.max_wait)?
        .unwrap_or(limits.pos_call_timeout);
    let uuid = uuid.unwrap_or_else(|| cx.random_uuid());
    if !(1..=MAX_UUID_BYTES).contains(&uuid.len()) {
        return Err(Problem::new(400, format!("`uuid` has 1 to {MAX_UUID_BYTES} bytes")));
    }
    let body = &json::to_vec(&Invocation { method: method.as_str().into(), args });
    rules::writable(cx, &mailbox.text, body)?;
    let label = uuid.clone();
    let message = Publication {
        address: &mailbox.text,
        kind: CALL_KIND,
        label: &label,
        body,
        ttl: Some(timeout),
        ..Publication::default()
    };
    let key = Direction::ToTill.key(cx, &mailbox, &uuid);
    let terms = Terms { key, method: &method, timeout, resends: retry.unwrap_or(false), reply_to: None };
    Ok(CallWait::start(cx, mailbox.shard, (message, terms), move |call| match call.state {
        CallState::Answered => Response::json(200, &View::of(&uuid, call)),
        _ if call.was_sent => {
            Problem::new(504, "the till was sent the call and did not answer in time; it may have run")
                .with(&View::of(&uuid, call))
        }
        _ => Problem::new(504, "the till was not sent the call in time, and never will be")
            .with(&View::of(&uuid, call)),
    }))
}

pub fn outcome(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let (mailbox, uuid) = (mailbox(cx, request)?, request.segments().pop().unwrap_or_default().into_owned());
    cx.ask(mailbox.shard, Command::CallStatus { key: Direction::ToTill.key(cx, &mailbox, &uuid) }, None);
    Ok(Step::then(Response::problem, move |_, outcome| match outcome {
        Outcome::Call(call) => Response::json(200, &View::of(&uuid, &call)).into(),
        _ => Problem::new(404, "there is no such call").into(),
    }))
}

pub fn reply(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields, bound(deserialize = "'de: 'a"))]
    struct Reply<'a> {
        uuid: String,
        result: Option<&'a RawValue>,
        error: Option<&'a RawValue>,
    }
    let mailbox = mailbox(cx, request)?;
    let Reply { uuid, result, error } = json::object(request.body)?;
    if error.is_some_and(|error| !error.get().starts_with('{')) {
        return Err(Problem::new(400, "`error` is an object such as {\"message\": \"…\", \"code\": \"…\"}"));
    }
    let (key, body) =
        (Direction::FromTill.key(cx, &mailbox, &uuid), &json::to_vec(&Returned { result, error }));
    cx.ask(
        mailbox.shard,
        Command::Answer(Answer {
            key,
            address: POS_INBOX,
            body,
            on_time: Vec::new(),
            late: Vec::new(),
            unknown: Vec::new(),
        }),
        None,
    );
    Ok(Step::then(Response::problem, move |cx, outcome| match outcome.count() {
        0 => Step::logged(cx, Problem::new(409, "the call has already been answered, or has timed out")),
        _ => Step::logged(cx, Response::json(200, &json!({ "uuid": uuid }))),
    }))
}

#[derive(Serialize)]
struct View<'a> {
    uuid: &'a str,
    result: Option<&'a RawValue>,
    error: Option<Box<RawValue>>,
    id: String,
    method: &'a str,
    state: &'static str,
    sent: bool,
}

impl<'a> View<'a> {
    fn of(uuid: &'a str, call: &'a CallView) -> Self {
        let Returned { result, error } = json::object(&call.answer).unwrap_or_default();
        let error = if call.state == CallState::TimedOut {
            to_raw_value(&TIME_LIMIT_EXPIRED).ok()
        } else if call.state == CallState::Answered && call.answer.is_empty() {
            to_raw_value(&serde_json::json!({ "message": "The answer was erased", "code": "ERASED" })).ok()
        } else {
            error.map(ToOwned::to_owned)
        };
        Self {
            uuid,
            result,
            error,
            id: call.id.to_string(),
            method: &call.method,
            state: call.state.name(call.was_sent),
            sent: call.was_sent,
        }
    }
}

/// The mailbox of the restaurant in `/api/v1/pos/{restaurant}/…`.
fn mailbox(cx: &Context<'_>, request: &Request<'_>) -> Result<Mailbox, Problem> {
    let restaurant = &request.segments()[3];
    if !cx.tenant().is_some_and(|tenant| tenant.restaurants.contains_key(&**restaurant)) {
        return Err(Problem::new(404, "the tenant has no such restaurant"));
    }
    Ok(Mailbox::of(cx, Client::Pos, restaurant))
}
