//! Receiving, peeking, settling and purging over REST.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::rules;
use crate::context::Context;
use crate::http::{Collected, Gather, Problem, Request, Response, Step, Wanted};
use crate::json::{self, Body};
use crate::model::{
    Address, Command, DeadReason, Frame, MessageId, Outcome, Role, Scope, Timestamp, Verdict,
};
use crate::stomp::stored_headers;

const DEFAULT_MAX: u32 = 10;
pub const OK: Option<Frame<'static>> = Some(Frame { name: "200", label: "OK", payload: &[] });

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Incoming<'a> {
    id: String,
    to: &'a str,
    source: &'a str,
    kind: &'a str,
    #[serde(skip_serializing_if = "str::is_empty")]
    label: &'a str,
    headers: BTreeMap<Cow<'a, str>, Cow<'a, str>>,
    #[serde(flatten)]
    body: Body<'a>,
    attempts: u16,
    at: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'static str>,
}

pub fn receive(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Receive {
        from: String,
        #[serde(default, deserialize_with = "json::count")]
        max: Option<u32>,
        wait_seconds: Option<f64>,
        lease_seconds: Option<f64>,
    }
    let Receive { from, max, wait_seconds, lease_seconds } = json::object(request.body)?;
    let address = rules::queue(rules::consumable(&from, Role::Service)?)?;
    let limits = cx.host.limits();
    let max = max.unwrap_or(DEFAULT_MAX);
    if !(1..=limits.http_max_batch).contains(&(max as usize)) {
        return Err(Problem::new(400, format!("`max` must be from 1 to {}", limits.http_max_batch)));
    }
    let wait = seconds("waitSeconds", wait_seconds, Duration::ZERO, limits.max_wait)?.unwrap_or_default();
    let duration = seconds("leaseSeconds", lease_seconds, Duration::from_millis(1), limits.max_lease)?;
    let wanted = Wanted::Lease { duration: duration.unwrap_or(limits.default_lease), token: 0, wait };
    Ok(Gather::start(cx, (address, max), wanted, list))
}

pub fn peek(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let from = request.query("from").ok_or_else(|| Problem::new(400, "name a queue with `?from=`"))?;
    let address = rules::queue(Address::parse(&from)?)?;
    let limit = cx.host.limits().http_max_batch as u32;
    let max = request.count("max", limit.min(100), limit)?;
    Ok(Gather::start(cx, (address, max), Wanted::Peek, list))
}

/// Ack, nack and requeue. An id that the verdict cannot touch is not counted.
pub fn judge(cx: &mut Context<'_>, request: &Request<'_>, verdict: Verdict) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Ids {
        ids: Vec<String>,
    }
    let Ids { ids } = json::object(request.body)?;
    settle(cx, parse_ids(cx, &ids)?, verdict, Scope::Backend);
    Ok(count())
}

pub fn purge(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Purge {
        from: String,
    }
    let Purge { from } = json::object(request.body)?;
    for shard in rules::queue(Address::parse(&from)?)?.shards(cx.identity().tenant, cx.host.shard_count()) {
        cx.ask(shard, Command::Purge { address: &from }, OK);
    }
    Ok(count())
}

/// Leaves out what is no id: like an unknown one, it names no message.
pub fn parse_ids(cx: &Context<'_>, ids: &[String]) -> Result<Vec<MessageId>, Problem> {
    check_batch(cx, ids.len())?;
    Ok(ids.iter().filter_map(|id| MessageId::parse(id)).collect())
}

pub fn check_batch(cx: &Context<'_>, length: usize) -> Result<(), Problem> {
    match cx.host.limits().http_max_batch {
        max if length > max => {
            Err(Problem::new(413, format!("an array has at most {max} items (http.max_batch)")))
        }
        _ => Ok(()),
    }
}

pub fn settle(cx: &mut Context<'_>, ids: Vec<MessageId>, verdict: Verdict, scope: Scope<'_>) {
    for (shard, ids) in cx.by_shard(ids) {
        cx.ask(shard, Command::Settle { ids: ids.into(), verdict, scope }, OK);
    }
}

fn count() -> Step {
    #[derive(Serialize)]
    struct Count {
        count: u64,
    }
    Step::after(|_, outcomes| match outcomes.iter().find_map(Outcome::refusal) {
        Some(refusal) => Problem::from(refusal).into(),
        None => Response::json(200, &Count { count: outcomes.iter().map(Outcome::count).sum() }).into(),
    })
}

fn list(_: Timestamp, messages: Result<Vec<Collected>, Problem>) -> Step {
    #[derive(Serialize)]
    struct List<'a> {
        messages: Vec<Incoming<'a>>,
    }
    match messages {
        Ok(messages) => {
            Response::json(200, &List { messages: messages.iter().map(Incoming::from).collect() }).into()
        }
        Err(problem) => problem.into(),
    }
}

pub fn seconds(
    name: &str,
    value: Option<f64>,
    min: Duration,
    max: Duration,
) -> Result<Option<Duration>, Problem> {
    let within = |value| Duration::try_from_secs_f64(value).ok().filter(|span| (min..=max).contains(span));
    let wrong =
        || Problem::new(400, format!("`{name}` must be from {} to {}", min.as_secs_f64(), max.as_secs()));
    value.map(|value| within(value).ok_or_else(wrong)).transpose()
}

impl<'a> From<&'a Collected> for Incoming<'a> {
    fn from(message: &'a Collected) -> Self {
        Self {
            id: message.id.to_string(),
            to: &message.address,
            source: &message.source,
            kind: if message.kind.is_empty() { "message" } else { &message.kind },
            label: &message.label,
            headers: stored_headers(&message.head).collect(),
            body: Body::new(&message.body),
            attempts: message.attempts,
            at: message.at.to_string(),
            reason: message.dead.map(DeadReason::name),
        }
    }
}
