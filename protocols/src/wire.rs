//! The bytes that a connection has yet to write.

use std::cell::RefCell;
use std::ops::Range;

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
    #[inline(always)]
    pub fn raw(&mut self) -> &mut Vec<u8> {
        if self.buffer.capacity() == 0 {
            self.take_buffer();
        }
        &mut self.buffer
    }

    pub fn send(&mut self, opcode: Opcode, payload: &[u8]) {
        self.send_parts(opcode, (0, |_| {}), [payload, &[]]);
    }

    /// Sends one message: what `head` appends, which is usually about `guess` bytes, and then `tail`, which
    /// is copied only once.
    #[inline(always)]
    pub fn send_parts(
        &mut self,
        opcode: Opcode,
        (guess, head): (usize, impl FnOnce(&mut Vec<u8>)),
        tail: [&[u8]; 2],
    ) {
        let is_wrapped = self.is_sockjs && matches!(opcode, Opcode::Text | Opcode::Binary);
        let (has_header, tail_bytes) = (self.is_websocket && !is_wrapped, tail[0].len() + tail[1].len());
        let buffer = self.raw();
        let start = buffer.len();
        match guess + tail_bytes {
            _ if !has_header => {}
            0..126 => buffer.extend_from_slice(&[0; 2]),
            _ => buffer.extend_from_slice(&[0; 4]),
        }
        let room = start..buffer.len();
        head(buffer);
        if has_header {
            let (header, size) = websocket::header(opcode, buffer.len() - room.end + tail_bytes);
            match (size, &mut buffer[room.clone()]) {
                (2, [a, b]) => [*a, *b] = [header[0], header[1]],
                (4, [a, b, c, d]) => [*a, *b, *c, *d] = [header[0], header[1], header[2], header[3]],
                _ => replace(buffer, room, (header, size)),
            }
        }
        buffer.reserve(tail_bytes);
        buffer.extend_from_slice(tail[0]);
        buffer.extend_from_slice(tail[1]);
        if is_wrapped {
            self.wrap_from(start);
        }
    }

    pub fn send_sockjs(&mut self, frame: &str) {
        let (header, size) = websocket::header(Opcode::Text, frame.len());
        let (before, after): (&[u8], &[u8]) =
            if self.is_websocket { (&header[..size], b"") } else { (b"", b"\n") };
        [before, frame.as_bytes(), after].iter().for_each(|part| self.raw().extend_from_slice(part));
    }

    pub fn send_close(&mut self, code: CloseCode, reason: &str) {
        if self.is_sockjs {
            self.send_sockjs(&frames::close(code, reason));
        }
        if self.is_websocket {
            self.send(Opcode::Close, &websocket::close_payload(code, reason));
        }
    }

    fn take_buffer(&mut self) {
        POOL.with_borrow_mut(|(buffers, total)| {
            self.buffer = buffers.pop().unwrap_or_default();
            *total -= self.buffer.capacity();
        });
    }

    /// Makes a SockJS message of the buffer's end.
    #[cold]
    fn wrap_from(&mut self, start: usize) {
        let frame = frames::message(&self.buffer[start..]);
        self.buffer.truncate(start);
        self.send_sockjs(&frame);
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

#[cold]
fn replace(buffer: &mut Vec<u8>, range: Range<usize>, (header, size): ([u8; 10], usize)) {
    buffer.splice(range, header.into_iter().take(size));
}
