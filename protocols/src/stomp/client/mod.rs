//! What a client's frames ask for, and the answers.
//!
//! Every SEND waits for its outcome, and outcomes come in order. So a RECEIPT also confirms each SEND
//! before it.

mod notices;
mod outcomes;
mod work;

use std::borrow::Cow;

use compact_str::CompactString;

use super::frame::Frame;
use super::login::{Login, NO_COMMON_VERSION, Party, VERSIONS};
use super::subscriptions::Subscriptions;
use super::transactions::{Transaction, Transactions};
use super::{Fault, Version, outgoing};
use crate::backend::rules;
use crate::burst::Burst;
use crate::context::Context;
use crate::model::{self, Command, Message, Role, ShardIndex, SubscriptionNumber, Tick};
use crate::session::Ending;
use crate::terminal::Link;
use crate::websocket::CloseCode;

/// Ids that a client chooses are kept and logged.
const MAX_ID_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Client {
    pub login: Option<Login>,
    pub subscriptions: Subscriptions,
    /// Where the wait for credentials began.
    pub unknown_since: Tick,
    pub upgrade_token: Option<CompactString>,
    pub transactions: Transactions,
    expected: Burst<Expected>,
    hold: Option<Box<Hold>>,
    /// An outcome was a refusal, so no later receipt may suggest that all went well.
    is_refused: bool,
    head: Vec<u8>,
    /// A terminal's notices that wait for its subscription, and how many it has been sent.
    early_notices: Vec<&'static str>,
    notice_count: u32,
}

type Receipt = Option<CompactString>;

/// What an outcome is for.
enum Expected {
    Frame(Receipt),
    Take(SubscriptionNumber, ShardIndex),
    Notice(&'static str),
    /// It completes the frame on hold.
    Hold,
}

/// A frame that is half done. No other is read meanwhile.
enum Hold {
    Connect,
    /// A legacy terminal's SUBSCRIBE, which starts its session.
    Subscribe(Receipt),
    Commit(Transaction, Receipt),
    Unsubscribe(Receipt),
    Disconnect(Receipt),
}

impl Client {
    pub fn version(&self) -> Version {
        self.login.as_ref().map(|login| login.version).unwrap_or_default()
    }

    pub fn is_known(&self) -> bool {
        self.login.as_ref().is_some_and(|login| !matches!(login.party, Party::Stranger))
    }

    pub fn is_holding(&self) -> bool {
        self.hold.is_some()
    }

    pub fn handle_frame(&mut self, cx: &mut Context<'_>, frame: &Frame<'_>) -> Result<(), Fault> {
        let Some(Login { version, party, .. }) = &self.login else { return self.connect(cx, frame) };
        let (receipt, transaction) = (frame.get("receipt"), frame.get("transaction"));
        let check = |id: Option<&str>| id.map_or(Ok(()), |id| check_id(id, party));
        check(receipt)?;
        check(transaction)?;
        check(frame.get("id"))?;
        match (frame.command, party) {
            ("SEND", Party::Service { .. } | Party::Terminal(_)) => {
                self.send(cx, frame, transaction, receipt)
            }
            ("SEND" | "NACK", Party::Observer { .. }) => Err("an observer key only reads".into()),
            ("SUBSCRIBE" | "DISCONNECT", _)
            | (_, Party::Service { .. } | Party::Observer { .. } | Party::Terminal(_))
                if !frame.body.trim_ascii().is_empty() =>
            {
                Err("only SEND has a body".into())
            }
            ("SUBSCRIBE", _) => self.subscribe(cx, frame, kept(receipt)),
            ("DISCONNECT", _) => {
                self.subscriptions.close_all();
                self.start_closing(cx, Hold::Disconnect(kept(receipt)));
                Ok(())
            }
            (_, Party::Stranger) => {
                Err("a terminal without a token must SUBSCRIBE with its credentials first".into())
            }
            ("ACK" | "NACK", _) => self.judge(cx, frame, transaction, kept(receipt)),
            ("UNSUBSCRIBE", _) => {
                self.subscriptions.close(frame, *version)?;
                self.start_closing(cx, Hold::Unsubscribe(kept(receipt)));
                Ok(())
            }
            ("BEGIN" | "ABORT" | "COMMIT", Party::Terminal(_)) => {
                Err("a terminal has no transactions".into())
            }
            ("BEGIN" | "ABORT" | "COMMIT", _) => self.steer_transaction(cx, frame, kept(receipt)),
            ("CONNECT" | "STOMP", _) => Err("this connection is already connected".into()),
            _ => Err("the command is unknown".into()),
        }
    }

    pub fn deliver(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        if self.link().is_some_and(|link| link.has_expired(cx)) {
            self.check_terminal(cx);
        } else if !self.subscriptions.deliver(cx, self.version(), to, message) {
            self.fail(cx, "the client reads too slowly for its topics (stomp.max_unread_bytes)".into(), None);
        }
    }

    pub fn pull(&mut self, cx: &mut Context<'_>) {
        self.subscriptions.pull(cx, |number, shard| self.expected.push_back(Expected::Take(number, shard)));
    }

    /// Completes an UNSUBSCRIBE or a DISCONNECT, if its subscriptions are ready.
    pub fn finish_closing(&mut self, cx: &mut Context<'_>) {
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

    /// Fails on a frame. That may hold anything, so the log gets only the fact and our answer.
    pub fn refuse(&mut self, cx: &mut Context<'_>, fault: Fault, receipt: Option<&str>) {
        if cx.session.id.is_some() {
            cx.tell(cx.home(), Command::Note(Some(model::Frame::new("invalid", ""))));
        }
        self.fail(cx, fault, receipt);
    }

    pub fn fail(&mut self, cx: &mut Context<'_>, Fault(reason): Fault, receipt: Option<&str>) {
        let is_fit = |id: &&str| self.login.as_ref().is_none_or(|login| check_id(id, &login.party).is_ok());
        let header = match receipt.filter(is_fit) {
            _ if reason == NO_COMMON_VERSION => Some(("version", VERSIONS)),
            receipt => receipt.map(|id| ("receipt-id", id)),
        };
        if cx.session.home.is_none() {
            cx.reject(if let Cow::Borrowed(reason) = reason { reason } else { "a malformed frame" });
        }
        let reason = if cx.is_barred() { crate::login::BARRED.into() } else { reason };
        let error = outgoing::error(self.version(), &reason, header);
        cx.end(Ending::by_client(CloseCode::POLICY, reason).saying("ERROR", error));
    }

    fn link(&self) -> Option<&Link> {
        if let Party::Terminal(link) = &self.login.as_ref()?.party { Some(link) } else { None }
    }

    #[cold]
    fn connect(&mut self, cx: &mut Context<'_>, frame: &Frame<'_>) -> Result<(), Fault> {
        let login = self.login.insert(Login::accept(cx, frame, self.upgrade_token.take().as_deref())?);
        let connected = Some(model::Frame::new("CONNECTED", ""));
        match &login.party {
            Party::Service { .. } | Party::Observer { .. } => cx.connect(cx.home(), None, connected),
            Party::Terminal(link) => link.connect(cx, connected),
            Party::Stranger => {
                self.unknown_since = cx.host.now();
                outgoing::connected(cx.wire, login.version, None, login.heartbeats);
                return Ok(());
            }
        }
        self.wait_for(Hold::Connect);
        Ok(())
    }

    #[cold]
    fn subscribe(&mut self, cx: &mut Context<'_>, frame: &Frame<'_>, receipt: Receipt) -> Result<(), Fault> {
        let (destination, is_known) = (frame.require("destination")?, self.is_known());
        let Some(Login { version, party, .. }) = &mut self.login else { return Ok(()) };
        if !is_known {
            let given =
                ["config_id", "terminal_id", "access_id"].map(|name| frame.get(name).unwrap_or_default());
            *party = Party::Terminal(Box::new(Link::with_access_id(cx, given.map(str::trim))?));
            [frame.get("id"), frame.get("receipt")]
                .iter()
                .flatten()
                .try_for_each(|id| check_id(id, party))?;
        }
        let address = match party {
            Party::Terminal(link) if link.mailbox.text == destination => link.mailbox.address(),
            Party::Terminal(_) | Party::Stranger => {
                return Err("a terminal subscribes only to its own queue".into());
            }
            Party::Observer { .. } => rules::consumable(destination, Role::Observer)?,
            Party::Service { .. } => rules::consumable(destination, Role::Service)?,
        };
        self.subscriptions.add(cx, frame, (*version, address))?;
        match self.link().filter(|_| !is_known) {
            Some(link) => {
                link.connect(cx, None);
                self.wait_for(Hold::Subscribe(receipt));
            }
            None => self.announce_subscription(cx, receipt),
        }
        Ok(())
    }

    /// Tells the shards of the newest subscription.
    fn announce_subscription(&mut self, cx: &mut Context<'_>, receipt: Receipt) {
        let Some(added) = self.subscriptions.newest() else { return };
        let (subscription, feed, shards) = (added.number, added.feed, added.shards.clone());
        let (address, label) = (added.destination.clone(), added.id.clone().unwrap_or_default());
        let subscribe = || Command::Subscribe { subscription, address: &address, label: &label, feed };
        self.ask_all(cx, shards.map(|shard| (ShardIndex(shard), subscribe())), receipt);
        for notice in std::mem::take(&mut self.early_notices) {
            self.notify(cx, notice);
        }
    }

    #[cold]
    fn start_closing(&mut self, cx: &mut Context<'_>, hold: Hold) {
        self.hold = Some(Box::new(hold));
        self.finish_closing(cx);
    }

    /// Holds the frame until the outcome of the command that was just asked.
    fn wait_for(&mut self, hold: Hold) {
        self.expected.push_back(Expected::Hold);
        self.hold = Some(Box::new(hold));
    }
}

#[inline(always)]
fn kept(receipt: Option<&str>) -> Receipt {
    receipt.map(CompactString::new)
}

#[inline(always)]
fn check_id(id: &str, party: &Party) -> Result<(), Fault> {
    if id.len() > MAX_ID_BYTES {
        return Err("an id, a receipt or a transaction has at most 256 bytes".into());
    }
    if crate::secrets::is_in(id, party.secret()) {
        return Err("an id is logged, and so must not hold the key".into());
    }
    Ok(())
}
