//! What retention leaves of a segment: the records that are still needed, under their old positions.

use std::io::{self, Write};
use std::path::PathBuf;

use ring::digest::{Context, SHA256};

use crate::batch::{Hash, finish};
use crate::disk::{Source, invalid};
use crate::draft::Draft;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::record::Record;
use crate::segment::Segment;

const ENTRY_BYTES: u64 = 24;
const FOOTER_BYTES: u64 = 24;
const ENTRIES_PER_READ: u64 = 256;

/// It reads as its segment would, with zeros for all that is gone.
pub struct Remnant {
    file: Box<dyn Source>,
    path: PathBuf,
    start: Position,
    count: u64,
    table: u64,
    pub end: Position,
    /// The earliest record that one of these is about.
    pub oldest_subject: Position,
}

/// Where a record was in its shard, and where it is in the file.
#[derive(Clone, Copy)]
pub struct Kept {
    pub position: Position,
    /// How many records the shard had before it.
    pub number: u64,
    pub offset: u64,
    size: u64,
}

pub struct RemnantWriter<'a> {
    log: &'a Log,
    shard: ShardNumber,
    start: Position,
    draft: Draft<'a>,
    table: Vec<u8>,
    hash: Context,
}

impl Remnant {
    pub fn open(log: &Log, segment: &Segment) -> Result<Self, Error> {
        Self::read(log.disk.open(&segment.path).at(&segment.path)?, segment).at(&segment.path)
    }

    pub(crate) fn read(file: Box<dyn Source>, segment: &Segment) -> io::Result<Self> {
        let broken = || invalid("its table of records is damaged");
        let table_end = file.size()?.checked_sub(FOOTER_BYTES).ok_or_else(broken)?;
        let [end, oldest_subject, count] = numbers(&file.read_exactly(table_end, FOOTER_BYTES)?);
        let table = table_end.checked_sub(count.saturating_mul(ENTRY_BYTES)).ok_or_else(broken)?;
        let (end, oldest_subject) = (Position(end).max(segment.start), Position(oldest_subject));
        Ok(Self { file, path: segment.path.clone(), start: segment.start, count, table, end, oldest_subject })
    }

    /// Gives each record, and returns the hash of them all.
    pub fn each<E: From<Error>>(
        &self,
        mut take: impl FnMut(Kept, Record<'_>) -> Result<(), E>,
    ) -> Result<Hash, E> {
        let mut hash = Context::new(&SHA256);
        for first in (0..self.count).step_by(ENTRIES_PER_READ as usize) {
            for kept @ Kept { position, number, offset, size } in
                self.entries(first, ENTRIES_PER_READ).at(&self.path)?
            {
                let bytes = self.file.read_exactly(offset, size).at(&self.path)?;
                let record = Record::parse(&bytes).filter(|record| record.bytes().len() == bytes.len());
                let record = record.ok_or_else(|| Error::Damaged {
                    path: self.path.clone(),
                    offset,
                    flaw: Flaw::Record,
                })?;
                add_to_hash(&mut hash, [position.0, number], &record);
                take(kept, record)?;
            }
        }
        hash.update(&footer(self.end, self.oldest_subject, self.count));
        Ok(finish(hash))
    }

    /// Up to `max` records from the one at `first` on.
    fn entries(&self, first: u64, max: u64) -> io::Result<Vec<Kept>> {
        let count = (max + 1).min(self.count - first);
        let bytes = self.file.read_exactly(self.table + first * ENTRY_BYTES, count * ENTRY_BYTES)?;
        let mut rows: Vec<[u64; 3]> = bytes.chunks(ENTRY_BYTES as usize).map(numbers).collect();
        rows.extend((count <= max).then_some([0, self.table, 0]));
        let entry = |pair: &[[u64; 3]]| {
            let ([position, offset, number], [_, next, _]) = (pair[0], pair[1]);
            let size = next.checked_sub(offset).filter(|_| next <= self.table && position < self.end.0);
            let size = size.ok_or_else(|| invalid("its table of records is damaged"))?;
            Ok(Kept { position: Position(position), number, offset, size })
        };
        rows.windows(2).map(entry).collect()
    }
}

impl Source for Remnant {
    fn size(&self) -> io::Result<u64> {
        Ok(self.end - self.start)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let from = self.start.0 + offset;
        let to = self.end.0.clamp(from, from + buffer.len() as u64);
        buffer.fill(0);
        let (mut low, mut high) = (0, self.count);
        while high - low > ENTRIES_PER_READ {
            let middle = low.midpoint(high);
            if self.entries(middle, 1)?[0].position.0 <= from { low = middle } else { high = middle }
        }
        for first in (low..self.count).step_by(ENTRIES_PER_READ as usize) {
            for Kept { position: Position(position), offset, size, .. } in
                self.entries(first, ENTRIES_PER_READ)?
            {
                if position >= to {
                    return Ok((to - from) as usize);
                }
                let (start, end) = (position.max(from), position.saturating_add(size).min(to));
                if start < end {
                    let part = &mut buffer[(start - from) as usize..(end - from) as usize];
                    self.file.read_at(part, offset + start - position)?;
                }
            }
        }
        Ok((to - from) as usize)
    }
}

impl<'a> RemnantWriter<'a> {
    pub fn create(log: &'a Log, shard: ShardNumber, start: Position) -> Result<Self, Error> {
        let near = log.remnant_path(shard, start, &Hash::default());
        let draft = Draft::create(&*log.disk, &near).at(&near)?;
        Ok(Self { log, shard, start, draft, table: Vec::new(), hash: Context::new(&SHA256) })
    }

    /// Records come in the order of their positions.
    pub fn add(&mut self, position: Position, number: u64, record: &Record<'_>) -> Result<(), Error> {
        self.table.extend([position.0, self.draft.size(), number].map(u64::to_le_bytes).as_flattened());
        add_to_hash(&mut self.hash, [position.0, number], record);
        self.draft.write_all(record.bytes()).at(&self.log.shard_directory(self.shard))
    }

    /// Gives its hash, which is part of its name. Without a record, no file is made.
    pub fn finish(mut self, end: Position, oldest_subject: Position) -> Result<Option<Hash>, Error> {
        if self.table.is_empty() {
            return Ok(None);
        }
        let footer = footer(end, oldest_subject, self.table.len() as u64 / ENTRY_BYTES);
        self.hash.update(&footer);
        let hash = finish(self.hash);
        let path = self.log.remnant_path(self.shard, self.start, &hash);
        self.draft.write_all(&[self.table, footer].concat()).at(&path)?;
        self.draft.commit(&path).at(&path)?;
        Ok(Some(hash))
    }
}

/// Like the chain, it leaves out what an erasure changes.
fn add_to_hash(hash: &mut Context, place: [u64; 2], record: &Record<'_>) {
    hash.update(place.map(u64::to_le_bytes).as_flattened());
    hash.update(&record.bytes()[..record.bytes().len() - record.unchained_bytes()]);
}

fn footer(end: Position, oldest_subject: Position, count: u64) -> Vec<u8> {
    [end.0, oldest_subject.0, count].map(u64::to_le_bytes).concat()
}

fn numbers<const N: usize>(bytes: &[u8]) -> [u64; N] {
    std::array::from_fn(|index| u64::from_le_bytes(bytes.as_chunks().0[index]))
}
