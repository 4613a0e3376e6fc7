//! The backend's side of the relay: push, pull and ack.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::envelope::{failure, success};
use super::upload::MAX_ID_BYTES;
use crate::backend::consume::{OK, check_batch, parse_ids};
use crate::backend::rules;
use crate::context::Context;
use crate::http::{Collected, Gather, Problem, Request, Response, Step, Wanted};
use crate::json;
use crate::model::{Address, Class, Command, DEVICE_INBOX, Outcome, Publication, ShardIndex, Timestamp};

pub fn push(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    struct Push<'a> {
        device_uuid: String,
        message_uuid: Option<String>,
        #[serde(borrow)]
        data: &'a RawValue,
    }
    let Push { device_uuid, message_uuid, data } = json::object(request.body)?;
    let (to, body) = (format!("/queue/device/{device_uuid}"), data.get().as_bytes());
    let given = message_uuid.filter(|uuid| !uuid.is_empty());
    if device_uuid.is_empty() || !body.starts_with(b"[") {
        return Err(Problem::new(400, "a push needs a `device_uuid`, and an array as `data`"));
    }
    if given.as_ref().is_some_and(|uuid| uuid.len() > MAX_ID_BYTES) {
        return Err(Problem::new(400, format!("`message_uuid` has at most {MAX_ID_BYTES} bytes")));
    }
    let address = rules::writable(cx, &to, body)?;
    let replaces = given.as_ref().map(|uuid| cx.host.fingerprint(&[b"name", to.as_bytes(), uuid.as_bytes()]));
    let label = given.unwrap_or_else(|| cx.random_uuid());
    let message = Publication { address: &to, label: &label, body, replaces, ..Publication::default() };
    cx.ask(cx.shard_of(address), Command::Publish(message), OK);
    Ok(Step::then(failure, move |cx, outcome| {
        let queue_id = outcome.receipts()[0].id.to_string();
        success(cx.host.wall(), &json!({ "queued": true, "queue_id": queue_id, "message_uuid": label }))
            .into()
    }))
}

pub fn pull(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Serialize)]
    struct Pulled<'a> {
        count: usize,
        fetch_token: String,
        items: Vec<Item<'a>>,
    }
    #[derive(Serialize)]
    struct Item<'a> {
        id: String,
        #[serde(skip_serializing_if = "str::is_empty")]
        document_guid: &'a str,
        device_uuid: &'a str,
        data_type: &'a str,
        data: &'a RawValue,
        created_at: String,
    }
    let mut token = [0; 8];
    cx.host.random(&mut token);
    let token = u64::from_le_bytes(token).max(1);
    lease(cx, request, Address { text: DEVICE_INBOX, class: Class::Parted }, token, move |now, messages| {
        let items = messages.iter().map(|message| Item {
            id: message.id.to_string(),
            document_guid: &message.label,
            device_uuid: &message.source,
            data_type: &message.kind,
            data: json::value(&message.body).unwrap_or(RawValue::NULL),
            created_at: message.at.to_seconds_text(),
        });
        success(
            now,
            &Pulled { count: messages.len(), fetch_token: format!("{token:016x}"), items: items.collect() },
        )
    })
}

/// With neither list, everything that the pull gave is acked.
pub fn ack(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    struct Ack {
        fetch_token: String,
        message_ids: Option<Vec<String>>,
        document_guids: Option<Vec<String>>,
    }
    let Ack { fetch_token, message_ids, document_guids } = json::object(request.body)?;
    let token = u64::from_str_radix(&fetch_token, 16).ok().filter(|&token| token != 0);
    let token = token.ok_or_else(|| Problem::new(400, "`fetch_token` is not one that a pull gave"))?;
    let is_partial = message_ids.is_some() || document_guids.is_some();
    let (ids, guids) = (parse_ids(cx, &message_ids.unwrap_or_default())?, document_guids.unwrap_or_default());
    check_batch(cx, guids.len())?;
    let labels = guids.iter().map(String::as_str).filter(|guid| (1..=MAX_ID_BYTES).contains(&guid.len()));
    for shard in ShardIndex::all(cx.host.shard_count()) {
        let only = is_partial.then(|| (ids.clone(), labels.clone().collect()));
        cx.ask(shard, Command::SettleFetch { token, only }, OK);
    }
    Ok(acked())
}

/// Leases up to `?limit=` messages. With `?ack=auto`, they are settled once the answer is written.
pub(super) fn lease(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    address: Address<'_>,
    token: u64,
    answer: impl FnOnce(Timestamp, &[Collected]) -> Response + 'static,
) -> Result<Step, Problem> {
    let limit = request.count("limit", 50, 100)?;
    let settles = match request.query("ack").as_deref() {
        None => None,
        Some("auto") => Some(address.text.to_owned()),
        Some(_) => return Err(Problem::new(400, "`ack` must be `auto`, or left out")),
    };
    let wanted = Wanted::Lease { duration: cx.host.limits().relay_lease, token, wait: Duration::ZERO };
    if request.method == "HEAD" {
        return Err(Problem::new(405, "a pull needs GET, since HEAD would lose its answer"));
    }
    Ok(Gather::start(cx, (address, limit), wanted, move |now, messages| match messages {
        Ok(messages) => {
            let mut response = answer(now, &messages);
            response.carries =
                settles.map(|address| (address, messages.iter().map(|message| message.id).collect()));
            response.into()
        }
        Err(problem) => failure(now, problem).into(),
    }))
}

pub(super) fn acked() -> Step {
    Step::after(|cx, outcomes| {
        success(cx.host.wall(), &json!({ "acked": outcomes.iter().map(Outcome::count).sum::<u64>() })).into()
    })
}
