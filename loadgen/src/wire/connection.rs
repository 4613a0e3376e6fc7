//! A connection that blocks while it is set up, and not once the engine has it.

use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use tungstenite::handshake::client::generate_key;
use tungstenite::handshake::derive_accept_key;

use super::frames::Incoming;
use super::socket::Socket;
use super::target::Node;
use super::{Framing, Outgoing, Target};

const SETUP_READ_BYTES: usize = 16 << 10;
/// Twice the largest body, so only a frame that never ends reaches it.
const MAX_UNDECODED_BYTES: usize = 32 << 20;

/// Where and how a protocol upgrades to WebSocket.
pub struct Upgrade<'a> {
    pub path: &'a str,
    /// Further header lines, each with its CRLF.
    pub headers: &'a str,
    pub framing: Framing,
}

pub struct Connection {
    pub outgoing: Outgoing,
    pub(crate) incoming: Incoming,
    socket: Socket,
    patience: Duration,
    /// Readiness is reported on its edge, so it is remembered until a read comes up short.
    readable: bool,
    /// No edge follows the peer's close, so reading then goes on to the end of the stream.
    peer_closed: bool,
}

impl Connection {
    /// A connection without WebSocket.
    pub fn bare(target: &Target, patience: Duration) -> Result<Self> {
        Self::to(target.next(patience))
    }

    fn to((node, patience): (&Node, Duration)) -> Result<Self> {
        Ok(Self {
            outgoing: Outgoing::new(Framing::Bare),
            incoming: Incoming::new(Framing::Bare),
            socket: node.connect(patience)?,
            patience,
            readable: true,
            peer_closed: false,
        })
    }

    pub fn open(target: &Target, upgrade: &Upgrade, patience: Duration) -> Result<Self> {
        let (node, patience) = target.next(patience);
        let mut connection = Self::to((node, patience))?;
        let (key, Upgrade { path, headers, framing }) = (generate_key(), upgrade);
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: {}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {key}\r\n{headers}\r\n",
            node.authority(),
        );
        connection.outgoing.message(&[request.as_bytes()]);
        connection
            .wait_for(|answer| Ok(accepted_upgrade(answer, &key)?.map(|length| ((), length))))
            .with_context(|| format!("no WebSocket at {node}{path}"))?;
        connection.outgoing = Outgoing::new(*framing);
        let early = std::mem::replace(&mut connection.incoming, Incoming::new(*framing)).stream;
        connection.incoming.take(&early, &mut connection.outgoing)?;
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
            self.ensure_open()?;
            ensure!(
                started.elapsed() < self.patience,
                "the server stalled: no answer in {:?}",
                self.patience
            );
            self.receive(&mut [0; SETUP_READ_BYTES])?;
        }
    }

    pub(crate) fn register(&mut self, registry: &Registry, token: Token) -> Result<()> {
        self.socket.tcp.set_nonblocking(true)?;
        self.readable = true;
        let interest = Interest::READABLE | Interest::WRITABLE;
        Ok(registry.register(&mut SourceFd(&self.socket.tcp.as_raw_fd()), token, interest)?)
    }

    pub(crate) fn note(&mut self, event: &mio::event::Event) {
        self.peer_closed |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.peer_closed;
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.readable
    }

    /// Reads once, by way of `buffer`, and adds what came to the incoming stream.
    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> Result<()> {
        ensure!(self.incoming.stream.len() < MAX_UNDECODED_BYTES, "the server sent a frame without an end");
        let how = match self.socket.read(buffer) {
            Ok(0) => "no close frame".to_owned(),
            Ok(bytes) => {
                self.readable = bytes == buffer.len() || self.peer_closed;
                let take = |plain: &[u8]| self.incoming.take(plain, &mut self.outgoing);
                return self.socket.open_up(&buffer[..bytes], take);
            }
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                self.readable = error.kind() == ErrorKind::Interrupted;
                return Ok(());
            }
            Err(error) => error.to_string(),
        };
        self.incoming.closed.get_or_insert(how);
        Ok(())
    }

    /// Writes as much as the socket takes.
    pub(crate) fn flush(&mut self) -> Result<()> {
        while !self.outgoing.unwritten().is_empty() || self.socket.has_unwritten() {
            match self.socket.write(self.outgoing.unwritten()) {
                Ok(bytes) => self.outgoing.mark_written(bytes),
                Err(error) => match error.kind() {
                    ErrorKind::Interrupted => {}
                    // After a reset, reading finds the server's last words and then reports the end.
                    ErrorKind::WouldBlock | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => break,
                    _ => return Err(error).context("cannot write to the server"),
                },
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
