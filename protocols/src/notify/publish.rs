//! `POST /v1/notifications`.

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{address_of, home, is_user_id};
use crate::backend::rules;
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json;
use crate::model::{Command, Frame, PRIVATE_KIND, Publication};
use crate::stomp::JSON_HEAD;

pub fn publish(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    // A misspelt `userId` must not make a private notification public.
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields, bound(deserialize = "'de: 'a"))]
    struct Outgoing<'a> {
        channel: String,
        payload: &'a RawValue,
        user_id: Option<&'a RawValue>,
        idempotency_key: Option<String>,
    }
    let Outgoing { channel, payload, user_id, idempotency_key } = json::object(request.body)?;
    let (to, body) = (address_of(&channel)?, payload.get().as_bytes());
    let address = rules::writable(cx, &to, body)?;
    let wrong_user = || Problem::new(400, "`userId` has 1 to 256 bytes, and no control character");
    let user = user_id
        .map(|user| json::scalar(user).filter(|user| is_user_id(user)).ok_or_else(wrong_user))
        .transpose()?;
    let (kind, label) = user.as_deref().map_or(("", ""), |user| (PRIVATE_KIND, user));
    let idempotency = idempotency_key.map(|key| rules::idempotency(cx, address, &key)).transpose()?;
    // One event's key may go with a notification for each of its users.
    let idempotency = idempotency.map(|key| cx.host.fingerprint(&[&key.0, label.as_bytes()]));
    let message = Publication {
        address: &to,
        kind,
        label,
        head: JSON_HEAD.as_bytes(),
        body,
        idempotency,
        ..Publication::default()
    };
    cx.ask(home(cx), Command::Publish(message), Some(Frame::new("202", "Accepted")));
    Ok(Step::then(Response::problem, |_, outcome| {
        Response::json(202, &json!({ "notificationId": outcome.receipts()[0].id.to_string() })).into()
    }))
}
