//! Commands for a terminal. Each is a call, which the terminal's `command-result` answers.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::{RawValue, to_raw_value};

use super::reports::CommandResult;
use super::rest::{calling_terminal, named, no_such_terminal};
use super::{ConfigId, branch};
use crate::backend::consume::OK;
use crate::backend::rules;
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json::{self, JsonError, Members};
use crate::mailbox::Mailbox;
use crate::model::{Address, Client, Command, Fingerprint, Outcome, Publication, ShardIndex, Terms};
use crate::stomp::JSON_HEAD;

/// A handle is `cmd-` and three groups of hexadecimal digits: its shard, a random number, and a mark of
/// its terminal. The mark tells whose it was even when the command is forgotten.
const PREFIX: &str = "cmd-";

pub fn request(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wanted<'a> {
        #[serde(borrow)]
        config_id: &'a RawValue,
        r#type: String,
        #[serde(borrow)]
        payload: Option<&'a RawValue>,
    }
    let Wanted { config_id, r#type: action, payload } = json::object(request.body)?;
    let config_id = named(config_id)?;
    check_right(cx, &config_id, &action)?;
    let mailbox = Mailbox::of(cx, Client::Terminal, &config_id);
    let mut random = [0; 8];
    cx.host.random(&mut random);
    let handle =
        marked(cx, &mailbox, &format!("{PREFIX}{:03x}-{:016x}", mailbox.shard.0, u64::from_le_bytes(random)));
    let body = &message(&action, &handle, payload)?;
    let address = rules::writable(cx, &mailbox.text, body)?;
    let timeout = cx.host.limits().terminal_command_timeout;
    let ttl = rules::time_to_live(address, body, Some(timeout));
    let message = Publication {
        address: &mailbox.text,
        label: &handle,
        head: JSON_HEAD.as_bytes(),
        body,
        ttl,
        ..Publication::default()
    };
    let terms = Terms { key: key(cx, &handle), method: &action, timeout, resends: true, reply_to: None };
    cx.ask(mailbox.shard, Command::Call { message, terms, watch: None }, OK);
    Ok(Step::then(Response::problem, move |_, outcome| {
        let Outcome::Call(call) = outcome else { unreachable!("a call is answered with its state") };
        let text = if ttl == Some(Duration::ZERO) && !call.was_sent {
            "The terminal is not listening, and this is never queued"
        } else {
            "Request accepted"
        };
        Response::json(
            200,
            &json!({ "status": true, "message": text, "handle": handle, "id": call.id.to_string() }),
        )
        .into()
    }))
}

/// A handle that the caller may not see looks like one that does not exist.
pub fn status(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    struct Wanted {
        handle: String,
    }
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Status<'a> {
        handle: &'a str,
        id: String,
        config_id: ConfigId<'a>,
        request_type: &'a str,
        state: &'static str,
        status: Option<&'a str>,
        result: Option<&'a RawValue>,
    }
    let Wanted { handle } = json::object(request.body)?;
    let unknown = || Problem::new(404, "there is no such handle");
    let shard =
        handle.strip_prefix(PREFIX).and_then(|rest| u16::from_str_radix(rest.split('-').next()?, 16).ok());
    let shard = shard.filter(|&shard| shard < cx.host.shard_count()).ok_or_else(unknown)?;
    cx.ask(ShardIndex(shard), Command::CallStatus { key: key(cx, &handle) }, None);
    Ok(Step::then(Response::problem, move |cx, outcome| match outcome {
        Outcome::Call(call) if calling_terminal(cx).is_none_or(|own| own == call.caller) => {
            let reported = json::object::<CommandResult<'_>>(&call.answer).ok();
            let status = Status {
                handle: &handle,
                id: call.id.to_string(),
                config_id: ConfigId(Address::parse(&call.address).map_or("", Address::owner)),
                request_type: &call.method,
                state: call.state.name(call.was_sent),
                status: reported.as_ref().map(|reported| &*reported.status),
                result: reported.as_ref().and_then(|reported| reported.result),
            };
            Response::json(200, &status).into()
        }
        _ => unknown().into(),
    }))
}

/// A notice about a session would mislead a later one, so it reaches a terminal at once or not at all.
pub fn is_session_notice(body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Action {
        action: String,
    }
    memchr::memmem::find(body, b"SESSION_").is_some()
        && json::object(body)
            .is_ok_and(|Action { action }| matches!(&*action, "SESSION_KICK" | "SESSION_TIMEOUT"))
}

pub(super) fn key(cx: &Context<'_>, handle: &str) -> Fingerprint {
    cx.host.fingerprint(&[b"command", handle.as_bytes()])
}

/// `None` means that it is no handle at all.
pub(super) fn is_handle_for(cx: &Context<'_>, mailbox: &Mailbox, text: &str) -> Option<bool> {
    let (start, _) = text
        .rsplit_once('-')
        .filter(|_| text.split('-').map(str::len).eq([3, 3, 16, 8]) && text.starts_with(PREFIX))?;
    Some(marked(cx, mailbox, start) == text)
}

fn marked(cx: &Context<'_>, mailbox: &Mailbox, start: &str) -> String {
    let [a, b, c, d, ..] = cx
        .host
        .fingerprint(&[&cx.identity().tenant.0.to_le_bytes(), mailbox.text.as_bytes(), start.as_bytes()])
        .0;
    format!("{start}-{:08x}", u32::from_le_bytes([a, b, c, d]))
}

fn check_right(cx: &Context<'_>, config_id: &str, action: &str) -> Result<(), Problem> {
    let profile = |config_id: &str| Some(&cx.tenant()?.terminals.get(config_id)?.profile);
    if let Some(own) = calling_terminal(cx) {
        if action != "PRINT" {
            return Err(Problem::new(403, "a terminal may request only PRINT"));
        }
        let own_branch = profile(own).and_then(branch);
        if own_branch.is_none() || own_branch != profile(config_id).and_then(branch) {
            return Err(Problem::new(403, "a terminal reaches only those of its own branch"));
        }
    }
    if !(1..=64).contains(&action.len())
        || !action.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
    {
        return Err(Problem::new(400, "`type` is the name of an action, such as PRINT"));
    }
    if profile(config_id).ok_or_else(no_such_terminal)?.active {
        Ok(())
    } else {
        Err(Problem::new(409, "the terminal is not active"))
    }
}

/// The payload's members join `action` and `requestId`, and never stand in for them: not even for a
/// parser that ignores letter case. Any other payload becomes `body`.
fn message(action: &str, handle: &str, payload: Option<&RawValue>) -> Result<Vec<u8>, JsonError> {
    let (action, handle) = (to_raw_value(action)?, to_raw_value(handle)?);
    let Members(mut members) = match payload {
        Some(object) if object.get().starts_with('{') => json::inner(object)?,
        other => Members(other.map(|body| ("body".to_owned(), body)).into_iter().collect()),
    };
    members.retain(|(name, _)| !matches!(&*name.to_uppercase(), "ACTION" | "REQUESTID"));
    members.splice(..0, [("action".to_owned(), &*action), ("requestId".to_owned(), &*handle)]);
    Ok(json::to_vec(&Members(members)))
}
