//! What a terminal sends for the backend. Each report reaches the inbox as it came, and its event the
//! admin topic, in one batch.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{ConfigId, commands, token};
use crate::context::Context;
use crate::http::Problem;
use crate::json;
use crate::mailbox::Mailbox;
use crate::model::{ADMIN_EVENTS, Address, Answer, Class, Command, Frame, Publication, TERMINAL_INBOX};

const MAX_ID_BYTES: usize = 256;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct CommandResult<'a> {
    #[serde(borrow)]
    request_id: &'a RawValue,
    request_type: Option<String>,
    pub status: String,
    #[serde(borrow)]
    pub result: Option<&'a RawValue>,
}

/// A report is routed by its `specificTId`, so that a repeat meets the first whichever terminal sends it.
pub(super) fn transaction(
    cx: &mut Context<'_>,
    mailbox: &Mailbox,
    body: &[u8],
    reply: Option<Frame<'_>>,
) -> Result<(), Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
    struct Transaction<'a> {
        #[serde(rename = "specificTId")]
        specific_tid: Option<&'a RawValue>,
        reference_id: Option<&'a RawValue>,
        status: Option<&'a RawValue>,
    }
    let Transaction { specific_tid, reference_id, status } = read(cx, body)?;
    let label = specific_tid.map(|id| short_id("specificTId", id)).transpose()?.unwrap_or_default();
    let idempotency = (!label.is_empty()).then(|| cx.host.fingerprint(&[b"transaction", label.as_bytes()]));
    let shard =
        idempotency.map_or(mailbox.shard, |_| cx.shard_of(Address { text: &label, class: Class::Queue }));
    let (reference_id, status) = (reference_id.and_then(json::scalar), status.and_then(json::scalar));
    let config_id = ConfigId(&cx.identity().principal);
    let event = json!({ "type": "transaction", "configId": config_id, "referenceId": reference_id, "status": status });
    let (event, window) = (json::to_vec(&event), Some(cx.host.limits().terminal_dedupe_window));
    let report = Publication { label: &label, idempotency, window, ..for_inbox("transaction", body) };
    cx.ask(shard, Command::PublishAll(vec![report, for_admins("transaction", &event)]), reply);
    Ok(())
}

pub(super) fn settings(
    cx: &mut Context<'_>,
    mailbox: &Mailbox,
    body: &[u8],
    reply: Option<Frame<'_>>,
) -> Result<(), Problem> {
    #[derive(Deserialize)]
    struct Settings<'a> {
        #[serde(borrow)]
        settings: &'a RawValue,
    }
    if !read::<Settings<'_>>(cx, body)?.settings.get().starts_with('{') {
        return Err(Problem::new(400, "`settings` must be an object"));
    }
    // A snapshot may well include what the terminal logs in with.
    let profile = cx
        .tenant()
        .and_then(|tenant| tenant.terminals.get(cx.identity().principal.as_str()))
        .map(|terminal| &terminal.profile);
    let is_own = |secret| {
        profile.is_some_and(|profile| profile.client_secret == secret || profile.access_id == Some(secret))
    };
    let is_token = |text: &str| text.rsplit([' ', '/']).next().is_some_and(|word| token::is_ours(cx, word));
    let body = &json::withholding(body, |text| {
        (4..=512).contains(&text.len()) && is_own(cx.secret_fingerprint(text)) || is_token(text)
    });
    let event = json::to_vec(&json!({ "type": "settings", "configId": ConfigId(&cx.identity().principal) }));
    cx.ask(
        mailbox.shard,
        Command::PublishAll(vec![for_inbox("settings", body), for_admins("settings", &event)]),
        reply,
    );
    Ok(())
}

/// A `requestId` that is no handle is the backend's own, and its result is passed on.
pub(super) fn command_result(
    cx: &mut Context<'_>,
    mailbox: &Mailbox,
    body: &[u8],
    reply: Option<Frame<'_>>,
) -> Result<(), Problem> {
    let CommandResult { request_id, request_type, status, .. } = read(cx, body)?;
    let label = &short_id("requestId", request_id)?;
    let event = json::to_vec(&json!({
        "type": "command-result",
        "configId": ConfigId(&cx.identity().principal),
        "requestId": label,
        "requestType": request_type,
        "status": status,
    }));
    let (key, marked) = (commands::key(cx, label), json::marked_late(body));
    let (result, event) =
        (Publication { label, ..for_inbox("command-result", body) }, for_admins("command-result", &event));
    let late = vec![Publication { idempotency: Some(key), body: &marked, ..result }];
    let unknown = match commands::is_handle_for(cx, mailbox, label) {
        Some(false) => return Err(Problem::new(403, "a terminal answers only its own commands")),
        Some(true) => late.clone(),
        None => {
            let idempotency = Some(cx.host.fingerprint(&[b"result", mailbox.text.as_bytes(), body]));
            vec![Publication { idempotency, ..result }, event]
        }
    };
    let answer = Answer { key, address: &mailbox.text, body, on_time: vec![result, event], late, unknown };
    cx.ask(mailbox.shard, Command::Answer(answer), reply);
    Ok(())
}

/// Reads a report, which may name no terminal but its sender. Every spelling of such a member counts,
/// since the backend's parser may take any of them.
fn read<'a, T: Deserialize<'a>>(cx: &Context<'_>, body: &'a [u8]) -> Result<T, Problem> {
    if json::is_deeper(body, cx.host.limits().max_json_depth) {
        return Err(Problem::new(400, json::TOO_DEEP));
    }
    let config_id = cx.identity().principal.as_str();
    let terminal = cx.tenant().and_then(|tenant| tenant.terminals.get(config_id));
    // A parser's own message may quote the body, and this one is logged.
    let unusable =
        |_| Problem::new(400, "the body is not a JSON object with the fields that this destination needs");
    let json::Members(members) = json::object(body).map_err(unusable)?;
    for (name, value) in members.iter().filter(|(_, value)| value.get() != "null") {
        let own = match &*name.to_uppercase() {
            "TERMINALID" => terminal.map(|terminal| terminal.profile.terminal_id.as_str()),
            "CONFIGID" => Some(config_id),
            _ => continue,
        };
        if json::scalar(value).as_deref() != own {
            return Err(Problem::new(403, "a terminal reports only as itself"));
        }
    }
    json::object(body).map_err(unusable)
}

fn short_id<'a>(name: &str, value: &'a RawValue) -> Result<Cow<'a, str>, Problem> {
    let id = json::scalar(value).filter(|id| id.len() <= MAX_ID_BYTES);
    id.ok_or_else(|| Problem::new(400, format!("`{name}` must be a string of at most {MAX_ID_BYTES} bytes")))
}

fn for_inbox<'a>(kind: &'a str, body: &'a [u8]) -> Publication<'a> {
    Publication { address: TERMINAL_INBOX, kind, body: json::without_mark(body), ..Publication::default() }
}

fn for_admins<'a>(kind: &'a str, body: &'a [u8]) -> Publication<'a> {
    Publication { address: ADMIN_EVENTS, kind, body, is_sequel: true, ..Publication::default() }
}
