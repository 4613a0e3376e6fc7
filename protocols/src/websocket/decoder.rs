//! Turns a client's frames into messages. A message in one frame is unmasked where it lies.

use std::borrow::Cow;
use std::io::Cursor;

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};
use wide::u8x16;

use super::{CloseCode, Opcode};

#[derive(Default)]
pub struct Decoder {
    /// A fragmented message, so far.
    fragments: Option<(Opcode, Vec<u8>)>,
    fragment_count: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// With the reason for refusing a larger message.
    pub message_bytes: (usize, &'static str),
    pub frame_bytes: usize,
    pub fragments: usize,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Incoming<'a> {
    Message(Opcode, Cow<'a, [u8]>),
    Fragment,
    Ping(&'a [u8]),
    Pong,
    Close(Option<CloseCode>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Violation {
    pub code: CloseCode,
    pub reason: &'static str,
}

impl Decoder {
    /// Decodes the first frame of `input` and gives its size, or `None` while it is incomplete.
    #[inline(always)]
    pub fn decode<'a>(
        &mut self,
        input: &'a mut [u8],
        bounds: Bounds,
    ) -> Result<Option<(Incoming<'a>, usize)>, Violation> {
        let is_usual = |&(_, length, _): &(_, usize, _)| {
            self.fragments.is_none() && length <= bounds.message_bytes.0.min(bounds.frame_bytes)
        };
        let Some((mask, length, start)) = whole_text(input).filter(is_usual) else {
            return self.decode_any(input, bounds);
        };
        let Some(payload) = input.get_mut(start..start + length) else { return Ok(None) };
        if !unmask(payload, mask) {
            check_text(payload)?;
        }
        Ok(Some((Incoming::Message(Opcode::Text, Cow::Borrowed(payload)), start + length)))
    }

    pub fn buffered_bytes(&self) -> usize {
        self.fragments.as_ref().map_or(0, |(_, bytes)| bytes.capacity())
    }

    fn decode_any<'a>(
        &mut self,
        input: &'a mut [u8],
        bounds: Bounds,
    ) -> Result<Option<(Incoming<'a>, usize)>, Violation> {
        let mut cursor = Cursor::new(&*input);
        let parsed = FrameHeader::parse(&mut cursor).map_err(|_| broken("unknown opcode"))?;
        let (Some((header, length)), start) = (parsed, cursor.position() as usize) else { return Ok(None) };
        let mask = self.check(&header, length, bounds)?;
        let end = start + length as usize;
        let Some(payload) = input.get_mut(start..end) else { return Ok(None) };
        unmask(payload, mask);

        let incoming = match header.opcode {
            OpCode::Control(Control::Ping) => Incoming::Ping(payload),
            OpCode::Control(Control::Close) => Incoming::Close(close_code(payload)?),
            OpCode::Control(_) => Incoming::Pong,
            OpCode::Data(data) => {
                let first = if data == Data::Text { Opcode::Text } else { Opcode::Binary };
                self.assemble(first, payload, header.is_final)?
            }
        };
        Ok(Some((incoming, end)))
    }

    fn check(&self, header: &FrameHeader, length: u64, bounds: Bounds) -> Result<[u8; 4], Violation> {
        let too_big = |reason| Err(Violation { code: CloseCode::TOO_BIG, reason });
        if header.rsv1 || header.rsv2 || header.rsv3 {
            return Err(broken("a reserved bit is set"));
        }
        let held = self.fragments.as_ref().map(|(_, bytes)| bytes.len());
        match header.opcode {
            OpCode::Control(_) if !header.is_final => Err(broken("a control frame is fragmented")),
            OpCode::Control(_) if length > 125 => Err(broken("a control frame is too long")),
            OpCode::Control(_) => Ok(()),
            OpCode::Data(data) if (data == Data::Continue) != held.is_some() => {
                Err(broken("a fragment is out of place"))
            }
            OpCode::Data(_) if length > bounds.message_bytes.0.saturating_sub(held.unwrap_or(0)) as u64 => {
                too_big(bounds.message_bytes.1)
            }
            OpCode::Data(_) if length > bounds.frame_bytes as u64 => {
                too_big("the frame is too large (websocket.max_frame_bytes)")
            }
            OpCode::Data(_) if self.fragment_count >= bounds.fragments => {
                too_big("the message has too many fragments (websocket.max_fragments)")
            }
            OpCode::Data(_) => Ok(()),
        }?;
        header.mask.ok_or(broken("a frame is not masked"))
    }

    fn assemble<'a>(
        &mut self,
        first: Opcode,
        payload: &'a [u8],
        last: bool,
    ) -> Result<Incoming<'a>, Violation> {
        let (opcode, bytes) = match self.fragments.take() {
            None => (first, Cow::Borrowed(payload)),
            Some((opcode, mut bytes)) => {
                bytes.extend_from_slice(payload);
                (opcode, Cow::Owned(bytes))
            }
        };
        self.fragment_count = if last { 0 } else { self.fragment_count + 1 };
        if !last {
            self.fragments = Some((opcode, bytes.into_owned()));
            return Ok(Incoming::Fragment);
        }
        if opcode == Opcode::Text {
            check_text(&bytes)?;
        }
        Ok(Incoming::Message(opcode, bytes))
    }
}

/// The mask, the payload's length and its start, for the usual frame: a whole text message below 64 KiB.
#[inline(always)]
fn whole_text(input: &[u8]) -> Option<([u8; 4], usize, usize)> {
    match *input {
        [0x81, length @ 0x80..0xfe, a, b, c, d, ..] => Some(([a, b, c, d], usize::from(length & 0x7f), 6)),
        [0x81, 0xfe, high, low, a, b, c, d, ..] => {
            Some(([a, b, c, d], u16::from_be_bytes([high, low]).into(), 8))
        }
        _ => None,
    }
}

/// Says whether the payload is ASCII.
#[inline(always)]
fn unmask(payload: &mut [u8], mask: [u8; 4]) -> bool {
    let Some(&last) = payload.last_chunk::<16>() else {
        payload.iter_mut().zip(mask.iter().cycle()).for_each(|(byte, mask)| *byte ^= mask);
        return payload.is_ascii();
    };
    let from = |offset: usize| {
        let turned = u32::from_le_bytes(mask).rotate_right(8 * (offset % 4) as u32).to_le_bytes();
        u8x16::from(std::array::from_fn(|index| turned[index % 4]))
    };
    // The last word may overlap the others, so it is read before them and written after them.
    let (start, key) = (payload.len() - 16, from(0));
    let last = u8x16::from(last) ^ from(start);
    let open = |all: u8x16, word: &mut [u8; 16]| {
        let plain = u8x16::from(*word) ^ key;
        *word = plain.to_array();
        all | plain
    };
    let (fours, rest) = payload.as_chunks_mut().0.as_chunks_mut::<4>();
    let all =
        rest.iter_mut().fold(fours.iter_mut().fold(last, |all, four| four.iter_mut().fold(all, open)), open);
    payload[start..].copy_from_slice(&last.to_array());
    all.to_bitmask() == 0
}

fn close_code(payload: &[u8]) -> Result<Option<CloseCode>, Violation> {
    if payload.is_empty() {
        return Ok(None);
    }
    let (code, reason) = payload.split_first_chunk().ok_or(broken("a close frame is cut short"))?;
    check_text(reason)?;
    match u16::from_be_bytes(*code) {
        code @ (1000..=1003 | 1007..=1014 | 3000..=4999) => Ok(Some(CloseCode(code))),
        _ => Err(broken("the close code is not allowed")),
    }
}

fn check_text(bytes: &[u8]) -> Result<(), Violation> {
    let invalid = Violation { code: CloseCode::INVALID_DATA, reason: "text is not UTF-8" };
    simdutf8::basic::from_utf8(bytes).map(drop).map_err(|_| invalid)
}

fn broken(reason: &'static str) -> Violation {
    Violation { code: CloseCode::PROTOCOL_ERROR, reason }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOUNDS: Bounds = Bounds { message_bytes: (200, "too large"), frame_bytes: 200, fragments: 10 };

    fn frame(first_byte: u8, payload: &[u8]) -> Vec<u8> {
        let (header, size) = crate::websocket::header(Opcode::Text, payload.len());
        let mask = [1, 2, 3, 4];
        let masked = payload.iter().enumerate().map(|(index, byte)| byte ^ mask[index % 4]);
        let head = [first_byte, header[1] | 0x80].into_iter().chain(header[2..size].iter().copied());
        head.chain(mask).chain(masked).collect()
    }

    fn code_for(frames: &[Vec<u8>]) -> Option<u16> {
        let mut decoder = Decoder::default();
        frames
            .iter()
            .find_map(|frame| decoder.decode(&mut frame.clone(), BOUNDS).err())
            .map(|error| error.code.0)
    }

    #[test]
    fn a_character_may_span_fragments_with_a_ping_between_them() {
        let mut decoder = Decoder::default();
        let text = "seventeen bytes €".as_bytes();
        let mut frames = [frame(0x01, &text[..17]), frame(0x89, b"hi"), frame(0x80, &text[17..])];
        let seen: Vec<_> =
            frames.iter_mut().map(|frame| decoder.decode(frame, BOUNDS).unwrap().unwrap().0).collect();
        assert_eq!(
            seen,
            [Incoming::Fragment, Incoming::Ping(b"hi"), Incoming::Message(Opcode::Text, text.into())]
        );
    }

    #[test]
    fn a_text_of_any_length_is_unmasked_and_checked_to_its_last_byte() {
        for length in 0..=150 {
            let mut text: Vec<u8> = (0..length).map(|index| index % 128).collect();
            let (mut whole, size) = (frame(0x81, &text), frame(0x81, &text).len());
            let decoded = Decoder::default().decode(&mut whole, BOUNDS);
            assert_eq!(decoded, Ok(Some((Incoming::Message(Opcode::Text, text.clone().into()), size))));
            for place in 0..text.len() {
                text[place] ^= 0x80;
                assert_eq!(code_for(&[frame(0x81, &text)]), Some(1007), "{place} of {length}");
                text[place] ^= 0x80;
            }
        }
        assert_eq!(code_for(&[frame(0x81, &[0; 201])]), Some(1009));
    }

    #[test]
    fn an_incomplete_frame_is_left_untouched() {
        let whole = frame(0x82, &[7; 130]);
        for cut in 0..whole.len() {
            let mut part = whole[..cut].to_vec();
            assert_eq!(Decoder::default().decode(&mut part, BOUNDS), Ok(None));
            assert_eq!(part, whole[..cut]);
        }
    }

    #[test]
    fn each_violation_has_its_close_code() {
        assert_eq!(code_for(&[frame(0xc1, b"x")]), Some(1002));
        assert_eq!(code_for(&[frame(0x83, b"x")]), Some(1002));
        assert_eq!(code_for(&[frame(0x8b, b"x")]), Some(1002));
        assert_eq!(code_for(&[frame(0x09, b"x")]), Some(1002));
        assert_eq!(code_for(&[frame(0x89, &[0; 126])]), Some(1002));
        assert_eq!(code_for(&[frame(0x80, b"x")]), Some(1002));
        assert_eq!(code_for(&[frame(0x01, b"x"), frame(0x81, b"x")]), Some(1002));
        assert_eq!(code_for(&[vec![0x81, 1, b'x']]), Some(1002));
        assert_eq!(code_for(&[frame(0x88, &[3])]), Some(1002));
        assert_eq!(code_for(&[frame(0x88, &1005_u16.to_be_bytes())]), Some(1002));
        assert_eq!(code_for(&[frame(0x88, &[3, 232, 0xff])]), Some(1007));
        assert_eq!(code_for(&[frame(0x81, &[0xff])]), Some(1007));
        assert_eq!(code_for(&[frame(0x02, &[0; 150]), frame(0x80, &[0; 51])]), Some(1009));
        assert_eq!(code_for(&[[&[0x82, 0xff][..], &[0xff; 12]].concat()]), Some(1009));
        assert_eq!(code_for(&[frame(0x02, &[0; 150]), frame(0x80, &[0; 50])]), None);
    }
}
