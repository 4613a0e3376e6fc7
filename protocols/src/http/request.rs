//! A request, as a view of the bytes that it came in.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use httparse::{Header, Status};
use percent_encoding::percent_decode_str;

use super::response::Problem;

pub(super) const MAX_HEADERS: usize = 100;

pub struct Request<'a> {
    pub method: &'a str,
    /// Still percent-encoded.
    pub path: &'a str,
    pub body: &'a [u8],
    pub is_http_1_0: bool,
    query: &'a str,
    headers: &'a [Header<'a>],
}

/// How the end of a body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    Length(usize),
    Chunked,
}

impl<'a> Request<'a> {
    /// Parses the head that `input` starts with, and gives its size. `None` means that it is incomplete.
    pub(super) fn parse<'b: 'a>(
        (input, max_bytes): (&'b [u8], usize),
        headers: &'a mut [Header<'b>],
    ) -> Result<Option<(Self, usize)>, Problem> {
        let mut head = httparse::Request::new(headers);
        let size = match head.parse(&input[..input.len().min(max_bytes)]) {
            Ok(Status::Complete(size)) => size,
            Ok(Status::Partial) if input.len() < max_bytes => return Ok(None),
            Ok(Status::Partial) => {
                return Err(Problem::new(431, "the request's head is too large (max_header_bytes)"));
            }
            Err(httparse::Error::TooManyHeaders) => {
                return Err(Problem::new(431, format!("a request has at most {MAX_HEADERS} headers")));
            }
            Err(httparse::Error::Version) => return Err(Problem::new(505, "use HTTP/1.1")),
            Err(error) => return Err(Problem::new(400, format!("this is not an HTTP/1.1 request: {error}"))),
        };
        let target = origin_form(head.path.unwrap_or_default());
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let (method, is_http_1_0) = (head.method.unwrap_or_default(), head.version == Some(0));
        let request = Self { method, path, body: &[], is_http_1_0, query, headers: head.headers };
        let is_host = |host: &str| !host.contains([' ', '/', '@', '\\']);
        if !(usize::from(!is_http_1_0)..=1).contains(&request.values("host").count())
            || !request.values("host").all(is_host)
        {
            return Err(Problem::new(400, "a request needs exactly one valid Host header"));
        }
        Ok(Some((request, size)))
    }

    /// The first header of this name, in any letter case.
    pub fn header(&self, name: &str) -> Option<&'a str> {
        self.values(name).next()
    }

    /// The members of a list, which may be spread over several headers.
    pub fn tokens(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.values(name)
            .flat_map(|value| value.split(','))
            .map(str::trim_ascii)
            .filter(|token| !token.is_empty())
    }

    pub fn has_token(&self, name: &str, token: &str) -> bool {
        self.tokens(name).any(|member| member.eq_ignore_ascii_case(token))
    }

    pub fn bearer(&self) -> Option<&'a str> {
        let (scheme, token) = self.header("authorization")?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    /// The user name and the password.
    pub fn basic(&self) -> Option<(String, String)> {
        let (_, encoded) = self
            .header("authorization")?
            .split_once(' ')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
        let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
        pair.split_once(':').map(|(user, password)| (user.to_owned(), password.to_owned()))
    }

    pub fn query(&self, name: &str) -> Option<Cow<'a, str>> {
        form_urlencoded::parse(self.query.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    }

    /// A whole number from the query, within `1..=max`.
    pub fn count(&self, name: &str, default: u32, max: u32) -> Result<u32, Problem> {
        let Some(text) = self.query(name).filter(|text| !text.is_empty()) else { return Ok(default) };
        let count = text.parse().ok().filter(|count| (1..=max).contains(count));
        count.ok_or_else(|| Problem::new(400, format!("`{name}` must be a whole number from 1 to {max}")))
    }

    /// The path's decoded segments. A trailing slash adds none.
    pub fn segments(&self) -> Vec<Cow<'a, str>> {
        let path = self.path.strip_prefix('/').unwrap_or(self.path);
        path.split_terminator('/').map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect()
    }

    /// The method to route by: `HEAD` is a `GET` whose body is left out.
    pub fn verb(&self) -> &'a str {
        if self.method == "HEAD" { "GET" } else { self.method }
    }

    pub(super) fn keeps_alive(&self) -> bool {
        !self.has_token("connection", "close")
            && (!self.is_http_1_0 || self.has_token("connection", "keep-alive"))
    }

    pub(super) fn expects_continue(&self) -> Result<bool, Problem> {
        match self.header("expect").filter(|_| !self.is_http_1_0) {
            None => Ok(false),
            Some(value) if value.eq_ignore_ascii_case("100-continue") => Ok(true),
            Some(_) => Err(Problem::new(417, "only `Expect: 100-continue` is supported")),
        }
    }

    /// Refuses every framing that a proxy in front might read differently.
    pub(super) fn framing(&self, max_bytes: usize) -> Result<Framing, Problem> {
        if self.tokens("content-encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) {
            return Err(Problem::new(415, "send the body without a Content-Encoding"));
        }
        let has_length = self.header("content-length").is_some();
        if self.header("transfer-encoding").is_some() {
            let codings: Vec<&str> = self.tokens("transfer-encoding").collect();
            let is_chunked = codings.last().is_some_and(|last| last.eq_ignore_ascii_case("chunked"));
            return match codings.len() {
                _ if has_length || self.is_http_1_0 || !is_chunked => {
                    Err(Problem::new(400, "the body's length is ambiguous"))
                }
                1 => Ok(Framing::Chunked),
                _ => Err(Problem::new(501, "the only transfer coding is chunked")),
            };
        }
        if !has_length {
            return Ok(Framing::Length(0));
        }
        let first = self.tokens("content-length").next().unwrap_or("none");
        if !first.bytes().all(|byte| byte.is_ascii_digit())
            || self.tokens("content-length").any(|n| n != first)
        {
            return Err(Problem::new(400, "Content-Length must be one whole number"));
        }
        let length = first.parse().ok().filter(|&length| length <= max_bytes);
        length.map(Framing::Length).ok_or_else(|| Problem::too_large(max_bytes))
    }

    /// A value that is not UTF-8 stays present, and matches nothing.
    fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        let named = self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| str::from_utf8(header.value).unwrap_or("\u{fffd}").trim_ascii())
    }
}

/// Drops the scheme and authority that a request through a proxy has.
fn origin_form(target: &str) -> &str {
    match target.split_once("://") {
        Some((_, rest)) if !target.starts_with('/') => {
            rest.find(['/', '?']).map_or("/", |start| &rest[start..])
        }
        _ => target,
    }
}
