//! One client's connection, from its first byte to its last.
//!
//! Input comes through `handle_*`. After any of those, the owner calls [`Connection::advance`], writes
//! [`Connection::output`], and follows [`Connection::interest`].

use std::net::SocketAddr;

use crate::context::Context;
use crate::dialect::Dialect;
use crate::host::Host;
use crate::http::{Exchange, Turn};
use crate::model::{Notice, TenantId, Tick};
use crate::session::{Ending, Session};
use crate::stream::Stream;
use crate::websocket::CloseCode;
use crate::wire::Wire;

/// A paused connection is still read up to here, so that a hang-up is seen.
const MAX_PAUSED_BYTES: usize = 64 * 1024;
/// A client that keeps writing after the farewell gets this many lingers in all.
const MAX_LINGERS: u32 = 6;

pub struct Connection {
    phase: Phase,
    wire: Wire,
    session: Session,
    /// Input that is incomplete, or that must wait.
    stash: Vec<u8>,
    is_paused: bool,
    has_hung_up: bool,
    is_write_broken: bool,
    /// Since when the socket has taken nothing of what there is.
    stalled_since: Option<Tick>,
}

enum Phase {
    Http(Box<Exchange>),
    Stream(Stream),
    /// The last bytes are on the wire. Closing a socket with unread input would reset it and could
    /// destroy them, so input is read and dropped until the client closes too.
    Closing {
        since: Tick,
    },
    Closed,
}

/// What a connection wants of its socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interest {
    pub read: bool,
    /// Everything is written: shut down the sending side.
    pub finish: bool,
    /// Drop the socket and the connection.
    pub close: bool,
    pub deadline: Tick,
}

impl Connection {
    pub fn http(remote: SocketAddr, now: Tick) -> Self {
        Self {
            phase: Phase::Http(Box::new(Exchange::new(now))),
            wire: Wire::default(),
            session: Session::new(remote, now),
            stash: Vec::new(),
            is_paused: false,
            has_hung_up: false,
            is_write_broken: false,
            stalled_since: None,
        }
    }

    /// STOMP without HTTP or WebSocket around it.
    pub fn plain_stomp(host: &mut dyn Host, remote: SocketAddr) -> Self {
        let mut connection = Self::http(remote, host.now());
        let dialect: Box<dyn Dialect> = Box::new(crate::stomp::Stomp::default());
        let (phase, mut cx) = connection.parts(host);
        *phase = Phase::Stream(Stream::open(&mut cx, dialect));
        connection
    }

    pub fn tenant(&self) -> TenantId {
        self.session.identity.tenant
    }

    /// Takes the bytes in `buffer[start..]`. What is before them is room to join an earlier remainder.
    pub fn handle_input(&mut self, host: &mut dyn Host, buffer: &mut [u8], start: usize) {
        self.session.heard_at = host.now();
        let Some(start) = start.checked_sub(self.stash.len()) else {
            self.stash.extend_from_slice(&buffer[start..]);
            return self.consume_stash(host);
        };
        let input = &mut buffer[start..];
        input[..self.stash.len()].copy_from_slice(&self.stash);
        let used = self.consume(host, input);
        self.stash = input[used..].to_vec();
    }

    /// The client sends no more. What it has sent is still answered.
    pub fn handle_hangup(&mut self) {
        self.has_hung_up = true;
    }

    pub fn output(&self) -> &[u8] {
        self.wire.unwritten()
    }

    pub fn handle_written(&mut self, host: &mut dyn Host, bytes: usize) {
        self.wire.advance(bytes);
        self.session.spoke_at = host.now();
        // A client that makes room in a full socket is alive, though a ping may be far behind a large message.
        if self.stalled_since.take().is_some() {
            self.session.heard_at = host.now();
        }
        match self.parts(host) {
            (Phase::Http(exchange), mut cx) => exchange.handle_written(&mut cx),
            (Phase::Stream(stream), mut cx) => stream.handle_written(&mut cx),
            _ => {}
        }
    }

    /// The socket takes no more. What the client sent before that, acks above all, is still read.
    pub fn handle_write_failure(&mut self) {
        self.is_write_broken = true;
    }

    pub fn handle_notice(&mut self, host: &mut dyn Host, notice: Notice<'_>) {
        match self.parts(host) {
            (Phase::Http(exchange), mut cx) => exchange.handle_notice(&mut cx, notice),
            (Phase::Stream(stream), mut cx) => stream.handle_notice(&mut cx, notice),
            _ => {}
        }
    }

    pub fn handle_registry_change(&mut self, host: &mut dyn Host) {
        match self.parts(host) {
            (Phase::Http(exchange), mut cx) => exchange.handle_registry_change(&mut cx),
            (Phase::Stream(stream), mut cx) if !cx.is_ending() => {
                stream.dialect.handle_registry_change(&mut cx)
            }
            _ => {}
        }
    }

    pub fn handle_shutdown(&mut self, host: &mut dyn Host) {
        match self.parts(host) {
            (Phase::Http(exchange), cx) if exchange.is_idle(&cx) => self.phase = Phase::Closed,
            (Phase::Http(exchange), _) => exchange.close_soon(),
            (Phase::Stream(stream), mut cx) => {
                stream.end(&mut cx, Ending::by_broker(CloseCode::GOING_AWAY, "the broker is shutting down"));
            }
            _ => {}
        }
    }

    pub fn handle_timeout(&mut self, host: &mut dyn Host) {
        let now = host.now();
        // While its input waits for us, silence is not the client's fault.
        if self.is_paused {
            self.session.heard_at = now;
        }
        if now >= self.stall_deadline(host) {
            return self.abort(host, "the client stopped reading");
        }
        let is_due = now >= self.phase_deadline(host);
        match self.parts(host) {
            _ if !is_due => {}
            (Phase::Http(exchange), mut cx) => exchange.handle_timeout(&mut cx),
            (Phase::Stream(stream), mut cx) => stream.dialect.handle_timeout(&mut cx),
            (phase, _) => *phase = Phase::Closed,
        }
        self.session.shrink();
    }

    /// Ends the connection at once, without last words.
    pub fn abort(&mut self, host: &mut dyn Host, reason: &'static str) {
        let (phase, mut cx) = self.parts(host);
        match std::mem::replace(phase, Phase::Closed) {
            Phase::Http(_) => cx.leave(),
            Phase::Stream(_) => cx.end(Ending::by_client(CloseCode::POLICY, reason)),
            Phase::Closing { .. } | Phase::Closed => {}
        }
        self.wire.discard();
    }

    /// Goes on with whatever was waiting.
    pub fn advance(&mut self, host: &mut dyn Host) {
        self.drop_unwritable();
        if let Phase::Http(exchange) = &mut self.phase
            && self.has_hung_up
        {
            exchange.stop_waiting();
        }
        if let (Phase::Stream(stream), mut cx) = self.parts(host)
            && !cx.is_ending()
        {
            stream.dialect.resume(&mut cx);
        }
        if self.is_paused || matches!(self.phase, Phase::Http(_)) {
            self.consume_stash(host);
        }
        let has_no_more = self.has_hung_up && !self.is_paused;
        let is_gone = self.has_hung_up && self.is_write_broken;
        let (phase, mut cx) = self.parts(host);
        let is_over = match phase {
            Phase::Http(exchange) => exchange.is_over() || has_no_more,
            Phase::Stream(stream) => {
                if has_no_more || is_gone {
                    cx.end(Ending::by_client(CloseCode::NORMAL, "the connection was lost"));
                }
                stream.conclude(&mut cx)
            }
            Phase::Closing { .. } | Phase::Closed => false,
        };
        if is_over {
            *phase = Phase::Closing { since: cx.host.now() };
            (self.stash, self.is_paused) = (Vec::new(), false);
        }
        self.drop_unwritable();
    }

    pub fn interest(&mut self, host: &mut dyn Host) -> Interest {
        let is_flushed = self.output().is_empty();
        self.stalled_since = if is_flushed { None } else { self.stalled_since.or(Some(host.now())) };
        let finish = is_flushed && matches!(self.phase, Phase::Closing { .. });
        Interest {
            read: !self.has_hung_up && (!self.is_paused || self.stash.len() < MAX_PAUSED_BYTES),
            finish,
            close: matches!(self.phase, Phase::Closed) || (finish && self.has_hung_up),
            deadline: self.stall_deadline(host).min(self.phase_deadline(host)),
        }
    }

    fn parts<'a>(&'a mut self, host: &'a mut dyn Host) -> (&'a mut Phase, Context<'a>) {
        (&mut self.phase, Context { host, wire: &mut self.wire, session: &mut self.session })
    }

    fn drop_unwritable(&mut self) {
        if self.is_write_broken {
            self.wire.discard();
            if let Phase::Http(exchange) = &mut self.phase {
                exchange.handle_write_failure();
            }
        }
    }

    fn consume_stash(&mut self, host: &mut dyn Host) {
        let mut stash = std::mem::take(&mut self.stash);
        let used = self.consume(host, &mut stash);
        self.stash = if used == 0 { stash } else { stash[used..].to_vec() };
    }

    fn consume(&mut self, host: &mut dyn Host, input: &mut [u8]) -> usize {
        let (phase, mut cx) = self.parts(host);
        let mut used = 0;
        if let Phase::Http(exchange) = phase {
            match exchange.consume(&mut cx, input) {
                Turn::Used(bytes) => {
                    self.is_paused = exchange.is_paused(&cx);
                    return bytes;
                }
                Turn::Upgraded(bytes, dialect) => {
                    *phase = Phase::Stream(Stream::open(&mut cx, dialect));
                    used = bytes;
                }
            }
        }
        let Phase::Stream(stream) = phase else { return input.len() };
        used += stream.consume(&mut cx, &mut input[used..]);
        let is_ending = cx.is_ending();
        self.is_paused = !is_ending && stream.is_paused(&cx);
        if is_ending { input.len() } else { used }
    }

    fn stall_deadline(&self, host: &dyn Host) -> Tick {
        let timeout = match &self.phase {
            Phase::Stream(stream) => stream.dialect.write_timeout(host.limits()),
            _ => host.limits().write_timeout,
        };
        self.stalled_since.map_or(Tick::NEVER, |since| since + timeout)
    }

    fn phase_deadline(&mut self, host: &mut dyn Host) -> Tick {
        match self.parts(host) {
            (Phase::Http(exchange), cx) => exchange.deadline(&cx),
            (Phase::Stream(stream), cx) if !cx.is_ending() => stream.dialect.deadline(&cx),
            (&mut Phase::Closing { since }, cx) if cx.wire.unwritten().is_empty() => {
                let (linger, since) = (cx.host.limits().linger, since.max(cx.session.spoke_at));
                (cx.session.heard_at.max(since) + linger).min(since + linger * MAX_LINGERS)
            }
            _ => Tick::NEVER,
        }
    }
}
