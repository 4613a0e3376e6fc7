//! What becomes of a message that was handed out.

use hashbrown::HashSet;
use tillwire_protocols::model::{Actor, ActorId, DEAD_LETTERS, Frame, MessageId, Scope, Verdict};
use tillwire_storage::Position;

use super::{Sender, Shard};
use crate::events::{Buried, Cause, How, Purged, Requeued, Returned, Settled, Why};
use crate::state::{Held, Holder, QueueNumber};

impl Shard {
    /// Counts the messages that the verdict changed. A verdict that changes nothing is still logged.
    pub(super) fn settle(
        &mut self,
        sender: &mut Sender<'_>,
        ids: &[MessageId],
        verdict: Verdict,
        scope: Scope<'_>,
    ) -> usize {
        let mut count = 0;
        self.settler = Some(sender.connection);
        for &id in ids {
            if self.settle_one(sender, id, verdict, scope, count == 0).is_some() {
                count += 1;
            } else if let Some(name) = frame_name(verdict) {
                self.log_frame(sender, false, Frame::new(name, &id.to_string()));
            }
        }
        self.settler = None;
        count
    }

    pub(super) fn settle_fetch(
        &mut self,
        sender: &mut Sender<'_>,
        token: u64,
        only: Option<(Vec<MessageId>, Vec<&str>)>,
    ) -> usize {
        let only: Option<(HashSet<_>, HashSet<_>)> =
            only.map(|(ids, labels)| (ids.into_iter().collect(), labels.into_iter().collect()));
        let is_meant = |id, label: &str| {
            only.as_ref().is_none_or(|(ids, labels)| ids.contains(&id) || labels.contains(label))
        };
        let leased = self.state.messages.fetches.range((token, Position(0))..=(token, Position(u64::MAX)));
        let meant = leased
            .map(|(&(_, message), label)| (self.id(message), label))
            .filter(|(id, label)| is_meant(*id, label));
        let ids: Vec<_> = meant.map(|(id, _)| id).collect();
        ids.into_iter()
            .filter_map(|id| self.settle_one(sender, id, Verdict::Ack, Scope::Backend, false))
            .count()
    }

    /// What is out stays with its holder.
    pub(super) fn purge(&mut self, sender: &mut Sender<'_>, address: &str) -> usize {
        let Some(queue) = self.state.messages.queues.find(sender.tenant, address) else { return 0 };
        let (count, actor) = (self.state.messages.queues[queue].backlog.len(), self.actor(sender).0);
        let calls =
            self.state.calls.iter().filter(|(_, call)| call.queue == queue).map(|(&message, _)| message);
        let waiting = calls.filter(|&message| {
            self.is_open_call(message) && self.state.messages.queues[queue].backlog.contains(message)
        });
        let unanswerable: Vec<_> = waiting.collect();
        self.log(Purged { queue: queue.0, actor, tenant_name: sender.tenant_name, address });
        unanswerable.into_iter().for_each(|message| self.time_out(message));
        self.lanes.stir(queue);
        count
    }

    /// Ends a message's life in its queue.
    pub(super) fn remove(&mut self, message: Position, queue: QueueNumber, actor: ActorId, how: How) {
        self.take_from_holder(message, queue);
        self.log(Settled { message: message.0, queue: queue.0, actor: actor.0, how });
    }

    /// Returns a held message to its place in the queue, or buries it if it has struck out.
    pub(super) fn give_back(&mut self, message: Position, actor: ActorId, why: Why, is_strike: bool) {
        if self.withhold(message, actor, why) {
            return;
        }
        let Held { queue, entry, .. } = self.state.messages.held[&message];
        // A call's deadline bounds its attempts.
        let is_call = why != Why::NACK && self.state.calls.get(message).is_some();
        let is_strike = is_strike && !is_call && self.state.messages.dead_reason(message).is_none();
        self.take_from_holder(message, queue);
        self.log(Returned { message: message.0, actor: actor.0, why, is_strike });
        if is_strike
            && self.policy.redelivery_limit > 0
            && entry.strikes.saturating_add(1) >= self.policy.redelivery_limit
        {
            return self.bury(message, queue, ActorId::BROKER, Cause::REDELIVERY_LIMIT);
        }
        self.lanes.stir(queue);
        self.lanes.watch_expiry(queue, entry.expires_at);
    }

    /// A call's request never becomes a dead letter: a requeue would deliver it after its deadline.
    pub(super) fn bury(&mut self, message: Position, queue: QueueNumber, actor: ActorId, cause: Cause) {
        match (self.state.calls.get(message), cause) {
            (Some(_), Cause::EXPIRED) => return self.expire_for_good(message, queue),
            (Some(_), _) => return self.remove(message, queue, actor, How::DEAD),
            (None, _) => {}
        }
        let from = &self.state.messages.queues[queue];
        let dead_queue = self.open_own_queue(from.tenant, &from.tenant_name.clone(), DEAD_LETTERS);
        self.take_from_holder(message, queue);
        self.log(Buried {
            message: message.0,
            queue: queue.0,
            dead_queue: dead_queue.0,
            actor: actor.0,
            cause,
        });
        self.lanes.stir(dead_queue);
    }

    /// Ends a message, and its call, without a dead letter.
    pub(super) fn expire_for_good(&mut self, message: Position, queue: QueueNumber) {
        self.remove(message, queue, ActorId::BROKER, How::EXPIRED);
        if self.is_open_call(message) {
            self.time_out(message);
        }
    }

    fn settle_one(
        &mut self,
        sender: &mut Sender<'_>,
        id: MessageId,
        verdict: Verdict,
        scope: Scope<'_>,
        is_first: bool,
    ) -> Option<()> {
        let message = Position(id.position());
        let (queue, holder) = self.state.messages.locate(message).filter(|_| id.shard() == self.index)?;
        let found = &self.state.messages.queues[queue];
        let is_in_scope = match scope {
            Scope::Backend => !found.is_mailbox,
            Scope::Only(address) => {
                let died_there = || {
                    self.state.messages.dead.get(&message).is_some_and(|letter| *letter.origin == *address)
                };
                *found.address == *address || (verdict == Verdict::Ack && died_there())
            }
        };
        if found.tenant != sender.tenant || !is_in_scope {
            return None;
        }
        // An ack counts from anyone and however late, since the work is done. Only the holder gives back.
        let is_holder = match (holder, *sender.actor) {
            (Some(Holder::Session { actor, .. }), Actor::Session(session)) => actor == session,
            (Some(Holder::Lease { .. }), Actor::Caller(_)) => true,
            _ => false,
        };
        let is_dead = || self.state.messages.dead_reason(message).is_some();
        match verdict {
            _ if !is_holder && self.state.messages.revived.contains(&message) => return None,
            Verdict::Ack | Verdict::Written => {
                let (actor, how) =
                    (self.actor(sender).0, if verdict == Verdict::Ack { How::ACKED } else { How::WRITTEN });
                self.take_from(holder, message, queue);
                self.log_inline(&Settled { message: message.0, queue: queue.0, actor, how }.into(), None);
            }
            Verdict::Requeue if is_dead() => self.revive(sender, message, queue)?,
            _ if !is_holder => return None,
            Verdict::Discard if is_dead() => {
                let actor = self.actor(sender);
                self.remove(message, queue, actor, How::PURGED);
            }
            Verdict::Discard | Verdict::Nack | Verdict::Overdue | Verdict::Requeue => {
                let actor = self.actor(sender);
                match verdict {
                    Verdict::Discard => self.bury(message, queue, actor, Cause::REJECTED),
                    Verdict::Overdue => self.give_back(message, actor, Why::ACK_TIMEOUT, is_first),
                    Verdict::Requeue => self.give_back(message, actor, Why::REQUEUE, false),
                    _ => self.give_back(message, actor, Why::NACK, true),
                }
            }
        }
        Some(())
    }

    /// A dead letter stays on the shard of the queue that it came from, so this is one record.
    fn revive(&mut self, sender: &mut Sender<'_>, message: Position, dead_queue: QueueNumber) -> Option<()> {
        let origin = self.state.messages.dead[&message].origin.clone();
        let queue = self.open_queue(sender.tenant, sender.tenant_name, &origin);
        if self.state.messages.queues[queue].depth() >= self.policy.max_queue_messages {
            return None;
        }
        let actor = self.actor(sender).0;
        self.take_from_holder(message, dead_queue);
        self.log(Requeued { message: message.0, queue: queue.0, actor });
        self.lanes.stir(queue);
        Some(())
    }

    /// Comes before each event that takes a message from its place.
    pub(super) fn take_from_holder(&mut self, message: Position, queue: QueueNumber) {
        self.take_from(self.state.messages.held.get(&message).map(|held| held.holder), message, queue);
    }

    #[inline(always)]
    fn take_from(&mut self, holder: Option<Holder>, message: Position, queue: QueueNumber) {
        match holder {
            Some(Holder::Session { subscriber, .. }) => self.relieve(subscriber as usize, message),
            Some(Holder::Lease { .. } | Holder::Nobody) => {}
            // A `Take` may be waiting for the very message that goes.
            None => self.lanes.stir(queue),
        }
    }
}

/// The name of the client's frame, for a verdict that is one.
fn frame_name(verdict: Verdict) -> Option<&'static str> {
    match verdict {
        Verdict::Ack => Some("ack"),
        Verdict::Nack | Verdict::Discard => Some("nack"),
        Verdict::Requeue => Some("requeue"),
        Verdict::Written | Verdict::Overdue => None,
    }
}
