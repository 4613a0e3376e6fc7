//! A client's frame, as a view of the bytes that it came in.

use std::borrow::Cow;

use memchr::memchr;
use smallvec::SmallVec;

use super::text::{has_valid_escapes, unescape};
use super::{Fault, Version};
use crate::words;

const MAX_HEADERS: usize = 128;

#[derive(Debug, Default)]
pub(super) struct Frame<'a> {
    pub command: &'a str,
    pub body: &'a [u8],
    /// The first value of each header that has a [`slot`]. These and the others are still escaped.
    steering: [Option<&'a str>; 5],
    others: SmallVec<[(&'a str, &'a str); 4]>,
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

pub(super) enum Parsed {
    /// With its size.
    Whole(usize),
    Part(Need),
}

impl<'a> Frame<'a> {
    /// Fills an empty frame with the one that `input` starts with. It is too large to be moved about.
    pub fn parse(&mut self, input: &'a [u8], syntax: Syntax) -> Result<Parsed, Fault> {
        let Some(start) = self.parse_head(input, syntax)? else { return Ok(Parsed::Part(Need::Line)) };
        let rest = &input[start..];
        let counted =
            self.number("content-length")?.map(|length| usize::try_from(length).unwrap_or(usize::MAX));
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
        self.body = &rest[..length];
        Ok(Parsed::Whole(size))
    }

    /// The first header of this name. The name is a constant, so inlining finds its slot.
    #[inline(always)]
    pub fn get(&self, name: &str) -> Option<Cow<'a, str>> {
        let value = match slot(name) {
            Some(slot) => self.steering[slot],
            None => self.others.iter().find(|(key, _)| *key == name).map(|(_, value)| *value),
        };
        value.map(|value| self.plain(value))
    }

    #[inline(always)]
    pub fn require(&self, name: &str) -> Result<Cow<'a, str>, Fault> {
        self.get(name).ok_or_else(|| Fault(format!("{} needs the header `{name}`", self.command).into()))
    }

    #[inline(always)]
    pub fn number(&self, name: &str) -> Result<Option<u64>, Fault> {
        let wrong = || Fault(format!("the header `{name}` must be a whole number").into());
        self.get(name).map(|text| whole_number(&text).ok_or_else(wrong)).transpose()
    }

    /// Every header but the repeats and those that steer the frame, in order.
    pub fn others(&self) -> impl Iterator<Item = (Cow<'a, str>, Cow<'a, str>)> {
        let is_first =
            |index: usize, name: &str| self.others[..index].iter().all(|(other, _)| *other != name);
        let firsts = self.others.iter().enumerate().filter(move |(index, (name, _))| is_first(*index, name));
        firsts.map(|(_, (name, value))| (self.plain(name), self.plain(value)))
    }

    #[inline(always)]
    fn plain(&self, text: &'a str) -> Cow<'a, str> {
        if self.has_escapes { unescape(text) } else { Cow::Borrowed(text) }
    }

    /// Gives the head's size, once it is whole.
    fn parse_head(
        &mut self,
        input: &'a [u8],
        Syntax { version, max_head_bytes, .. }: Syntax,
    ) -> Result<Option<usize>, Fault> {
        let window = &input[..input.len().min(max_head_bytes)];
        let mut lines = SmallVec::<[(usize, usize); 16]>::new();
        let (mut start, mut next, mut is_plain) = (0, 0, true);
        loop {
            let stop = words::position(&window[next..], |word| word.below(b'\n' + 1) | word.equal(b'\\'));
            let Some(end) = stop.map(|offset| next + offset) else {
                let is_too_long = input.len() >= max_head_bytes;
                return if is_too_long {
                    Err("the headers are too long (max_header_bytes)".into())
                } else {
                    Ok(None)
                };
            };
            next = end + 1;
            match window[end] {
                0 => return Err("the frame ends before the blank line that follows its headers".into()),
                b'\n' => {}
                other => {
                    is_plain &= other != b'\\';
                    continue;
                }
            }
            let end = end - usize::from(window[start..end].ends_with(b"\r"));
            if start == end {
                break;
            }
            if lines.len() > MAX_HEADERS {
                return Err("a frame has at most 128 headers".into());
            }
            lines.push((start, end));
            start = next;
        }
        let head = simdutf8::basic::from_utf8(&window[..next]).map_err(|_| "the headers are not UTF-8")?;
        self.has_escapes = !is_plain && version > Some(Version::V1_0);
        if self.has_escapes && !has_valid_escapes(head) {
            return Err("a header has an undefined escape".into());
        }
        let mut lines = lines.iter().map(|&(start, end)| &head[start..end]);
        self.command = lines.next().unwrap_or_default();
        for line in lines {
            let colon = words::position(line.as_bytes(), |word| word.equal(b':')).filter(|&colon| colon > 0);
            let colon = colon.ok_or("a header must have the form name:value")?;
            let (mut name, mut value) = (&line[..colon], &line[colon + 1..]);
            // The examples in the 1.0 specification pad their values, and so do its clients.
            if version == Some(Version::V1_0) {
                (name, value) = (name.trim(), value.trim());
            }
            match slot(name) {
                Some(slot) => self.steering[slot] = self.steering[slot].or(Some(value)),
                None => self.others.push((name, value)),
            }
        }
        Ok(Some(next))
    }
}

/// The headers that steer a frame, and are never stored.
#[inline(always)]
fn slot(name: &str) -> Option<usize> {
    match name {
        "destination" => Some(0),
        "receipt" => Some(1),
        "content-length" => Some(2),
        "transaction" => Some(3),
        "message-id" => Some(4),
        _ => None,
    }
}

fn whole_number(text: &str) -> Option<u64> {
    let unsigned = |text: &str| text.parse().ok().filter(|_| !text.starts_with('+'));
    unsigned(text).or_else(|| unsigned(text.trim()))
}
