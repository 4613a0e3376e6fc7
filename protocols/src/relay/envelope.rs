//! The vendor's two envelopes: one for WebSocket messages, and one for REST answers.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::context::Context;
use crate::http::{Problem, Response};
use crate::json;
use crate::model::{DeviceStatus, Message, Timestamp};
use crate::websocket::Opcode;

/// A device's message. Its `timestamp` is not read: the log has the broker's.
#[derive(Deserialize)]
pub(super) struct Incoming<'a> {
    #[serde(borrow)]
    pub r#type: Cow<'a, str>,
    #[serde(borrow)]
    pub message_id: Option<&'a RawValue>,
    #[serde(borrow)]
    pub payload: Option<&'a RawValue>,
}

/// The payload of an `error` message. Devices match on the text of `error`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Complaint {
    pub error: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Complaint {
    pub fn new(error: &'static str) -> Self {
        Self { error, reason: None }
    }

    pub fn because(error: &'static str, reason: impl Into<String>) -> Self {
        Self { error, reason: Some(reason.into()) }
    }

    pub fn text(&self) -> String {
        self.reason
            .as_ref()
            .map_or_else(|| self.error.to_owned(), |reason| format!("{}: {reason}", self.error))
    }
}

pub(super) fn message(
    (r#type, message_id): (&str, &str),
    now: Timestamp,
    status: DeviceStatus,
    payload: &impl Serialize,
) -> Vec<u8> {
    #[derive(Serialize)]
    struct Outgoing<'a, T> {
        r#type: &'a str,
        message_id: &'a str,
        timestamp: String,
        status: DeviceStatus,
        payload: T,
    }
    json::to_vec(&Outgoing { r#type, message_id, timestamp: now.to_seconds_text(), status, payload })
}

/// Sends a stored message, with its body byte for byte.
pub(super) fn send_data(cx: &mut Context<'_>, message: &Message<'_>) {
    let (body, is_array) = items(message.body);
    let head = |out: &mut Vec<u8>| {
        out.extend_from_slice(br#"{"type":"data","message_id":""#);
        out.extend_from_slice(&message.id.hex());
        out.extend_from_slice(br#"","timestamp":""#);
        out.extend_from_slice(message.at.to_seconds_text().as_bytes());
        out.extend_from_slice(br#"","status":"approved","payload":"#);
        out.extend_from_slice(if is_array { b"" } else { b"[" });
    };
    cx.wire.send_parts(Opcode::Text, (100, head), [body, if is_array { b"}" } else { b"]}" }]);
}

/// A mailbox's body, which is JSON, and whether it is an array. A device is always sent an array.
pub(super) fn items(body: &[u8]) -> (&[u8], bool) {
    let body = json::without_mark(body);
    (body, body.trim_ascii_start().starts_with(b"["))
}

#[derive(Serialize)]
struct Answer<'a, T> {
    success: bool,
    status_message: &'a str,
    timestamp: String,
    data: T,
}

pub(super) fn success(now: Timestamp, data: &impl Serialize) -> Response {
    Response::json(
        200,
        &Answer { success: true, status_message: "Success", timestamp: now.to_seconds_text(), data },
    )
}

pub(super) fn failure(now: Timestamp, problem: Problem) -> Response {
    let timestamp = now.to_seconds_text();
    Response::json(
        problem.status,
        &Answer { success: false, status_message: &problem.detail, timestamp, data: () },
    )
}

/// The body of a refused upgrade.
pub(super) fn refused_upgrade(_: Timestamp, problem: Problem) -> Response {
    #[derive(Serialize)]
    struct Refused {
        error: String,
    }
    Response::json(problem.status, &Refused { error: problem.detail })
}
