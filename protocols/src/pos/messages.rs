//! The JSON messages between a till and the broker.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::json;

pub(super) const MAX_UUID_BYTES: usize = 1024;
const MAX_METHOD_BYTES: usize = 128;

/// Any message from a till. Its type decides which fields count.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
pub(super) struct Incoming<'a> {
    pub r#type: Option<&'a RawValue>,
    pub uuid: Option<&'a RawValue>,
    pub method: Option<&'a RawValue>,
    pub args: Option<&'a RawValue>,
    pub pos_id: Option<&'a RawValue>,
    pub api_key: Option<&'a RawValue>,
}

/// The body of a message in a till's mailbox.
#[derive(Serialize, Deserialize)]
pub(crate) struct Invocation<'a> {
    #[serde(borrow)]
    pub(super) method: Cow<'a, str>,
    #[serde(borrow)]
    pub(super) args: Option<&'a RawValue>,
}

/// The part of an answer that is relayed.
#[derive(Default, Serialize, Deserialize)]
#[serde(bound(deserialize = "'de: 'a"))]
pub(super) struct Returned<'a> {
    pub result: Option<&'a RawValue>,
    pub error: Option<&'a RawValue>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub(super) struct Error {
    pub message: &'static str,
    pub code: &'static str,
}

pub(super) const TIME_LIMIT_EXPIRED: Error =
    Error { message: "No answer came in time", code: "TIME_LIMIT_EXPIRED" };

impl Error {
    pub fn bad_payload(message: &'static str) -> Self {
        Self { message, code: "BAD_PAYLOAD" }
    }

    pub fn bad_parameter(message: &'static str) -> Self {
        Self { message, code: "BAD_PARAMETER" }
    }

    pub fn unauthorized(message: &'static str) -> Self {
        Self { message, code: "UNAUTHORIZED" }
    }
}

impl<'a> Invocation<'a> {
    pub(crate) fn read(body: &'a [u8]) -> Option<Self> {
        json::object::<Self>(body).ok().filter(|it| is_method(&it.method) && are_arguments(it.args))
    }
}

pub(super) fn is_method(name: &str) -> bool {
    (1..=MAX_METHOD_BYTES).contains(&name.len()) && !name.contains(char::is_control)
}

pub(super) fn are_arguments(args: Option<&RawValue>) -> bool {
    args.is_none_or(|args| args.get().starts_with('['))
}

/// The text of a field that must be a string.
pub(super) fn string(value: Option<&RawValue>) -> Option<Cow<'_, str>> {
    json::scalar(value.filter(|value| value.get().starts_with('"'))?)
}

pub(super) fn auth_response(error: Option<Error>) -> Vec<u8> {
    #[derive(Serialize)]
    struct AuthResponse {
        r#type: &'static str,
        authorized: bool,
        error: Option<Error>,
    }
    json::to_vec(&AuthResponse { r#type: "auth-response", authorized: error.is_none(), error })
}

pub(super) fn request(uuid: Option<&str>, method: &str, args: impl Serialize) -> Vec<u8> {
    let mut out = Vec::new();
    push_request_head(&mut out, uuid, method);
    [out, json::to_vec(&args), b"}".into()].concat()
}

/// A request up to its arguments. Those and a brace complete it.
pub(super) fn push_request_head(out: &mut Vec<u8>, uuid: Option<&str>, method: &str) {
    out.extend_from_slice(br#"{"type":"method-call-request","uuid":"#);
    json::push(out, &uuid);
    out.extend_from_slice(br#","method":"#);
    json::push(out, &method);
    out.extend_from_slice(br#","args":"#);
}

/// The call that tells a till that one of its messages cannot be used.
pub(super) fn complaint(error: Error, uuid: Option<&str>) -> Vec<u8> {
    request(None, "error", (error, uuid))
}

pub(super) fn response(
    (uuid, called_method): (&str, &str),
    result: impl Serialize,
    error: impl Serialize,
) -> Vec<u8> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Response<'a, R, E> {
        r#type: &'static str,
        uuid: &'a str,
        result: R,
        error: E,
        called_method: &'a str,
    }
    json::to_vec(&Response { r#type: "method-call-response", uuid, result, error, called_method })
}
