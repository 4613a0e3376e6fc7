//! Rebuilding a shard from its log, and closing what the last run left open.

use std::collections::BTreeSet;
use std::path::Path;

use rand::rngs::StdRng;
use tillwire_protocols::model::{ActorId, Registry, ShardIndex, Timestamp};
use tillwire_storage::{Log, Position, ShardNumber, Tear, WriterOptions};

use super::journal::Journal;
use super::seals::Seals;
use super::{Policy, Shard};
use crate::events::{Started, Why};
use crate::history::{ReadError, Rebuild};
use crate::notary::Notary;
use crate::state::{Holder, State};

/// A shard that has been read to its end. Nothing has been written or cut yet.
pub struct Recovery {
    rebuild: Rebuild,
    /// Where its snapshot was.
    pub began_at: Position,
}

impl Recovery {
    pub fn read(log: &Log, shard: ShardNumber, derived: &Path) -> Result<Self, ReadError> {
        log.distrust_cache(shard)?;
        let mut rebuild = Rebuild::from_checkpoint(log, shard, derived)?;
        let began_at = rebuild.scan.position();
        while rebuild.step(|_| true)? {}
        rebuild.scan.tail()?;
        Ok(Self { rebuild, began_at })
    }

    pub fn state(&self) -> &State {
        &self.rebuild.state
    }

    /// Cuts a torn tail, and makes the shard ready for writing.
    pub fn resume(
        self,
        (log, options): (&Log, WriterOptions),
        policy: Policy,
        (notary, salts): (Notary, StdRng),
    ) -> Result<(Shard, Option<Tear>), ReadError> {
        let recovered = self.rebuild.scan.recover(options)?;
        let shard = Shard {
            index: ShardIndex(self.rebuild.shard.0),
            policy,
            state: self.rebuild.state,
            seals: Seals::new(log.clone(), notary),
            journal: Journal::new(recovered.writer, salts),
            now: Timestamp::default(),
            lanes: Default::default(),
            subscribers: Default::default(),
            windows: Default::default(),
            watchers: Default::default(),
            settler: None,
            surcharge: 0,
            fleeting: Vec::new(),
            topics: Default::default(),
            visitors: Default::default(),
            throttle: Default::default(),
            meter: Default::default(),
            dropped: Default::default(),
            is_disk_low: false,
            next_sweep: Timestamp::NEVER,
        };
        Ok((shard, recovered.tear))
    }
}

impl Shard {
    /// Logs the start, and the end of whatever a crash cut short. Leases run on.
    pub fn start(&mut self, registry: &Registry, key_check: u64, now: Timestamp) {
        (self.now, self.next_sweep) = (now, now + self.policy.queue_idle);
        self.log(Started { key_check, release: env!("CARGO_PKG_VERSION") });

        let held =
            self.state.messages.held.iter().filter(|(_, held)| matches!(held.holder, Holder::Session { .. }));
        for message in held.map(|(&message, _)| message).collect::<BTreeSet<_>>() {
            self.give_back(message, ActorId::BROKER, Why::RESTART, false);
        }
        let with_sessions = self.state.sessions.values().map(|session| session.tenant);
        let tenants = self
            .state
            .messages
            .queues
            .tenants()
            .chain(self.state.keys.tenants())
            .chain(self.state.calls.tenants())
            .chain(with_sessions);
        let tenants =
            tenants.chain(self.state.channels.tenants()).chain(self.state.ledgers.by_tenant.keys().copied());
        for tenant in tenants.filter(|&tenant| registry.tenant(tenant).is_none()).collect::<BTreeSet<_>>() {
            self.drop_tenant(tenant, now);
        }
        const REASON: &str = "the broker stopped unexpectedly";
        while let Some(&position) = self.state.sessions.keys().next() {
            let session = self.end_session(position, REASON);
            self.announce(&session, Some(REASON));
            self.finish();
        }
        for (queue, found) in self.state.messages.queues.iter() {
            self.lanes.watch_expiry(queue, found.backlog.expired(Timestamp::default(), 1).1);
        }
        self.finish();
    }

    /// Makes all that is logged durable with blocking calls, and drops the effects. It is for the time
    /// before any connection.
    pub fn write_through(&mut self, log: &Log) -> Result<(), tillwire_storage::Error> {
        while let Some(write) = self.poll_write() {
            write.perform(log)?;
            self.handle_synced(self.now);
        }
        while self.poll_release().is_some() {}
        Ok(())
    }
}
