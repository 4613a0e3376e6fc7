//! Reads a shard's batches in order, checking each against the one before it.

use crate::batch::{self, Batch, Hash, Head, Header, SECTOR_BYTES};
use crate::error::{Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::reader::Reader;
use crate::segment::Segment;

const READ_AHEAD_BYTES: usize = 256 * 1024;

pub struct Scan {
    pub(crate) reader: Reader,
    position: Position,
    /// What the next batch must carry. Unknown at first, where a scan starts in the middle.
    pub(crate) expected: Option<(u64, Hash)>,
    pub(crate) closed_cleanly: bool,
    checks_chain: bool,
    ahead_bytes: usize,
}

/// What follows the last good batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tail {
    /// Nothing, or the zeros of reserved space.
    Empty,
    /// Part of one write, which ends at this position.
    Torn(Position),
    /// A batch that a running broker wrote since the scan last looked.
    Grown,
}

impl Scan {
    /// Starts at `head`, and checks the chain from there.
    pub fn new(log: &Log, shard: ShardNumber, head: Head) -> Result<Self, Error> {
        let expected = Some((head.sequence, head.hash));
        Ok(Self { expected, checks_chain: true, ..Self::from(log, shard, head.position)? })
    }

    /// Starts at the batch at `position`, and checks only each batch's CRC and place.
    pub fn from(log: &Log, shard: ShardNumber, position: Position) -> Result<Self, Error> {
        let mut reader = Reader::new(log, shard);
        reader.refresh()?;
        Ok(Self::over(reader, position))
    }

    /// As [`Self::from`], over the segments that this scan has listed.
    pub fn fork(&self, position: Position) -> Self {
        let mut reader = Reader::new(&self.reader.log, self.reader.shard);
        reader.segments.clone_from(&self.reader.segments);
        reader.horizon = self.reader.horizon;
        Self::over(reader, position)
    }

    fn over(reader: Reader, position: Position) -> Self {
        Self { reader, position, expected: None, closed_cleanly: false, checks_chain: false, ahead_bytes: 0 }
    }

    /// Checks the chain too, from the next batch on.
    pub fn chained(self) -> Self {
        Self { checks_chain: true, ..self }
    }

    /// Known if it checks the chain, unless it has just been moved.
    pub fn head(&self) -> Option<Head> {
        self.expected.map(|(sequence, hash)| Head { position: self.position, sequence, hash })
    }

    pub fn segments(&self) -> &[Segment] {
        &self.reader.segments
    }

    pub fn damage(&self, position: Position, flaw: Flaw) -> Error {
        self.reader.damage(position, flaw)
    }

    /// Where the next batch starts.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Moves to the batch at `position`, and takes its place in the chain on trust.
    pub fn seek(&mut self, position: Position) {
        if position != self.position {
            (self.position, self.expected, self.ahead_bytes) = (position, None, 0);
        }
    }

    /// The next batch, or `None` where there is no complete one. [`Self::tail`] then tells why.
    pub fn next_batch(&mut self) -> Result<Option<Batch<'_>>, Error> {
        let position = self.position;
        match self.header_at(position)? {
            Ok(header) => self.accept(header).map(Some),
            Err(Flaw::NoBatch | Flaw::Truncated | Flaw::Checksum) => Ok(None),
            // The checksum holds, so no torn write explains this.
            Err(flaw) => Err(self.damage(position, flaw)),
        }
    }

    fn accept(&mut self, header: Header) -> Result<Batch<'_>, Error> {
        let position = self.position;
        let (sequence, previous) = self.expected.unwrap_or((header.sequence, header.previous));
        if header.position != position || header.sequence != sequence {
            return Err(self.reader.damage(position, Flaw::Misplaced));
        }
        if header.previous != previous {
            return Err(self.reader.damage(position, Flaw::Chain));
        }
        let batch = Batch { header, bytes: self.reader.bytes(position, header.total_bytes as usize, 0)? };
        self.position = batch.end();
        self.expected = self.checks_chain.then(|| (sequence + 1, batch.hash()));
        // A scan that reads one batch and moves on reads little else.
        self.ahead_bytes = READ_AHEAD_BYTES;
        self.closed_cleanly = header.closes_log;
        Ok(batch)
    }

    /// Makes [`Self::next_batch`] see what a running broker has written meanwhile.
    pub fn refresh(&mut self) -> Result<(), Error> {
        self.reader.refresh()
    }

    /// Tells the end of the log from damage, after [`Self::next_batch`] has returned `None`.
    ///
    /// A writer starts a batch or a segment only when all before it is synced. So bad bytes with either
    /// of them after it were once good, and bad bytes with neither were never confirmed.
    pub fn tail(&mut self) -> Result<Tail, Error> {
        let position = self.position;
        self.reader.refresh()?;
        let mut followed = self.reader.segments.last().is_some_and(|last| last.start > position);
        let (mut cursor, mut used_end) = (position, position);
        while !followed {
            let sector = self.reader.bytes(cursor, SECTOR_BYTES, READ_AHEAD_BYTES)?;
            if sector.is_empty() {
                break;
            }
            if sector.iter().fold(0, |all, byte| all | byte) != 0 {
                used_end = cursor + sector.len();
                followed = cursor > position && self.header_at(cursor)?.is_ok_and(|it| it.position == cursor);
            }
            cursor = cursor + SECTOR_BYTES;
        }
        // A running broker may have completed the batch in question before it wrote what follows.
        self.reader.refresh()?;
        match self.header_at(position)? {
            Ok(_) => Ok(Tail::Grown),
            Err(Flaw::NoBatch) if followed && self.ends_segment(position)? => {
                Err(self.reader.damage(position, Flaw::Gap))
            }
            Err(flaw) if followed => Err(self.reader.damage(position, flaw)),
            Err(_) if used_end > position => Ok(Tail::Torn(used_end)),
            Err(_) => Ok(Tail::Empty),
        }
    }

    /// The next batch, where the caller knows that there is one.
    pub fn known_batch(&mut self) -> Result<Batch<'_>, Error> {
        let position = self.position;
        match self.header_at(position)? {
            Ok(header) => self.accept(header),
            Err(Flaw::NoBatch) if self.ends_segment(position)? => Err(self.damage(position, Flaw::Gap)),
            Err(flaw) => Err(self.damage(position, flaw)),
        }
    }

    fn ends_segment(&mut self, position: Position) -> Result<bool, Error> {
        Ok(self.reader.bytes(position, 1, 0)?.is_empty())
    }

    /// The header of the batch at `position`, if the whole batch is sound and belongs to this shard.
    fn header_at(&mut self, position: Position) -> Result<Result<Header, Flaw>, Error> {
        let header =
            match Header::parse(self.reader.bytes(position, batch::HEADER_BYTES, self.ahead_bytes)?) {
                Ok(header) => header,
                Err(flaw) => return Ok(Err(flaw)),
            };
        let ours = header.is_of(&self.reader.log, self.reader.shard);
        let bytes = self.reader.bytes(position, header.total_bytes as usize, self.ahead_bytes)?;
        if bytes.len() < header.total_bytes as usize {
            return Ok(Err(Flaw::Truncated));
        }
        Ok(Batch::check(header, bytes).and(if ours { Ok(header) } else { Err(Flaw::Foreign) }))
    }
}
