//! Responses, and errors as RFC 9457 problem documents.

use std::borrow::Cow;
use std::io::Write;

use jiff::fmt::rfc2822::DateTimePrinter;
use serde::Serialize;
use tungstenite::http::StatusCode;

use crate::json::{self, JsonError};
use crate::model::{AddressError, MessageId, Refusal, Timestamp};

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    content_type: &'static str,
    headers: Vec<(&'static str, Cow<'static, str>)>,
    body: Vec<u8>,
    /// A queue, and leased messages of it that count as written once the socket has taken this response.
    pub(crate) carries: Option<(String, Vec<MessageId>)>,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub status: u16,
    pub detail: String,
}

/// What the request asked of its response.
#[derive(Clone, Copy, Default)]
pub struct Manner {
    pub keeps_alive: bool,
    pub omits_body: bool,
    pub is_http_1_0: bool,
}

impl Response {
    pub fn json(status: u16, value: &impl Serialize) -> Self {
        Self::bytes(status, "application/json", json::to_vec(value))
    }

    pub fn bytes(status: u16, content_type: &'static str, body: Vec<u8>) -> Self {
        let headers = match status {
            401 => vec![("WWW-Authenticate", "Bearer".into())],
            429 | 503 | 507 => vec![("Retry-After", "1".into())],
            _ => Vec::new(),
        };
        Self { status, content_type, headers, body, carries: None }
    }

    /// The standard [`Fail`](super::Fail).
    pub fn problem(_: Timestamp, problem: Problem) -> Self {
        problem.into()
    }

    pub fn no_content() -> Self {
        Self::bytes(204, "", Vec::new())
    }

    pub fn method_not_allowed(allowed: &'static str) -> Self {
        Self::from(Problem::new(405, format!("this path takes {allowed}"))).with_header("Allow", allowed)
    }

    /// Both parts are ours, so a client's text cannot become a header.
    pub fn with_header(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.push((name, value.into()));
        self
    }

    /// Repeats a client's text as a header, if it is fit to be one.
    pub(crate) fn with_echo(mut self, name: &'static str, value: &str) -> Self {
        if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ') {
            self.headers.push((name, value.to_owned().into()));
        }
        self
    }

    pub(crate) fn asking_for_basic(mut self) -> Self {
        self.headers.retain(|(name, _)| *name != "WWW-Authenticate");
        self.with_header("WWW-Authenticate", "Basic realm=\"Tillwire\"")
    }

    pub(crate) fn retry_after(mut self, seconds: &'static str) -> Self {
        self.headers.retain(|(name, _)| *name != "Retry-After");
        self.with_header("Retry-After", seconds)
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>, manner: Manner, now: Timestamp) {
        self.write_head(out, manner, now, Some(self.body.len()));
        if !manner.omits_body {
            out.extend_from_slice(&self.body);
        }
    }

    /// Writes only the head. The body follows through [`Manner::write_part`].
    pub(crate) fn write_open_ended(&self, out: &mut Vec<u8>, manner: Manner, now: Timestamp) {
        self.write_head(
            out,
            Manner { keeps_alive: manner.keeps_alive && !manner.is_http_1_0, ..manner },
            now,
            None,
        );
    }

    fn write_head(&self, out: &mut Vec<u8>, manner: Manner, now: Timestamp, length: Option<usize>) {
        let mut line =
            |text: std::fmt::Arguments<'_>| write!(out, "{text}\r\n").expect("a Vec takes any write");
        line(format_args!("HTTP/1.1 {} {}", self.status, title(self.status)));
        if now != Timestamp::NEVER
            && let Ok(date) = DateTimePrinter::new().timestamp_to_rfc9110_string(&now.to_jiff())
        {
            line(format_args!("Date: {date}"));
        }
        line(format_args!("Cache-Control: no-store\r\nX-Content-Type-Options: nosniff"));
        if self.status != 204 {
            line(format_args!("Content-Type: {}", self.content_type));
            match length {
                Some(length) => line(format_args!("Content-Length: {length}")),
                None if manner.is_http_1_0 => {}
                None => line(format_args!("Transfer-Encoding: chunked")),
            }
        }
        for (name, value) in &self.headers {
            line(format_args!("{name}: {value}"));
        }
        if !manner.keeps_alive {
            line(format_args!("Connection: close"));
        } else if manner.is_http_1_0 {
            line(format_args!("Connection: keep-alive"));
        }
        line(format_args!(""));
    }
}

impl Manner {
    /// Writes a part of an open-ended body. An empty part ends it.
    pub(crate) fn write_part(self, out: &mut Vec<u8>, part: &[u8]) {
        if self.is_http_1_0 {
            return out.extend_from_slice(part);
        }
        [format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"]
            .iter()
            .for_each(|bytes| out.extend_from_slice(bytes));
    }
}

impl Problem {
    pub fn new(status: u16, detail: impl Into<String>) -> Self {
        // A parser's message may quote input of any length.
        let mut detail: String = detail.into();
        detail.truncate(detail.floor_char_boundary(600));
        Self { status, detail }
    }

    pub fn no_route() -> Self {
        Self::new(404, "nothing is served at this path")
    }

    pub(crate) fn too_large(max_bytes: usize) -> Self {
        Self::new(413, format!("the body has more than {max_bytes} bytes (ws_max_message_size)"))
    }

    /// A whole response that ends its connection, for a caller without a clock.
    pub fn into_bytes(self) -> Vec<u8> {
        let mut out = Vec::new();
        Response::from(self).write(&mut out, Manner::default(), Timestamp::NEVER);
        out
    }

    pub(crate) fn revoked() -> Self {
        Self::new(401, "the key was revoked")
    }

    /// The problem document, with the members of `more` in it too.
    pub(crate) fn with(&self, more: &impl Serialize) -> Response {
        #[derive(Serialize)]
        struct Document<'a, T> {
            r#type: &'static str,
            title: &'static str,
            status: u16,
            detail: &'a str,
            #[serde(flatten)]
            more: T,
        }
        let Self { status, ref detail } = *self;
        let document = Document { r#type: "about:blank", title: title(status), status, detail, more };
        Response::bytes(status, "application/problem+json", json::to_vec(&document))
    }
}

impl From<Problem> for Response {
    fn from(problem: Problem) -> Self {
        problem.with(&())
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::QueueFull
            | Refusal::TooManyMessages
            | Refusal::TooManyQueues
            | Refusal::TooManyCalls
            | Refusal::TooManyConnections
            | Refusal::TooManyReads
            | Refusal::RateExceeded
            | Refusal::TooManyPatterns
            | Refusal::TooFast => 429,
            Refusal::TooManyRecipients => 413,
            Refusal::DiskFull => 507,
            Refusal::AfterRefusal | Refusal::NotErasedEverywhere | Refusal::NotSearchedEverywhere => 503,
            Refusal::NotFound | Refusal::NoSuchCall => 404,
            Refusal::SecretInUse
            | Refusal::Outdated
            | Refusal::CallInUse
            | Refusal::PeerInUse
            | Refusal::LastNode => 409,
            Refusal::TooManyPending | Refusal::TooManyUsers | Refusal::NotInvited => 403,
            Refusal::Unreadable | Refusal::NotErased => 500,
        };
        Self::new(status, refusal.to_string())
    }
}

impl From<JsonError> for Problem {
    fn from(error: JsonError) -> Self {
        Self::new(400, format!("the body cannot be used: {error}"))
    }
}

impl From<AddressError> for Problem {
    fn from(error: AddressError) -> Self {
        Self::new(400, error.to_string())
    }
}

pub(crate) fn title(status: u16) -> &'static str {
    StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or("Error")
}
