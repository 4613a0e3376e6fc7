//! Finds frames in messages, which may hold a part of one or several.

use super::frame::{Frame, Need, Parsed, Syntax};
use super::{Fault, Version};

#[derive(Default)]
pub(super) struct Framer {
    /// Input that is incomplete, or that had to wait.
    carry: Vec<u8>,
    need: Option<Need>,
    /// React Native on Android drops the NUL that ends a text message.
    drops_nul: bool,
}

/// Whoever the frames are for.
pub(super) trait Reader {
    fn version(&self) -> Option<Version>;
    fn can_read(&self) -> bool;
    fn read(&mut self, frame: &Frame<'_>);
}

#[derive(Clone, Copy)]
pub(super) struct Source {
    pub has_messages: bool,
    pub max_head_bytes: usize,
    pub max_body_bytes: usize,
}

impl Framer {
    /// Whether there is input that waits for the reader, not for more input.
    pub fn has_backlog(&self) -> bool {
        self.need.is_none() && !self.carry.is_empty()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.carry.capacity()
    }

    #[inline(always)]
    pub fn feed(&mut self, mut input: &[u8], source: Source, reader: &mut impl Reader) -> Result<(), Fault> {
        // What looked like a dropped NUL was only a split before it.
        if self.drops_nul && self.carry.is_empty() && input.first() == Some(&0) {
            (self.drops_nul, input) = (false, &input[1..]);
        }
        if !self.carry.is_empty() {
            return self.feed_carry(input, source, reader);
        }
        let used = self.scan(input, source, reader)?;
        if used < input.len() {
            self.carry.extend_from_slice(&input[used..]);
        }
        Ok(())
    }

    #[cold]
    fn feed_carry(&mut self, input: &[u8], source: Source, reader: &mut impl Reader) -> Result<(), Fault> {
        self.carry.extend_from_slice(input);
        let is_worth_parsing = match self.need {
            None => true,
            Some(Need::Line) => {
                memchr::memchr2(b'\n', 0, input).is_some() || self.carry.len() >= source.max_head_bytes
            }
            Some(Need::Nul) => input.contains(&0) || self.carry.len() > source.max_body_bytes,
            Some(Need::Bytes(size)) => self.carry.len() >= size,
        };
        if is_worth_parsing {
            let carry = std::mem::take(&mut self.carry);
            let used = self.scan(&carry, source, reader)?;
            self.carry = if used == 0 { carry } else { carry[used..].to_vec() };
        }
        Ok(())
    }

    #[inline(always)]
    fn scan(&mut self, input: &[u8], source: Source, reader: &mut impl Reader) -> Result<usize, Fault> {
        let mut used = 0;
        self.need = None;
        loop {
            used += input[used..].iter().take_while(|byte| matches!(byte, b'\n' | b'\r')).count();
            if used == input.len() || !reader.can_read() {
                return Ok(used);
            }
            let version = reader.version();
            let may_drop_nul = source.has_messages && version.is_none() && ends_with_blank_line(input);
            let ends_frame = self.drops_nul || may_drop_nul;
            let Source { max_head_bytes, max_body_bytes, .. } = source;
            let syntax = Syntax { version, max_head_bytes, max_body_bytes, ends_frame };
            let mut room = String::new();
            let mut frame = Frame::default();
            match frame.parse(&input[used..], syntax, &mut room)? {
                Parsed::Whole(size) => {
                    used += size;
                    self.drops_nul |= may_drop_nul && input[used - 1] != 0;
                    reader.read(&frame);
                }
                Parsed::Part(_) if self.drops_nul => return Err("the message ends inside a frame".into()),
                Parsed::Part(need) => {
                    self.need = Some(need);
                    return Ok(used);
                }
            }
        }
    }
}

fn ends_with_blank_line(input: &[u8]) -> bool {
    input.ends_with(b"\n\n") || input.ends_with(b"\n\r\n")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const SOURCE: Source = Source { has_messages: true, max_head_bytes: 1024, max_body_bytes: 16 };

    #[derive(Default)]
    struct Seen(Vec<String>);

    impl Reader for Seen {
        fn version(&self) -> Option<Version> {
            (!self.0.is_empty()).then_some(Version::V1_2)
        }

        fn can_read(&self) -> bool {
            true
        }

        fn read(&mut self, frame: &Frame<'_>) {
            let headers: Vec<_> = frame
                .others()
                .chain(frame.get("content-length").map(|length| ("content-length", length)))
                .map(|(name, value)| format!("{name}={value}"))
                .collect();
            self.0.push(format!(
                "{} {} {}",
                frame.command,
                headers.join(","),
                String::from_utf8_lossy(frame.body)
            ));
        }
    }

    fn read(messages: &[&[u8]]) -> Result<Vec<String>, Fault> {
        let (mut framer, mut seen) = (Framer::default(), Seen::default());
        messages.iter().try_for_each(|message| framer.feed(message, SOURCE, &mut seen))?;
        Ok(seen.0)
    }

    #[test]
    fn frames_read_the_same_at_any_two_splits() {
        let wire = "CONNECT\r\npasscode:a\\b:c\r\n\r\n\0\r\n\nSEND\nk\\c:a\\n\\\\\nr:1\nr:2\ncontent-length:5\n\n€\0x\0SEND\n\n\n\n\0";
        let wire = wire.as_bytes();
        let expected = ["CONNECT passcode=a\\b:c ", "SEND k:=a\n\\,r=1,content-length=5 €\0x", "SEND  \n\n"];
        for first in 0..=wire.len() {
            for second in first..=wire.len() {
                let seen = read(&[&wire[..first], &wire[first..second], &wire[second..]]);
                assert_eq!(seen.unwrap(), expected, "split at {first} and {second}");
            }
        }
    }

    #[test]
    fn after_a_connect_without_its_nul_each_message_ends_a_frame() {
        let seen =
            read(&[b"CONNECT\n\n", b"\n", b"SEND\n\nplain", b"SEND\ncontent-length:2\n\nhi", b"ACK\n\n\0"]);
        assert_eq!(seen.unwrap(), ["CONNECT  ", "SEND  plain", "SEND content-length=2 hi", "ACK  "]);
    }

    #[test]
    fn malformed_frames_are_faults() {
        let frames: [&[u8]; 9] = [
            b"SEND\nbad\\t:x\n\n\0",
            b"SEND\nx:ends\\\n\n\0",
            b"SEND\nno colon\n\n\0",
            b"SEND\nx:\xff\n\n\0",
            b"SEND\nx:y\0",
            b"SEND\ncontent-length:-1\n\n\0",
            b"SEND\ncontent-length:1\n\nab\0",
            b"SEND\ncontent-length:18446744073709551615\n\n",
            b"SEND\n\nseventeen bytes..",
        ];
        for frame in frames {
            assert!(read(&[b"CONNECT\n\n\0", frame]).is_err(), "{}", frame.escape_ascii());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn any_input_reads_the_same_whole_as_split(text in "(SEND|content-length:|[\n\n\r:\0\\\\c12€]){0,24}", cut in 0..64_usize) {
            let (input, connect) = (text.as_bytes(), &b"CONNECT\n\n\0"[..]);
            let (first, second) = input.split_at(cut.min(input.len()));
            let end = b"\0\n\n\0                                ";
            prop_assert_eq!(read(&[connect, input, end]).ok(), read(&[connect, first, second, end]).ok());
        }
    }
}
