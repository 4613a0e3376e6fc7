//! One client's connection, from its first byte to its last.
//!
//! Input comes through `handle_*`. After any of those, the owner calls [`Connection::advance`], writes
//! [`Connection::output`], and follows [`Connection::interest`].

use std::net::SocketAddr;

use crate::context::Context;
use crate::dialect::Dialect;
use crate::host::Host;
use crate::http::{Exchange, Interruption, Turn};
use crate::model::{ConnectionId, Notice, ShardIndex, Signal, TenantId, Tick};
use crate::session::{Ending, Session};
use crate::sockjs::{self, Tunnel};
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
    /// It gets one try to write its last words, and no linger.
    is_unwelcome: bool,
    /// When the socket stopped taking output for good.
    broken_at: Option<Tick>,
    /// Since when the socket has taken nothing of what there is.
    stalled_since: Option<Tick>,
    /// Stands in for the socket of a SockJS session over HTTP.
    tunnel: Option<Box<Tunnel>>,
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
            is_unwelcome: false,
            broken_at: None,
            stalled_since: None,
            tunnel: None,
        }
    }

    /// STOMP without HTTP or WebSocket around it.
    pub fn plain_stomp(host: &mut dyn Host, remote: SocketAddr) -> Self {
        Self::http(remote, host.now()).into_stomp(host)
    }

    /// STOMP in a SockJS session, which has no socket. Signals bring its input and take its output.
    pub fn tunnelled_stomp(host: &mut dyn Host, remote: SocketAddr) -> Self {
        let mut connection =
            Self { tunnel: Some(Box::new(Tunnel::new(host.now()))), ..Self::http(remote, host.now()) };
        connection.wire.is_sockjs = true;
        connection.into_stomp(host)
    }

    fn into_stomp(mut self, host: &mut dyn Host) -> Self {
        let dialect: Box<dyn Dialect> = Box::new(crate::stomp::Stomp::default());
        let (phase, mut cx) = self.parts(host);
        *phase = Phase::Stream(Stream::open(&mut cx, dialect));
        self
    }

    pub fn tenant(&self) -> TenantId {
        self.session.identity.tenant
    }

    pub fn is_stranger(&self) -> bool {
        self.session.is_stranger
    }

    /// The memory that it holds for incomplete input and unread output.
    pub fn buffered_bytes(&self) -> usize {
        let of_phase = match &self.phase {
            Phase::Http(exchange) => exchange.buffered_bytes(),
            Phase::Stream(stream) => stream.buffered_bytes(),
            Phase::Closing { .. } | Phase::Closed => 0,
        };
        self.stash.capacity() + self.wire.buffered_bytes() + of_phase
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

    /// The socket takes no more. What the client sent before that, acks above all, is still read, for
    /// the time of one linger.
    pub fn handle_write_failure(&mut self, now: Tick) {
        self.broken_at = self.broken_at.or(Some(now));
    }

    #[inline(always)]
    pub fn handle_notice(&mut self, host: &mut dyn Host, notice: Notice<'_>) {
        if self.tunnel.is_some()
            && let Notice::Signal(from, signal) = notice
        {
            return self.handle_signal(host, from, signal);
        }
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
        if now >= self.loss_deadline(host) {
            return self.abort(host, "the connection was lost");
        }
        if now >= self.stall_deadline(host) {
            return self.abort(host, "the client stopped reading (write_timeout_seconds)");
        }
        let (is_due, has_input) = (now >= self.phase_deadline(host), !self.stash.is_empty());
        match self.parts(host) {
            _ if !is_due => {}
            (Phase::Http(exchange), mut cx) => exchange.handle_timeout(&mut cx, has_input),
            (Phase::Stream(stream), mut cx) => stream.handle_timeout(&mut cx),
            (phase, _) => *phase = Phase::Closed,
        }
    }

    /// Ends the connection for want of room, and frees its buffers now. Words cannot follow unread output.
    pub fn turn_away(&mut self, host: &mut dyn Host, reason: &'static str) {
        (self.stash, self.is_unwelcome) = (Vec::new(), self.is_stranger());
        match self.parts(host) {
            (Phase::Http(exchange), mut cx) if cx.wire.unwritten().is_empty() => {
                exchange.turn_away(&mut cx, reason)
            }
            (Phase::Stream(stream), mut cx) if cx.wire.unwritten().is_empty() => {
                stream.end(&mut cx, Ending::by_broker(CloseCode::TRY_LATER, reason));
                stream.drop_buffers();
            }
            _ => self.abort(host, reason),
        }
    }

    pub fn relies_on(&self, shard: ShardIndex) -> bool {
        self.session.relies_on(shard)
    }

    /// The shard is out of reach, so some outcomes never come. The connection says so, and ends.
    pub fn handle_outage(&mut self, host: &mut dyn Host, shard: ShardIndex, reason: &'static str) {
        let (phase, mut cx) = self.parts(host);
        cx.submit_run();
        match phase {
            Phase::Http(exchange) => exchange.handle_outage(&mut cx, reason),
            // It still takes leave of the other shards first, so that its successor finds its messages back
            // in their places. Any earlier last words go, since they may confirm what is not durable.
            Phase::Stream(stream) if cx.session.write_off(shard) => {
                stream.end(&mut cx, Ending::by_broker(CloseCode::TRY_LATER, reason));
            }
            _ => {}
        }
    }

    /// Ends the connection at once, without last words.
    pub fn abort(&mut self, host: &mut dyn Host, reason: &'static str) {
        let (phase, mut cx) = self.parts(host);
        match std::mem::replace(phase, Phase::Closed) {
            Phase::Http(mut exchange) => exchange.abandon(&mut cx),
            Phase::Stream(_) => cx.end(Ending::by_client(CloseCode::POLICY, reason)),
            Phase::Closing { .. } | Phase::Closed => {}
        }
        self.wire.discard();
        self.stash = Vec::new();
    }

    /// Goes on with whatever was waiting.
    pub fn advance(&mut self, host: &mut dyn Host) {
        self.drop_unwritable();
        if let Phase::Http(exchange) = &mut self.phase
            && self.has_hung_up
        {
            exchange.interrupt(Interruption::HungUp);
        }
        if let (Phase::Stream(stream), mut cx) = self.parts(host) {
            stream.resume(&mut cx);
        }
        if self.is_paused || matches!(self.phase, Phase::Http(_)) {
            self.consume_stash(host);
        }
        let has_no_more = self.has_hung_up && !self.is_paused;
        let is_gone = self.has_hung_up && self.broken_at.is_some();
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
        let Self { tunnel, phase, wire, session, .. } = self;
        let mut cx = Context { host, wire, session };
        cx.submit_run();
        let Some(tunnel) = tunnel else { return };
        match phase {
            Phase::Stream(stream) => tunnel.advance(&mut cx, stream.has_queued(), false),
            Phase::Closed => tunnel.dissolve(&mut cx, (CloseCode::PROTOCOL_ERROR, "Connection interrupted")),
            _ => tunnel.advance(&mut cx, false, true),
        }
    }

    pub fn interest(&mut self, host: &mut dyn Host) -> Interest {
        let is_flushed = self.output().is_empty();
        self.stalled_since = if is_flushed { None } else { self.stalled_since.or(Some(host.now())) };
        let is_closing = matches!(self.phase, Phase::Closing { .. });
        let finish = is_flushed && is_closing;
        Interest {
            read: !self.has_hung_up && (!self.is_paused || self.stash.len() < MAX_PAUSED_BYTES),
            finish,
            close: matches!(self.phase, Phase::Closed)
                || (finish && self.has_hung_up)
                || (is_closing && self.is_unwelcome),
            deadline: self.stall_deadline(host).min(self.phase_deadline(host)).min(self.loss_deadline(host)),
        }
    }

    fn parts<'a>(&'a mut self, host: &'a mut dyn Host) -> (&'a mut Phase, Context<'a>) {
        (&mut self.phase, Context { host, wire: &mut self.wire, session: &mut self.session })
    }

    fn handle_signal(&mut self, host: &mut dyn Host, from: ConnectionId, signal: Signal) {
        let Self { tunnel: Some(tunnel), phase, wire, session, .. } = self else { return };
        let mut cx = Context { host, wire, session };
        match (tunnel.handle_signal(&mut cx, from, signal), phase) {
            (sockjs::Turn::Input(messages), Phase::Stream(stream)) => {
                cx.session.heard_at = cx.host.now();
                stream.enqueue(&mut cx, messages);
            }
            (sockjs::Turn::Written(_), Phase::Closed)
            | (sockjs::Turn::Nothing | sockjs::Turn::Input(_), _) => {}
            (sockjs::Turn::Written(bytes), _) => {
                // Polling is no sign that the client's STOMP side lives.
                self.stalled_since = None;
                self.handle_written(host, bytes);
            }
            (sockjs::Turn::Interrupted, _) => self.abort(host, "the connection was lost"),
        }
    }

    /// When a connection that has lost its way to the client is given up.
    fn loss_deadline(&mut self, host: &mut dyn Host) -> Tick {
        if let Some(at) = self.broken_at {
            return at + host.limits().linger;
        }
        let Self { tunnel: Some(tunnel), wire, session, .. } = self else { return Tick::NEVER };
        tunnel.deadline(&Context { host, wire, session })
    }

    fn drop_unwritable(&mut self) {
        if self.broken_at.is_some() {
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
        cx.submit_run();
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
        if self.broken_at.is_some() {
            return Tick::NEVER;
        }
        match self.parts(host) {
            (Phase::Http(exchange), cx) => exchange.deadline(&cx),
            (Phase::Stream(stream), cx) if !cx.is_ending() => stream.deadline(&cx),
            (&mut Phase::Closing { since }, cx) if cx.wire.unwritten().is_empty() => {
                let (linger, since) = (cx.host.limits().linger, since.max(cx.session.spoke_at));
                (cx.session.heard_at.max(since) + linger).min(since + linger * MAX_LINGERS)
            }
            _ => Tick::NEVER,
        }
    }
}
