//! A backend's STOMP connection.
//!
//! Every SEND waits for its outcome, and outcomes come in order. So a RECEIPT also confirms each SEND
//! before it.

use std::borrow::Cow;
use std::collections::VecDeque;

use compact_str::CompactString;

use super::frame::Frame;
use super::framer::{Framer, Reader, Source};
use super::login::{Login, NO_COMMON_VERSION, VERSIONS};
use super::send::Send;
use super::subscriptions::Subscriptions;
use super::transactions::{Transaction, Transactions};
use super::{Fault, Version, outgoing};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::host::Limits;
use crate::model::{
    self, Command, Message, MessageId, Outcome, Role, Scope, ShardIndex, SubscriptionNumber, Tick, Verdict,
};
use crate::session::{Ending, Mark};
use crate::stream::{ENVELOPE_BYTES, MAX_OPEN_TICKETS};
use crate::websocket::{CloseCode, Opcode};

/// Ids that a client chooses are kept and logged.
const MAX_ID_BYTES: usize = 256;

#[derive(Default)]
pub(crate) struct Stomp {
    framer: Framer,
    client: Client,
}

#[derive(Default)]
struct Client {
    opened_at: Tick,
    login: Option<Login>,
    subscriptions: Subscriptions,
    transactions: Transactions,
    expected: VecDeque<Expected>,
    hold: Option<Box<Hold>>,
    /// An outcome was a refusal, so no later receipt may suggest that all went well.
    is_refused: bool,
    head: Vec<u8>,
}

type Receipt = Option<CompactString>;

/// What an outcome is for.
enum Expected {
    Connect,
    Frame(Receipt),
    Take(SubscriptionNumber, ShardIndex),
    /// The last part of a transaction's messages.
    Commit,
}

/// A frame that is half done. No other is read meanwhile.
enum Hold {
    Connect,
    Commit(Transaction, Receipt),
    Unsubscribe(Receipt),
    Disconnect(Receipt),
}

impl Dialect for Stomp {
    fn name(&self) -> &'static str {
        "stomp"
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        self.client.opened_at = cx.host.now();
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Opcode, bytes: &[u8]) {
        let source =
            Source { has_messages: cx.wire.is_websocket, max_body_bytes: cx.host.limits().max_message_bytes };
        if let Err(fault) = self.framer.feed(bytes, source, &mut (&mut self.client, &mut *cx)) {
            self.client.fail(cx, fault, None);
        }
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: Outcome) {
        self.client.handle_outcome(cx, &outcome);
    }

    fn handle_delivery(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        if !self.client.subscriptions.deliver(cx, self.client.version(), to, message) {
            self.client.fail(cx, "the client reads too slowly for its topics".into(), None);
        }
    }

    fn handle_available(&mut self, _: &mut Context<'_>, to: SubscriptionNumber, shard: ShardIndex) {
        self.client.subscriptions.handle_available(to, shard);
    }

    fn handle_written(&mut self, cx: &mut Context<'_>, mark: Mark) {
        self.client.subscriptions.handle_written(cx, mark);
    }

    fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        if cx.identity().is_revoked(cx.host.registry()) {
            cx.end(self.explain(cx, Ending::by_broker(CloseCode::POLICY, "the key was revoked")));
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let (client, now) = (&mut self.client, cx.host.now());
        match client.login.as_ref().map(|login| login.heartbeats) {
            None => client.fail(cx, "no CONNECT came in time".into(), None),
            Some(beats) if now >= beats.silence_limit(cx) => {
                client.fail(cx, "the heart-beats stopped".into(), None)
            }
            Some(_) if now >= client.subscriptions.ack_deadline(cx) => {
                client.fail(cx, "a message was not acknowledged in time".into(), None);
            }
            Some(_) => cx.wire.send(Opcode::Text, b"\n"),
        }
    }

    fn resume(&mut self, cx: &mut Context<'_>) {
        self.client.finish_closing(cx);
        if self.framer.has_backlog() && (&mut self.client, &mut *cx).can_read() {
            self.handle_message(cx, Opcode::Binary, &[]);
        }
        if !cx.is_ending() {
            let Client { subscriptions, expected, .. } = &mut self.client;
            subscriptions.pull(cx, |number, shard| expected.push_back(Expected::Take(number, shard)));
        }
    }

    fn is_busy(&self) -> bool {
        self.client.hold.is_some() || self.framer.has_backlog()
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick {
        match &self.client.login {
            None => self.client.opened_at + cx.host.limits().auth_timeout,
            Some(_) if cx.session.id.is_none() => Tick::NEVER,
            Some(Login { heartbeats, .. }) => heartbeats
                .next_beat(cx)
                .min(heartbeats.silence_limit(cx))
                .min(self.client.subscriptions.ack_deadline(cx)),
        }
    }

    fn max_message_bytes(&self, limits: &Limits) -> usize {
        limits.max_message_bytes + ENVELOPE_BYTES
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
        self.0.hold.is_none() && !self.1.is_ending() && self.1.session.open_tickets() < MAX_OPEN_TICKETS
    }

    fn read(&mut self, frame: &Frame<'_>) {
        let (client, cx) = self;
        if let Err(fault) = client.handle_frame(cx, frame) {
            client.fail(cx, fault, frame.get("receipt").as_deref());
        }
    }
}

impl Client {
    fn version(&self) -> Version {
        self.login.as_ref().map(|login| login.version).unwrap_or_default()
    }

    fn handle_frame(&mut self, cx: &mut Context<'_>, frame: &Frame<'_>) -> Result<(), Fault> {
        let Some(Login { version, role, .. }) = self.login else {
            self.login = Some(Login::accept(cx, frame)?);
            cx.connect(cx.home(), None, Some(model::Frame::new("CONNECTED", "")));
            self.expected.push_back(Expected::Connect);
            self.hold = Some(Box::new(Hold::Connect));
            return Ok(());
        };
        let receipt = short(frame.get("receipt"))?.map(CompactString::from);
        let transaction = short(frame.get("transaction"))?;
        short(frame.get("id"))?;
        match frame.command {
            "SEND" | "NACK" if role != Role::Service => return Err("an observer key only reads".into()),
            "SEND" => self.send(cx, frame, transaction.as_deref(), receipt)?,
            _ if !frame.body.trim_ascii().is_empty() => return Err("only SEND has a body".into()),
            "ACK" | "NACK" => self.judge(cx, frame, transaction.as_deref(), receipt)?,
            "SUBSCRIBE" => {
                let added = self.subscriptions.add(cx, frame, (version, role))?;
                let (subscription, feed, shards) = (added.number, added.feed, added.shards.clone());
                let (address, label) = (added.destination.clone(), added.id.clone().unwrap_or_default());
                let subscribe =
                    || Command::Subscribe { subscription, address: &address, label: &label, feed };
                self.ask_all(cx, shards.map(|shard| (ShardIndex(shard), subscribe())), receipt);
            }
            "UNSUBSCRIBE" => {
                self.subscriptions.close(frame, version)?;
                self.hold = Some(Box::new(Hold::Unsubscribe(receipt)));
                self.finish_closing(cx);
            }
            "BEGIN" => {
                let name = frame.require("transaction")?;
                self.transactions.begin(&name)?;
                self.note(cx, "BEGIN", &name, receipt);
            }
            "ABORT" => {
                let aborted = self.transactions.close(&frame.require("transaction")?)?;
                self.note(cx, "ABORT", &aborted.name, receipt);
            }
            "COMMIT" => {
                let transaction = self.transactions.close(&frame.require("transaction")?)?;
                self.commit(cx, transaction, receipt);
            }
            "DISCONNECT" => {
                self.subscriptions.close_all();
                self.hold = Some(Box::new(Hold::Disconnect(receipt)));
                self.finish_closing(cx);
            }
            "CONNECT" | "STOMP" => return Err("this connection is already connected".into()),
            _ => return Err("the command is unknown".into()),
        }
        Ok(())
    }

    fn send(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        transaction: Option<&str>,
        receipt: Receipt,
    ) -> Result<(), Fault> {
        let secret = self.login.as_ref().map_or("", |login| &login.secret);
        let send = Send::read(cx, frame, secret, &mut self.head)?;
        if let Some(name) = transaction {
            let max_bytes = cx.host.limits().stomp_max_transaction_bytes;
            self.transactions.grow(name, send.size(), max_bytes)?.sends.push(send.into_owned());
            self.note(cx, "SEND", name, receipt);
            return Ok(());
        }
        cx.ask(send.shard, Command::Publish(send.publication()), reply(&receipt));
        self.expected.push_back(Expected::Frame(receipt));
        Ok(())
    }

    /// ACK and NACK.
    fn judge(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        transaction: Option<&str>,
        receipt: Receipt,
    ) -> Result<(), Fault> {
        let (usual, other) =
            if self.version() == Version::V1_2 { ("id", "message-id") } else { ("message-id", "id") };
        let text = frame.require(usual).or_else(|fault| frame.get(other).ok_or(fault))?;
        let id = MessageId::parse(&text).ok_or("the id is not one that a MESSAGE carried")?;
        let verdict = match frame.command {
            "ACK" => Verdict::Ack,
            _ if frame.get("requeue").as_deref() == Some("false") => Verdict::Discard,
            _ => Verdict::Nack,
        };
        match transaction {
            _ if self.login.as_ref().is_some_and(|login| login.role != Role::Service) => {
                self.note(cx, "ACK", &text, receipt)
            }
            Some(name) => {
                let max_bytes = cx.host.limits().stomp_max_transaction_bytes;
                self.transactions
                    .grow(name, 2 * size_of::<MessageId>(), max_bytes)?
                    .verdicts
                    .push((id, verdict));
                self.note(cx, frame.command, name, receipt);
            }
            None if receipt.is_some() => self.settle_surely(cx, id, verdict, receipt),
            None => match self.subscriptions.release(id, cx.host.now()) {
                None => cx.settle(id, verdict, Scope::Backend),
                Some(ids) => {
                    settlements(cx, ids, verdict).for_each(|(shard, command)| cx.tell(shard, command))
                }
            },
        }
        Ok(())
    }

    /// Settles so that later receipts wait for it.
    fn settle_surely(&mut self, cx: &mut Context<'_>, id: MessageId, verdict: Verdict, receipt: Receipt) {
        let ids = self.subscriptions.release(id, cx.host.now()).unwrap_or_else(|| vec![id]);
        self.ask_all(cx, settlements(cx, ids, verdict), receipt);
    }

    /// The acks follow once the messages are durable: a failure between them repeats work, and loses none.
    fn commit(&mut self, cx: &mut Context<'_>, mut transaction: Transaction, receipt: Receipt) {
        let mut sends = std::mem::take(&mut transaction.sends);
        if sends.is_empty() {
            for &(id, verdict) in &transaction.verdicts {
                self.settle_surely(cx, id, verdict, None);
            }
            return self.note(cx, "COMMIT", &transaction.name, receipt);
        }
        sends.sort_by_key(|send| send.shard);
        for group in sends.chunk_by(|left, right| left.shard == right.shard) {
            cx.ask(group[0].shard, Command::PublishAll(group.iter().map(Send::publication).collect()), None);
            self.expected.push_back(Expected::Frame(None));
        }
        self.expected.pop_back();
        self.expected.push_back(Expected::Commit);
        self.hold = Some(Box::new(Hold::Commit(transaction, receipt)));
    }

    /// Completes an UNSUBSCRIBE or a DISCONNECT, if its subscriptions are ready.
    fn finish_closing(&mut self, cx: &mut Context<'_>) {
        let Some(Hold::Unsubscribe(receipt) | Hold::Disconnect(receipt)) = self.hold.as_deref() else {
            return;
        };
        let Some(closed) = self.subscriptions.remove_closed() else { return };
        let receipt = receipt.clone();
        if let Some(Hold::Unsubscribe(_)) = self.hold.take().as_deref() {
            let places =
                closed.iter().flat_map(|it| it.shards.clone().map(|shard| (ShardIndex(shard), it.number)));
            let commands = places.map(|(shard, subscription)| (shard, Command::Unsubscribe { subscription }));
            return self.ask_all(cx, commands, receipt);
        }
        let farewell = receipt.map(|id| ("RECEIPT", outgoing::last_receipt(self.version(), &id)));
        cx.end(Ending { farewell, ..Ending::by_broker(CloseCode::NORMAL, "DISCONNECT") });
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        let expected = self.expected.pop_front().expect("each command that is asked has its entry");
        if self.is_refused {
            return;
        }
        if let Some(refusal) = outcome.refusal() {
            let receipt = match (&expected, self.hold.as_deref()) {
                (Expected::Frame(receipt @ Some(_)), _) | (_, Some(Hold::Commit(_, receipt))) => {
                    receipt.as_deref()
                }
                _ => None,
            };
            let error =
                outgoing::error(self.version(), &refusal.to_string(), receipt.map(|id| ("receipt-id", id)));
            self.is_refused = true;
            return cx.end_instead(
                Ending::by_broker(CloseCode::TRY_LATER, refusal.to_string()).saying("ERROR", error),
            );
        }
        match expected {
            Expected::Frame(None) => {}
            Expected::Frame(Some(id)) => {
                outgoing::receipt(cx.wire, self.version(), &id, outcome.receipts().first().copied())
            }
            Expected::Take(number, shard) => {
                self.subscriptions.handle_taken(number);
                if *outcome == (Outcome::Taken { more: true }) {
                    self.subscriptions.handle_available(number, shard);
                }
            }
            Expected::Connect | Expected::Commit => {
                match (self.hold.take().map(|hold| *hold), &self.login, cx.session.id) {
                    (Some(Hold::Commit(transaction, receipt)), ..) if !cx.is_ending() => {
                        self.commit(cx, transaction, receipt)
                    }
                    (Some(Hold::Connect), Some(Login { version, heartbeats, .. }), Some(session)) => {
                        outgoing::connected(
                            cx.wire,
                            *version,
                            &session.to_string(),
                            (heartbeats.sends, heartbeats.expects),
                        );
                    }
                    _ => {}
                }
            }
        }
    }

    /// Logs a frame that changes nothing on a shard.
    fn note(&mut self, cx: &mut Context<'_>, name: &str, label: &str, receipt: Receipt) {
        self.ask_all(
            cx,
            [(cx.home(), Command::Note(Some(model::Frame::new(name, label))))].into_iter(),
            receipt,
        );
    }

    /// Asks each shard, and sends the receipt after the last outcome.
    fn ask_all<'a>(
        &mut self,
        cx: &mut Context<'_>,
        commands: impl Iterator<Item = (ShardIndex, Command<'a>)>,
        mut receipt: Receipt,
    ) {
        let mut commands = commands.peekable();
        while let Some((shard, command)) = commands.next() {
            let receipt = receipt.take_if(|_| commands.peek().is_none());
            cx.ask(shard, command, reply(&receipt));
            self.expected.push_back(Expected::Frame(receipt));
        }
    }

    fn fail(&mut self, cx: &mut Context<'_>, Fault(reason): Fault, receipt: Option<&str>) {
        let header = match receipt.filter(|id| id.len() <= MAX_ID_BYTES) {
            _ if reason == NO_COMMON_VERSION => Some(("version", VERSIONS)),
            receipt => receipt.map(|id| ("receipt-id", id)),
        };
        if self.login.is_none() {
            cx.reject(if let Cow::Borrowed(reason) = reason { reason } else { "a malformed frame" });
        }
        let error = outgoing::error(self.version(), &reason, header);
        cx.end(Ending::by_client(CloseCode::POLICY, reason).saying("ERROR", error));
    }
}

fn reply(receipt: &Receipt) -> Option<model::Frame<'_>> {
    receipt.as_deref().map(|id| model::Frame::new("RECEIPT", id))
}

fn settlements(
    cx: &Context<'_>,
    ids: Vec<MessageId>,
    verdict: Verdict,
) -> impl Iterator<Item = (ShardIndex, Command<'static>)> + use<> {
    let settle = move |ids| Command::Settle { ids: Cow::Owned(ids), verdict, scope: Scope::Backend };
    cx.by_shard(ids).into_iter().map(move |(shard, ids)| (shard, settle(ids)))
}

fn short(id: Option<Cow<'_, str>>) -> Result<Option<Cow<'_, str>>, Fault> {
    match id {
        Some(id) if id.len() > MAX_ID_BYTES => {
            Err("an id, a receipt or a transaction has at most 256 bytes".into())
        }
        id => Ok(id),
    }
}
