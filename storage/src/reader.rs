//! Reads of single records and byte ranges, wherever they are in a shard.

use std::path::PathBuf;

use crate::disk::DiskFile;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::record::{self, Extent, Record};

/// Keeps one segment open, and a window of bytes from it.
pub struct Reader {
    pub(crate) log: Log,
    pub(crate) shard: ShardNumber,
    /// The segments' starts, as last listed.
    pub(crate) segments: Vec<Position>,
    open: Option<(Position, Box<dyn DiskFile>)>,
    window: Vec<u8>,
    window_start: Position,
}

impl Reader {
    pub fn new(log: &Log, shard: ShardNumber) -> Self {
        let (window, window_start) = (Vec::new(), Position(0));
        Self { log: log.clone(), shard, segments: Vec::new(), open: None, window, window_start }
    }

    /// Reads a record with a payload whose place and size the caller has from the log itself.
    /// A miss also reads `ahead_bytes` beyond it, for the records that the caller wants next.
    pub fn known_record(
        &mut self,
        position: Position,
        size: usize,
        ahead_bytes: usize,
    ) -> Result<&[u8], Error> {
        let id = self.log.id();
        let intact = |bytes: &[u8]| Record::parse(bytes).is_some_and(|record| record.is_intact(id, position));
        if !intact(self.bytes(position, size, ahead_bytes)?) {
            self.refresh()?;
            if !intact(self.bytes(position, size, ahead_bytes)?) {
                return Err(self.damage(position, Flaw::Checksum));
            }
        }
        self.bytes(position, size, 0)
    }

    /// Reads whatever parses as a record at `position`. For a position that a client gave, the caller
    /// must check [`Record::is_intact`]. What the window held before is trusted: see [`Self::refresh`].
    pub fn record(&mut self, position: Position, max_bytes: usize) -> Result<Option<Record<'_>>, Error> {
        let mut size = record::HEADER_BYTES;
        loop {
            let bytes = self.bytes(position, size, 4096)?;
            if bytes.len() < size {
                return Ok(None);
            }
            match record::extent(bytes) {
                Extent::Exactly(exact) if exact == size => break,
                Extent::Exactly(more) | Extent::AtLeast(more) if more <= max_bytes => size = more,
                _ => return Ok(None),
            }
        }
        Ok(Record::parse(self.bytes(position, size, 0)?))
    }

    /// Whether a record of this kind could start at `position`. It spares reading one that is not.
    pub fn starts_kind(&mut self, position: Position, kind: u8) -> Result<bool, Error> {
        Ok(self.bytes(position, 1, 64 * 1024)? == [kind])
    }

    /// Forgets what was read, and lists the segments again: a writer may have moved on since.
    pub fn refresh(&mut self) -> Result<(), Error> {
        self.window.clear();
        self.segments = self.log.segments(self.shard)?;
        Ok(())
    }

    /// Closes the segment and frees the window.
    pub fn rest(&mut self) {
        self.open = None;
        self.window = Vec::new();
    }

    pub fn damage(&self, position: Position, flaw: Flaw) -> Error {
        let (path, offset) = self.locate(position);
        Error::Damaged { path, offset, flaw }
    }

    /// The file and the offset in it that hold `position`.
    pub fn locate(&self, position: Position) -> (PathBuf, u64) {
        let start = self.segment_of(position).unwrap_or_default();
        (self.log.segment_path(self.shard, start), position - start)
    }

    pub(crate) fn segment_of(&self, position: Position) -> Option<Position> {
        self.segments[..self.segments.partition_point(|&start| start <= position)].last().copied()
    }

    /// Up to `length` bytes from `position`: fewer where its segment ends.
    pub(crate) fn bytes(&mut self, position: Position, length: usize, ahead: usize) -> Result<&[u8], Error> {
        if position < self.window_start || position + length > self.window_start + self.window.len() {
            self.fill(position, length + ahead)?;
        }
        let rest = &self.window[(position - self.window_start) as usize..];
        Ok(&rest[..length.min(rest.len())])
    }

    fn fill(&mut self, position: Position, length: usize) -> Result<(), Error> {
        self.window.clear();
        self.window_start = position;
        let Some(start) = self.segment_of(position) else { return Ok(()) };
        let path = self.log.segment_path(self.shard, start);
        let file = match &mut self.open {
            Some((open, file)) if *open == start => file,
            slot => &mut slot.insert((start, self.log.disk.open(&path).at(&path)?)).1,
        };
        // A length that was read from damaged bytes must not size the buffer, and the zeros that pad a
        // segment must not stand in for the next one.
        let next = self.segments.iter().find(|&&next| next > start);
        let end = file.size().at(&path)?.min(next.map_or(u64::MAX, |&next| next - start));
        self.window.resize(end.saturating_sub(position - start).min(length as u64) as usize, 0);
        let filled = file.read_at(&mut self.window, position - start).at(&path)?;
        self.window.truncate(filled);
        Ok(())
    }
}
