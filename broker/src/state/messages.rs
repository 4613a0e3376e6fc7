//! Where each live message is: waiting in a queue, or held by someone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::stored::{sorted_map, sorted_set};
use tillwire_protocols::model::{ActorId, DeadReason, TenantId, Timestamp};
use tillwire_storage::Position;

use super::Stamp;
use super::backlog::Entry;
use super::idempotency::Key;
use super::nearby::Nearby;
use super::queues::{QueueNumber, Queues};
use crate::events::{Cause, Event, Leased, NO_QUEUE, Published, Sent, Settled};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Messages {
    pub queues: Queues,
    #[serde(serialize_with = "sorted_map")]
    pub held: HashMap<Position, Held, Nearby>,
    /// Waiting messages that were out before, or that are dead. A late ack finds them here.
    #[serde(serialize_with = "sorted_map")]
    pub tried: HashMap<Position, QueueNumber>,
    #[serde(serialize_with = "sorted_map")]
    pub dead: HashMap<Position, DeadLetter>,
    /// Messages that were dead and have been requeued. An ack meant for the dead letter must not end them.
    #[serde(serialize_with = "sorted_set")]
    pub revived: HashSet<Position>,
    /// Leased messages by the lease's end.
    pub leases: BTreeSet<(Timestamp, Position)>,
    /// Leased messages by their token, with their labels.
    pub fetches: BTreeMap<(u64, Position), Box<str>>,
    #[serde(serialize_with = "sorted_map")]
    pub names: HashMap<(QueueNumber, Key), Position>,
    #[serde(serialize_with = "sorted_map")]
    named: HashMap<Position, (QueueNumber, Key)>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Held {
    pub queue: QueueNumber,
    pub entry: Entry,
    pub holder: Holder,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Holder {
    Session {
        actor: ActorId,
        subscriber: u32,
    },
    Lease {
        until: Timestamp,
        token: u64,
    },
    /// It was sent, and must not be sent again.
    Nobody,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeadLetter {
    pub origin: Arc<str>,
    pub reason: DeadReason,
}

impl Messages {
    /// The queue of a message that a client may know of.
    #[inline(always)]
    pub fn locate(&self, message: Position) -> Option<(QueueNumber, Option<Holder>)> {
        match self.held.get(&message) {
            Some(held) => Some((held.queue, Some(held.holder))),
            None => Some((*self.tried.get(&message)?, None)),
        }
    }

    pub(super) fn entries(&self) -> usize {
        self.queues.count() + self.held.len() + self.tried.len() + self.dead.len() + self.names.len()
    }

    pub fn dead_reason(&self, message: Position) -> Option<DeadReason> {
        self.dead.get(&message).map(|letter| letter.reason)
    }

    /// `None` means that the event does not fit the state, here and below.
    #[inline(always)]
    pub(super) fn publish(&mut self, stamp: Stamp, event: &Published<'_>) -> Option<()> {
        if event.queue == NO_QUEUE {
            return Some(());
        }
        let (position, size, expires_at) = (stamp.position, stamp.size as u32, Timestamp(event.expires_at));
        let entry = Entry { position, expires_at, size, attempts: 0, strikes: 0 };
        self.queues.get_mut(QueueNumber(event.queue))?.backlog.insert(entry);
        self.queues.count_messages(QueueNumber(event.queue), 1)
    }

    #[inline(always)]
    pub(super) fn send(&mut self, event: &Sent) -> Option<()> {
        let holder = Holder::Session { actor: ActorId(event.actor), subscriber: event.subscriber };
        self.hold(Position(event.message), QueueNumber(event.queue), holder)
    }

    pub(super) fn lease(&mut self, event: &Leased<'_>) -> Option<()> {
        let (message, queue, until) =
            (Position(event.message), QueueNumber(event.queue), Timestamp(event.until));
        self.hold(message, queue, Holder::Lease { until, token: event.token })?;
        self.queues[queue].leased += 1;
        self.leases.insert((until, message));
        if event.token != 0 {
            self.fetches.insert((event.token, message), event.label.into());
        }
        Some(())
    }

    #[inline(always)]
    pub(super) fn settle(&mut self, event: &Settled) -> Option<()> {
        self.extract(Position(event.message), QueueNumber(event.queue))?;
        self.forget(Position(event.message));
        self.queues.count_messages(QueueNumber(event.queue), -1)
    }

    /// The rarer events.
    pub(super) fn apply(&mut self, event: &Event<'_>) -> Option<()> {
        match *event {
            Event::QueueOpened(event) => {
                self.queues.open(
                    QueueNumber(event.queue),
                    TenantId(event.tenant),
                    event.tenant_name,
                    event.address,
                )?;
            }
            Event::QueueClosed(event) => {
                drop(self.queues.close(QueueNumber(event.queue)).filter(|it| it.depth() == 0)?)
            }
            Event::Reissued(event) => {
                let (position, expires_at) = (Position(event.message), Timestamp(event.expires_at));
                let entry = Entry { position, expires_at, size: event.size, attempts: 1, strikes: 0 };
                self.locate(position).is_none().then(|| self.put_back(QueueNumber(event.queue), entry))??;
                self.queues.count_messages(QueueNumber(event.queue), 1)?;
            }
            Event::Named(event) => {
                let (message, name) = (Position(event.message), (QueueNumber(event.queue), event.name));
                if let Some(earlier) = self.names.insert(name, message) {
                    self.named.remove(&earlier);
                }
                self.named.insert(message, name);
            }
            Event::Returned(event) => {
                let Held { queue, mut entry, .. } = self.release(Position(event.message))?;
                entry.strikes = entry.strikes.saturating_add(event.is_strike.into());
                self.put_back(queue, entry)?;
            }
            Event::Withheld(event) => {
                let held = self.release(Position(event.message))?;
                self.queues[held.queue].held += 1;
                self.held.insert(Position(event.message), Held { holder: Holder::Nobody, ..held });
            }
            Event::Buried(event) => {
                let (message, queue) = (Position(event.message), QueueNumber(event.queue));
                let entry = self.extract(message, queue)?;
                self.forget(message);
                let origin = self.queues[queue].address.clone();
                self.dead.insert(message, DeadLetter { origin, reason: event.cause.into() });
                self.put_back(
                    QueueNumber(event.dead_queue),
                    Entry { expires_at: Timestamp::NEVER, strikes: 0, ..entry },
                )?;
            }
            Event::Requeued(event) => {
                let message = Position(event.message);
                self.dead.remove(&message)?;
                self.revived.insert(message);
                let entry = self.extract(message, self.locate(message)?.0)?;
                self.put_back(QueueNumber(event.queue), Entry { strikes: 0, ..entry })?;
            }
            _ => {}
        }
        Some(())
    }

    pub(super) fn purge(&mut self, queue: QueueNumber) -> Option<()> {
        let purged = std::mem::take(&mut self.queues.get_mut(queue)?.backlog);
        for entry in purged.iter() {
            self.tried.remove(&entry.position);
            self.forget(entry.position);
        }
        self.queues.count_messages(queue, -(purged.len() as isize))
    }

    pub(super) fn drop_tenant(&mut self, tenant: TenantId) -> Option<()> {
        let of_tenant = self.held.iter().filter(|(_, held)| self.queues[held.queue].tenant == tenant);
        for message in of_tenant.map(|(&message, _)| message).collect::<Vec<_>>() {
            self.release(message)?;
            self.forget(message);
        }
        for queue in self.queues.of_tenant(tenant).collect::<Vec<_>>() {
            self.purge(queue)?;
            self.queues.close(queue)?;
        }
        Some(())
    }

    #[inline(always)]
    fn hold(&mut self, message: Position, queue: QueueNumber, holder: Holder) -> Option<()> {
        let mut entry = self.take_waiting(message, queue)?;
        entry.attempts = entry.attempts.saturating_add(1);
        self.queues[queue].held += 1;
        self.held.insert(message, Held { queue, entry, holder });
        Some(())
    }

    #[inline(always)]
    fn release(&mut self, message: Position) -> Option<Held> {
        let held = self.held.remove(&message)?;
        let queue = &mut self.queues[held.queue];
        queue.held -= 1;
        if let Holder::Lease { until, token } = held.holder {
            queue.leased -= 1;
            self.end_lease(message, until, token);
        }
        Some(held)
    }

    fn end_lease(&mut self, message: Position, until: Timestamp, token: u64) {
        self.leases.remove(&(until, message));
        self.fetches.remove(&(token, message));
    }

    /// Takes a message out of `queue`, whether it is held or waiting.
    #[inline(always)]
    fn extract(&mut self, message: Position, queue: QueueNumber) -> Option<Entry> {
        match self.release(message) {
            Some(held) => (held.queue == queue).then_some(held.entry),
            None => self.take_waiting(message, queue),
        }
    }

    #[inline(always)]
    fn take_waiting(&mut self, message: Position, queue: QueueNumber) -> Option<Entry> {
        if !self.tried.is_empty() {
            self.tried.remove(&message);
        }
        self.queues.get_mut(queue)?.backlog.remove(message)
    }

    fn put_back(&mut self, queue: QueueNumber, entry: Entry) -> Option<()> {
        self.queues.get_mut(queue)?.backlog.insert(entry);
        self.tried.insert(entry.position, queue);
        Some(())
    }

    #[inline(always)]
    fn forget(&mut self, message: Position) {
        if !(self.dead.is_empty() && self.revived.is_empty()) {
            self.revived.remove(&message);
            self.dead.remove(&message);
        }
        if !self.named.is_empty()
            && let Some(name) = self.named.remove(&message)
        {
            self.names.remove(&name);
        }
    }
}

impl From<Cause> for DeadReason {
    fn from(cause: Cause) -> Self {
        match cause {
            Cause::EXPIRED => Self::Expired,
            Cause::REDELIVERY_LIMIT => Self::RedeliveryLimit,
            _ => Self::Rejected,
        }
    }
}
