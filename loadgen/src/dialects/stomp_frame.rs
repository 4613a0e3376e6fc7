//! A STOMP server's frames, and what they mean to a run.

use anyhow::{Context, Result, bail, ensure};
use memchr::memchr;

use super::{Decoded, Event, Farewell, Sequence};

pub const SUBSCRIBED: &str = "ready";
pub const FINISHED: &str = "finished";
/// The receipt of an ACK has this before the message's sequence.
pub const ACK_MARK: u8 = b'a';

#[inline]
pub fn decode(input: &[u8]) -> Decoded<'_> {
    let Some((frame, length)) = Frame::parse(input)? else { return Ok(None) };
    let sequence = |digits| decimal(digits).map(Sequence).context("a RECEIPT has an id that was never sent");
    let event = match frame.command {
        b"MESSAGE" => Event::Delivery { body: frame.body, ack: frame.ack.unwrap_or_default() },
        b"RECEIPT" => match frame.receipt_id.context("a RECEIPT has no receipt-id")? {
            id if id == FINISHED.as_bytes() => Event::Finished,
            id if id == SUBSCRIBED.as_bytes() => Event::Other,
            [ACK_MARK, digits @ ..] => Event::AckReceipt(sequence(digits)?),
            digits => Event::Receipt(sequence(digits)?),
        },
        _ => return Err(frame.unexpected()),
    };
    Ok(Some((event, length)))
}

/// Finds the frame `command` at the start of `input`. A MESSAGE shows just as well that a request has
/// worked, and stays in the input.
pub fn answer(input: &[u8], command: &str) -> Result<Option<((), usize)>> {
    match Frame::parse(input)? {
        Some((frame, length)) if frame.command == command.as_bytes() => Ok(Some(((), length))),
        Some((frame, _)) if frame.command == b"MESSAGE" => Ok(Some(((), 0))),
        Some((frame, _)) => Err(frame.unexpected()),
        None => Ok(None),
    }
}

/// A server's frame, with the headers that the workload reads.
#[derive(Default)]
struct Frame<'a> {
    command: &'a [u8],
    ack: Option<&'a [u8]>,
    receipt_id: Option<&'a [u8]>,
    message: Option<&'a [u8]>,
    body: &'a [u8],
}

impl<'a> Frame<'a> {
    #[inline]
    fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>> {
        let mut frame = Self::default();
        let mut content_length = None;
        let mut rest = input;
        loop {
            let Some(end) = line_end(rest) else { return Ok(None) };
            let ([line @ .., b'\r'] | line, after) = rest.split_at(end);
            rest = &after[1..];
            // Of a repeated header the first counts. Empty lines before the command are heart-beats.
            match line {
                _ if frame.command.is_empty() => frame.command = line,
                [] => break,
                [b'a', ..] => keep_first(&mut frame.ack, line, b"ack:"),
                [b'r', ..] => keep_first(&mut frame.receipt_id, line, b"receipt-id:"),
                [b'c', ..] => keep_first(&mut content_length, line, b"content-length:"),
                [b'm', ..] => keep_first(&mut frame.message, line, b"message:"),
                _ => {}
            }
        }
        let body_bytes = match content_length {
            Some(digits) => Some(decimal(digits).context("a content-length is not a number")? as usize),
            None => memchr(0, rest),
        };
        let Some((body, [end, after @ ..])) = body_bytes.and_then(|bytes| rest.split_at_checked(bytes))
        else {
            return Ok(None);
        };
        ensure!(*end == 0, "a frame does not end where its content-length says");
        frame.body = body;
        Ok(Some((frame, input.len() - after.len())))
    }

    fn unexpected(&self) -> anyhow::Error {
        let [command, message, body] =
            [self.command, self.message.unwrap_or_default(), self.body].map(String::from_utf8_lossy);
        let words = format!("the server sent {command:.40}: {}", format!("{message} {body:.300}").trim());
        if self.command == b"ERROR" { Farewell(words).into() } else { anyhow::anyhow!(words) }
    }
}

#[inline]
fn keep_first<'a, const N: usize>(value: &mut Option<&'a [u8]>, line: &'a [u8], name: &[u8; N]) {
    if let Some((_, rest)) = line.split_first_chunk().filter(|(start, _)| *start == name) {
        value.get_or_insert(rest);
    }
}

/// A head's lines are so short that a call of `memchr` costs more than searching them a word at a time.
#[inline]
fn line_end(input: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 0xff;
    let (words, rest) = input.as_chunks::<8>();
    for (index, word) in words.iter().enumerate() {
        let word = u64::from_le_bytes(*word) ^ (u64::from(b'\n') * ONES);
        // The lowest bit that this sets is in the first byte that is zero.
        let zeros = word.wrapping_sub(ONES) & !word & (0x80 * ONES);
        if zeros != 0 {
            return Some(8 * index + zeros.trailing_zeros() as usize / 8);
        }
    }
    Some(8 * words.len() + memchr(b'\n', rest)?)
}

fn decimal(digits: &[u8]) -> Result<u64> {
    if !(1..=19).contains(&digits.len()) || !digits.iter().all(u8::is_ascii_digit) {
        bail!("found {:?}", String::from_utf8_lossy(digits));
    }
    Ok(digits.iter().fold(0, |value, digit| value * 10 + u64::from(digit - b'0')))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_decoded_only_once_it_is_whole() {
        let wire = b"\nMESSAGE\r\nack:a\\cb\nack:second\ncontent-length:3\n\nx\0y\0";
        for length in 0..wire.len() {
            assert_eq!(decode(&wire[..length]).unwrap(), None);
        }
        assert_eq!(
            decode(wire).unwrap(),
            Some((Event::Delivery { body: b"x\0y", ack: b"a\\cb" }, wire.len()))
        );
    }

    #[test]
    fn a_receipt_may_carry_other_headers() {
        let (event, _) = decode(b"RECEIPT\nmessage-id:9\nreceipt-id:41\n\n\0").unwrap().unwrap();
        assert_eq!(event, Event::Receipt(Sequence(41)));
    }

    #[test]
    fn an_error_frame_fails_with_the_brokers_words() {
        let error = decode(b"ERROR\nmessage:queue full\n\nTry later.\0").unwrap_err();
        assert_eq!(error.to_string(), "the server sent ERROR: queue full Try later.");
    }

    #[test]
    fn a_wrong_content_length_is_an_error() {
        assert!(decode(b"MESSAGE\nack:1\ncontent-length:1\n\nxy\0").is_err());
        assert!(decode(b"MESSAGE\nack:1\ncontent-length:-1\n\n\0").is_err());
    }
}
