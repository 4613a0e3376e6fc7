//! A STOMP connection: its framing, its timers, and what the shards tell it.

use compact_str::CompactString;

use super::client::Client;
use super::frame::Frame;
use super::framer::{Framer, Reader, Source};
use super::login::{Login, Party};
use super::{Version, outgoing};
use crate::context::Context;
use crate::dialect::{Dialect, TOO_LARGE};
use crate::host::Limits;
use crate::model::{Message, MessageId, Outcome, ShardIndex, SubscriptionNumber, Tick};
use crate::session::{Ending, Mark};
use crate::stream::{ENVELOPE_BYTES, MAX_OPEN_TICKETS};
use crate::websocket::{CloseCode, Opcode};

#[derive(Default)]
pub(crate) struct Stomp {
    framer: Framer,
    client: Client,
}

impl Stomp {
    /// `token` is the bearer of the upgrade request, for a CONNECT that has none.
    pub fn with_token(token: Option<&str>) -> Self {
        let mut stomp = Self::default();
        stomp.client.upgrade_token = token.map(CompactString::from);
        stomp
    }

    fn auth_deadline(&self, cx: &Context<'_>) -> Tick {
        if self.client.is_known() {
            Tick::NEVER
        } else {
            self.client.unknown_since + cx.host.limits().auth_timeout
        }
    }
}

impl Dialect for Stomp {
    fn name(&self) -> &'static str {
        "stomp"
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        self.client.unknown_since = cx.host.now();
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Opcode, bytes: &[u8]) {
        let has_messages = cx.wire.is_websocket || cx.wire.is_sockjs;
        let &Limits { max_header_bytes: max_head_bytes, max_message_bytes: max_body_bytes, .. } =
            cx.host.limits();
        let source = Source { has_messages, max_head_bytes, max_body_bytes };
        if let Err(fault) = self.framer.feed(bytes, source, &mut (&mut self.client, &mut *cx)) {
            self.client.refuse(cx, fault, None);
        }
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        self.client.handle_outcome(cx, outcome);
    }

    fn handle_delivery(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        self.client.deliver(cx, to, message);
    }

    fn handle_recall(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, id: MessageId) {
        self.client.subscriptions.handle_recall(to, id, cx.host.now());
    }

    fn handle_available(&mut self, _: &mut Context<'_>, to: SubscriptionNumber, shard: ShardIndex) {
        self.client.subscriptions.handle_available(to, shard);
    }

    fn handle_written(&mut self, cx: &mut Context<'_>, mark: Mark) {
        if let Client { login: Some(login), subscriptions, .. } = &mut self.client {
            subscriptions.handle_written(cx, mark, login.party.scope());
        }
    }

    fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        if cx.identity().is_revoked(cx.host.registry()) {
            cx.end(self.explain(cx, Ending::by_broker(CloseCode::POLICY, "the key was revoked")));
        }
        self.client.check_terminal(cx);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let (now, beats) =
            (cx.host.now(), self.client.login.as_ref().map(|login| login.heartbeats).unwrap_or_default());
        let overdue = match self.client.login {
            None => "no CONNECT came in time (auth_timeout_seconds)",
            _ if now >= self.auth_deadline(cx) => {
                "no SUBSCRIBE with a terminal's credentials came in time (auth_timeout_seconds)"
            }
            _ if now >= beats.silence_limit(cx) => "the heart-beats stopped",
            _ if now >= self.client.subscriptions.ack_deadline(cx) => {
                "a message was not acknowledged in time (stomp.ack_timeout_seconds)"
            }
            _ => {
                if now >= beats.next_beat(cx) {
                    cx.wire.send(Opcode::Text, b"\n");
                }
                return self.client.check_terminal(cx);
            }
        };
        self.client.fail(cx, overdue.into(), None);
    }

    fn resume(&mut self, cx: &mut Context<'_>) {
        self.client.finish_closing(cx);
        if self.framer.has_backlog() && (&mut self.client, &mut *cx).can_read() {
            self.handle_message(cx, Opcode::Binary, &[]);
        }
        if !cx.is_ending() {
            self.client.pull(cx);
        }
    }

    fn is_busy(&self) -> bool {
        self.client.is_holding() || self.framer.has_backlog()
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick {
        let Some(Login { heartbeats, party, .. }) = &self.client.login else { return self.auth_deadline(cx) };
        let of_party = match party {
            Party::Stranger => self.auth_deadline(cx),
            _ if cx.session.id.is_none() => return Tick::NEVER,
            Party::Terminal(link) => link.deadline(cx),
            Party::Service { .. } | Party::Observer { .. } => Tick::NEVER,
        };
        let of_beats = heartbeats.next_beat(cx).min(heartbeats.silence_limit(cx));
        of_party.min(of_beats).min(self.client.subscriptions.ack_deadline(cx))
    }

    fn max_message_bytes(&self, limits: &Limits) -> (usize, &'static str) {
        (limits.max_message_bytes + ENVELOPE_BYTES, TOO_LARGE)
    }

    fn buffered_bytes(&self) -> usize {
        self.framer.buffered_bytes() + self.client.transactions.bytes()
    }

    fn drop_buffers(&mut self) {
        (self.framer, self.client.transactions) = Default::default();
    }

    fn explain(&self, _: &Context<'_>, ending: Ending) -> Ending {
        let error = outgoing::error(self.client.version(), &ending.reason, None);
        ending.saying("ERROR", error)
    }
}

impl Reader for (&mut Client, &mut Context<'_>) {
    fn version(&self) -> Option<Version> {
        self.0.login.as_ref().map(|login| login.version)
    }

    fn can_read(&self) -> bool {
        !self.0.is_holding() && !self.1.is_ending() && self.1.session.open_tickets() < MAX_OPEN_TICKETS
    }

    #[inline(always)]
    fn read(&mut self, frame: &Frame<'_>) {
        let (client, cx) = self;
        if let Err(fault) = client.handle_frame(cx, frame) {
            client.refuse(cx, fault, frame.get("receipt"));
        }
    }
}
