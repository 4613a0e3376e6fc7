//! The time in which a replica runs the shard: from its election, until it hands over or is deposed.

use std::collections::BTreeSet;

use bytes::Bytes;
use hashbrown::HashMap;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tillwire_protocols::model::{ConnectionId, CoreIndex, NodeId, Outcome, Tick, Ticket};
use tillwire_storage::{Position, Writer};

use super::searches::Search;
use super::{Departure, Outlook, Replica, Role};
use crate::cluster::Task;
use crate::cluster::link::Link;
use crate::cluster::wire::{Lead, ReignId};
use crate::shard::{Asker, Effect, Job, Onset, Release, Shard};
use crate::state::QueueNumber;

pub(super) struct Reign {
    pub shard: Shard,
    pub id: ReignId,
    pub since: Tick,
    /// It takes no more orders, and ends when all that it has logged is committed.
    pub is_closing: bool,
    pub successor: Option<NodeId>,
    pub is_changing_roster: bool,
    /// What was committed at the last tick.
    pub mark: u64,
    /// The node and the core that each guest is.
    pub guests: HashMap<CoreIndex, (NodeId, CoreIndex)>,
    pub wipe: Option<Wipe>,
    pub searches: Vec<Search>,
    /// Since when retention has waited for a follower.
    pub held_since: Option<Tick>,
    /// Each waits until the nodes have the registry up to its index, or for a time.
    answers: Vec<(u64, Tick, (ConnectionId, Ticket, Outcome))>,
    reads: usize,
}

/// The erasures that are committed up to `index`, and that some replica may not have carried out.
pub(super) struct Wipe {
    pub index: u64,
    pub records: BTreeSet<Position>,
    pub askers: Vec<(Asker, Tick)>,
}

impl Reign {
    pub fn holds_answers(&self) -> bool {
        !self.answers.is_empty()
    }
}

impl Replica {
    /// Bodies that the shard has asked for.
    pub fn handle_fetched(&mut self, queue: QueueNumber, records: Vec<(Position, Bytes)>) {
        if let Some(fewer) = self.stale_reads.checked_sub(1) {
            self.stale_reads = fewer;
        } else if let Role::Leader(reign) = &mut self.role {
            reign.reads -= 1;
            reign.shard.handle_fetched(queue, records, self.now.wall);
        }
    }

    /// An elected node begins once it has applied all that earlier leaders left.
    pub(super) fn take_lead(&mut self, Outlook { registry, keyring, .. }: Outlook<'_>) {
        let raft = &self.raft.raft;
        let is_due = self.is_elected()
            && raft.lead_transferee.is_none()
            && raft.raft_log.last_index() == self.applied
            && self.departure == Departure::None;
        let (Role::Follower(state), true) = (&mut self.role, is_due) else { return };
        let ((head, segment), state) = (self.raft.store().end_of(self.applied), *std::mem::take(state));
        let writer = Writer::resume((&self.charter.log, self.number()), self.charter.options, segment, head);
        let mut shard =
            Shard::new(self.shard, &self.charter, state, (writer, StdRng::from_rng(&mut self.random)));
        shard.set_disk_low(self.is_disk_low);
        shard.start(Onset::Election, (registry, keyring), self.now.wall);
        shard.resume_wipe();
        self.chores.wanted_snapshot().into_iter().for_each(|at| shard.want_snapshot(at));
        tracing::info!(shard = self.shard.0, term = raft.term, "leading");
        self.role = Role::Leader(Box::new(Reign {
            shard,
            id: ReignId(raft.term, self.applied),
            since: self.now.tick,
            is_closing: false,
            successor: None,
            is_changing_roster: false,
            mark: self.applied,
            guests: HashMap::new(),
            wipe: None,
            searches: Vec::new(),
            held_since: None,
            answers: Vec::new(),
            reads: 0,
        }));
        self.gateway.emit(Effect::Read(Box::new(Job::Forget)));
        self.knowledge.require(self.applied);
        self.raft.ping();
        self.tell_status();
    }

    /// It comes before each look at Raft's output, so a reign never sees a commit of another term.
    pub(super) fn lead(&mut self) {
        let (term, wall) =
            ((self.is_elected() && !self.is_stalled()).then_some(self.raft.raft.term), self.now.wall);
        let Some(reign) = self.reign() else { return };
        if term != Some(reign.id.0) {
            return self.end_reign();
        }
        if !reign.is_closing && reign.shard.deadline() < wall {
            reign.shard.handle_timeout(wall);
        }
        if let Some(write) = reign.shard.poll_write() {
            self.propose(&write.bytes);
        }
        self.release();
        self.release_answers();
        let is_over =
            |reign: &&mut Reign| reign.is_closing && reign.shard.is_settled() && !reign.holds_answers();
        if let Some(successor) = self.reign().filter(is_over).map(|reign| reign.successor) {
            self.end_reign();
            self.raft.ping();
            successor.into_iter().for_each(|node| self.raft.transfer_leader(node.0.into()));
        }
    }

    pub(super) fn handle_committed(&mut self) {
        let wall = self.now.wall;
        self.led().into_iter().for_each(|shard| shard.handle_synced(wall));
        self.release();
    }

    pub(super) fn close_reign(&mut self, successor: Option<NodeId>) {
        let wall = self.now.wall;
        if let Some(reign) = self.reign().filter(|reign| !reign.is_closing) {
            (reign.is_closing, reign.successor) = (true, successor);
            reign.shard.sign(wall, false);
        }
    }

    pub(super) fn end_reign(&mut self) {
        let Role::Leader(reign) = std::mem::replace(&mut self.role, Role::Rebuilding) else { return };
        tracing::info!(shard = self.shard.0, successor = reign.successor.map(|it| it.0), "no longer leading");
        self.stale_reads += reign.reads;
        match reign.shard.is_settled() {
            true => self.role = Role::Follower(Box::new(reign.shard.into_state())),
            false => self.tasks.push(Task::Rebuild(self.raft.store().end_of(self.applied).0.position)),
        }
        self.gateway.lose(self.now.tick);
        self.links.values_mut().for_each(|link| link.guests = None);
        self.tell_status();
    }

    pub(super) fn proclaim(&self, reign: &Reign) -> Lead {
        let wipe = reign.wipe.as_ref().filter(|wipe| self.chores.wiped >= wipe.index);
        Lead {
            reign: reign.id,
            amended: self.knowledge.required,
            wipe: wipe.map(|wipe| (wipe.index, wipe.records.clone())),
            lag: self
                .roster
                .all()
                .map(|node| self.applied.saturating_sub(self.matched(node)))
                .max()
                .unwrap_or(0),
            live: self.live(),
        }
    }

    fn release(&mut self) {
        while let Some(Release { batch, mut effects }) = self.led().and_then(Shard::poll_release) {
            let own = effects.drain(..).filter_map(|effect| self.divert(effect, &batch)).collect();
            self.led().into_iter().for_each(|shard| shard.recycle(std::mem::take(&mut effects)));
            self.gateway.deliver(Release { batch, effects: own });
        }
    }

    /// Gives the effect back, unless it is for another node or has more to wait for.
    fn divert(&mut self, mut effect: Effect, batch: &Bytes) -> Option<Effect> {
        if let Some(guest) = effect.core().filter(|core| core.host().is_some()) {
            self.relay(guest, &effect, batch);
            return None;
        }
        let Role::Leader(reign) = &mut self.role else { return None };
        match &mut effect {
            Effect::Read(job) => reign.reads += usize::from(matches!(**job, Job::Fetch { .. })),
            Effect::Amended(amended) => {
                if amended.change.is_some() {
                    self.knowledge.require(self.applied);
                    self.raft.ping();
                }
                let (index, until) = (self.knowledge.required, self.now.tick + self.election);
                reign.answers.extend(amended.answer.take().map(|answer| (index, until, answer)));
            }
            _ => {}
        }
        match effect {
            Effect::Keep(chore) => self.hold_chore(*chore),
            Effect::SearchPeers(asker, ids) => self.search_peers(asker, ids.into()),
            effect => return Some(effect),
        }
        None
    }

    /// An answer means that every node in service has the change. One that is slow holds up only its own.
    fn release_answers(&mut self) {
        let known = self.known();
        let Role::Leader(reign) = &mut self.role else { return };
        // At first, a node that serves may not have attached yet.
        let is_new = self.now.tick < reign.since + self.election;
        let is_serving = |link: &Link| link.guests.is_some() || (is_new && !link.status.is_leaving);
        let is_due = |(index, until, (to, ..)): &mut (u64, Tick, (ConnectionId, Ticket, Outcome))| {
            let asker = reign.guests.get(&to.core).map(|&(node, _)| node);
            let mut behind =
                self.links.iter().filter(|(_, link)| is_serving(link) && link.status.knows < *index);
            known >= *index && !behind.any(|(&node, _)| self.now.tick < *until || asker == Some(node))
        };
        for (.., (to, ticket, outcome)) in reign.answers.extract_if(.., is_due).collect::<Vec<_>>() {
            if let Some(own) = self.divert(Effect::Done(to, ticket, outcome), &Bytes::new()) {
                self.gateway.emit(own);
            }
        }
    }
}
