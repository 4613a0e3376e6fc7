//! The bytes that a connection has yet to write.

use std::cell::RefCell;

use crate::sockjs::frames;
use crate::websocket::{self, CloseCode, Opcode};

/// Buffers that are larger go back to the allocator.
const MAX_POOLED_BYTES: usize = 512 * 1024;
const MAX_POOL_BYTES: usize = 8 * 1024 * 1024;

thread_local! {
    /// Emptied buffers and their total capacity. An idle connection holds none.
    static POOL: RefCell<(Vec<Vec<u8>>, usize)> = const { RefCell::new((Vec::new(), 0)) };
}

#[derive(Default)]
pub struct Wire {
    buffer: Vec<u8>,
    /// How much of `buffer` the socket has taken.
    taken: usize,
    /// How much the socket has taken since the connection opened.
    written: u64,
    /// Whether there are WebSocket frames, and whether there are SockJS frames, inside those or on lines.
    pub is_websocket: bool,
    pub is_sockjs: bool,
}

impl Wire {
    /// Sends bytes outside any framing.
    pub fn raw(&mut self) -> &mut Vec<u8> {
        if self.buffer.capacity() == 0 {
            POOL.with_borrow_mut(|(buffers, total)| {
                self.buffer = buffers.pop().unwrap_or_default();
                *total -= self.buffer.capacity();
            });
        }
        &mut self.buffer
    }

    pub fn send(&mut self, opcode: Opcode, payload: &[u8]) {
        self.send_parts(opcode, |_| {}, [payload, &[]]);
    }

    /// Sends one message: what `head` appends, and then `tail`, which is copied only once.
    #[inline(always)]
    pub fn send_parts(&mut self, opcode: Opcode, head: impl FnOnce(&mut Vec<u8>), tail: [&[u8]; 2]) {
        if !self.is_sockjs || !matches!(opcode, Opcode::Text | Opcode::Binary) {
            return self.frame(opcode, head, tail);
        }
        let mut payload = Vec::new();
        head(&mut payload);
        tail.iter().for_each(|part| payload.extend_from_slice(part));
        self.send_sockjs(&frames::message(&payload));
    }

    pub fn send_sockjs(&mut self, frame: &str) {
        self.frame(Opcode::Text, |_| {}, [frame.as_bytes(), if self.is_websocket { b"" } else { b"\n" }]);
    }

    pub fn send_close(&mut self, code: CloseCode, reason: &str) {
        if self.is_sockjs {
            self.send_sockjs(&frames::close(code, reason));
        }
        if self.is_websocket {
            self.send(Opcode::Close, &websocket::close_payload(code, reason));
        }
    }

    #[inline(always)]
    fn frame(&mut self, opcode: Opcode, head: impl FnOnce(&mut Vec<u8>), tail: [&[u8]; 2]) {
        const USUAL_HEADER_BYTES: usize = 4;
        let is_websocket = self.is_websocket;
        let buffer = self.raw();
        let start = buffer.len();
        if is_websocket {
            buffer.extend_from_slice(&[0; USUAL_HEADER_BYTES]);
        }
        head(buffer);
        if is_websocket {
            let length = buffer.len() - start - USUAL_HEADER_BYTES + tail[0].len() + tail[1].len();
            let (header, size) = websocket::header(opcode, length);
            let room = start..start + USUAL_HEADER_BYTES;
            if size == USUAL_HEADER_BYTES {
                buffer[room].copy_from_slice(&header[..size]);
            } else if size < USUAL_HEADER_BYTES {
                buffer.copy_within(room.end.., start + size);
                buffer.truncate(buffer.len() - (USUAL_HEADER_BYTES - size));
                buffer[start..][..size].copy_from_slice(&header[..size]);
            } else {
                buffer.splice(room, header[..size].iter().copied());
            }
        }
        buffer.reserve(tail[0].len() + tail[1].len());
        buffer.extend_from_slice(tail[0]);
        buffer.extend_from_slice(tail[1]);
    }

    pub fn unwritten(&self) -> &[u8] {
        &self.buffer[self.taken..]
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    /// What [`Self::written`] will be once all that is here now has gone.
    pub fn end(&self) -> u64 {
        self.written + self.unwritten().len() as u64
    }

    pub fn advance(&mut self, bytes: usize) {
        self.taken += bytes;
        self.written += bytes as u64;
        if self.taken == self.buffer.len() {
            self.discard();
        } else if self.taken >= self.buffer.len() / 2 {
            self.buffer.drain(..self.taken);
            self.taken = 0;
        }
    }

    /// Drops what is unwritten.
    pub fn discard(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.taken = 0;
        buffer.clear();
        POOL.with_borrow_mut(|(buffers, total)| {
            if (1..=MAX_POOLED_BYTES).contains(&buffer.capacity()) && *total < MAX_POOL_BYTES {
                *total += buffer.capacity();
                buffers.push(buffer);
            }
        });
    }
}
