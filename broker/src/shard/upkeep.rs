//! What time alone brings about: lapsed leases, overdue calls, expired messages and idle queues.

use std::time::Duration;

use tillwire_protocols::model::{ActorId, TenantId, Timestamp};

use super::Shard;
use crate::events::{Cause, QueueClosed, TenantDropped, Why};

/// About this many messages are moved at a time, so that connections are served in between.
const BUDGET: usize = 2048;
/// Finding the expired messages of a long queue takes a pass over its chunks, so passes are spaced.
/// An expired message is never delivered meanwhile.
const EXPIRY_SPACING: Duration = Duration::from_millis(50);

impl Shard {
    /// [`Self::handle_timeout`] has something to do after this time.
    pub fn deadline(&self) -> Timestamp {
        let lease = self.state.messages.leases.first().map_or(Timestamp::NEVER, |&(until, _)| until);
        let call = self.state.calls.next_due().map_or(Timestamp::NEVER, |(due, _)| due);
        let job = self.state.ledgers.next_due().map_or(Timestamp::NEVER, |(due, _)| due);
        lease.min(call).min(job).min(self.lanes.next_expiry()).min(self.next_sweep).min(self.seals.deadline())
    }

    pub fn handle_timeout(&mut self, now: Timestamp) {
        self.now = now;
        let lapsed = self.state.messages.leases.iter().take_while(|(until, _)| *until < now).take(BUDGET);
        for message in lapsed.map(|&(_, message)| message).collect::<Vec<_>>() {
            self.give_back(message, ActorId::BROKER, Why::LEASE_LAPSED, true);
        }
        self.tend_calls(BUDGET);
        self.tend_ledgers(BUDGET);
        self.expire();
        self.tend_seals();
        if self.next_sweep < now {
            self.next_sweep = now + self.policy.queue_idle;
            self.close_idle_queues();
        }
        self.finish();
    }

    /// Drops all that a removed tenant had here.
    pub fn drop_tenant(&mut self, tenant: TenantId, now: Timestamp) {
        self.now = now;
        self.dropped.insert(tenant);
        let of_tenant = self.subscribers.iter().filter(|(_, subscriber)| subscriber.tenant == tenant);
        for (connection, subscription) in
            of_tenant.map(|(_, it)| (it.connection, it.subscription)).collect::<Vec<_>>()
        {
            if let Some(key) = self.visitors.remove_subscriber(connection, subscription) {
                self.end_subscriber(key, Why::DISCONNECTED, false);
            }
        }
        for queue in self.state.messages.queues.of_tenant(tenant) {
            self.lanes.stir(queue);
        }
        self.log(TenantDropped { tenant: tenant.0 });
        self.finish();
    }

    fn expire(&mut self) {
        let mut budget = BUDGET;
        while budget > 0
            && let Some(queue) = self.lanes.take_expired(self.now)
        {
            let Some(found) = self.state.messages.queues.get(queue) else { continue };
            let (expired, next) = found.backlog.expired(self.now, budget);
            budget = budget.saturating_sub(expired.len().max(1));
            for message in expired {
                self.bury(message, queue, ActorId::BROKER, Cause::EXPIRED);
            }
            self.lanes
                .watch_expiry(queue, if budget == 0 { next } else { next.max(self.now + EXPIRY_SPACING) });
            self.lanes.stir(queue);
        }
    }

    /// An empty queue is only a name, so closing one loses nothing.
    fn close_idle_queues(&mut self) {
        let mut idle = Vec::new();
        for (number, queue) in self.state.messages.queues.iter() {
            let lane = self.lanes.lane(number);
            if !std::mem::take(&mut lane.is_used) && lane.subscribers == 0 {
                self.lanes.drop_fetched(number);
                idle.extend((queue.depth() == 0).then_some(number));
            }
        }
        for queue in idle {
            let found = &self.state.messages.queues[queue];
            let (tenant_name, address) = &(found.tenant_name.clone(), found.address.clone());
            self.log(QueueClosed { queue: queue.0, tenant_name, address });
        }
    }
}
