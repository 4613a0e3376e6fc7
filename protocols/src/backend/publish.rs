//! `POST /api/v1/messages`.

use std::borrow::Cow;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::consume::check_batch;
use super::rules;
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json::{self, JsonError};
use crate::model::{Command, Fingerprint, Frame, Outcome, Publication, Receipt, ShardIndex};
use crate::stomp::JSON_HEAD;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Outgoing<'a> {
    to: String,
    #[serde(borrow)]
    body: &'a RawValue,
    encoding: Option<Encoding>,
    idempotency_key: Option<String>,
    ttl_seconds: Option<f64>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Encoding {
    Json,
    Text,
    Base64,
}

struct Checked<'a> {
    index: usize,
    shard: ShardIndex,
    to: String,
    head: &'static str,
    body: Cow<'a, [u8]>,
    ttl: Option<Duration>,
    idempotency: Option<Fingerprint>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Answer {
    Stored { id: String, duplicate: bool },
    Refused { status: u16, error: String },
}

/// An array is checked whole before any of it is stored.
pub fn messages(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let accepted = Some(Frame::new("202", "Accepted"));
    let document = json::value(request.body)?;
    if !document.get().starts_with('[') {
        let message = check(cx, 0, document)?;
        cx.ask(message.shard, Command::Publish(message.publication()), accepted);
        return Ok(Step::then(Response::problem, |_, outcome| {
            Response::json(202, &Answer::from(outcome.receipts()[0])).into()
        }));
    }

    let items: Vec<&RawValue> = serde_json::from_str(document.get()).map_err(JsonError::from)?;
    check_batch(cx, items.len())?;
    let numbered = |index, problem: Problem| {
        Problem::new(problem.status, format!("message {index}: {}", problem.detail))
    };
    let checked = items
        .iter()
        .enumerate()
        .map(|(index, item)| check(cx, index, item).map_err(|it| numbered(index, it)));
    let mut messages = checked.collect::<Result<Vec<_>, _>>()?;
    messages.sort_by(|left, right| left.group().cmp(&right.group()));
    let mut groups = Vec::new();
    for group in messages.chunk_by(|left, right| left.group() == right.group()) {
        cx.ask(group[0].shard, Command::PublishAll(group.iter().map(Checked::publication).collect()), None);
        groups.push(group.iter().map(|message| message.index).collect());
    }
    Ok(Step::after(move |cx, outcomes| Step::logged(cx, answer_all(&groups, &outcomes))))
}

/// Each group is stored or refused whole. Where they differ, the status is 207.
fn answer_all(groups: &[Vec<usize>], outcomes: &[Outcome]) -> Response {
    let refusals: Vec<_> = outcomes.iter().filter_map(Outcome::refusal).collect();
    if let Some(&refusal) = refusals.first().filter(|_| refusals.len() == outcomes.len()) {
        return Problem::from(refusal).into();
    }
    let mut answers = Vec::new();
    for (indexes, outcome) in groups.iter().zip(outcomes) {
        for (place, &index) in indexes.iter().enumerate() {
            let refused = outcome
                .refusal()
                .map(Problem::from)
                .map(|it| Answer::Refused { status: it.status, error: it.detail });
            answers.push((index, refused.unwrap_or_else(|| outcome.receipts()[place].into())));
        }
    }
    answers.sort_by_key(|(index, _)| *index);
    let answers: Vec<_> = answers.into_iter().map(|(_, answer)| answer).collect();
    Response::json(if refusals.is_empty() { 202 } else { 207 }, &answers)
}

fn check<'a>(cx: &Context<'_>, index: usize, item: &'a RawValue) -> Result<Checked<'a>, Problem> {
    let message: Outgoing<'a> = json::inner(item)?;
    let string = || {
        serde_json::from_str::<String>(message.body.get())
            .map_err(|_| Problem::new(400, "with this `encoding`, `body` must be a string"))
    };
    let (head, body) = match message.encoding.unwrap_or(Encoding::Json) {
        Encoding::Json => (JSON_HEAD, Cow::Borrowed(message.body.get().as_bytes())),
        Encoding::Text => ("content-type:text/plain;charset=utf-8\n", string()?.into_bytes().into()),
        Encoding::Base64 => {
            let bytes =
                BASE64_STANDARD.decode(string()?).map_err(|_| Problem::new(400, "`body` is not base64"))?;
            ("content-type:application/octet-stream\n", bytes.into())
        }
    };
    let address = rules::writable(cx, &message.to, &body)?;
    let idempotency = message.idempotency_key.map(|key| rules::idempotency(cx, address, &key)).transpose()?;
    let positive = |seconds| Duration::try_from_secs_f64(seconds).ok().filter(|ttl| !ttl.is_zero());
    let wrong_ttl = || Problem::new(400, "`ttlSeconds` must be above zero");
    let ttl = message.ttl_seconds.map(|seconds| positive(seconds).ok_or_else(wrong_ttl)).transpose()?;
    let ttl = rules::time_to_live(address, &body, ttl);
    Ok(Checked { index, shard: cx.shard_of(address), to: message.to, head, body, ttl, idempotency })
}

impl Checked<'_> {
    /// Each queue is a group. A shard's topics are one, which keeps the order across notify channels.
    fn group(&self) -> (ShardIndex, &str) {
        (self.shard, if self.to.starts_with("/topic/") { "" } else { &self.to })
    }

    fn publication(&self) -> Publication<'_> {
        let Self { ttl, idempotency, .. } = *self;
        Publication {
            address: &self.to,
            head: self.head.as_bytes(),
            body: &self.body,
            ttl,
            idempotency,
            ..Publication::default()
        }
    }
}

impl From<Receipt> for Answer {
    fn from(receipt: Receipt) -> Self {
        Self::Stored { id: receipt.id.to_string(), duplicate: receipt.duplicate }
    }
}
