//! A shard's log as Raft reads it. The latest batches are in memory, and older ones are fetched.
//!
//! An entry carries its batch as its context, since Raft reads the data of a change of configuration. The
//! empty entry with which Raft begins a term stands for a blank batch.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use raft::eraftpb::{Entry, EntryType, Snapshot};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};
use tillwire_storage::{Batch, Head, Position};

use crate::events::{Event, RosterSet};
use crate::history::search;
use crate::state::{Roster, Terms};

/// About how much of the log goes to a peer in one message.
pub const MAX_MESSAGE_BYTES: usize = 2 * 1024 * 1024;

pub struct Window {
    pub initial: RaftState,
    /// Where the batches in memory begin, and the segment that ends there.
    start: (Head, Position),
    /// Each with its segment. They have all that is not applied yet.
    batches: VecDeque<(Bytes, Position)>,
    bytes: usize,
    terms: Terms,
    /// The first indexes of the entries that Raft has asked for in vain.
    pub wanted: RefCell<BTreeSet<u64>>,
    /// What was fetched of those, for the moment in which Raft asks again.
    pub fetched: Vec<Bytes>,
}

impl Window {
    pub fn new(start: (Head, Position), terms: Terms) -> Self {
        let (initial, batches, wanted, fetched) = Default::default();
        Self { initial, start, batches, bytes: 0, terms, wanted, fetched }
    }

    /// The index of the last batch that is only on disk.
    pub fn before(&self) -> u64 {
        self.start.0.sequence
    }

    pub fn last(&self) -> u64 {
        self.before() + self.batches.len() as u64
    }

    pub fn batch(&self, index: u64) -> &Bytes {
        &self.batches[(index - self.before() - 1) as usize].0
    }

    /// Where the batch of this index ends, and its segment.
    pub fn end_of(&self, index: u64) -> (Head, Position) {
        let count = (index - self.before()) as usize;
        let Some((bytes, segment)) = count.checked_sub(1).map(|last| &self.batches[last]) else {
            return self.start;
        };
        let next = self.batches.get(count).map(|(next, _)| Batch::trusted(next).start());
        (next.unwrap_or_else(|| Batch::trusted(bytes).next_head()), *segment)
    }

    /// Gives Raft's own empty entry its blank batch, so that no peer has to make the same bytes. Says whether
    /// the entry has a batch now.
    pub fn fill(&self, entry: &mut Entry) -> bool {
        let is_here = (self.before() + 1..=self.last()).contains(&entry.index);
        if entry.context.is_empty() && is_here && self.terms.at(entry.index) == entry.term {
            entry.context = self.batch(entry.index).clone();
        }
        !entry.context.is_empty()
    }

    /// Gives the batch's segment.
    pub fn push(&mut self, bytes: Bytes) -> Position {
        let batch = Batch::trusted(&bytes);
        let current = self.batches.back().map_or(self.start.1, |&(_, segment)| segment);
        let segment = if search::opening(&batch).is_some() { batch.position() } else { current };
        self.terms.note(self.last() + 1, batch.term());
        self.bytes += bytes.len();
        self.batches.push_back((bytes, segment));
        segment
    }

    /// Gives where the log ends then.
    pub fn cut_from(&mut self, index: u64) -> Position {
        let end = Batch::trusted(self.batch(index)).position();
        let cut = self.batches.drain((index - self.before() - 1) as usize..);
        self.bytes -= cut.map(|(bytes, _)| bytes.len()).sum::<usize>();
        self.terms.cut_from(index);
        end
    }

    /// Drops the batches up to `index`, for as long as more than `spare_bytes` are left.
    pub fn shed(&mut self, index: u64, spare_bytes: usize) {
        while self.before() < index && self.bytes > spare_bytes {
            self.start = self.end_of(self.before() + 1);
            self.bytes -= self.batches.pop_front().map_or(0, |(bytes, _)| bytes.len());
        }
    }
}

impl Storage for Window {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(self.initial.clone())
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let max = max.into();
        if low > self.before() {
            return Ok(up_to((low..high).map(|index| self.batch(index)), max));
        }
        if self.fetched.first().is_some_and(|first| Batch::trusted(first).start().sequence + 1 == low) {
            return Ok(up_to(self.fetched.iter().take((high - low) as usize), None));
        }
        self.wanted.borrow_mut().insert(low);
        Err(StorageError::LogTemporarilyUnavailable.into())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        if index <= self.last() { Ok(self.terms.at(index)) } else { Err(StorageError::Unavailable.into()) }
    }

    /// Every term is known. A peer that needs what retention has cut off gets the base outside Raft.
    fn first_index(&self) -> raft::Result<u64> {
        Ok(1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last())
    }

    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        Err(StorageError::SnapshotTemporarilyUnavailable.into())
    }
}

pub fn entry(bytes: &Bytes) -> Entry {
    let batch = Batch::trusted(bytes);
    let entry_type =
        if roster_in(&batch).is_some() { EntryType::EntryConfChange } else { EntryType::EntryNormal };
    let (term, index) = (batch.term().max(1), batch.start().sequence + 1);
    Entry { entry_type, term, index, context: bytes.clone(), ..Entry::default() }
}

pub fn roster_in(batch: &Batch<'_>) -> Option<Roster> {
    let (_, record) = batch.records().next().filter(|(_, it)| it.record_type.kind == RosterSet::KIND)?;
    if let Ok(Event::RosterSet(event)) = Event::decode(&record) { Some(event.into()) } else { None }
}

fn up_to<'a>(batches: impl Iterator<Item = &'a Bytes>, max_bytes: Option<u64>) -> Vec<Entry> {
    let mut bytes = 0;
    let has_room = |batch: &&Bytes| {
        let before = bytes;
        bytes += batch.len() as u64;
        before == 0 || max_bytes.is_none_or(|max| bytes <= max)
    };
    batches.take_while(has_room).map(entry).collect()
}
