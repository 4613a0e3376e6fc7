//! A client's frame, as a view of the bytes that it came in.

use std::ops::Range;

use memchr::{memchr, memchr2};
use smallvec::SmallVec;

use super::text::{has_valid_escapes, unescape};
use super::{Fault, Version};
use crate::words::{self, Word};

const MAX_HEADERS: usize = 128;

type Spans = SmallVec<[Range<usize>; 16]>;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Frame<'a> {
    pub command: &'a str,
    pub body: &'a [u8],
    /// The first value of each header that has a [`slot`].
    steering: [Option<&'a str>; 5],
    others: SmallVec<[(&'a str, &'a str); 4]>,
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
    /// `room` takes the headers of a frame that has escapes.
    #[inline(always)]
    pub fn parse(&mut self, input: &'a [u8], syntax: Syntax, room: &'a mut String) -> Result<Parsed, Fault> {
        let window = &input[..input.len().min(syntax.max_head_bytes)];
        let plain = if syntax.version > Some(Version::V1_0) { self.parse_plain_head(window) } else { None };
        let start = if plain.is_some() { plain } else { self.parse_head(window, syntax, room)? };
        let Some(start) = start else { return Ok(Parsed::Part(Need::Line)) };
        let rest = &input[start..];
        let counted =
            self.number("content-length")?.map(|length| usize::try_from(length).unwrap_or(usize::MAX));
        let until_nul = || if rest.first() == Some(&0) { Some(0) } else { memchr(0, rest) };
        let length = counted.or_else(until_nul).unwrap_or(rest.len());
        if length > syntax.max_body_bytes {
            return Err(Fault::of(format_args!(
                "the body has more than {} bytes (ws_max_message_size)",
                syntax.max_body_bytes
            )));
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
    pub fn get(&self, name: &str) -> Option<&'a str> {
        match slot(name) {
            Some(slot) => self.steering[slot],
            None => self.others.iter().find(|(key, _)| *key == name).map(|(_, value)| *value),
        }
    }

    #[inline(always)]
    pub fn require(&self, name: &str) -> Result<&'a str, Fault> {
        self.get(name).ok_or_else(|| Fault::of(format_args!("{} needs the header `{name}`", self.command)))
    }

    #[inline(always)]
    pub fn number(&self, name: &str) -> Result<Option<u64>, Fault> {
        let wrong = || Fault::of(format_args!("the header `{name}` must be a whole number"));
        self.get(name).map(|text| whole_number(text).ok_or_else(wrong)).transpose()
    }

    /// Every header but the repeats and those that steer the frame, in order.
    pub fn others(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.others.iter().copied()
    }

    /// Of a repeated header the first counts.
    #[inline(always)]
    fn add(&mut self, name: &'a str, value: &'a str) {
        match slot(name) {
            Some(slot) => self.steering[slot] = self.steering[slot].or(Some(value)),
            None if self.others.iter().any(|(other, _)| *other == name) => {}
            None => self.others.push((name, value)),
        }
    }

    /// Reads the usual head in one pass, and gives its size: one that is whole and sound, and has only
    /// printable ASCII without escapes.
    #[inline(always)]
    fn parse_plain_head(&mut self, window: &'a [u8]) -> Option<usize> {
        let is_stop = |word: Word| word.outside(b' ' as i8) | word.equal(b':') | word.equal(b'\\');
        let mut stops = words::positions(window, is_stop).map(|at| (at, window[at]));
        // SAFETY: each range ends at a stop. Every byte that is not ASCII is a stop too, and ends the pass.
        let text = |start: usize, end: usize| unsafe { str::from_utf8_unchecked(&window[start..end]) };
        let (mut end, b'\n') = stops.next().filter(|&(at, _)| at > 0)? else { return None };
        self.command = text(0, end);
        for _ in 0..MAX_HEADERS {
            let start = end + 1;
            let colon = match stops.next()? {
                (at, b'\n') if at == start => return Some(at + 1),
                (at, b':') if at > start => at,
                _ => return None,
            };
            end = loop {
                match stops.next()? {
                    (at, b'\n') => break at,
                    (_, b':') => {}
                    _ => return None,
                }
            };
            self.add(text(start, colon), text(colon + 1, end));
        }
        None
    }

    /// Reads any head, and gives its size once it is whole.
    #[cold]
    fn parse_head(
        &mut self,
        window: &'a [u8],
        Syntax { version, max_head_bytes, .. }: Syntax,
        room: &'a mut String,
    ) -> Result<Option<usize>, Fault> {
        *self = Self::default();
        let (mut lines, mut size) = (Spans::new(), 0);
        loop {
            let end = match memchr2(b'\n', 0, &window[size..]).map(|offset| size + offset) {
                None if window.len() < max_head_bytes => return Ok(None),
                None => return Err("the headers are too long (max_header_bytes)".into()),
                Some(end) if window[end] == b'\n' => end,
                Some(_) => return Err("the frame ends before the blank line that follows its headers".into()),
            };
            let line = size..end - usize::from(window[size..end].ends_with(b"\r"));
            size = end + 1;
            if line.is_empty() {
                break;
            }
            if lines.len() > MAX_HEADERS {
                return Err("a frame has at most 128 headers".into());
            }
            lines.push(line);
        }
        let head = simdutf8::basic::from_utf8(&window[..size]).map_err(|_| "the headers are not UTF-8")?;
        let has_escapes = version > Some(Version::V1_0) && head.contains('\\');
        if has_escapes && !has_valid_escapes(head) {
            return Err("a header has an undefined escape".into());
        }
        let (mut lines, mut unescaped) = (lines.into_iter().map(|line| &head[line]), Spans::new());
        self.command = lines.next().unwrap_or_default();
        for line in lines {
            let header = line.split_once(':').filter(|(name, _)| !name.is_empty());
            match header.ok_or("a header must have the form name:value")? {
                (name, value) if has_escapes => unescaped.extend([name, value].map(|text| {
                    let start = room.len();
                    room.push_str(&unescape(text));
                    start..room.len()
                })),
                // The examples in the 1.0 specification pad their values, and so do its clients.
                (name, value) if version == Some(Version::V1_0) => self.add(name.trim(), value.trim()),
                (name, value) => self.add(name, value),
            }
        }
        for [name, value] in unescaped.as_chunks().0 {
            self.add(&room[name.clone()], &room[value.clone()]);
        }
        Ok(Some(size))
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
    let push =
        |number: u64, digit: u8| number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into());
    let unsigned = |text: &str| text.bytes().try_fold(0, push).filter(|_| !text.is_empty());
    unsigned(text).or_else(|| unsigned(text.trim()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SYNTAX: Syntax =
        Syntax { version: Some(Version::V1_2), max_head_bytes: 9999, max_body_bytes: 0, ends_frame: false };

    #[test]
    fn the_usual_heads_are_plain() {
        assert_eq!(Frame::default().parse_plain_head(b"ACK\nid:0000000000000a00\n\n\0"), Some(25));
        assert_eq!(Frame::default().parse_plain_head("SEND\nat:12:00\nempty:\n\n€".as_bytes()), Some(22));
    }

    #[test]
    fn the_limit_on_headers_holds_for_a_plain_head() {
        let parses = |count| {
            let (input, mut room) = (format!("SEND\n{}\n\0", "a:b\n".repeat(count)), String::new());
            Frame::default().parse(input.as_bytes(), SYNTAX, &mut room).is_ok()
        };
        assert!(parses(MAX_HEADERS) && !parses(MAX_HEADERS + 1));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_plain_head_reads_as_any_other(
            text in "(SEND|a:b|)\n((receipt|id|a|)(:|:|:|)(x|x|y z|12:00|€|\\\\c|\r|\0|)\n){0,5}\n?[a\n\0€]{0,16}",
        ) {
            let (mut room, mut plain, mut any) = (String::new(), Frame::default(), Frame::default());
            if let Some(size) = plain.parse_plain_head(text.as_bytes()) {
                prop_assert_eq!(any.parse_head(text.as_bytes(), SYNTAX, &mut room), Ok(Some(size)));
                prop_assert_eq!(plain, any);
            }
        }
    }
}
