//! A dialect on its transport: WebSocket frames, or a plain byte stream.

use crate::context::Context;
use crate::dialect::Dialect;
use crate::model::{Notice, Outcome};
use crate::session::Ending;
use crate::websocket::{self, CloseCode, Decoder, Incoming, Opcode};

/// Room for a protocol's envelope around a body of the largest size.
pub(crate) const ENVELOPE_BYTES: usize = 64 * 1024;
/// A connection with this many unanswered commands is not read.
pub(crate) const MAX_OPEN_TICKETS: usize = 4096;
/// Nor is one that leaves this much unread, deliveries aside.
const MAX_UNREAD_REPLY_BYTES: usize = 256 * 1024;

pub(crate) struct Stream {
    pub dialect: Box<dyn Dialect>,
    decoder: Decoder,
}

impl Stream {
    pub fn open(cx: &mut Context<'_>, mut dialect: Box<dyn Dialect>) -> Self {
        cx.session.protocol = dialect.name();
        cx.session.heard_at = cx.host.now();
        dialect.open(cx);
        Self { dialect, decoder: Decoder::default() }
    }

    pub fn is_paused(&self, cx: &Context<'_>) -> bool {
        self.dialect.is_busy()
            || cx.session.open_tickets() >= MAX_OPEN_TICKETS
            || cx.wire.unwritten().len() > cx.session.marked_bytes() * 2 + MAX_UNREAD_REPLY_BYTES
    }

    /// Handles what it can of `input`, and says how much that was.
    pub fn consume(&mut self, cx: &mut Context<'_>, input: &mut [u8]) -> usize {
        let max_bytes = self.dialect.max_message_bytes(cx.host.limits());
        let mut used = 0;
        while used < input.len() && !cx.is_ending() && !self.is_paused(cx) {
            if !cx.wire.is_websocket {
                self.dialect.handle_message(cx, Opcode::Binary, input);
                return input.len();
            }
            match self.decoder.decode(&mut input[used..], max_bytes) {
                Ok(None) => break,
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

    pub fn handle_notice(&mut self, cx: &mut Context<'_>, notice: Notice<'_>) {
        match notice {
            Notice::Done(ticket, outcome) => {
                cx.session.record_outcome(ticket, outcome);
                while let Some(outcome) = cx.session.next_outcome() {
                    if let Outcome::Connected(id) = outcome {
                        cx.session.id = Some(id);
                    }
                    if cx.session.open_tickets() >= cx.session.leaves {
                        self.dialect.handle_outcome(cx, outcome);
                    }
                }
            }
            // `Leave` returns whatever was on its way.
            _ if cx.is_ending() => {}
            Notice::Deliver(subscription, message) => {
                self.dialect.handle_delivery(cx, subscription, &message)
            }
            Notice::Available(subscription, shard) => self.dialect.handle_available(cx, subscription, shard),
            Notice::Evicted => {
                self.end(cx, Ending::by_broker(CloseCode::NORMAL, "replaced by a newer connection"))
            }
        }
    }

    pub fn handle_written(&mut self, cx: &mut Context<'_>) {
        while let Some(mark) = cx.session.next_written_mark(cx.wire.written()) {
            if !cx.is_ending() {
                self.dialect.handle_written(cx, mark);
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
        if cx.wire.is_websocket {
            cx.wire.send(Opcode::Close, &websocket::close_payload(ending.code, &ending.reason));
        }
        true
    }

    fn handle_frame(&mut self, cx: &mut Context<'_>, incoming: Incoming<'_>) {
        match incoming {
            Incoming::Message(opcode, bytes) => self.dialect.handle_message(cx, opcode, &bytes),
            Incoming::Ping(payload) => cx.wire.send(Opcode::Pong, payload),
            Incoming::Fragment | Incoming::Pong => {}
            Incoming::Close(code) => {
                cx.end(Ending::by_client(code.unwrap_or(CloseCode::NORMAL), "closed by the client"));
            }
        }
    }
}
