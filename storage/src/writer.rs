//! Group commit for one shard. It does no I/O: it hands out one write at a time, and is told when
//! that write is durable. Meanwhile the next batch fills.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use crate::batch::{self, HEADER_BYTES, Hash, Head, Header, SECTOR_BYTES};
use crate::error::{AtPath, Error};
use crate::log::Log;
use crate::position::{LogId, Position, ShardNumber};
use crate::record::{self, Payload, RecordType};

/// The most room that a batch is given before it needs it.
const MAX_RESERVED_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub struct WriterOptions {
    /// A segment is full once it is this large.
    pub segment_bytes: u64,
    /// Batches are padded to a multiple of this, itself a multiple of 512.
    pub block_bytes: usize,
    /// How much of the log's end stays in memory after it is durable.
    pub cache_bytes: usize,
}

/// One sealed batch and where it goes. It is durable once its bytes and its segment's name are synced.
#[derive(Clone, Debug)]
pub struct Write {
    pub shard: ShardNumber,
    pub segment: Position,
    pub offset: u64,
    pub bytes: Bytes,
    /// Nothing follows this batch until the next start.
    pub closes_log: bool,
    /// The shard's files were changed since the last such write, so none that is open may be used.
    pub reopens: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Appended {
    pub position: Position,
    pub size: usize,
}

pub struct Writer {
    log: LogId,
    shard: ShardNumber,
    shard_count: u16,
    options: WriterOptions,
    segment: Position,
    /// The open batch: empty, or room for a header and then records.
    open: Vec<u8>,
    /// What the chain leaves out of its records.
    unchained: Vec<Range<usize>>,
    open_start: Position,
    term: u64,
    sequence: u64,
    previous: Hash,
    /// The latest sealed batches that are worth keeping, in order, and then all that are not durable yet.
    recent: VecDeque<Write>,
    recent_bytes: usize,
    /// Whether each of those last ones is worth keeping.
    unsynced: VecDeque<bool>,
    /// How many of the open batch's payloads may yet be asked for.
    unread: usize,
    /// The least size of the open batch.
    padded_bytes: usize,
    last_bytes: usize,
    writing: bool,
}

impl Writer {
    /// Continues `head`, which ends the segment that starts at `segment`.
    pub fn resume(
        (log, shard): (&Log, ShardNumber),
        options: WriterOptions,
        segment: Position,
        Head { position: end, sequence, hash: previous }: Head,
    ) -> Self {
        assert!(options.block_bytes > 0 && options.block_bytes.is_multiple_of(SECTOR_BYTES));
        // The log may come from a disk with smaller blocks. A new segment starts aligned.
        let aligned = (end - segment).is_multiple_of(options.block_bytes as u64);
        Self {
            log: log.id(),
            shard,
            shard_count: log.shard_count(),
            options,
            segment: if aligned { segment } else { end },
            open: Vec::new(),
            unchained: Vec::new(),
            open_start: end,
            term: 0,
            sequence,
            previous,
            recent: VecDeque::new(),
            recent_bytes: 0,
            unsynced: VecDeque::new(),
            unread: 0,
            padded_bytes: 0,
            last_bytes: 0,
            writing: false,
        }
    }

    /// Gives the batches from now on this Raft term.
    pub fn in_term(self, term: u64) -> Self {
        Self { term, ..self }
    }

    /// Whether the open batch is its segment's first, or would come after a full one.
    pub fn is_at_boundary(&self) -> bool {
        !(1..self.options.segment_bytes).contains(&(self.open_start - self.segment))
    }

    /// Makes the open batch the first of a segment.
    pub fn roll(&mut self) {
        self.segment = self.open_start;
    }

    /// Where the latest segment starts.
    pub fn segment(&self) -> Position {
        self.segment
    }

    /// What the open batch continues.
    pub fn head(&self) -> Head {
        Head { position: self.open_start, sequence: self.sequence, hash: self.previous }
    }

    /// Adds a record to the open batch. `fields` appends the record's fields to the buffer it is given.
    #[inline(always)]
    pub fn append(
        &mut self,
        record_type: RecordType,
        at_micros: u64,
        fields: impl FnOnce(&mut Vec<u8>),
        payload: Option<Payload<'_>>,
    ) -> Appended {
        if self.open.is_empty() {
            self.begin();
        }
        let start = self.open.len();
        let position = self.open_start + start;
        record::encode(&mut self.open, (self.log, position), record_type, at_micros, fields, payload);
        if let Some(payload) = payload {
            self.unread += 1;
            self.unchained.push(self.open.len() - payload.unchained_bytes()..self.open.len());
        }
        Appended { position, size: self.open.len() - start }
    }

    /// One of the open batch's payloads has reached whom it is for. A batch with only such leaves the memory
    /// once it is durable, so that the next is built in memory that the CPU still has.
    pub fn note_read(&mut self) {
        self.unread = self.unread.saturating_sub(1);
    }

    /// Has the open batch take up at least this much of the log.
    pub fn pad(&mut self, bytes: usize) {
        self.padded_bytes = bytes;
    }

    /// Closes the open batch, if it has records, and returns its bytes. A batch survives a crash whole
    /// or not at all.
    pub fn seal(&mut self) -> Option<Bytes> {
        (!self.open.is_empty()).then(|| self.seal_as(false))
    }

    /// Seals the mark of a clean shutdown, in a batch of its own: rot in the last real batch then has a
    /// valid batch after it, and cannot pass for a torn write.
    pub fn close(&mut self) {
        assert!(self.open.is_empty(), "the open batch is sealed first");
        self.open.resize(HEADER_BYTES, 0);
        self.seal_as(true);
    }

    pub fn has_write(&self) -> bool {
        !self.writing && !self.unsynced.is_empty()
    }

    /// The next batch to write, unless one is being written.
    pub fn poll_write(&mut self) -> Option<Write> {
        if !self.has_write() {
            return None;
        }
        self.writing = true;
        Some(self.recent[self.recent.len() - self.unsynced.len()].clone())
    }

    /// The batch from [`Self::poll_write`] is durable. After a failed write this is never called.
    pub fn handle_synced(&mut self) {
        assert!(self.writing, "only a write that was handed out can be synced");
        self.writing = false;
        let index = self.recent.len() - self.unsynced.len();
        if self.unsynced.pop_front() == Some(false) {
            self.recent_bytes -= self.recent.remove(index).map_or(0, |write| write.bytes.len());
        }
        while self.recent_bytes > self.options.cache_bytes && self.recent.len() > self.unsynced.len() {
            self.recent_bytes -= self.recent.pop_front().map_or(0, |write| write.bytes.len());
        }
    }

    /// Everything before this position is on disk.
    pub fn durable(&self) -> Position {
        self.recent.get(self.recent.len() - self.unsynced.len()).map_or(self.open_start, Write::position)
    }

    /// Where the open batch starts.
    pub fn sealed_end(&self) -> Position {
        self.open_start
    }

    pub fn open_bytes(&self) -> &[u8] {
        &self.open
    }

    /// Whether every sealed batch is durable.
    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    /// Where a record is in the open batch, if it is there.
    pub fn open_range(&self, position: Position, size: usize) -> Option<Range<usize>> {
        let start = position.0.checked_sub(self.open_start.0)? as usize;
        Some(start..start + size)
    }

    /// A sealed record, if it is still in memory. One that is not is durable.
    pub fn recent(&self, position: Position, size: usize) -> Option<Bytes> {
        let index = self.recent.partition_point(|write| write.position() <= position).checked_sub(1)?;
        let write = &self.recent[index];
        let start = (position - write.position()) as usize;
        (start + size <= write.bytes.len()).then(|| write.bytes.slice(start..start + size))
    }

    fn begin(&mut self) {
        self.open.reserve((2 * self.last_bytes).clamp(SECTOR_BYTES, MAX_RESERVED_BYTES));
        self.open.resize(HEADER_BYTES, 0);
    }

    fn seal_as(&mut self, closes_log: bool) -> Bytes {
        let mut bytes = std::mem::take(&mut self.open);
        let records_bytes = bytes.len() - HEADER_BYTES;
        let least_bytes = bytes.len().max(std::mem::take(&mut self.padded_bytes));
        bytes.resize(least_bytes.next_multiple_of(self.options.block_bytes), 0);
        let is_kept = std::mem::take(&mut self.unread) > 0;
        // A batch of acks alone must not make the next one with messages grow step by step.
        self.last_bytes = bytes.len().max(self.last_bytes / 2);
        if is_kept && bytes.capacity() <= MAX_RESERVED_BYTES {
            // Shrinking in place would leave a hole beside each cached batch, too small for the next.
            let exact = bytes.clone();
            self.open = std::mem::replace(&mut bytes, exact);
            self.open.clear();
        } else if is_kept || bytes.capacity() > 16 * bytes.len() {
            bytes.shrink_to_fit();
        }
        let header = Header {
            closes_log,
            shard: self.shard,
            shard_count: self.shard_count,
            log: self.log,
            term: self.term,
            sequence: self.sequence,
            position: self.open_start,
            records_bytes: records_bytes as u32,
            total_bytes: u32::try_from(bytes.len()).expect("the caller seals long before 4 GiB"),
            previous: self.previous,
        };
        header.seal(&mut bytes);
        self.previous = batch::hash_around(&bytes[..HEADER_BYTES + records_bytes], self.unchained.drain(..));
        self.sequence += 1;
        let bytes = Bytes::from(bytes);
        let (shard, segment, offset) = (self.shard, self.segment, self.open_start - self.segment);
        self.recent.push_back(Write {
            shard,
            segment,
            offset,
            bytes: bytes.clone(),
            closes_log,
            reopens: false,
        });
        self.recent_bytes += bytes.len();
        self.unsynced.push_back(is_kept);
        self.open_start = self.open_start + bytes.len();
        bytes
    }
}

impl Write {
    pub fn position(&self) -> Position {
        Position(self.segment.0 + self.offset)
    }

    /// Makes the batch durable with blocking calls.
    pub fn perform(&self, log: &Log) -> Result<(), Error> {
        let path = log.segment_path(self.shard, self.segment);
        let file = log.disk.open_writable(&path).at(&path)?;
        file.write_at(&self.bytes, self.offset).and_then(|()| file.sync()).at(&path)?;
        if self.offset == 0 {
            let directory = log.shard_directory(self.shard);
            log.disk.sync_directory(&directory).at(&directory)?;
        }
        Ok(())
    }
}
