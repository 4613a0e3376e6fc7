//! Subscriptions, and how much each may be sent.

use std::sync::Arc;

use tillwire_protocols::model::{
    Actor, ActorId, Address, Class, Feed, Holding, Outcome, Refusal, SubscriptionNumber, TenantId, Ticket,
};
use tillwire_storage::Position;

use super::publish::is_topic;
use super::{ConnectionId, Effect, Sender, Shard};
use crate::events::{Subscribed, Unsubscribed, Why};
use crate::state::QueueNumber;

pub(super) struct Subscriber {
    pub connection: ConnectionId,
    pub subscription: SubscriptionNumber,
    pub actor: ActorId,
    pub tenant: TenantId,
    pub address: Arc<str>,
    /// `None` for a topic.
    pub queue: Option<QueueNumber>,
    /// A follower's name, which private messages are addressed to.
    pub user: Option<Box<str>>,
    pub feed: Feed,
    /// What it was sent and has not settled, oldest first. Leases are not here.
    pub holding: Holding,
    /// The key of its connection's window.
    pub window: usize,
    pub take: Option<Take>,
    /// Whether it is in its lane's `ready`, in its `watchers`, and in its window's `waiting`.
    pub is_ready: bool,
    pub is_watching: bool,
    pub is_aside: bool,
}

/// What a connection has been pushed, and its socket has not taken.
#[derive(Default)]
pub(super) struct Window {
    pub unwritten_bytes: u32,
    pub waiting: Vec<usize>,
}

pub(super) struct Take {
    pub ticket: Ticket,
    pub max: u32,
    pub max_bytes: u32,
}

impl Subscriber {
    pub fn has_room(&self) -> bool {
        let Feed::Push { prefetch } = self.feed else { return false };
        self.holding.len() < prefetch as usize
    }
}

impl Shard {
    pub(super) fn subscribe(
        &mut self,
        sender: &mut Sender<'_>,
        subscription: SubscriptionNumber,
        (address, label): (&str, &str),
        feed: Feed,
    ) -> Result<(), Refusal> {
        let (connection, tenant) = (sender.connection, sender.tenant);
        if self.dropped.contains(&tenant) {
            return Err(Refusal::NotFound);
        }
        let is_mailbox =
            Address::parse(address).is_ok_and(|address| matches!(address.class, Class::Mailbox(_)));
        let session = if let Actor::Session(id) = *sender.actor { Some(id) } else { None };
        // An evicted connection that has yet to hear of it must not take its successor's messages.
        if is_mailbox && session.is_some() && !self.visitors.has_session(connection) {
            return Ok(());
        }
        if !is_topic(address) && self.state.messages.queues.find(tenant, address).is_none() {
            self.check_queue_quota(tenant, address, 1)?;
        }
        self.topics.check_room(tenant, address)?;
        let queue = (!is_topic(address)).then(|| self.open_queue(tenant, sender.tenant_name, address));
        let shared =
            queue.map_or_else(|| address.into(), |queue| self.state.messages.queues[queue].address.clone());
        let key = self.subscribers.insert(Subscriber {
            connection,
            subscription,
            actor: session.unwrap_or(ActorId::BROKER),
            tenant,
            address: shared,
            queue,
            user: None,
            feed,
            holding: Holding::default(),
            window: self.visitors.window(connection, || self.windows.insert(Window::default())),
            is_aside: false,
            take: None,
            is_ready: false,
            is_watching: false,
        });
        self.visitors.add_subscriber(connection, subscription, key);
        if let Some(session) = session {
            self.log(Subscribed { actor: session.0, subscriber: key as u32, address, label });
        }
        match queue {
            Some(queue) => self.lanes.lane(queue).subscribers += 1,
            None => self.topics.add(key, &self.subscribers[key]),
        }
        self.offer(key);
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, sender: &mut Sender<'_>, subscription: SubscriptionNumber) {
        let Some(key) = self.visitors.remove_subscriber(sender.connection, subscription) else { return };
        let (actor, address) = (self.subscribers[key].actor.0, &self.subscribers[key].address.clone());
        self.log(Unsubscribed { actor, address });
        self.end_subscriber(key, Why::UNSUBSCRIBED, false);
    }

    pub(super) fn take(
        &mut self,
        sender: &mut Sender<'_>,
        subscription: SubscriptionNumber,
        max: u32,
        max_bytes: u32,
    ) -> Option<Outcome> {
        let key = self.visitors.subscriber(sender.connection, subscription);
        let place = key.and_then(|key| Some((key, self.subscribers[key].queue?, sender.ticket?)));
        let Some((key, queue, ticket)) = place.filter(|_| max > 0) else {
            return Some(Outcome::Taken { more: false });
        };
        if !self.state.messages.queues[queue].backlog.is_empty() {
            self.subscribers[key].actor = self.actor(sender);
        }
        self.subscribers[key].take = Some(Take { ticket, max, max_bytes });
        self.lanes.lane(queue).takers.push_back(key);
        self.lanes.stir(queue);
        None
    }

    pub(super) fn open_window(&mut self, connection: ConnectionId, bytes: u32) {
        let Some(window) = self.visitors.find_window(connection).map(|key| &mut self.windows[key]) else {
            return;
        };
        window.unwritten_bytes -= bytes;
        for key in std::mem::take(&mut window.waiting) {
            self.subscribers[key].is_aside = false;
            self.offer(key);
        }
    }

    /// A subscriber holds `message` no longer.
    #[inline(always)]
    pub(super) fn relieve(&mut self, key: usize, message: Position) {
        let id = self.id(message);
        let Some(subscriber) = self.subscribers.get_mut(key) else { return };
        subscriber.holding.remove(id);
        if self.settler != Some(subscriber.connection) {
            self.journal.emit(Effect::Recalled(subscriber.connection, subscriber.subscription, id));
        }
        self.offer(key);
    }

    /// Removes a subscriber and returns what it held. With `blames`, the oldest of that gets a strike.
    pub(super) fn end_subscriber(&mut self, key: usize, why: Why, blames: bool) {
        let mut subscriber = self.subscribers.remove(key);
        if subscriber.is_aside {
            self.windows[subscriber.window].waiting.retain(|&other| other != key);
        }
        let Some(queue) = subscriber.queue else { return self.topics.remove(key, &subscriber) };
        let lane = self.lanes.lane(queue);
        lane.subscribers -= 1;
        if subscriber.is_ready {
            lane.ready.retain(|&other| other != key);
        }
        if subscriber.is_watching {
            lane.watchers.retain(|&other| other != key);
        }
        if let Some(take) = subscriber.take {
            lane.takers.retain(|&other| other != key);
            self.journal.emit(Effect::Done(
                subscriber.connection,
                take.ticket,
                Outcome::Taken { more: false },
            ));
        }
        for (index, message) in subscriber.holding.remove_through(None).into_iter().enumerate() {
            self.give_back(Position(message.position()), subscriber.actor, why, blames && index == 0);
        }
        self.lanes.stir(queue);
    }

    /// Lines a pushed subscriber up, if it has room and is not in line.
    fn offer(&mut self, key: usize) {
        let subscriber = &mut self.subscribers[key];
        if let Some(queue) =
            subscriber.queue.filter(|_| !subscriber.is_ready && !subscriber.is_aside && subscriber.has_room())
        {
            subscriber.is_ready = true;
            self.lanes.lane(queue).ready.push_back(key);
            self.lanes.stir(queue);
        }
    }
}
