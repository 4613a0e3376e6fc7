//! A connection's subscriptions, and the messages that they hold.

use std::collections::VecDeque;

use compact_str::CompactString;

use super::frame::Frame;
use super::outgoing::{self, Via};
use super::{Fault, Version};
use crate::context::Context;
use crate::model::{
    Address, Class, Command, Feed, Message, MessageId, Scope, ShardIndex, SubscriptionNumber, Tick, Verdict,
    WINDOW_BYTES,
};
use crate::session::Mark;
use crate::unsettled::Unsettled;
use crate::wire::Wire;

const MAX_PREFETCH: u64 = 65_535;
/// Each brings up to a window, or one large message.
const MAX_TAKES: usize = 4;
/// Each message for a topic is held against every pattern.
const MAX_PATTERN_WORDS: usize = 16;

/// In the order of their numbers.
#[derive(Default)]
pub(super) struct Subscriptions(Vec<Subscription>);

pub(super) struct Subscription {
    pub number: SubscriptionNumber,
    /// STOMP 1.0 lets a client leave it out.
    pub id: Option<CompactString>,
    pub destination: CompactString,
    pub shards: std::ops::Range<u16>,
    pub feed: Feed,
    mode: Mode,
    is_topic: bool,
    /// It takes no more messages, and ends when those on the wire have left.
    is_closing: bool,
    unsettled: Unsettled,
    parts: Option<Box<Parts>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Auto,
    Cumulative,
    Individual,
}

/// A queue with a part on each shard is pulled from, one part at a time, so that the prefetch is exact.
struct Parts {
    prefetch: usize,
    available: VecDeque<ShardIndex>,
    is_taking: bool,
}

/// What a verdict on a message lets go of.
pub(super) enum Released {
    Nothing,
    One,
    /// Where acks are cumulative: the message, and those before it.
    Many(Vec<MessageId>),
}

impl Subscriptions {
    pub fn add(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        (version, address): (Version, Address<'_>),
    ) -> Result<(), Fault> {
        let destination = address.text;
        let id = if version == Version::V1_0 { frame.get("id") } else { Some(frame.require("id")?) };
        if self.0.iter().any(|other| other.is_named(id, destination)) {
            return Err("this connection already has a subscription with this id".into());
        }
        if self.0.len() >= cx.host.limits().stomp_max_subscriptions {
            return Err("this connection has too many subscriptions (stomp.max_subscriptions)".into());
        }
        if address.class == Class::Pattern && destination.split('.').count() > MAX_PATTERN_WORDS {
            return Err("a topic pattern has at most 16 words".into());
        }
        let mode = match frame.get("ack") {
            None | Some("auto") => Mode::Auto,
            Some("client") => Mode::Cumulative,
            Some("client-individual") => Mode::Individual,
            Some(_) => return Err("ack must be auto, client or client-individual".into()),
        };
        let prefetch = match frame.number("prefetch-count")?.filter(|_| mode != Mode::Auto) {
            None => cx.host.limits().prefetch,
            Some(count @ 1..MAX_PREFETCH) => count as u32,
            Some(_) => MAX_PREFETCH as u32,
        };
        let available: VecDeque<_> = address.shards(cx.identity().tenant, cx.host.shard_count()).collect();
        let shards = available[0].0..available[0].0 + available.len() as u16;
        let is_pulled = address.class == Class::Parted && available.len() > 1;
        self.0.reserve_exact(usize::from(self.0.is_empty()));
        self.0.push(Subscription {
            number: cx.session.next_subscription(),
            id: id.map(CompactString::from),
            destination: destination.into(),
            shards,
            feed: if is_pulled { Feed::Pull } else { Feed::Push { prefetch } },
            mode,
            is_topic: address.is_topic(),
            is_closing: false,
            unsettled: Unsettled::default(),
            parts: is_pulled
                .then(|| Box::new(Parts { prefetch: prefetch as usize, available, is_taking: false })),
        });
        Ok(())
    }

    pub fn newest(&self) -> Option<&Subscription> {
        self.0.last()
    }

    /// Where a message of the broker's own goes.
    pub fn first_open(&self) -> Option<&Subscription> {
        self.0.iter().find(|subscription| !subscription.is_closing)
    }

    /// Stops deliveries to the subscription that an UNSUBSCRIBE names.
    pub fn close(&mut self, frame: &Frame<'_>, version: Version) -> Result<(), Fault> {
        let (id, destination) = match frame.get("id") {
            None if version == Version::V1_0 => (None, frame.require("destination")?),
            _ => (Some(frame.require("id")?), ""),
        };
        let is_meant = |it: &&mut Subscription| it.is_named(id, "") || it.destination == destination;
        let closed = self.0.iter_mut().filter(is_meant).map(|it| it.is_closing = true).count();
        if closed == 0 { Err("this connection has no such subscription".into()) } else { Ok(()) }
    }

    pub fn close_all(&mut self) {
        self.0.iter_mut().for_each(|subscription| subscription.is_closing = true);
    }

    /// Removes the closing subscriptions, unless one has a message that is about to count as written:
    /// the shard would hand that out again.
    pub fn remove_closed(&mut self) -> Option<Vec<Subscription>> {
        let is_writing =
            |it: &Subscription| it.is_closing && it.mode == Mode::Auto && !it.unsettled.ids.is_empty();
        (!self.0.iter().any(is_writing)).then(|| self.0.extract_if(.., |it| it.is_closing).collect())
    }

    /// Returns `false` for a topic's message that the client is too far behind to take.
    #[inline(always)]
    pub fn deliver(
        &mut self,
        cx: &mut Context<'_>,
        version: Version,
        number: SubscriptionNumber,
        message: &Message<'_>,
    ) -> bool {
        let Some(to) = self.find(number).filter(|subscription| !subscription.is_closing) else { return true };
        if to.is_topic && cx.wire.unwritten().len() > cx.host.limits().max_unwritten_bytes {
            return false;
        }
        to.write(cx.wire, version, message);
        cx.mark(number, message, !to.is_topic && to.mode == Mode::Auto);
        if !to.is_topic {
            if message.attempts > 1 {
                to.unsettled.remove(message.id, cx.host.now());
            }
            to.unsettled.add(message.id, cx.host.now());
        }
        true
    }

    pub fn handle_written(&mut self, cx: &mut Context<'_>, mark: Mark, scope: Scope<'_>) {
        let (Some(subscription), now) = (self.find(mark.subscription), cx.host.now()) else { return };
        if mark.settles && subscription.unsettled.remove(mark.id, now) {
            cx.settle(mark.id, Verdict::Written, scope);
        }
        subscription.unsettled.handle_written(mark, now);
    }

    /// A cumulative ack of this message must still cover those before it, so there it keeps its place.
    pub fn handle_recall(&mut self, number: SubscriptionNumber, id: MessageId, now: Tick) {
        if let Some(subscription) = self
            .find(number)
            .filter(|it| it.mode != Mode::Cumulative || it.unsettled.ids.oldest() == Some(id))
        {
            subscription.unsettled.remove(id, now);
        }
    }

    #[inline(always)]
    pub fn release(&mut self, id: MessageId, now: Tick) -> Released {
        let Some(subscription) = self.0.iter_mut().find(|it| it.unsettled.ids.oldest() == Some(id)) else {
            return self.release_out_of_turn(id, now);
        };
        subscription.unsettled.remove(id, now);
        Released::One
    }

    fn release_out_of_turn(&mut self, id: MessageId, now: Tick) -> Released {
        let holder = self.0.iter_mut().position(|it| it.unsettled.ids.contains(id));
        let Some(subscription) = holder.map(|holder| &mut self.0[holder]) else { return Released::Nothing };
        if subscription.mode == Mode::Cumulative {
            return Released::Many(subscription.unsettled.remove_through(Some(id), now));
        }
        subscription.unsettled.remove(id, now);
        Released::One
    }

    pub fn handle_available(&mut self, number: SubscriptionNumber, shard: ShardIndex) {
        if let Some(parts) = self.find(number).and_then(|subscription| subscription.parts.as_mut())
            && !parts.available.contains(&shard)
        {
            parts.available.push_back(shard);
        }
    }

    pub fn handle_taken(&mut self, number: SubscriptionNumber) {
        if let Some(parts) = self.find(number).and_then(|subscription| subscription.parts.as_mut()) {
            parts.is_taking = false;
        }
    }

    /// Asks for more where a pulled subscription has room, and reports each request to `asked`.
    pub fn pull(&mut self, cx: &mut Context<'_>, mut asked: impl FnMut(SubscriptionNumber, ShardIndex)) {
        if cx.session.marked_bytes() >= WINDOW_BYTES as usize {
            return;
        }
        let mut takes =
            self.0.iter().filter(|it| it.parts.as_ref().is_some_and(|parts| parts.is_taking)).count();
        for Subscription { number, parts, unsettled, .. } in self.0.iter_mut().filter(|it| !it.is_closing) {
            if let Some(parts) =
                parts.as_mut().filter(|parts| !parts.is_taking && unsettled.ids.len() < parts.prefetch)
                && takes < MAX_TAKES
                && let Some(shard) = parts.available.pop_front()
            {
                let max = (parts.prefetch - unsettled.ids.len()) as u32;
                cx.ask(shard, Command::Take { subscription: *number, max, max_bytes: WINDOW_BYTES }, None);
                (parts.is_taking, takes) = (true, takes + 1);
                asked(*number, shard);
            }
        }
    }

    pub fn ack_deadline(&self, cx: &Context<'_>) -> Tick {
        let timeout = cx.host.limits().stomp_ack_timeout;
        self.0
            .iter()
            .map(|subscription| subscription.unsettled.deadline(cx, timeout))
            .min()
            .unwrap_or(Tick::NEVER)
    }

    fn find(&mut self, number: SubscriptionNumber) -> Option<&mut Subscription> {
        let index = self.0.binary_search_by_key(&number, |subscription| subscription.number).ok()?;
        Some(&mut self.0[index])
    }
}

impl Subscription {
    pub fn write(&self, wire: &mut Wire, version: Version, message: &Message<'_>) {
        outgoing::message(
            wire,
            version,
            Via { id: self.id.as_deref(), needs_ack: self.mode != Mode::Auto },
            message,
        );
    }

    fn is_named(&self, id: Option<&str>, destination: &str) -> bool {
        self.id.as_deref() == id && (id.is_some() || self.destination == destination)
    }
}
