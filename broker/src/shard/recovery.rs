//! Rebuilding a shard from its log, and closing what the last run left open.

use std::collections::BTreeSet;
use std::path::Path;

use rand::rngs::StdRng;
use tillwire_protocols::model::{ActorId, Registry, ShardIndex, Timestamp};
use tillwire_storage::{Log, Position, ShardNumber, Tear, Writer, WriterOptions};

use super::journal::Journal;
use super::seals::Seals;
use super::{Policy, Shard};
use crate::events::{Started, Why};
use crate::history::{ReadError, Rebuild};
use crate::keyring::Keyring;
use crate::notary::Notary;
use crate::owed;
use crate::state::{Holder, State};

/// A shard that has been read to its end. Nothing has been written yet.
pub struct Recovery {
    rebuild: Rebuild,
    /// Where its snapshot was.
    pub began_at: Position,
}

/// What every shard of a node is made with.
#[derive(Clone)]
pub struct Charter {
    pub log: Log,
    pub options: WriterOptions,
    pub policy: Policy,
    pub notary: Notary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Onset {
    Restart,
    /// The node's registry may be behind, and lack a tenant that is new.
    Election,
}

impl Recovery {
    pub fn read(log: &Log, shard: ShardNumber, derived: &Path) -> Result<Self, ReadError> {
        log.distrust_cache(shard)?;
        let mut rebuild = Rebuild::from_checkpoint(log, shard, derived)?;
        let began_at = rebuild.scan.position();
        while rebuild.step(|_| true)? {}
        // A replica that has left its cluster may end in a write of several batches, of which any may be torn.
        if log.committed(shard)?.is_some_and(|head| head.position <= rebuild.scan.position()) {
            log.cut_tail(shard, rebuild.scan.position())?;
        }
        rebuild.scan.tail()?;
        Ok(Self { rebuild, began_at })
    }

    pub fn state(&self) -> &State {
        &self.rebuild.state
    }

    /// Cuts a torn tail, and makes the shard ready for writing.
    pub fn resume(self, charter: &Charter, salts: StdRng) -> Result<(Shard, Option<Tear>), ReadError> {
        let Rebuild { shard, scan, state, .. } = self.rebuild;
        let recovered = scan.recover(charter.options)?;
        Ok((Shard::new(ShardIndex(shard.0), charter, state, (recovered.writer, salts)), recovered.tear))
    }
}

impl Shard {
    /// `writer` goes on where `state` ends.
    pub fn new(
        index: ShardIndex,
        charter: &Charter,
        state: State,
        (writer, salts): (Writer, StdRng),
    ) -> Self {
        Self {
            index,
            policy: charter.policy.clone(),
            seals: Seals::new(charter.log.clone(), charter.notary.clone()),
            journal: Journal::new(writer.in_term(state.trail.terms.last()), salts),
            state,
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
        }
    }

    /// Logs the start, and the end of whatever the last process or leader left open. Leases run on.
    pub fn start(&mut self, onset: Onset, (registry, keyring): (&Registry, &Keyring), now: Timestamp) {
        (self.now, self.next_sweep) = (now, now + self.policy.queue_idle);
        self.log(Started { key_check: keyring.check(), release: env!("CARGO_PKG_VERSION") });

        let held =
            self.state.messages.held.iter().filter(|(_, held)| matches!(held.holder, Holder::Session { .. }));
        for message in held.map(|(&message, _)| message).collect::<BTreeSet<_>>() {
            self.give_back(message, ActorId::BROKER, Why::RESTART, false);
        }
        self.drop_removed_tenants(registry, onset, now);
        let reason = match onset {
            Onset::Restart => "the broker stopped unexpectedly",
            Onset::Election => "the shard has a new leader",
        };
        while let Some(&position) = self.state.sessions.keys().next() {
            let session = self.end_session(position, reason);
            self.announce(&session, Some(reason));
            self.finish();
        }
        for (queue, found) in self.state.messages.queues.iter() {
            self.lanes.watch_expiry(queue, found.backlog.expired(Timestamp::default(), 1).1);
        }
        self.finish();
        owed::pay(self, (self.seals.shard_count(), keyring), owed::all_terminals(registry), now);
        self.sign(now, false);
    }

    pub fn drop_removed_tenants(&mut self, registry: &Registry, onset: Onset, now: Timestamp) {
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
        let is_known = |tenant| onset == Onset::Restart || tenant < registry.next_tenant_id();
        for tenant in tenants
            .filter(|&tenant| is_known(tenant) && registry.tenant(tenant).is_none())
            .collect::<BTreeSet<_>>()
        {
            self.drop_tenant(tenant, now);
        }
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
