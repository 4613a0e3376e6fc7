//! RFC 6455, the server's side. No extension is negotiated.

mod decoder;
mod handshake;

pub use decoder::{Bounds, Decoder, Incoming};
pub use handshake::Handshake;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opcode {
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CloseCode(pub u16);

impl CloseCode {
    pub const NORMAL: Self = Self(1000);
    pub const GOING_AWAY: Self = Self(1001);
    pub const PROTOCOL_ERROR: Self = Self(1002);
    pub const INVALID_DATA: Self = Self(1007);
    pub const POLICY: Self = Self(1008);
    pub const TOO_BIG: Self = Self(1009);
    pub const TRY_LATER: Self = Self(1013);
}

/// The header of a final, unmasked frame, and how many of these bytes it has.
#[inline(always)]
pub fn header(opcode: Opcode, length: usize) -> ([u8; 10], usize) {
    let (first, [a, b, c, d, e, f, g, h]) = (0x80 | opcode as u8, (length as u64).to_be_bytes());
    match length {
        0..126 => ([first, h, 0, 0, 0, 0, 0, 0, 0, 0], 2),
        126..65536 => ([first, 126, g, h, 0, 0, 0, 0, 0, 0], 4),
        _ => ([first, 127, a, b, c, d, e, f, g, h], 10),
    }
}

/// The payload of a close frame, with as much of the reason as fits.
pub fn close_payload(code: CloseCode, reason: &str) -> Vec<u8> {
    [&code.0.to_be_bytes(), &reason.as_bytes()[..reason.floor_char_boundary(123)]].concat()
}
