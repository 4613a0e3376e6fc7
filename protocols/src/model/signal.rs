//! What passes between a session that has no socket and the HTTP requests that carry it.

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
    Input(Vec<String>),
    Output {
        bytes: Vec<u8>,
        is_last: bool,
    },
    /// The session has read the `Input`.
    Accepted,
    NoSession,
}
