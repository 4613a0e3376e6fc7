//! One connection's TLS, over a socket that does not block.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::{Connection, ServerConfig, ServerConnection};

use crate::engine::Transport;

/// What a read may bring to light beyond its own bytes: the start of a record from earlier reads.
const RECORD_BYTES: usize = 18 * 1024 + 5;
const HANDSHAKE_RECORD: u8 = 0x16;

pub struct Session {
    connection: Connection,
    /// Plaintext that is encrypted, and that the socket has not yet taken whole.
    accepted: usize,
    /// Ciphertext since the last plaintext, as long as rustls may be holding it.
    pending: usize,
    input: Input,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Awaited,
    Open,
    Closed,
    Broken,
}

impl Session {
    pub fn new(config: &Arc<ServerConfig>) -> Result<Self, rustls::Error> {
        let connection = ServerConnection::new(config.clone())?.into();
        Ok(Self { connection, accepted: 0, pending: 0, input: Input::Awaited })
    }

    /// Goes on with one whose handshake is done. What it has decrypted comes with the next read.
    pub fn resume(connection: Connection) -> Self {
        Self { connection, accepted: 0, pending: 0, input: Input::Open }
    }

    /// Reads the socket once, and gives all the plaintext there is. `Interrupted` means that this was none.
    pub fn read(
        &mut self,
        socket: &mut (impl Read + Write),
        scratch: &mut Vec<u8>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        match self.input {
            Input::Closed => return Ok(0),
            Input::Broken => return Err(ErrorKind::InvalidData.into()),
            Input::Awaited | Input::Open => {}
        }
        scratch.resize(buffer.len() - RECORD_BYTES, 0);
        // Each protocol frames its messages, so an end without close_notify cuts none short unseen.
        let count @ 1.. = socket.read(scratch)? else { return Ok(0) };
        if std::mem::replace(&mut self.input, Input::Open) == Input::Awaited && scratch[0] != HANDSHAKE_RECORD
        {
            let _ = socket.write(&Transport::Http.refusal(400, "this port speaks TLS: use https or wss"));
            self.input = Input::Broken;
            return Err(ErrorKind::InvalidData.into());
        }
        let was_handshaking = self.connection.is_handshaking();
        let filled = self.decrypt(&scratch[..count], buffer);
        let has_moved_on = filled > 0 || was_handshaking != self.connection.is_handshaking();
        self.pending = if has_moved_on { 0 } else { (self.pending + count).min(4 * RECORD_BYTES) };
        // The handshake's answer, or an alert.
        let _ = self.flush(socket);
        if filled > 0 { Ok(filled) } else { Err(ErrorKind::Interrupted.into()) }
    }

    /// Bytes count as written only once the socket has their ciphertext, since that settles a message
    /// which gets no ack. After `WouldBlock` the caller offers the same bytes again.
    pub fn write(&mut self, socket: &mut impl Write, bytes: &[u8]) -> io::Result<usize> {
        if self.connection.is_handshaking() {
            return Err(ErrorKind::NotConnected.into());
        }
        self.flush(socket)?;
        if self.accepted == 0 {
            self.accepted = self.connection.writer().write(bytes)?;
            self.flush(socket)?;
        }
        Ok(std::mem::take(&mut self.accepted))
    }

    pub fn flush(&mut self, socket: &mut impl Write) -> io::Result<()> {
        while self.connection.wants_write() {
            if self.connection.write_tls(socket)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }

    pub fn close(&mut self) {
        self.connection.send_close_notify();
    }

    pub fn buffered_bytes(&self) -> usize {
        self.accepted + self.pending
    }

    fn decrypt(&mut self, mut ciphertext: &[u8], buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        while !ciphertext.is_empty() && self.input == Input::Open {
            let is_taken = self.connection.read_tls(&mut ciphertext).is_ok_and(|count| count > 0);
            match self.connection.process_new_packets() {
                Ok(state) if state.peer_has_closed() => self.input = Input::Closed,
                Ok(_) if is_taken => {}
                _ => self.input = Input::Broken,
            }
            while let Ok(count @ 1..) = self.connection.reader().read(&mut buffer[filled..]) {
                filled += count;
            }
        }
        filled
    }
}
