//! Header text and its escapes. Stored headers have the 1.2 form.

use std::borrow::Cow;

use super::Version;
use crate::words::{self, Word};

pub(super) fn has_valid_escapes(text: &str) -> bool {
    let mut bytes = text.bytes();
    while bytes.any(|byte| byte == b'\\') {
        if !matches!(bytes.next(), Some(b'\\' | b'c' | b'n' | b'r')) {
            return false;
        }
    }
    true
}

pub(super) fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return Cow::Borrowed(text);
    }
    let mut plain = String::with_capacity(text.len());
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        plain.push(match (character == '\\').then(|| characters.next()).flatten() {
            None => character,
            Some('c') => ':',
            Some('n') => '\n',
            Some('r') => '\r',
            Some(other) => other,
        });
    }
    Cow::Owned(plain)
}

/// Appends `name:value` and a line end. No text can start a line of its own or end the frame: where a
/// version has no escape for such a character, the reader sees the 1.2 escape as text.
#[inline(always)]
pub(super) fn push_header(out: &mut Vec<u8>, version: Version, name: &str, value: &str) {
    push_escaped(out, version, name, true);
    out.push(b':');
    push_escaped(out, version, value, false);
    out.push(b'\n');
}

/// As [`push_header`], after a `label` that needs no escape and ends in its colon.
#[inline(always)]
pub(super) fn push_value(out: &mut Vec<u8>, version: Version, label: &[u8], value: &str) {
    out.extend_from_slice(label);
    push_escaped(out, version, value, false);
    out.push(b'\n');
}

/// The user's headers of a stored message.
pub fn stored_headers(head: &[u8]) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let lines = str::from_utf8(head).unwrap_or_default().split_terminator('\n');
    lines.filter_map(|line| line.split_once(':')).map(|(name, value)| (unescape(name), unescape(value)))
}

#[inline(always)]
fn push_escaped(out: &mut Vec<u8>, version: Version, text: &str, is_name: bool) {
    let is_special = |word: Word| word.below(b'\r' + 1) | word.equal(b':') | word.equal(b'\\');
    let mut rest = text.as_bytes();
    loop {
        let index = words::position(rest, is_special).unwrap_or(rest.len());
        out.extend_from_slice(&rest[..index]);
        let [special, after @ ..] = &rest[index..] else { return };
        push_special(out, version, *special, is_name);
        rest = after;
    }
}

fn push_special(out: &mut Vec<u8>, version: Version, byte: u8, is_name: bool) {
    match byte {
        b':' if version > Version::V1_0 || is_name => out.extend_from_slice(b"\\c"),
        0 => out.extend_from_slice("\u{fffd}".as_bytes()),
        b'\n' => out.extend_from_slice(b"\\n"),
        b'\r' if version != Version::V1_1 => out.extend_from_slice(b"\\r"),
        b'\\' if version > Version::V1_0 => out.extend_from_slice(b"\\\\"),
        byte => out.push(byte),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_header_reads_back_and_stays_on_one_line(name in "[ab:\\\\\r\n€]{1,8}", value in "[cn:\\\\\r\n €]{0,8}") {
            for version in [Version::V1_0, Version::V1_1, Version::V1_2] {
                let mut line = Vec::new();
                push_header(&mut line, version, &name, &value);
                prop_assert_eq!(line.iter().filter(|&&byte| byte == b'\n').count(), 1);
                if version > Version::V1_0 {
                    let read: Vec<_> = stored_headers(&line).collect();
                    prop_assert_eq!(read, [(Cow::from(&name), Cow::from(&value))]);
                }
            }
        }
    }
}
