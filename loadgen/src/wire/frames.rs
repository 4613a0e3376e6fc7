//! A WebSocket client's frames (RFC 6455), to and from buffers that are reused.

use anyhow::{Result, bail, ensure};
use rand::rngs::StdRng;
use rand::{RngCore, SeedableRng};

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
const CONTINUATION: u8 = 0;
const TEXT: u8 = 1;
const BINARY: u8 = 2;
const CLOSE: u8 = 8;
const PING: u8 = 9;
const PONG: u8 = 10;
const MAX_CONTROL_BYTES: u64 = 125;

/// Follows each message of [`Framing::Json`] in the incoming stream. JSON never holds this byte.
pub const MESSAGE_END: u8 = 0;

/// How a protocol lies on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Text messages, which hold frames that mark their own ends.
    Text,
    /// The same in binary messages.
    Binary,
    /// Text messages that each hold one JSON value.
    Json,
    /// No WebSocket: the bytes are the protocol's.
    Bare,
}

/// Masked frames that wait for the socket.
pub struct Outgoing {
    framing: Framing,
    masks: StdRng,
    wire: Vec<u8>,
    written: usize,
}

impl Outgoing {
    pub(crate) fn new(framing: Framing) -> Self {
        Self { framing, masks: StdRng::from_rng(&mut rand::rng()), wire: Vec::new(), written: 0 }
    }

    /// Adds one message that holds `parts`, joined.
    #[inline]
    pub fn message(&mut self, parts: &[&[u8]]) {
        match self.framing {
            Framing::Text | Framing::Json => self.frame(TEXT, parts),
            Framing::Binary => self.frame(BINARY, parts),
            Framing::Bare => parts.iter().for_each(|part| self.wire.extend_from_slice(part)),
        }
    }

    /// Gives back the memory that a large message took.
    pub(crate) fn shrink(&mut self) {
        self.wire.shrink_to_fit();
    }

    pub(crate) fn unwritten(&self) -> &[u8] {
        &self.wire[self.written..]
    }

    pub(crate) fn mark_written(&mut self, bytes: usize) {
        self.written += bytes;
        // Waiting for half keeps the moves linear when a slow socket takes a little at a time.
        if self.written * 2 >= self.wire.len() {
            self.wire.drain(..self.written);
            self.written = 0;
        }
    }

    #[inline]
    fn frame(&mut self, opcode: u8, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if length < 126 {
            self.wire.extend_from_slice(&[FINAL | opcode, MASKED | length as u8]);
        } else if let Ok(length) = u16::try_from(length) {
            self.wire.extend_from_slice(&[FINAL | opcode, MASKED | 126]);
            self.wire.extend_from_slice(&length.to_be_bytes());
        } else {
            self.wire.extend_from_slice(&[FINAL | opcode, MASKED | 127]);
            self.wire.extend_from_slice(&(length as u64).to_be_bytes());
        }
        let mask = self.masks.next_u32().to_ne_bytes();
        self.wire.extend_from_slice(&mask);
        let start = self.wire.len();
        for part in parts.iter().filter(|part| !part.is_empty()) {
            self.wire.extend_from_slice(part);
        }
        let (words, rest) = self.wire[start..].as_chunks_mut::<4>();
        for word in words {
            *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
        }
        for (byte, mask) in rest.iter_mut().zip(mask) {
            *byte ^= mask;
        }
    }
}

/// The payloads of the server's messages as one stream, since a protocol's frames may span messages.
pub struct Incoming {
    pub stream: Vec<u8>,
    /// How the server ended the connection, once it has.
    pub closed: Option<String>,
    framing: Framing,
    /// The start of a header or a control frame that a read has cut.
    partial: Vec<u8>,
    /// What remains of the data frame being read.
    payload_bytes_due: u64,
    is_end_mark_due: bool,
}

impl Incoming {
    pub fn new(framing: Framing) -> Self {
        let (stream, partial) = Default::default();
        Self { stream, closed: None, framing, partial, payload_bytes_due: 0, is_end_mark_due: false }
    }

    /// Takes the next bytes from the socket, and answers pings.
    pub fn take(&mut self, wire: &[u8], outgoing: &mut Outgoing) -> Result<()> {
        if self.framing == Framing::Bare {
            self.stream.extend_from_slice(wire);
            return Ok(());
        }
        let mut joined = std::mem::take(&mut self.partial);
        let wire = if joined.is_empty() {
            wire
        } else {
            joined.extend_from_slice(wire);
            &joined
        };
        let taken = self.unframe(wire, outgoing)?;
        self.partial.extend_from_slice(&wire[taken..]);
        Ok(())
    }

    /// Returns how many bytes it took.
    fn unframe(&mut self, wire: &[u8], outgoing: &mut Outgoing) -> Result<usize> {
        let mut rest = wire;
        while self.closed.is_none() {
            let (payload, after) = rest.split_at(self.payload_bytes_due.min(rest.len() as u64) as usize);
            self.stream.extend_from_slice(payload);
            self.payload_bytes_due -= payload.len() as u64;
            rest = after;
            if self.payload_bytes_due == 0 && std::mem::take(&mut self.is_end_mark_due) {
                self.stream.push(MESSAGE_END);
            }

            let Some((opcode, length, after)) = split_header(rest)? else { break };
            if matches!(opcode, CONTINUATION | TEXT | BINARY) {
                self.is_end_mark_due = self.framing == Framing::Json && rest[0] & FINAL != 0;
                (self.payload_bytes_due, rest) = (length, after);
                continue;
            }
            ensure!(
                length <= MAX_CONTROL_BYTES,
                "the server sent a WebSocket control frame of {length} bytes"
            );
            let Some((payload, after)) = after.split_at_checked(length as usize) else { break };
            match opcode {
                PING => outgoing.frame(PONG, &[payload]),
                PONG => {}
                CLOSE => self.closed = Some(describe_close(payload)),
                _ => bail!("the server sent the unknown WebSocket opcode {opcode}"),
            }
            rest = after;
        }
        Ok(wire.len() - rest.len())
    }
}

/// Returns the opcode, the payload's length and the bytes after the header.
fn split_header(wire: &[u8]) -> Result<Option<(u8, u64, &[u8])>> {
    let [first, second, rest @ ..] = wire else { return Ok(None) };
    ensure!(
        first & 0x70 == 0 && second & MASKED == 0,
        "the server sent a masked or extended WebSocket frame"
    );
    let length = match second {
        126 => rest.split_first_chunk().map(|(bytes, rest)| (u16::from_be_bytes(*bytes).into(), rest)),
        127 => rest.split_first_chunk().map(|(bytes, rest)| (u64::from_be_bytes(*bytes), rest)),
        _ => Some((u64::from(*second), rest)),
    };
    Ok(length.map(|(length, rest)| (first & 0x0f, length, rest)))
}

fn describe_close(payload: &[u8]) -> String {
    match payload.split_first_chunk() {
        Some((code, reason)) => {
            format!("code {}, reason {:?}", u16::from_be_bytes(*code), String::from_utf8_lossy(reason))
        }
        None => "no code".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use tungstenite::protocol::Role;
    use tungstenite::{Message, WebSocket};

    use super::*;

    const LENGTHS: [usize; 7] = [0, 3, 125, 126, 127, 65_535, 65_536];

    fn payload(length: usize) -> Vec<u8> {
        (0..length).map(|index| (index % 251) as u8).collect()
    }

    fn server(received: &[u8]) -> WebSocket<Cursor<Vec<u8>>> {
        WebSocket::from_raw_socket(Cursor::new(received.to_vec()), Role::Server, None)
    }

    #[test]
    fn another_implementation_reads_messages_of_every_length_encoding() {
        let mut outgoing = Outgoing::new(Framing::Binary);
        for length in LENGTHS {
            let payload = payload(length);
            outgoing.message(&[&payload[..length / 2], &payload[length / 2..]]);
        }
        let mut server = server(outgoing.unwritten());
        for length in LENGTHS {
            assert_eq!(server.read().unwrap(), Message::binary(payload(length)));
        }
    }

    #[test]
    fn short_writes_lose_no_bytes() {
        let mut outgoing = Outgoing::new(Framing::Binary);
        outgoing.message(&[&payload(1000)]);
        let mut wire = Vec::new();
        while let Some(&byte) = outgoing.unwritten().first() {
            wire.push(byte);
            outgoing.mark_written(1);
        }
        assert_eq!(server(&wire).read().unwrap(), Message::binary(payload(1000)));
    }

    #[test]
    fn frames_that_arrive_a_byte_at_a_time_join_up_and_a_ping_is_answered() {
        let mut sender = server(&[]);
        sender.send(Message::Ping("there?".into())).unwrap();
        for length in LENGTHS {
            sender.send(Message::binary(payload(length))).unwrap();
        }
        sender.close(None).unwrap();

        let (mut incoming, mut outgoing) = (Incoming::new(Framing::Binary), Outgoing::new(Framing::Text));
        for &byte in sender.get_ref().get_ref() {
            incoming.take(&[byte], &mut outgoing).unwrap();
        }
        assert_eq!(incoming.stream, LENGTHS.map(payload).concat());
        assert_eq!(incoming.closed.as_deref(), Some("no code"));
        assert_eq!(server(outgoing.unwritten()).read().unwrap(), Message::Pong("there?".into()));
    }

    #[test]
    fn a_json_message_ends_with_its_last_fragment() {
        let mut incoming = Incoming::new(Framing::Json);
        for byte in b"\x01\x01[\x80\x021]\x81\x02{}" {
            incoming.take(&[*byte], &mut Outgoing::new(Framing::Json)).unwrap();
        }
        assert_eq!(incoming.stream, b"[1]\0{}\0");
    }
}
