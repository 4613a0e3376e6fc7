//! The jobs that wait for a reader. Tenants take turns, so that none can keep another waiting.

use std::collections::VecDeque;

use hashbrown::HashMap;
use tillwire_protocols::model::{ConnectionId, TenantId, Ticket};

use crate::shard::Job;

/// A job outlives a connection that is closed, so connections do not bound these.
const MAX_PER_TENANT: usize = 4096;
const MAX_PER_USER: usize = 64;

/// Deliveries count as of no tenant. They keep their order, and are never refused.
#[derive(Default)]
pub struct Turns {
    waiting: HashMap<Option<TenantId>, VecDeque<Job>>,
    order: VecDeque<Option<TenantId>>,
}

impl Turns {
    /// Gives the asker of a job for which there is no room.
    pub fn add(&mut self, job: Job) -> Option<(ConnectionId, Ticket)> {
        let (tenant, asker) = job.inquirer().unzip();
        let jobs = self.waiting.entry(tenant).or_insert_with(|| {
            self.order.push_back(tenant);
            VecDeque::new()
        });
        let of_user =
            user(&job).map_or(0, |own| jobs.iter().filter(|other| user(other) == Some(own)).count());
        let refused = asker.filter(|_| jobs.len() >= MAX_PER_TENANT || of_user >= MAX_PER_USER);
        jobs.extend(refused.is_none().then_some(job));
        refused
    }

    pub fn take(&mut self) -> Option<Job> {
        let tenant = self.order.pop_front()?;
        let mut jobs = self.waiting.remove(&tenant)?;
        let job = jobs.pop_front();
        if !jobs.is_empty() {
            self.waiting.insert(tenant, jobs);
            self.order.push_back(tenant);
        }
        job
    }
}

fn user(job: &Job) -> Option<&str> {
    if let Job::History { query, .. } = job { query.user.as_deref() } else { None }
}

#[cfg(test)]
mod tests {
    use tillwire_protocols::model::{CoreIndex, HistoryQuery, ShardIndex, Timestamp};

    use tillwire_storage::Position;

    use super::*;
    use crate::history::Latest;

    fn job(tenant: u32, user: &str) -> Job {
        let query = HistoryQuery {
            since: Timestamp(0),
            after: 0,
            address: None,
            user: Some(user.to_owned()),
            limit: 1,
        };
        let connection = ConnectionId { core: CoreIndex(0), slot: 0, generation: 0 };
        let (asker, tenant, query) = ((connection, Ticket(0)), TenantId(tenant), Box::new(query));
        Job::History {
            asker,
            shard: ShardIndex(0),
            tenant,
            query,
            latest: Latest { start: Position(0), leads: Vec::new() },
        }
    }

    #[test]
    fn a_flood_is_cut_off_and_keeps_no_other_tenant_waiting() {
        let mut turns = Turns::default();
        assert_eq!((0..100).filter(|_| turns.add(job(1, "flood")).is_none()).count(), MAX_PER_USER);
        assert!(turns.add(job(1, "neighbour")).is_none() && turns.add(job(2, "other")).is_none());
        let users: Vec<_> = std::iter::from_fn(|| Some(user(&turns.take()?)?.to_owned())).collect();
        assert_eq!((users.len(), &*users[1]), (MAX_PER_USER + 2, "other"));
    }
}
