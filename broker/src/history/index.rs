//! Which parts of a segment mention a message, a time or a tenant's notifications.
//!
//! A segment is cut into stretches at batch boundaries. Its index is the first record of the next one, so
//! the chain covers it and a copy of the log alone has it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{TenantId, Timestamp};
use tillwire_storage::Position;

use crate::events::Event;

/// A stretch has about this many bytes, and a block of positions exactly.
const STRETCH_BYTES: u64 = 512 * 1024;
const REGION_BYTES: u64 = 32 * STRETCH_BYTES;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Index {
    /// The start of the latest batch with records.
    pub batch: Position,
    stretches: Vec<Stretch>,
}

/// This is stored, field by field in this order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Stretch {
    start: Position,
    /// How many records the shard has before it.
    records: u64,
    earliest: Timestamp,
    latest: Timestamp,
    /// A purge names no message.
    has_purge: bool,
    notified: BTreeSet<u32>,
    /// For each block with a message that it mentions, a 64-bit filter of which.
    mentions: BTreeMap<u64, u64>,
}

#[derive(Clone, Debug)]
pub enum Sieve {
    Message(Position),
    /// From this time on.
    Notifications(TenantId, Timestamp),
    Time(Range<Timestamp>),
}

/// What a whole segment may be about, besides its own messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// Those in a region of positions.
    Messages(u64),
    Notified(u32),
    Purge,
}

/// Batches that may have what is looked for.
#[derive(Clone, Debug)]
pub struct Lead {
    pub range: Range<Position>,
    pub records: u64,
    pub is_only_for_purge: bool,
    /// Whether the log may end before the range does.
    pub is_open: bool,
}

impl Index {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        Some(Self { batch: Position(0), stretches: postcard::from_bytes(bytes).ok()? })
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&self.stretches).expect("it holds only numbers")
    }

    /// The record is in [`Self::batch`], and has `records` before it.
    #[inline(always)]
    pub fn observe(&mut self, records: u64, at: Timestamp, event: &Event<'_>) {
        if matches!(event, Event::Indexed(_)) {
            self.stretches.clear();
        }
        if self.stretches.last().is_none_or(|last| self.batch - last.start >= STRETCH_BYTES) {
            self.begin_stretch(records, at);
        }
        let stretch = self.stretches.last_mut().expect("one has just been added");
        (stretch.earliest, stretch.latest) = (stretch.earliest.min(at), stretch.latest.max(at));
        match event {
            Event::Purged(_) | Event::TenantDropped(_) => stretch.has_purge = true,
            Event::Notified(event) => stretch.notified.extend([event.tenant]),
            _ => {}
        }
        if let Some(message) = event.message().filter(|&message| message < stretch.start.0) {
            stretch.mention(message);
        }
    }

    #[cold]
    fn begin_stretch(&mut self, records: u64, at: Timestamp) {
        self.stretches.push(Stretch { start: self.batch, records, earliest: at, ..Stretch::default() });
    }

    pub fn start(&self) -> Position {
        self.stretches.first().map_or(Position(0), |first| first.start)
    }

    /// Its start, and how many records are before it.
    pub fn last_stretch(&self) -> (Position, u64) {
        self.stretches.last().map(|last| (last.start, last.records)).unwrap_or_default()
    }

    pub fn latest(&self) -> Timestamp {
        self.stretches.last().map(|last| last.latest).unwrap_or_default()
    }

    /// Each subject, with the latest time of a stretch that has it.
    pub fn subjects(&self) -> BTreeMap<Subject, Timestamp> {
        let mut subjects = BTreeMap::new();
        for stretch in &self.stretches {
            let blocks = stretch.mentions.keys().map(|block| Position(block * STRETCH_BYTES));
            let messages = blocks.filter(|&block| block < self.start()).map(Subject::of_message);
            let notified = stretch.notified.iter().copied().map(Subject::Notified);
            for subject in messages.chain(notified).chain(stretch.has_purge.then_some(Subject::Purge)) {
                let latest = subjects.entry(subject).or_default();
                *latest = stretch.latest.max(*latest);
            }
        }
        subjects
    }

    /// The segment's records end at `end`.
    pub fn select(&self, sieve: &Sieve, end: Position) -> Vec<Lead> {
        let ends = self.stretches.iter().skip(1).map(|next| next.start).chain([end]);
        let lead = |(stretch, end): (&Stretch, Position)| {
            let (range, records) = (stretch.start..end, stretch.records);
            let is_hit = match sieve {
                Sieve::Message(message) => {
                    let filter = stretch.mentions.get(&(message.0 / STRETCH_BYTES));
                    range.contains(message) || filter.is_some_and(|filter| filter & bit(message.0) != 0)
                }
                Sieve::Notifications(tenant, since) => {
                    stretch.latest >= *since && stretch.notified.contains(&tenant.0)
                }
                Sieve::Time(window) => stretch.latest >= window.start && stretch.earliest < window.end,
            };
            let may_purge = stretch.has_purge && matches!(sieve, Sieve::Message(message) if *message < end);
            (is_hit || may_purge).then_some(Lead {
                range,
                records,
                is_only_for_purge: !is_hit,
                is_open: false,
            })
        };
        self.stretches.iter().zip(ends).filter_map(lead).collect()
    }
}

impl Stretch {
    fn mention(&mut self, message: u64) {
        *self.mentions.entry(message / STRETCH_BYTES).or_default() |= bit(message);
    }
}

impl Subject {
    pub fn of_message(message: Position) -> Self {
        Self::Messages(message.0 / REGION_BYTES)
    }
}

fn bit(message: u64) -> u64 {
    1 << (message.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58)
}
