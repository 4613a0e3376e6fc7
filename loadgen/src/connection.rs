//! A WebSocket connection that blocks while it is set up, and not once the engine has it.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use tungstenite::handshake::client::generate_key;
use tungstenite::handshake::derive_accept_key;

use crate::frames::{Incoming, MessageKind, Outgoing};

const READ_BYTES: usize = 128 << 10;
/// Twice the largest body, so only a frame that never ends reaches it.
const MAX_UNDECODED_BYTES: usize = 32 << 20;

/// Where and how a protocol upgrades to WebSocket.
pub struct Upgrade {
    pub path: &'static str,
    pub subprotocol: Option<&'static str>,
    pub kind: MessageKind,
}

pub struct Connection {
    pub outgoing: Outgoing,
    pub(crate) incoming: Incoming,
    socket: TcpStream,
    patience: Duration,
    wire: Box<[u8]>,
    wire_bytes: usize,
    /// Readiness is reported on its edge, so it is remembered until a read comes up short.
    readable: bool,
    /// No edge follows the peer's close, so reading then goes on to the end of the stream.
    peer_closed: bool,
}

impl Connection {
    pub fn open(address: SocketAddr, upgrade: &Upgrade, patience: Duration) -> Result<Self> {
        let socket = TcpStream::connect_timeout(&address, patience)
            .with_context(|| format!("cannot connect to {address}"))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(patience))?;
        socket.set_write_timeout(Some(patience))?;
        let mut connection = Self {
            outgoing: Outgoing::new(upgrade.kind),
            incoming: Incoming::default(),
            socket,
            patience,
            wire: vec![0; READ_BYTES].into(),
            wire_bytes: 0,
            readable: true,
            peer_closed: false,
        };
        connection
            .upgrade(address, upgrade)
            .with_context(|| format!("no WebSocket at {address}{}", upgrade.path))?;
        Ok(connection)
    }

    /// Sends what is waiting, then blocks until `decode` finds a frame and gives its length.
    pub fn wait_for<T>(&mut self, mut decode: impl FnMut(&[u8]) -> Result<Option<(T, usize)>>) -> Result<T> {
        let started = Instant::now();
        loop {
            self.flush()?;
            if let Some((frame, length)) = decode(&self.incoming.stream)? {
                self.incoming.stream.drain(..length);
                return Ok(frame);
            }
            self.ensure_alive(started)?;
            self.receive()?;
        }
    }

    pub(crate) fn register(&mut self, registry: &Registry, token: Token) -> Result<()> {
        self.socket.set_nonblocking(true)?;
        self.readable = true;
        let interest = Interest::READABLE | Interest::WRITABLE;
        Ok(registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, interest)?)
    }

    pub(crate) fn note(&mut self, event: &mio::event::Event) {
        self.peer_closed |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.peer_closed;
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.readable
    }

    /// Reads once, and adds what came to the incoming stream.
    pub(crate) fn receive(&mut self) -> Result<()> {
        ensure!(self.incoming.stream.len() < MAX_UNDECODED_BYTES, "the server sent a frame without an end");
        self.read()?;
        self.unframe()
    }

    /// Writes as much as the socket takes.
    pub(crate) fn flush(&mut self) -> Result<()> {
        while !self.outgoing.unwritten().is_empty() {
            match self.socket.write(self.outgoing.unwritten()) {
                Ok(bytes) => self.outgoing.mark_written(bytes),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // After a reset, reading finds the server's last words and then reports the end.
                Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset) => {
                    break;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("cannot write to the server"),
            }
        }
        Ok(())
    }

    pub(crate) fn ensure_open(&self) -> Result<()> {
        match &self.incoming.closed {
            Some(how) => bail!("the server closed the connection ({how})"),
            None => Ok(()),
        }
    }

    fn ensure_alive(&self, waiting_since: Instant) -> Result<()> {
        ensure!(
            waiting_since.elapsed() < self.patience,
            "the server stalled: no answer in {:?}",
            self.patience
        );
        self.ensure_open()
    }

    fn upgrade(&mut self, address: SocketAddr, upgrade: &Upgrade) -> Result<()> {
        let key = generate_key();
        let subprotocol = upgrade.subprotocol.map(|name| format!("Sec-WebSocket-Protocol: {name}\r\n"));
        let request = format!(
            "GET {} HTTP/1.1\r\nHost: {address}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n{}\r\n",
            upgrade.path,
            subprotocol.unwrap_or_default(),
        );
        self.socket.write_all(request.as_bytes())?;
        let started = Instant::now();
        loop {
            self.read()?;
            if let Some(length) = accepted_upgrade(&self.wire[..self.wire_bytes], &key)? {
                self.discard_wire(length);
                return self.unframe();
            }
            self.ensure_alive(started)?;
        }
    }

    fn read(&mut self) -> Result<()> {
        let space = &mut self.wire[self.wire_bytes..];
        match self.socket.read(space) {
            Ok(0) => self.incoming.closed = Some("no close frame".to_owned()),
            Ok(bytes) => {
                self.readable = bytes == space.len() || self.peer_closed;
                self.wire_bytes += bytes;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error).context("cannot read from the server"),
        }
        Ok(())
    }

    fn unframe(&mut self) -> Result<()> {
        let taken = self.incoming.unframe(&self.wire[..self.wire_bytes], &mut self.outgoing)?;
        self.discard_wire(taken);
        Ok(())
    }

    fn discard_wire(&mut self, bytes: usize) {
        self.wire.copy_within(bytes..self.wire_bytes, 0);
        self.wire_bytes -= bytes;
    }
}

/// Returns the length of the server's HTTP answer, or `None` while it is incomplete.
fn accepted_upgrade(wire: &[u8], key: &str) -> Result<Option<usize>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut response = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(length) = response.parse(wire).context("the answer is not HTTP")? else {
        return Ok(None);
    };
    let status = response.code.unwrap_or_default();
    ensure!(status == 101, "the upgrade was answered with status {status}");
    let accept =
        response.headers.iter().find(|header| header.name.eq_ignore_ascii_case("sec-websocket-accept"));
    let expected = derive_accept_key(key.as_bytes());
    ensure!(
        accept.is_some_and(|header| header.value == expected.as_bytes()),
        "Sec-WebSocket-Accept is wrong"
    );
    Ok(Some(length))
}
