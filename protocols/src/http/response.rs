//! Responses, and errors as RFC 9457 problem documents.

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
    headers: Vec<(&'static str, &'static str)>,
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
pub(super) struct Manner {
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
            401 => vec![("WWW-Authenticate", "Bearer")],
            429 | 503 | 507 => vec![("Retry-After", "1")],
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
        self.headers.push((name, value));
        self
    }

    pub(super) fn write(&self, out: &mut Vec<u8>, manner: Manner, now: Timestamp) {
        let date = DateTimePrinter::new().timestamp_to_rfc9110_string(&now.to_jiff()).unwrap_or_default();
        let mut line =
            |text: std::fmt::Arguments<'_>| write!(out, "{text}\r\n").expect("a Vec takes any write");
        line(format_args!("HTTP/1.1 {} {}\r\nDate: {date}", self.status, title(self.status)));
        line(format_args!("Cache-Control: no-store\r\nX-Content-Type-Options: nosniff"));
        if self.status != 204 {
            line(format_args!("Content-Type: {}\r\nContent-Length: {}", self.content_type, self.body.len()));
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
        if !manner.omits_body {
            out.extend_from_slice(&self.body);
        }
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
        Self::new(413, format!("the body has more than {max_bytes} bytes"))
    }

    pub(crate) fn document(&self) -> impl Serialize + use<'_> {
        #[derive(Serialize)]
        struct Document<'a> {
            r#type: &'static str,
            title: &'static str,
            status: u16,
            detail: &'a str,
        }
        Document {
            r#type: "about:blank",
            title: title(self.status),
            status: self.status,
            detail: &self.detail,
        }
    }
}

impl From<Problem> for Response {
    fn from(problem: Problem) -> Self {
        Self::bytes(problem.status, "application/problem+json", json::to_vec(&problem.document()))
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::QueueFull | Refusal::TooManyQueues | Refusal::TooFast => 429,
            Refusal::DiskFull => 507,
            Refusal::AfterRefusal => 503,
            Refusal::NotFound => 404,
            Refusal::SecretInUse => 409,
            Refusal::TooManyPending | Refusal::TooManyUsers => 403,
            Refusal::Unreadable => 500,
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
