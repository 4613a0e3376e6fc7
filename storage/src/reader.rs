//! Reads of single records and byte ranges, wherever they are in a shard.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::disk::Source;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::record::{self, Extent, Record};
use crate::segment::Segment;

/// Keeps one segment open, and a window of bytes from it.
pub struct Reader {
    pub(crate) log: Log,
    pub(crate) shard: ShardNumber,
    /// As last listed.
    pub(crate) segments: Vec<Segment>,
    /// Nothing from here on is read.
    pub(crate) horizon: Position,
    open: Option<(Position, Box<dyn Source>)>,
    window: Vec<u8>,
    window_start: Position,
}

impl Reader {
    pub fn new(log: &Log, shard: ShardNumber) -> Self {
        let (window, window_start, horizon) = (Vec::new(), Position(0), Position(u64::MAX));
        Self { log: log.clone(), shard, segments: Vec::new(), horizon, open: None, window, window_start }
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
            let bytes = self.bytes(position, size, ahead_bytes)?;
            if !intact(bytes) {
                let flaw = if bytes.iter().all(|&byte| byte == 0) { Flaw::Absent } else { Flaw::Checksum };
                return Err(self.damage(position, flaw));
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

    /// The time of the record of this kind that the caller knows at `position`. It reads only its header.
    pub fn time_of(&mut self, position: Position, kind: u8) -> Result<Option<u64>, Error> {
        if !self.starts_kind(position, kind)? {
            self.refresh()?;
        }
        let header = self.bytes(position, record::HEADER_BYTES, 0)?;
        Ok(record::time(header).filter(|_| header[0] == kind))
    }

    /// Forgets what was read, and lists the segments again: a writer may have moved on since.
    pub fn refresh(&mut self) -> Result<(), Error> {
        self.window.clear();
        self.open = None;
        self.horizon = self.log.horizon(self.shard)?.unwrap_or(Position(u64::MAX));
        self.segments = self.log.segments(self.shard)?;
        self.segments.retain(|segment| segment.start < self.horizon);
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
        match self.segment_of(position) {
            Some(segment) => (segment.path.clone(), position - segment.start),
            None => (self.log.segment_path(self.shard, position), 0),
        }
    }

    pub(crate) fn segment_of(&self, position: Position) -> Option<&Segment> {
        self.segments[..self.segments.partition_point(|segment| segment.start <= position)].last()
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
        // The buffer's old bytes are overwritten, which spares zeroing it.
        let mut window = std::mem::take(&mut self.window);
        self.window_start = position;
        let index = self.segments.partition_point(|segment| segment.start <= position);
        let Some(segment @ Segment { start, path, .. }) = self.segments[..index].last() else {
            return Ok(());
        };
        let start = *start;
        let file = match &mut self.open {
            Some((open, file)) if *open == start => file,
            slot => match segment.open(&self.log) {
                // Retention has moved it since it was listed.
                Err(error)
                    if error.kind() == ErrorKind::NotFound
                        && !self.log.segments(self.shard)?.contains(segment) =>
                {
                    return self.refresh().and_then(|()| self.fill(position, length));
                }
                file => &mut slot.insert((start, file.at(path)?)).1,
            },
        };
        // A length that was read from damaged bytes must not size the buffer, and the zeros that pad a
        // segment must not stand in for the next one.
        let end = file
            .size()
            .at(path)?
            .min(self.segments.get(index).map_or(self.horizon, |next| next.start) - start);
        window.resize(end.saturating_sub(position - start).min(length as u64) as usize, 0);
        let filled = file.read_at(&mut window, position - start).at(path)?;
        window.truncate(filled);
        self.window = window;
        Ok(())
    }
}
