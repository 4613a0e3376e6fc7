//! A client's frame, as a view of the bytes that it came in.

use std::borrow::Cow;

use memchr::memchr;
use smallvec::SmallVec;

use super::text::{has_valid_escapes, unescape};
use super::{Fault, Version};

const MAX_HEADERS: usize = 128;

#[derive(Debug)]
pub(super) struct Frame<'a> {
    pub command: &'a str,
    pub body: &'a [u8],
    /// Still escaped.
    headers: SmallVec<[(&'a str, &'a str); 8]>,
    has_escapes: bool,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Syntax {
    /// `None` until CONNECT, whose headers are taken as they are.
    pub version: Option<Version>,
    pub max_head_bytes: usize,
    pub max_body_bytes: usize,
    /// The input's end stands in for a missing NUL.
    pub ends_frame: bool,
}

/// What an incomplete frame lacks. Parsing it again is pointless until that has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Need {
    #[default]
    Line,
    Nul,
    Bytes(usize),
}

#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation per frame")]
pub(super) enum Parsed<'a> {
    Whole(Frame<'a>, usize),
    Part(Need),
}

impl<'a> Frame<'a> {
    /// Parses the frame that `input` starts with.
    pub fn parse(input: &'a [u8], syntax: Syntax) -> Result<Parsed<'a>, Fault> {
        let Some((mut frame, start)) = Self::parse_head(input, syntax)? else {
            return Ok(Parsed::Part(Need::Line));
        };
        let rest = &input[start..];
        let counted =
            frame.number("content-length")?.map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let length = counted.or_else(|| memchr(0, rest)).unwrap_or(rest.len());
        if length > syntax.max_body_bytes {
            return Err(Fault(
                format!("the body has more than {} bytes (ws_max_message_size)", syntax.max_body_bytes)
                    .into(),
            ));
        }
        let size = match rest.get(length) {
            Some(0) => start + length + 1,
            Some(_) => return Err("no NUL follows the body; content-length counts bytes".into()),
            None if syntax.ends_frame && length == rest.len() => start + length,
            None => return Ok(Parsed::Part(counted.map_or(Need::Nul, |_| Need::Bytes(start + length)))),
        };
        frame.body = &rest[..length];
        Ok(Parsed::Whole(frame, size))
    }

    /// The first header of this name.
    pub fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        self.headers.iter().find(|(key, _)| *key == name).map(|(_, value)| self.plain(value))
    }

    pub fn require(&self, name: &str) -> Result<Cow<'a, str>, Fault> {
        self.get(name).ok_or_else(|| Fault(format!("{} needs the header `{name}`", self.command).into()))
    }

    pub fn number(&self, name: &str) -> Result<Option<u64>, Fault> {
        let parse = |text: Cow<'_, str>| text.trim().parse().ok().filter(|_| !text.contains('+'));
        let wrong = || Fault(format!("the header `{name}` must be a whole number").into());
        self.get(name).map(|text| parse(text).ok_or_else(wrong)).transpose()
    }

    /// Every header but the repeats, in order.
    pub fn headers(&self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> {
        let is_first =
            |index: usize, name: &str| self.headers[..index].iter().all(|(other, _)| *other != name);
        let firsts = self.headers.iter().enumerate().filter(move |(index, (name, _))| is_first(*index, name));
        firsts.map(|(_, (name, value))| (self.plain(name), self.plain(value)))
    }

    fn plain(&self, text: &'a str) -> Cow<'a, str> {
        if self.has_escapes { unescape(text) } else { Cow::Borrowed(text) }
    }

    fn parse_head(
        input: &'a [u8],
        Syntax { version, max_head_bytes, .. }: Syntax,
    ) -> Result<Option<(Self, usize)>, Fault> {
        let window = &input[..input.len().min(max_head_bytes)];
        let mut lines = SmallVec::<[(usize, usize); 16]>::new();
        let mut start = 0;
        let is_complete = loop {
            let Some(length) = memchr(b'\n', &window[start..]) else { break false };
            let line = (start, start + length - usize::from(window[start..start + length].ends_with(b"\r")));
            start += length + 1;
            if line.0 == line.1 {
                break true;
            }
            if lines.len() > MAX_HEADERS {
                return Err("a frame has at most 128 headers".into());
            }
            lines.push(line);
        };
        let head = if is_complete { &window[..start] } else { window };
        let is_plain = memchr::memchr2(0, b'\\', head).is_none();
        if !is_plain && head.contains(&0) {
            return Err("the frame ends before the blank line that follows its headers".into());
        }
        if !is_complete {
            return if input.len() < max_head_bytes {
                Ok(None)
            } else {
                Err("the headers are too long (max_header_bytes)".into())
            };
        }
        let head = str::from_utf8(head).map_err(|_| "the headers are not UTF-8")?;
        let has_escapes = !is_plain && version > Some(Version::V1_0);
        if has_escapes && !has_valid_escapes(head) {
            return Err("a header has an undefined escape".into());
        }
        let mut lines = lines.into_iter().map(|(start, end)| &head[start..end]);
        let command = lines.next().unwrap_or_default();
        let mut headers = SmallVec::new();
        for line in lines {
            let colon = line.bytes().position(|byte| byte == b':').filter(|&colon| colon > 0);
            let colon = colon.ok_or("a header must have the form name:value")?;
            let (name, value) = (&line[..colon], &line[colon + 1..]);
            // The examples in the 1.0 specification pad their values, and so do its clients.
            headers.push(if version == Some(Version::V1_0) {
                (name.trim(), value.trim())
            } else {
                (name, value)
            });
        }
        Ok(Some((Self { command, body: &[], headers, has_escapes }, start)))
    }
}
