//! What passes between a session that has no socket and the HTTP requests that carry it.

use std::collections::VecDeque;
use std::net::SocketAddr;

use super::id::{ConnectionId, Fingerprint};

#[derive(Clone, Copy, Debug)]
pub enum Peer {
    /// The session with this key, on whichever core it is.
    Session(Fingerprint),
    Request(ConnectionId),
}

#[derive(Debug)]
pub enum Signal {
    /// A request is ready for the session's output. This opens a session that does not exist.
    Poll {
        remote: SocketAddr,
        is_streaming: bool,
    },
    /// Its socket has taken the last `Output`.
    Written,
    /// It ended before its time.
    Gone,
    Input(Messages),
    Output {
        bytes: Vec<u8>,
        is_last: bool,
    },
    /// The session has read the `Input`.
    Accepted,
    NoSession,
}

/// A client's messages in one buffer: each on its own would take many times the memory of a short one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Messages {
    text: String,
    start: usize,
    lengths: VecDeque<u32>,
}

impl Messages {
    pub fn push(&mut self, message: &str) {
        self.text.push_str(message);
        self.lengths.push_back(message.len() as u32);
    }

    pub fn append(&mut self, later: Self) {
        self.text.drain(..std::mem::take(&mut self.start));
        self.text.push_str(&later.text[later.start..]);
        self.lengths.extend(later.lengths);
    }

    pub fn pop(&mut self) -> Option<&str> {
        let (start, length) = (self.start, self.lengths.pop_front()? as usize);
        self.start += length;
        Some(&self.text[start..self.start])
    }

    pub fn is_empty(&self) -> bool {
        self.lengths.is_empty()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.text.capacity() + size_of::<u32>() * self.lengths.capacity()
    }
}
