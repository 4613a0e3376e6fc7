//! Starting a replica again from its leader's base: one that is damaged, or one that needs batches which
//! retention has cut off. Raft then brings it the rest.

use bytes::Bytes;
use serde_bytes::Bytes as Slice;
use tillwire_protocols::model::{NodeId, ShardIndex, Tick};

use super::{Replica, Role, consensus};
use crate::cluster::Task;
use crate::cluster::opening::Opened;
use crate::cluster::scribe::{Scribe, Step};
use crate::cluster::tasks::{Base, Part};
use crate::cluster::wire::Note;
use crate::shard::Effect;

const PART_BYTES: u64 = 4 * 1024 * 1024;
/// In election times. A check reads all of the base, which is offered again and again during a copy.
const BASE_CHECK_INTERVAL: u32 = 60;

pub(super) struct Restore {
    source: NodeId,
    base: Base,
    /// The file that is being copied, and how much of it is here.
    file: usize,
    offset: u64,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Asking {
        since: Tick,
    },
    Writing,
    /// It waits for what the replica is still writing.
    Whole,
    Replacing,
}

impl Restore {
    pub fn is_whole(&self) -> bool {
        matches!(self.stage, Stage::Whole | Stage::Replacing)
    }

    fn next_part(&self) -> Option<Part> {
        let (name, bytes) = self.base.files.get(self.file)?;
        Some(Part { name: name.clone(), range: self.offset..(self.offset + PART_BYTES).min(*bytes) })
    }
}

impl Replica {
    pub(super) fn prepare_offer(&mut self, node: NodeId) {
        let (now, is_leading) = (self.now.tick, self.is_elected());
        if let Some(link) = self.links.get_mut(&node).filter(|_| is_leading)
            && link.offered_at.is_none_or(|at| now >= at + self.election)
        {
            link.offered_at = Some(now);
            let is_due = now >= self.check_base_at;
            if is_due {
                self.check_base_at = now + BASE_CHECK_INTERVAL * self.election;
            }
            self.tasks.push(Task::Describe { node, checks: is_due });
        }
    }

    /// A leader that has committed nothing yet offers too, since it may need this very follower for that.
    pub(super) fn offer(&mut self, node: NodeId, base: Base) {
        let raft = &self.raft.raft;
        let committed =
            (self.is_elected() && raft.commit_to_current_term()).then(|| raft.raft_log.commit_info());
        self.say(node, &Note::Offer { base, committed });
    }

    pub(super) fn send_part(&mut self, node: NodeId, part: Part, bytes: Option<&[u8]>) {
        self.say(node, &Note::Part(part, bytes.map(Slice::new)));
    }

    pub(super) fn tend_restore(&mut self) {
        let (now, patience) = (self.now.tick, 3 * self.patience());
        let is_stuck = |restore: &mut Restore| matches!(restore.stage, Stage::Asking { since } if now >= since + patience || !self.links.contains_key(&restore.source));
        self.restore.take_if(is_stuck);
        if self.is_damaged && self.restore.is_none() {
            let leaders = self.links.values_mut().filter(|link| link.status.lead.is_some());
            leaders.for_each(|link| link.say(&Note::WantCopy { term: self.vote.term }));
        }
    }

    pub(super) fn handle_offer(&mut self, source: NodeId, base: Base, committed: Option<(u64, u64)>) {
        if self.restore.is_some()
            || (self.is_damaged && committed.is_none_or(|(_, term)| term < self.vote.term))
        {
            return;
        }
        if !self.lacks(&base) {
            return self.say(source, &Note::Probe);
        }
        if self.is_damaged {
            // It may have acked any of those entries, and its vote must not elect a node without them.
            self.vote.bar = committed;
            self.scribe.push(Step::Vote(self.vote));
        }
        tracing::info!(shard = self.shard.0, from = source.0, "copying the leader's base");
        self.restore = Some(Restore { source, base, file: 0, offset: 0, stage: Stage::Writing });
        self.ask_on();
    }

    pub(super) fn handle_part(&mut self, from: NodeId, part: Part, bytes: Option<&[u8]>) {
        let is_awaited = |it: &&mut Restore| {
            it.source == from
                && matches!(it.stage, Stage::Asking { .. })
                && it.next_part().as_ref() == Some(&part)
        };
        let Some(restore) = self.restore.as_mut().filter(is_awaited) else { return };
        let Some(bytes) = bytes else { return self.restore = None };
        let is_last = part.range.end == restore.base.files[restore.file].1;
        (restore.file, restore.offset) =
            if is_last { (restore.file + 1, 0) } else { (restore.file, part.range.end) };
        restore.stage = Stage::Writing;
        self.tasks.push(Task::Stage(part, Bytes::copy_from_slice(bytes)));
    }

    pub(super) fn handle_staged(&mut self, is_staged: bool) {
        if is_staged { self.ask_on() } else { self.restore = None }
    }

    pub(super) fn replace_if_idle(&mut self) {
        let is_idle =
            self.scribe.is_idle() && !self.chores.is_noting() && matches!(self.role, Role::Follower(_));
        if let Some(restore) = self.restore.as_mut().filter(|it| it.stage == Stage::Whole && is_idle) {
            restore.stage = Stage::Replacing;
            self.chores.start_over(self.applied);
            self.tasks.push(Task::Replace(restore.base.files.iter().map(|(name, _)| name.clone()).collect()));
        }
    }

    pub(super) fn reopen(&mut self, Opened { mut vote, contents, is_damaged }: Opened) {
        self.raft = consensus::start(self.node, &mut vote, &contents);
        (self.vote, self.applied, self.is_damaged) = (vote, contents.head.sequence, is_damaged);
        (self.scribe, self.knowledge) = (Scribe::default(), Default::default());
        self.roster = contents.state.trail.roster.clone().unwrap_or_default();
        self.chores.start_over(self.applied);
        self.roster_index = 0;
        if self.shard == ShardIndex::REGISTRY {
            self.gateway.emit(Effect::Registry(Box::new(contents.state.registry.clone())));
        }
        self.role = Role::Follower(Box::new(contents.state));
        self.restore.take().into_iter().for_each(|restore| self.say(restore.source, &Note::Probe));
    }

    fn ask_on(&mut self) {
        let Some(mut restore) = self.restore.take() else { return };
        restore.stage = match restore.next_part() {
            Some(part) => {
                self.say(restore.source, &Note::WantPart(part));
                Stage::Asking { since: self.now.tick }
            }
            None if self.lacks(&restore.base) => Stage::Whole,
            None => return,
        };
        self.restore = Some(restore);
    }

    /// A sound log without the base's batch holds nothing that counts and that the base lacks.
    fn lacks(&self, &Base { entry: (index, term), .. }: &Base) -> bool {
        let log = &self.raft.raft.raft_log;
        self.is_damaged || (index > log.committed && !log.match_term(index, term) && !self.is_elected())
    }
}
