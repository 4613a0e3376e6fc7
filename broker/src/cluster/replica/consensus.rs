//! Driving Raft: what it wants written, sent and applied.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, ensure};
use bytes::Bytes;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState, Entry, HardState, Message, MessageType};
use raft::{Config, RaftState, RawNode};
use rand::Rng;
use tillwire_protocols::model::{NodeId, Timestamp};
use tillwire_storage::{Batch, Position, Write};

use super::{Departure, ELECTION_TICKS, Replica, Role};
use crate::cluster::identity::Vote;
use crate::cluster::opening::Contents;
use crate::cluster::scribe::{Step, Work};
use crate::cluster::window::{self, MAX_MESSAGE_BYTES, Window};
use crate::cluster::wire::{Note, RaftNote};
use crate::cluster::{BLOCK_BYTES, Task};
use crate::events::Event;
use crate::shard::{Amended, Effect, RecordRef};
use crate::state::{Roster, Stamp};

const ELECTION_SPREAD: std::ops::Range<usize> = ELECTION_TICKS as usize..ELECTION_TICKS as usize * 8 / 5;
const MAX_MESSAGES_IN_FLIGHT: usize = 16;
/// A follower that is further behind than this is served from the disk.
const MAX_WINDOW_BYTES: usize = 16 * 1024 * 1024;
/// A follower takes no more while this much waits for its state.
const MAX_BACKLOG_BYTES: usize = 64 * 1024 * 1024;
const MAX_CURSORS: usize = 16;

/// Reads of old batches for followers, by their first sequence number.
#[derive(Default)]
pub(super) struct Fetches {
    running: BTreeSet<u64>,
    /// Where the last ones ended.
    cursors: BTreeMap<u64, Position>,
}

pub(super) fn start(node: NodeId, vote: &mut Vote, contents: &Contents) -> RawNode<Window> {
    let Contents { state, head, segment, tail, .. } = contents;
    let mut window = Window::new((*head, *segment), state.trail.terms.clone());
    tail.iter().for_each(|batch| _ = window.push(batch.clone()));
    // A leader changes the roster only once its last change is committed. Without this, a node could start
    // two changes behind, and count a majority that shares no node with the real one.
    let changes =
        tail.iter().map(|bytes| Batch::trusted(bytes)).filter(|batch| window::roster_in(batch).is_some());
    let commit = changes.rev().nth(1).map_or(head.sequence, |batch| batch.start().sequence + 1);
    let last_term = tail.last().map_or(state.trail.terms.last(), |last| Batch::trusted(last).term());
    if vote.term < last_term {
        (vote.term, vote.voted_for) = (last_term, 0);
    }
    let roster = state.trail.roster.clone().unwrap_or_default();
    let [voters, learners] =
        [roster.voters, roster.learners].map(|nodes| nodes.into_iter().map(|it| u64::from(it.0)));
    let hard_state = HardState { term: vote.term, vote: vote.voted_for, commit, ..HardState::default() };
    window.initial = RaftState::new(hard_state, ConfState::from((voters, learners)));
    let config = Config {
        election_tick: ELECTION_SPREAD.start,
        max_election_tick: ELECTION_SPREAD.end,
        applied: head.sequence,
        max_size_per_msg: MAX_MESSAGE_BYTES as u64,
        max_inflight_msgs: MAX_MESSAGES_IN_FLIGHT,
        check_quorum: true,
        pre_vote: true,
        skip_bcast_commit: true,
        ..Config::new(node.0.into())
    };
    RawNode::new(&config, window, &slog::Logger::root(slog::Discard, slog::o!()))
        .expect("the settings are valid")
}

impl Replica {
    pub(super) fn step(&mut self, from: NodeId, mut message: Message) {
        let is_ignored = match message.msg_type {
            // Each answer would wait in line behind the disk.
            _ if self.is_frozen() || (self.is_stalled() && !self.is_elected()) => true,
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote => self.is_barred(),
            MessageType::MsgTimeoutNow => self.is_barred() || self.departure != Departure::None,
            MessageType::MsgAppend => self.backlog.iter().map(Bytes::len).sum::<usize>() > MAX_BACKLOG_BYTES,
            _ => false,
        };
        if is_ignored {
            return;
        }
        // The leader counts on entries that this log has since lost.
        if message.msg_type == MessageType::MsgHeartbeat
            && message.commit > self.raft.raft.raft_log.last_index()
        {
            message.commit = 0;
            self.say(from, &Note::Probe);
        }
        let is_ack = message.msg_type == MessageType::MsgAppendResponse;
        // It fails only for an answer from a node that is not on the roster.
        let _ = self.raft.step(message);
        if is_ack && self.reign().is_some_and(|reign| reign.holds_answers()) {
            self.raft.ping();
        }
    }

    pub(super) fn tick_raft(&mut self) {
        let may_tick = match self.is_elected() {
            true => !self.is_stalled(),
            false => self.scribe.is_idle() && !self.is_barred() && self.departure == Departure::None,
        };
        if self.is_frozen() || !may_tick {
            return;
        }
        if !self.is_elected() && self.roster.voters.iter().eq([&self.node]) {
            return drop(self.raft.campaign());
        }
        // Raft would draw this from the thread's generator, which no seed repeats.
        if self.raft.raft.election_elapsed == 0 {
            self.raft.raft.set_randomized_election_timeout(self.random.random_range(ELECTION_SPREAD));
        }
        self.raft.tick();
    }

    /// A leader whose disk stands still falls silent, so that another is elected.
    pub(super) fn is_stalled(&self) -> bool {
        !self.roster.voters.iter().eq([&self.node])
            && self.scribe.busy_since().is_some_and(|since| self.now.tick >= since + 2 * self.election)
    }

    /// Tells Raft what the answer of a node in a later term would, if that node could answer.
    pub(super) fn hear_of_term(&mut self, from: NodeId, term: u64) {
        let (from_id, to) = (from.0.into(), self.node.0.into());
        self.step(
            from,
            Message {
                msg_type: MessageType::MsgAppendResponse,
                from: from_id,
                to,
                term,
                ..Message::default()
            },
        );
    }

    /// Forgets how far a follower's log goes.
    pub(super) fn probe(&mut self, node: NodeId) {
        let (is_elected, last) = (self.is_elected(), self.raft.raft.raft_log.last_index());
        if let Some(progress) = self.raft.raft.mut_prs().get_mut(node.0.into()).filter(|_| is_elected) {
            progress.become_probe();
            (progress.matched, progress.next_idx) = (0, last + 1);
        }
    }

    pub(super) fn matched(&self, node: NodeId) -> u64 {
        self.raft.raft.prs().get(node.0.into()).map_or(0, |progress| progress.matched)
    }

    pub(super) fn propose(&mut self, batch: &Bytes) {
        let entries = vec![window::entry(batch)].into();
        let message = Message {
            msg_type: MessageType::MsgPropose,
            from: self.node.0.into(),
            entries,
            ..Message::default()
        };
        self.raft.step(message).expect("a reign ends before its lead is handed over");
    }

    pub(super) fn take_ready(&mut self) -> anyhow::Result<()> {
        let mut ready = self.raft.ready();
        if let Some(state) =
            ready.hs().filter(|it| (it.term, it.vote) != (self.vote.term, self.vote.voted_for))
        {
            (self.vote.term, self.vote.voted_for) = (state.term, state.vote);
            self.scribe.push(Step::Vote(self.vote));
        }
        ready.take_entries().into_iter().try_for_each(|entry| self.append(entry))?;
        // A leader may send before it has written, but not in a term that a crash would let it begin again.
        let (mut at_once, mut later) = (ready.take_messages(), ready.take_persisted_messages());
        if self.scribe.owes_vote() {
            later.append(&mut at_once);
        }
        self.send_all(at_once);
        self.scribe.push(Step::Mark(ready.number(), later));
        let committed = ready.take_committed_entries();
        self.raft.advance_append_async(ready);
        committed.iter().for_each(|entry| self.commit(entry));
        self.raft.advance_apply_to(self.applied);

        let needed = self.links.keys().filter(|&&node| self.is_elected() && self.roster.has(node));
        let needed = needed.map(|&node| self.matched(node)).fold(self.applied, u64::min);
        // The last one stays, since the next batch gives its hash for nothing.
        self.raft.mut_store().shed(needed.saturating_sub(1), 0);
        self.raft.mut_store().shed(self.applied.saturating_sub(1), MAX_WINDOW_BYTES);
        Ok(())
    }

    pub(super) fn write_on(&mut self) {
        while let Some((number, messages)) = self.scribe.poll_mark() {
            self.raft.on_persist_ready(number);
            self.send_all(messages);
        }
        match self.scribe.poll_work(self.now.tick) {
            Some(Work::Append(write)) => self.write = Some(write),
            Some(Work::Task(task)) => self.tasks.push(task),
            None => {}
        }
    }

    pub(super) fn apply_backlog(&mut self) -> anyhow::Result<()> {
        let Role::Follower(state) = &mut self.role else { return Ok(()) };
        for bytes in self.backlog.drain(..) {
            let batch = Batch::trusted(&bytes);
            let index = batch.start().sequence + 1;
            state.trail.terms.note(index, batch.term());
            for (position, record) in batch.records() {
                let stamp = Stamp { position, size: record.bytes().len(), at: Timestamp(record.at_micros) };
                state.trail.history.batch = batch.position();
                let applied = Event::decode(&record)
                    .map_err(anyhow::Error::from)
                    .and_then(|it| Ok(state.apply(stamp, &it)?));
                applied.with_context(|| {
                    format!("shard {} cannot follow its leader at position {}", self.shard.0, position.0)
                })?;
                if state.trail.amended == position {
                    let change = Some((stamp, RecordRef::Stored(bytes.slice_ref(record.bytes()))));
                    self.gateway.emit(Effect::Amended(Box::new(Amended { change, answer: None })));
                    self.knowledge.require(index);
                }
            }
        }
        Ok(())
    }

    pub(super) fn fetch_wanted(&mut self) {
        let window = self.raft.mut_store();
        for sequence in window.wanted.take().into_iter().map(|index| index - 1) {
            if self.fetches.running.insert(sequence) {
                self.tasks
                    .push(Task::Fetch(sequence..window.before(), self.fetches.cursors.remove(&sequence)));
            }
        }
    }

    /// The followers that need these batches, or the base, wait, for a leader that has them whole.
    pub(super) fn handle_unreadable(&mut self, sequence: Option<u64>, why: &str) {
        if !std::mem::replace(&mut self.has_rot, true) {
            tracing::error!(
                shard = self.shard.0,
                "a follower needs what is damaged here, so this node hands the lead over: {why}"
            );
        }
        sequence.map(|it| self.end_fetch(it)).into_iter().flatten().for_each(|id| self.pause(id));
    }

    pub(super) fn handle_batches(&mut self, sequence: u64, batches: Option<Vec<Bytes>>) {
        let waiting = self.end_fetch(sequence);
        let Some(batches) = batches else {
            for id in waiting {
                self.pause(id);
                self.prepare_offer(NodeId(id as u32));
            }
            return;
        };
        if self.fetches.cursors.len() >= MAX_CURSORS {
            self.fetches.cursors.pop_first();
        }
        let after = batches.last().map(|last| (sequence + batches.len() as u64, Batch::trusted(last).end()));
        self.fetches.cursors.extend(after);
        self.raft.mut_store().fetched = batches;
        // The second call asks for the next ones while these are on their way.
        waiting.iter().flat_map(|&id| [id; 2]).for_each(|id| self.raft.raft.send_append(id));
        self.raft.mut_store().fetched = Vec::new();
    }

    /// Gives the followers that wait for it.
    fn end_fetch(&mut self, sequence: u64) -> Vec<u64> {
        self.fetches.running.remove(&sequence);
        let progress = self.raft.raft.prs().iter().filter(|_| self.is_elected());
        progress.filter(|(_, it)| it.next_idx == sequence + 1).map(|(&id, _)| id).collect()
    }

    /// Until it answers the next heartbeat.
    fn pause(&mut self, follower: u64) {
        if let Some(progress) = self.raft.raft.mut_prs().get_mut(follower) {
            progress.become_probe();
            progress.pause();
        }
    }

    fn is_barred(&self) -> bool {
        let log = &self.raft.raft.raft_log;
        self.vote.bar.is_some_and(|(index, term)| log.persisted < index || !log.match_term(index, term))
    }

    fn append(&mut self, Entry { index, term, context: mut bytes, .. }: Entry) -> anyhow::Result<()> {
        let (shard, window) = (self.number(), self.raft.mut_store());
        if index <= window.last() {
            self.scribe.push(Step::Cut(window.cut_from(index)));
        }
        if !matches!(self.role, Role::Leader(_)) {
            let (head, _) = window.end_of(index - 1);
            if bytes.is_empty() {
                bytes = Batch::blank((&self.charter.log, shard), head, term, BLOCK_BYTES).into();
            }
            ensure!(
                Batch::trusted(&bytes).start() == head,
                "shard {} has another history than its leader, before position {}",
                shard.0,
                head.position.0
            );
        }
        let segment = window.push(bytes.clone());
        let offset = Batch::trusted(&bytes).position() - segment;
        self.scribe.push(Step::Write(Write {
            shard,
            segment,
            offset,
            bytes,
            closes_log: false,
            reopens: false,
        }));
        Ok(())
    }

    fn commit(&mut self, entry: &Entry) {
        self.applied = entry.index;
        if let Some(roster) = window::roster_in(&Batch::trusted(&entry.context)) {
            self.set_roster(roster);
            self.roster_index = entry.index;
        }
        match self.role {
            Role::Leader(_) => self.handle_committed(),
            Role::Follower(_) | Role::Rebuilding => self.backlog.push(entry.context.clone()),
        }
    }

    /// A leader changes one node at a time. Only a founding, far back in a log, changes more.
    fn set_roster(&mut self, roster: Roster) {
        let old = &self.roster;
        let changes = (roster.voters.difference(&old.voters).map(|&node| (ConfChangeType::AddNode, node)))
            .chain(
                roster.learners.difference(&old.learners).map(|&node| (ConfChangeType::AddLearnerNode, node)),
            )
            .chain(
                old.all().filter(|&node| !roster.has(node)).map(|node| (ConfChangeType::RemoveNode, node)),
            );
        for (change_type, node) in changes {
            let change = ConfChange { change_type, node_id: node.0.into(), ..ConfChange::default() };
            self.raft.apply_conf_change(&change).expect("every roster has a voter");
        }
        // A node can be elected with its own removal in its log. Raft leaves it to step down.
        if self.is_elected() && !roster.voters.contains(&self.node) {
            self.raft.ping();
            let term = self.raft.raft.term;
            self.raft.raft.become_follower(term, raft::INVALID_ID);
        }
        self.roster = roster;
        self.reign().into_iter().for_each(|reign| reign.is_changing_roster = false);
    }

    /// Raft repeats what is lost for want of a link, or of an entry's batch.
    fn send_all(&mut self, messages: Vec<Message>) {
        for mut message in messages {
            let is_whole = message.entries.iter_mut().all(|entry| self.raft.store().fill(entry));
            if let Some(note) = RaftNote::of(&message).filter(|_| is_whole) {
                self.say(NodeId(message.to as u32), &Note::Raft(note));
            }
        }
    }
}
