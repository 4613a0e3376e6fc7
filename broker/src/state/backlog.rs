//! A queue's waiting messages, in the order of the log. Their bodies are not here.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;

use serde::de::{SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::Position;

/// Chunks keep an insert in the middle cheap, and growth free of large copies.
const CHUNK_ENTRIES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub position: Position,
    pub expires_at: Timestamp,
    /// The size of the record.
    pub size: u32,
    pub attempts: u16,
    pub strikes: u16,
}

#[derive(Clone, Debug, Default)]
pub struct Backlog {
    /// None is empty, unless it is the only one.
    chunks: VecDeque<Chunk>,
    len: usize,
}

#[derive(Clone, Debug)]
struct Chunk {
    /// A snapshot shares them until one side changes.
    entries: Arc<VecDeque<Entry>>,
    /// No entry expires before this. A search tightens it.
    earliest: Cell<Timestamp>,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn front(&self) -> Option<Entry> {
        self.chunks.front()?.entries.front().copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.chunks.iter().flat_map(|chunk| chunk.entries.iter())
    }

    pub fn contains(&self, position: Position) -> bool {
        self.find(position).is_some()
    }

    pub fn insert(&mut self, entry: Entry) {
        let last = self.chunks.back().and_then(|chunk| chunk.entries.back());
        if last.is_none_or(|last| last.position < entry.position) {
            if self.chunks.back().is_none_or(|chunk| chunk.entries.len() == CHUNK_ENTRIES) {
                // Behind a full chunk the next will fill too, and growing it in steps would fragment the heap.
                let room = if self.chunks.is_empty() { 0 } else { CHUNK_ENTRIES };
                let entries = Arc::new(VecDeque::with_capacity(room));
                self.chunks.push_back(Chunk { entries, earliest: Cell::new(Timestamp::NEVER) });
            }
            let index = self.chunks.len() - 1;
            return self.place(index, self.chunks[index].entries.len(), entry);
        }
        let mut index = self.chunk_for(entry.position);
        if self.chunks[index].entries.len() == CHUNK_ENTRIES {
            let chunk = &mut self.chunks[index];
            let upper = Chunk {
                entries: Arc::new(Arc::make_mut(&mut chunk.entries).split_off(CHUNK_ENTRIES / 2)),
                earliest: chunk.earliest.clone(),
            };
            self.chunks.insert(index + 1, upper);
            index = self.chunk_for(entry.position);
        }
        self.place(
            index,
            self.chunks[index].entries.partition_point(|it| it.position < entry.position),
            entry,
        );
    }

    pub fn remove(&mut self, position: Position) -> Option<Entry> {
        let is_first = self.front()?.position == position;
        let (index, offset) = if is_first { (0, 0) } else { self.find(position)? };
        let is_only = self.chunks.len() == 1;
        let entries = Arc::make_mut(&mut self.chunks[index].entries);
        let entry = if is_first { entries.pop_front() } else { entries.remove(offset) };
        // A queue that is drained as it fills keeps one small chunk, and allocates nothing.
        if entries.is_empty() && !(is_only && entries.capacity() <= 64) {
            self.chunks.remove(index);
        }
        self.len -= 1;
        entry
    }

    /// Up to `max` entries that expired before `now`, and a time before which no other will.
    pub fn expired(&self, now: Timestamp, max: usize) -> (Vec<Position>, Timestamp) {
        let (mut found, mut next) = (Vec::new(), Timestamp::NEVER);
        for chunk in &self.chunks {
            if found.len() >= max {
                return (found, now);
            }
            if chunk.earliest.get() < now {
                let expiries = || chunk.entries.iter().map(|entry| entry.expires_at);
                chunk.earliest.set(expiries().min().unwrap_or(Timestamp::NEVER));
                found.extend(
                    chunk.entries.iter().filter(|entry| entry.expires_at < now).map(|entry| entry.position),
                );
                next = expiries().filter(|&at| at >= now).fold(next, Timestamp::min);
            } else {
                next = next.min(chunk.earliest.get());
            }
        }
        (found, next)
    }

    fn place(&mut self, index: usize, offset: usize, entry: Entry) {
        let chunk = &mut self.chunks[index];
        let entries = Arc::make_mut(&mut chunk.entries);
        if offset == entries.len() {
            entries.push_back(entry)
        } else {
            entries.insert(offset, entry)
        }
        chunk.earliest.set(chunk.earliest.get().min(entry.expires_at));
        self.len += 1;
    }

    /// The first chunk that ends at or after `position`.
    fn chunk_for(&self, position: Position) -> usize {
        self.chunks.partition_point(|chunk| chunk.entries.back().is_some_and(|last| last.position < position))
    }

    fn find(&self, position: Position) -> Option<(usize, usize)> {
        let index = self.chunk_for(position);
        Some((index, self.chunks.get(index)?.entries.binary_search_by_key(&position, |it| it.position).ok()?))
    }
}

/// It is stored as byte strings of 512 entries, each three little-endian numbers.
impl Serialize for Backlog {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut entries = self.iter();
        out.collect_seq((0..self.len.div_ceil(CHUNK_ENTRIES)).map(|_| {
            let mut bytes = ByteBuf::new();
            for entry in entries.by_ref().take(CHUNK_ENTRIES) {
                let counts =
                    u64::from(entry.size) | u64::from(entry.attempts) << 32 | u64::from(entry.strikes) << 48;
                bytes.extend_from_slice(
                    [entry.position.0, entry.expires_at.0, counts].map(u64::to_le_bytes).as_flattened(),
                );
            }
            bytes
        }))
    }
}

impl<'de> Deserialize<'de> for Backlog {
    fn deserialize<D: Deserializer<'de>>(stored: D) -> Result<Self, D::Error> {
        stored.deserialize_seq(Self::default())
    }
}

impl<'de> Visitor<'de> for Backlog {
    type Value = Self;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("byte strings of entries")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut parts: A) -> Result<Self, A::Error> {
        while let Some(bytes) = parts.next_element::<ByteBuf>()? {
            for numbers in bytes.as_chunks().0.as_chunks().0 {
                let [position, expires_at, counts] = numbers.map(u64::from_le_bytes);
                let (size, attempts, strikes) = (counts as u32, (counts >> 32) as u16, (counts >> 48) as u16);
                self.insert(Entry {
                    position: Position(position),
                    expires_at: Timestamp(expires_at),
                    size,
                    attempts,
                    strikes,
                });
            }
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_sorted_map_under_random_use() {
        assert_eq!(size_of::<Entry>(), 24);
        let mut random = StdRng::seed_from_u64(1);
        let (mut backlog, mut model) = (Backlog::default(), BTreeMap::new());
        for step in 0..40_000_u64 {
            let grows = step / 10_000 % 2 == 0;
            let position = match random.random_range(0..3) {
                0 if grows => Position(step + 3000),
                0 | 1 if !grows => model.keys().next().copied().unwrap_or_default(),
                _ => Position(random.random_range(0..step + 3000)),
            };
            let entry = Entry {
                position,
                expires_at: Timestamp(random.random_range(0..9999)),
                size: 1,
                attempts: 0,
                strikes: 0,
            };
            assert_eq!(backlog.contains(position), model.contains_key(&position));
            if grows && !model.contains_key(&position) {
                backlog.insert(entry);
                model.insert(position, entry);
            } else {
                assert_eq!(backlog.remove(position), model.remove(&position));
            }
            assert_eq!((backlog.len(), backlog.front()), (model.len(), model.values().next().copied()));
            if step % 500 == 0 {
                assert!(backlog.iter().eq(model.values()));
                let (due, later): (Vec<&Entry>, Vec<_>) =
                    model.values().partition(|it| it.expires_at < Timestamp(20));
                let (found, next) = backlog.expired(Timestamp(20), usize::MAX);
                assert!(found.iter().eq(due.iter().map(|it| &it.position)));
                assert!(next >= Timestamp(20) && later.iter().all(|it| it.expires_at >= next));
            }
        }
    }
}
