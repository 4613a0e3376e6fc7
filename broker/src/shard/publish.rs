//! Taking messages in.

use std::time::Duration;

use hashbrown::HashMap;
use tillwire_protocols::model::{
    Actor, ActorId, Address, Class, NOTIFY_PREFIX, Publication, Receipt, Refusal, Tenant, TenantId, Timestamp,
};
use tillwire_protocols::stomp::JSON_HEAD;
use tillwire_storage::Position;

use super::channels::only_for;
use super::{Sender, Shard};
use crate::events::{How, NO_QUEUE, Named, Paid, Published, QueueOpened, Remembered, Repeated};
use crate::state::idempotency::shorten;
use crate::state::{QueueNumber, Stamp};

/// A command is one batch, so its fan-outs together are bounded.
const MAX_RECIPIENTS: usize = 1_000_000;

/// Messages from the broker itself, for one mailbox.
pub struct Owed<'a> {
    pub tenant: &'a Tenant,
    pub address: String,
    pub bodies: Vec<Vec<u8>>,
}

/// Whom a message is from.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub tenant: TenantId,
    pub tenant_name: &'a str,
    pub source: &'a str,
    pub actor: ActorId,
}

impl Shard {
    /// Stores what the registry's records up to `through` owe, in one batch with the proof of it.
    pub fn pay(&mut self, owed: &[Owed<'_>], through: u64, now: Timestamp) {
        self.now = now;
        for Owed { tenant, address, bodies } in owed {
            let origin = Origin {
                tenant: tenant.id,
                tenant_name: &tenant.name,
                source: "broker",
                actor: ActorId::BROKER,
            };
            for body in bodies {
                self.store(
                    origin,
                    &Publication { address, head: JSON_HEAD.as_bytes(), body, ..Publication::default() },
                );
            }
        }
        self.log(Paid { through });
        self.finish();
    }

    /// Checks that all of `messages` fit. After a refusal a session can publish no more here: a later
    /// message must not overtake the one that its sender has to repeat.
    #[inline(always)]
    pub(super) fn admit(&mut self, sender: &Sender<'_>, messages: &[Publication<'_>]) -> Result<(), Refusal> {
        if self.visitors.is_refused(sender.connection) {
            return Err(Refusal::AfterRefusal);
        }
        let is_notification = |message: &&Publication<'_>| {
            message.address.starts_with(NOTIFY_PREFIX) && self.original(sender.tenant, message).is_none()
        };
        let notifications = messages.iter().filter(is_notification).count() as u32;
        let result = self.check_room(sender.tenant, messages).and_then(|()| {
            let is_admitted = notifications == 0
                || self.throttle.admit_notifications(
                    (sender.tenant, notifications),
                    self.now,
                    self.policy.notify_rate,
                );
            if is_admitted { Ok(()) } else { Err(Refusal::RateExceeded) }
        });
        result.map_err(|refusal| self.refuse(sender, refusal))
    }

    pub(super) fn refuse(&mut self, sender: &Sender<'_>, refusal: Refusal) -> Refusal {
        if let Actor::Session(_) = sender.actor {
            self.visitors.refuse(sender.connection);
        }
        refusal
    }

    pub(super) fn publish_all(
        &mut self,
        sender: &mut Sender<'_>,
        messages: &[Publication<'_>],
    ) -> Vec<Receipt> {
        let mut receipts: Vec<Receipt> = Vec::with_capacity(messages.len());
        for message in messages {
            let skipped = receipts.last().copied().filter(|before| message.is_sequel && before.duplicate);
            receipts.push(skipped.unwrap_or_else(|| self.publish(sender, message)));
        }
        receipts
    }

    /// A repeat is confirmed even on a nearly full disk, so there its body is left out.
    pub(super) fn log_repeat(&mut self, sender: &mut Sender<'_>, first: Position, body: &[u8]) {
        let event = Repeated { message: first.0, actor: self.actor(sender).0 };
        self.log_with(&event.into(), (!self.is_disk_low).then_some([body, &[]]));
    }

    #[inline(always)]
    pub(super) fn publish(&mut self, sender: &mut Sender<'_>, message: &Publication<'_>) -> Receipt {
        let (tenant, actor) = (sender.tenant, self.actor(sender));
        if let Some(first) = self.original(tenant, message) {
            self.log_repeat(sender, first, message.body);
            return Receipt { id: self.id(first), duplicate: true };
        }
        let origin = Origin { tenant, tenant_name: sender.tenant_name, source: sender.principal, actor };
        let position = self.store(origin, message).position;
        if let Some(key) = &message.idempotency {
            let (limit, until) = (
                self.policy.max_idempotency_keys,
                (self.now + message.window.unwrap_or(self.policy.idempotency_window)).0,
            );
            self.log(Remembered { message: position.0, tenant: tenant.0, limit, until, key: shorten(key) });
        }
        Receipt { id: self.id(position), duplicate: false }
    }

    pub(super) fn store(&mut self, origin: Origin<'_>, message: &Publication<'_>) -> Stamp {
        let Origin { tenant, tenant_name, source, actor } = origin;
        let Publication { address, kind, label, head, body, .. } = *message;
        let queue = (!is_topic(address)).then(|| self.open_queue(tenant, tenant_name, address));
        let expires_at = queue.and(message.ttl).map_or(Timestamp::NEVER, |ttl| self.now + ttl);
        let event = Published {
            queue: queue.map_or(NO_QUEUE, |queue| queue.0),
            tenant: tenant.0,
            actor: actor.0,
            expires_at: expires_at.0,
            head_bytes: head.len() as u32,
            tenant_name,
            address,
            source,
            kind,
            label,
        };
        let stamp = self.log_inline(&event.into(), Some([head, body]));
        let Some(queue) = queue else {
            if address.starts_with(NOTIFY_PREFIX) {
                self.keep_for_replay(tenant, message, stamp);
            } else {
                self.journal.note_read();
            }
            self.fan_out((tenant, address), only_for(message), stamp);
            return stamp;
        };
        if let Some(name) = message.replaces.as_ref().map(shorten) {
            if let Some(earlier) = self.replaced(queue, message) {
                self.remove(earlier, queue, actor, How::REPLACED);
            }
            self.log(Named { message: stamp.position.0, queue: queue.0, name });
        }
        self.lanes.stir(queue);
        self.lanes.watch_expiry(queue, expires_at);
        if message.ttl == Some(Duration::ZERO) && self.state.messages.queues[queue].is_mailbox {
            self.fleeting.push((stamp.position, queue));
        }
        stamp
    }

    pub(super) fn open_queue(&mut self, tenant: TenantId, tenant_name: &str, address: &str) -> QueueNumber {
        self.state.messages.queues.find(tenant, address).unwrap_or_else(|| {
            let queue = self.state.messages.queues.next_number();
            self.log(QueueOpened { queue: queue.0, tenant: tenant.0, tenant_name, address });
            queue
        })
    }

    /// Opens a queue that the broker writes to, with room for one more. It cannot refuse its own
    /// messages, so the oldest gives way.
    pub(super) fn open_own_queue(
        &mut self,
        tenant: TenantId,
        tenant_name: &str,
        address: &str,
    ) -> QueueNumber {
        let queue = self.open_queue(tenant, tenant_name, address);
        let backlog = &self.state.messages.queues[queue].backlog;
        if let Some(oldest) = backlog.front().filter(|_| backlog.len() >= self.policy.max_broker_messages) {
            self.remove(oldest.position, queue, ActorId::BROKER, How::PURGED);
        }
        queue
    }

    /// Whether the tenant may have `count` more queues like this one. Only its own are limited.
    pub(super) fn check_queue_quota(
        &self,
        tenant: TenantId,
        address: &str,
        count: usize,
    ) -> Result<(), Refusal> {
        let is_over = self.state.messages.queues.count_of(tenant) + count > self.policy.max_queues;
        let is_limited =
            || Address::parse(address).is_ok_and(|it| !matches!(it.class, Class::Parted | Class::Mailbox(_)));
        if is_over && is_limited() { Err(Refusal::TooManyQueues) } else { Ok(()) }
    }

    #[inline(always)]
    fn check_room(&self, tenant: TenantId, messages: &[Publication<'_>]) -> Result<(), Refusal> {
        if !self.dropped.is_empty() && self.dropped.contains(&tenant) {
            return Err(Refusal::NotFound);
        }
        let (mut added, mut opened, mut recipients) = (HashMap::new(), 0, 0);
        let mut total = self.state.messages.queues.depth_of(tenant);
        // A duplicate is always confirmed: its sender must learn that the first is safe.
        for message in messages.iter().filter(|message| self.original(tenant, message).is_none()) {
            if self.is_disk_low && !message.is_sequel {
                return Err(Refusal::DiskFull);
            }
            if is_topic(message.address) {
                recipients += if messages.len() > 2 { self.topics.reach(tenant, message.address) } else { 0 };
                if recipients > MAX_RECIPIENTS {
                    return Err(Refusal::TooManyRecipients);
                }
                continue;
            }
            let count = match messages.len() {
                1 => 1,
                _ => *added.entry(message.address).and_modify(|count| *count += 1).or_insert(1),
            };
            let queues = &self.state.messages.queues;
            let queue = queues.find(tenant, message.address);
            let replaced = usize::from(queue.and_then(|queue| self.replaced(queue, message)).is_some());
            let depth = queue.map(|queue| queues[queue].depth() - replaced);
            total += 1 - replaced;
            if total > self.policy.max_tenant_messages {
                return Err(Refusal::TooManyMessages);
            }
            if depth.unwrap_or(0) + count > self.policy.max_queue_messages {
                return Err(Refusal::QueueFull);
            }
            if depth.is_none() && count == 1 {
                opened += 1;
                self.check_queue_quota(tenant, message.address, opened)?;
            }
        }
        Ok(())
    }

    /// The waiting message that this one replaces.
    fn replaced(&self, queue: QueueNumber, message: &Publication<'_>) -> Option<Position> {
        let earlier = *self.state.messages.names.get(&(queue, shorten(message.replaces.as_ref()?)))?;
        self.state.messages.queues[queue].backlog.contains(earlier).then_some(earlier)
    }

    fn original(&self, tenant: TenantId, message: &Publication<'_>) -> Option<Position> {
        self.state.keys.find(tenant, &shorten(message.idempotency.as_ref()?), self.now)
    }
}

pub(super) fn is_topic(address: &str) -> bool {
    address.starts_with("/topic/")
}
