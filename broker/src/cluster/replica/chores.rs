//! A replica's dealings with the keeper. Each node makes its own checkpoints and cuts, and wipes its own
//! files. An erasure is done only when all of them have.

use std::collections::BTreeSet;

use tillwire_protocols::model::{Outcome, Refusal, Tick};
use tillwire_storage::{Head, Position};

use super::reign::Wipe;
use super::{Departure, Replica, Role};
use crate::cluster::Task;
use crate::shard::{Chore, Effect};

/// In election times: how long an erasure's caller waits for every node, and retention for a follower.
const WIPE_PATIENCE: u32 = 30;
const RETENTION_PATIENCE: u32 = 1800;

#[derive(Default)]
pub(super) struct Chores {
    /// The index that the log's own note calls committed. The audit commands see no further, so the keeper
    /// may do nothing that rests on more.
    noted: u64,
    is_noting: bool,
    note_at: Tick,
    /// Each waits for the note to reach its index.
    held: Vec<(u64, Chore)>,
    snapshot_at: Option<Position>,
    /// The erasures up to this index are wiped here, and those up to the other are being wiped.
    pub wiped: u64,
    wiping: Option<u64>,
    wipe_at: Tick,
}

impl Chores {
    pub fn new(noted: u64) -> Self {
        Self { noted, ..Self::default() }
    }

    pub fn has_noted(&self, index: u64) -> bool {
        self.noted >= index && !self.is_noting
    }

    pub fn is_noting(&self) -> bool {
        self.is_noting
    }

    pub fn wanted_snapshot(&self) -> Option<Position> {
        self.snapshot_at
    }

    /// Drops what was meant for files that are replaced. A wipe that runs counts for nothing.
    pub fn start_over(&mut self, noted: u64) {
        let is_held = |is_meant: fn(&Chore) -> bool| self.held.iter().any(|(_, chore)| is_meant(chore));
        let snapshot_at =
            self.snapshot_at.or(is_held(|it| matches!(it, Chore::Snapshot { .. })).then_some(Position(0)));
        let wiping = self.wiping.filter(|_| !is_held(|it| matches!(it, Chore::Wipe { .. }))).map(|_| 0);
        *self = Self { snapshot_at, wiping, ..Self::new(noted) };
    }
}

impl Replica {
    pub fn want_snapshot(&mut self, at: Position) {
        self.chores.snapshot_at = Some(at);
        self.led().into_iter().for_each(|shard| shard.want_snapshot(at));
    }

    pub fn handle_wiped(&mut self, is_done: bool) {
        let Some(index) = self.chores.wiping.take() else { return };
        if is_done {
            self.chores.wiped = index;
            // A peer must not get from memory what the files no longer have.
            self.raft.mut_store().shed(self.applied, 0);
            return self.tell_status();
        }
        self.chores.wipe_at = self.now.tick + self.patience();
        self.refuse_askers(Tick::NEVER, Refusal::NotErased);
    }

    pub(super) fn handle_noted(&mut self, head: Head) {
        (self.chores.noted, self.chores.is_noting) = (head.sequence, false);
    }

    /// Takes a chore that the shard has released.
    pub(super) fn hold_chore(&mut self, chore: Chore) {
        match (chore, &mut self.role) {
            (Chore::Wipe { records, asker, .. }, Role::Leader(reign)) => {
                let mut askers = reign.wipe.take().map_or_else(Vec::new, |earlier| earlier.askers);
                askers.extend(asker.map(|asker| (asker, self.now.tick + WIPE_PATIENCE * self.election)));
                reign.wipe = Some(Wipe { index: self.applied, records, askers });
            }
            (mut snapshot, _) => {
                if let Chore::Snapshot { keep_from, .. } = &mut snapshot {
                    *keep_from = self.needed_by_followers();
                }
                self.chores.snapshot_at = None;
                self.chores.held.push((self.applied, snapshot));
            }
        }
    }

    pub(super) fn tend_chores(&mut self) {
        // The keeper would sweep a copy's files away.
        if self.is_damaged || self.restore.is_some() {
            return;
        }
        self.tend_wipe();
        if let Role::Follower(state) = &self.role
            && self.chores.snapshot_at.is_some_and(|at| at <= state.trail.end && self.applied > 0)
        {
            let (head, state) = (self.raft.store().end_of(self.applied).0, state.quick_copy());
            self.hold_chore(Chore::Snapshot { shard: self.shard, head, state, keep_from: None });
        }
        let chores = &mut self.chores;
        for (_, chore) in chores.held.extract_if(.., |(index, _)| *index <= chores.noted) {
            self.gateway.emit(Effect::Keep(Box::new(chore)));
        }
        let is_due =
            self.now.tick >= chores.note_at || !chores.held.is_empty() || self.departure == Departure::Left;
        if is_due && chores.noted < self.applied && !chores.is_noting {
            (chores.is_noting, chores.note_at) = (true, self.now.tick + self.election / 5);
            self.tasks.push(Task::NoteCommitted(self.raft.store().end_of(self.applied).0));
        }
    }

    /// Retention waits for the followers in reach, or one that catches up would be overtaken again and
    /// again. For one that is served from the disk it waits altogether, but not for ever.
    fn needed_by_followers(&mut self) -> Option<Position> {
        let followers = self.live().into_iter().filter(|&node| self.roster.has(node));
        let (index, window) =
            (followers.map(|node| self.matched(node)).fold(self.applied, u64::min), self.raft.store());
        let Role::Leader(reign) = &mut self.role else { return None };
        if index >= window.before() {
            reign.held_since = None;
            return Some(window.end_of(index).0.position);
        }
        let since = *reign.held_since.get_or_insert(self.now.tick);
        (self.now.tick < since + RETENTION_PATIENCE * self.election).then_some(Position(0))
    }

    /// The leader wipes first, so that no copy that it gives afterwards brings a body back.
    fn tend_wipe(&mut self) {
        let owed: Option<(u64, &BTreeSet<Position>)> = match &self.role {
            Role::Leader(reign) => reign.wipe.as_ref().map(|wipe| (wipe.index, &wipe.records)),
            _ => self
                .leader()
                .and_then(|(_, lead)| lead.wipe.as_ref())
                .map(|(index, records)| (*index, records)),
        };
        let Some((index, records)) = owed else { return };
        let Chores { wiped, wiping, wipe_at, .. } = self.chores;
        if (wiped + 1..=self.applied).contains(&index) && wiping.is_none() && self.now.tick >= wipe_at {
            let chore = Chore::Wipe { shard: self.shard, records: records.clone(), asker: None };
            self.chores.held.push((index, chore));
            self.chores.wiping = Some(index);
        }
        let has_wiped =
            |node| node == self.node || self.links.get(&node).is_some_and(|link| link.status.wiped >= index);
        let (is_done, wall) = (wiped >= index && self.roster.all().all(has_wiped), self.now.wall);
        let Some(reign) = self.reign() else { return };
        let Some(Wipe { records, askers, .. }) = reign.wipe.take_if(|_| is_done) else {
            return self.refuse_askers(self.now.tick, Refusal::NotErasedEverywhere);
        };
        reign.shard.handle_wiped(Some(records.into_iter().collect()), None, wall);
        askers
            .into_iter()
            .for_each(|(asker, _)| reign.shard.handle_wiped(Some(Vec::new()), Some(asker), wall));
    }

    fn refuse_askers(&mut self, by: Tick, refusal: Refusal) {
        let Role::Leader(reign) = &mut self.role else { return };
        for ((to, ticket), _) in
            reign.wipe.iter_mut().flat_map(|it| it.askers.extract_if(.., |(_, until)| *until <= by))
        {
            self.gateway.emit(Effect::Done(to, ticket, Outcome::Refused(refusal)));
        }
    }
}
