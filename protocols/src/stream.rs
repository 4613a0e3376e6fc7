//! A dialect on its transport: WebSocket frames, SockJS frames, or a plain byte stream.

use std::borrow::Cow;

use crate::context::Context;
use crate::dialect::Dialect;
use crate::model::{Command, MessageId, Messages, Notice, Outcome, Tick};
use crate::session::Ending;
use crate::sockjs::frames;
use crate::websocket::{Bounds, CloseCode, Decoder, Incoming, Opcode};

/// Room for a protocol's envelope around a body of the largest size.
pub(crate) const ENVELOPE_BYTES: usize = 64 * 1024;
/// A connection with this many unanswered commands is not read.
pub(crate) const MAX_OPEN_TICKETS: usize = 4096;
/// Nor is one that leaves this much unread, deliveries aside.
const MAX_UNREAD_REPLY_BYTES: usize = 256 * 1024;

pub(crate) struct Stream {
    pub dialect: Box<dyn Dialect>,
    decoder: Decoder,
    /// SockJS messages that came together and are not read yet.
    queued: Option<Box<Messages>>,
}

impl Stream {
    pub fn open(cx: &mut Context<'_>, mut dialect: Box<dyn Dialect>) -> Self {
        cx.session.protocol = dialect.name();
        cx.session.heard_at = cx.host.now();
        if cx.wire.is_sockjs {
            cx.wire.send_sockjs("o");
        }
        dialect.open(cx);
        Self { dialect, decoder: Decoder::default(), queued: None }
    }

    pub fn is_paused(&self, cx: &Context<'_>) -> bool {
        self.has_queued() || self.is_full(cx)
    }

    pub fn has_queued(&self) -> bool {
        self.queued.is_some()
    }

    pub fn enqueue(&mut self, cx: &mut Context<'_>, messages: Messages) {
        self.queued.get_or_insert_default().append(messages);
        self.read_queued(cx);
    }

    pub fn buffered_bytes(&self) -> usize {
        let queued = self.queued.as_ref().map_or(0, |queued| queued.buffered_bytes());
        self.decoder.buffered_bytes() + self.dialect.buffered_bytes() + queued
    }

    /// The session is ending, so its unfinished input is of no use.
    pub fn drop_buffers(&mut self) {
        (self.decoder, self.queued) = Default::default();
        self.dialect.drop_buffers();
    }

    pub fn resume(&mut self, cx: &mut Context<'_>) {
        if !cx.is_ending() {
            self.dialect.resume(cx);
        }
        self.read_queued(cx);
    }

    pub fn deadline(&self, cx: &Context<'_>) -> Tick {
        let beats = cx.wire.is_sockjs && cx.wire.unwritten().is_empty();
        self.dialect.deadline(cx).min(if beats {
            cx.session.spoke_at + cx.host.limits().sockjs_heartbeat
        } else {
            Tick::NEVER
        })
    }

    pub fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        if cx.host.now() >= self.dialect.deadline(cx) {
            self.dialect.handle_timeout(cx)
        } else {
            cx.wire.send_sockjs("h")
        }
    }

    fn read_queued(&mut self, cx: &mut Context<'_>) {
        let Some(mut queued) = self.queued.take() else { return };
        while !cx.is_ending()
            && !self.is_full(cx)
            && let Some(message) = queued.pop()
        {
            self.dialect.handle_message(cx, Opcode::Text, message.as_bytes());
        }
        self.queued = Some(queued).filter(|queued| !queued.is_empty() && !cx.is_ending());
    }

    fn is_full(&self, cx: &Context<'_>) -> bool {
        self.dialect.is_busy()
            || cx.session.open_tickets() >= MAX_OPEN_TICKETS
            || cx.wire.unwritten().len() > cx.session.marked_bytes() * 2 + MAX_UNREAD_REPLY_BYTES
    }

    /// Handles what it can of `input`, and says how much that was.
    pub fn consume(&mut self, cx: &mut Context<'_>, input: &mut [u8]) -> usize {
        let mut used = 0;
        while used < input.len() && !cx.is_ending() && !self.is_paused(cx) {
            if !cx.wire.is_websocket {
                self.dialect.handle_message(cx, Opcode::Binary, input);
                return input.len();
            }
            let limits = cx.host.limits();
            let bounds = Bounds {
                message_bytes: self.dialect.max_message_bytes(limits),
                frame_bytes: limits.max_frame_bytes.unwrap_or(usize::MAX),
                fragments: limits.max_fragments,
            };
            match self.decoder.decode(&mut input[used..], bounds) {
                Ok(None) => break,
                Ok(Some((Incoming::Message(opcode, Cow::Borrowed(bytes)), size))) if !cx.wire.is_sockjs => {
                    used += size;
                    self.dialect.handle_message(cx, opcode, bytes);
                }
                Ok(Some((incoming, size))) => {
                    used += size;
                    self.handle_frame(cx, incoming);
                }
                Err(violation) if violation.code == CloseCode::TOO_BIG => {
                    self.end(cx, Ending::by_client(violation.code, violation.reason));
                }
                Err(violation) => cx.end(Ending::by_client(violation.code, violation.reason)),
            }
        }
        used
    }

    #[inline(always)]
    pub fn handle_notice(&mut self, cx: &mut Context<'_>, notice: Notice<'_>) {
        match notice {
            Notice::Done(ticket, outcome) if cx.session.close_if_oldest(ticket) => {
                self.handle_outcome(cx, &outcome);
                while let Some(outcome) = cx.session.next_outcome() {
                    self.handle_outcome(cx, &outcome);
                }
            }
            Notice::Done(ticket, outcome) => cx.session.record_outcome(ticket, outcome),
            // `Leave` returns whatever was on its way.
            _ if cx.is_ending() => {}
            Notice::Deliver(subscription, message) => {
                let marks = cx.session.mark_count();
                self.dialect.handle_delivery(cx, subscription, message);
                if message.is_pushed && cx.session.mark_count() == marks {
                    open_window(cx, message.id, message.weight);
                }
            }
            Notice::Recalled(subscription, id) => self.dialect.handle_recall(cx, subscription, id),
            Notice::Available(subscription, shard) => self.dialect.handle_available(cx, subscription, shard),
            Notice::KeysFetched => self.dialect.handle_keys(cx),
            Notice::Signal(..) | Notice::CallEnded(..) => {}
            Notice::Evicted => self
                .end(cx, Ending::by_broker(self.dialect.eviction_code(), "replaced by a newer connection")),
        }
    }

    pub fn handle_written(&mut self, cx: &mut Context<'_>) {
        while let Some(mark) = cx.session.next_written_mark(cx.wire.written()) {
            if !cx.is_ending() {
                self.dialect.handle_written(cx, mark);
            }
            if mark.is_pushed {
                open_window(cx, mark.id, mark.weight);
            }
        }
    }

    /// Ends the connection, and lets the dialect say why.
    pub fn end(&mut self, cx: &mut Context<'_>, ending: Ending) {
        let ending = self.dialect.explain(cx, ending);
        cx.end(ending);
    }

    /// Writes the last words, if the ending is ready for them.
    pub fn conclude(&self, cx: &mut Context<'_>) -> bool {
        let Some(ending) = cx.session.ending.as_deref().filter(|_| cx.session.open_tickets() == 0) else {
            return false;
        };
        if let Some((_, farewell)) = &ending.farewell {
            cx.wire.send(Opcode::Text, farewell);
        }
        cx.wire.send_close(ending.code, &ending.reason);
        true
    }

    #[inline(always)]
    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        if let Outcome::Connected(id) = *outcome {
            cx.session.id = Some(id);
        }
        if cx.session.open_tickets() >= cx.session.leaves {
            self.dialect.handle_outcome(cx, outcome);
        }
    }

    fn handle_frame(&mut self, cx: &mut Context<'_>, incoming: Incoming<'_>) {
        match incoming {
            Incoming::Message(_, bytes) if cx.wire.is_sockjs => match frames::messages(&bytes) {
                Some(messages) => self.enqueue(cx, messages),
                None if bytes.is_empty() => {}
                None => self
                    .end(cx, Ending::by_client(CloseCode::PROTOCOL_ERROR, "a SockJS message must be JSON")),
            },
            Incoming::Message(opcode, bytes) => self.dialect.handle_message(cx, opcode, &bytes),
            Incoming::Ping(payload) => cx.wire.send(Opcode::Pong, payload),
            Incoming::Fragment | Incoming::Pong => {}
            Incoming::Close(code) => {
                let code = code.unwrap_or(CloseCode::NORMAL);
                let by_client = ![CloseCode::NORMAL, CloseCode::GOING_AWAY].contains(&code);
                cx.end(Ending { by_client, ..Ending::by_broker(code, "closed by the client") });
            }
        }
    }
}

/// A pushed message has left the connection's buffer, or never entered it.
fn open_window(cx: &mut Context<'_>, id: MessageId, weight: u32) {
    if let Some(bytes) = cx.session.count_flushed(id.shard(), weight).filter(|_| !cx.is_ending()) {
        cx.tell(id.shard(), Command::Flushed { bytes });
    }
}
