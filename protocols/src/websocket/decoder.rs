//! Turns a client's frames into messages. A message in one frame is unmasked where it lies.

use std::borrow::Cow;
use std::io::Cursor;

use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Control, Data, OpCode};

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
    #[inline]
    pub fn decode<'a>(
        &mut self,
        input: &'a mut [u8],
        bounds: Bounds,
    ) -> Result<Option<(Incoming<'a>, usize)>, Violation> {
        let Some((header, length, start)) = header(input)? else { return Ok(None) };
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

    pub fn buffered_bytes(&self) -> usize {
        self.fragments.as_ref().map_or(0, |(_, bytes)| bytes.capacity())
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

/// With the payload's length and its start. A whole, masked text message is the usual, and needs no parser.
#[inline(always)]
fn header(input: &[u8]) -> Result<Option<(FrameHeader, u64, usize)>, Violation> {
    let text =
        |mask| FrameHeader { opcode: OpCode::Data(Data::Text), mask: Some(mask), ..FrameHeader::default() };
    match *input {
        [0x81, length @ 0x80..0xfe, a, b, c, d, ..] => {
            Ok(Some((text([a, b, c, d]), u64::from(length & 0x7f), 6)))
        }
        [0x81, 0xfe, high, low, a, b, c, d, ..] => {
            Ok(Some((text([a, b, c, d]), u16::from_be_bytes([high, low]).into(), 8)))
        }
        _ => {
            let mut cursor = Cursor::new(input);
            let parsed = FrameHeader::parse(&mut cursor).map_err(|_| broken("unknown opcode"))?;
            Ok(parsed.map(|(header, length)| (header, length, cursor.position() as usize)))
        }
    }
}

fn unmask(payload: &mut [u8], mask: [u8; 4]) {
    let wide = u128::from_ne_bytes(std::array::from_fn(|index| mask[index % 4]));
    let (words, rest) = payload.as_chunks_mut::<16>();
    for word in words {
        *word = (u128::from_ne_bytes(*word) ^ wide).to_ne_bytes();
    }
    for (index, byte) in rest.iter_mut().enumerate() {
        *byte ^= mask[index % 4];
    }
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
