//! Turns a finished scan into a writer: cuts a torn tail, and syncs what it is about to trust.

use std::path::PathBuf;

use crate::draft::Draft;
use crate::error::{AtPath, Error};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::scan::{Scan, Tail};
use crate::segment::Form;
use crate::writer::{Writer, WriterOptions};

pub struct Recovered {
    pub writer: Writer,
    pub closed_cleanly: bool,
    pub tear: Option<Tear>,
}

/// An incomplete last write that was cut off.
#[derive(Debug)]
pub struct Tear {
    pub segment: PathBuf,
    pub offset: u64,
    /// Rot in the very last batch looks the same as a tear, so the bytes are kept.
    pub kept_in: PathBuf,
}

impl Log {
    /// Comes before a recovery reads the shard. Linux keeps the pages of a failed sync in its cache as if
    /// they were written, and a batch that is read from those would leave a hole at the next power cut.
    pub fn distrust_cache(&self, shard: ShardNumber) -> Result<(), Error> {
        let Some(last) = self.segments(shard)?.pop().filter(|last| last.form == Form::Plain) else {
            return Ok(());
        };
        self.disk.open_writable(&last.path).and_then(|file| file.forget_cache()).at(&last.path)
    }
}

impl Scan {
    /// Takes over the shard for writing. The caller holds the lock and has read every batch.
    pub fn recover(mut self, options: WriterOptions) -> Result<Recovered, Error> {
        let end = self.position();
        let (log, shard) = (self.reader.log.clone(), self.reader.shard);
        let tear = match self.tail()? {
            Tail::Empty => None,
            Tail::Torn(torn_end) => Some(self.keep_aside(end, torn_end)?),
            Tail::Grown => return Err(Error::Locked { path: log.shard_directory(shard) }),
        };
        let segment = self.reader.segment_of(end).map(|segment| segment.start);
        if let Some(start) = segment {
            // After a process crash the last batches may be in the page cache only.
            let path = log.segment_path(shard, start);
            let file = log.disk.open_writable(&path).at(&path)?;
            file.truncate(end - start).and_then(|()| file.sync()).at(&path)?;
            let directory = log.shard_directory(shard);
            log.disk.sync_directory(&directory).at(&directory)?;
        }
        let head = self.head().expect("a scan for recovery checks the chain");
        let writer = Writer::resume((&log, shard), options, segment.unwrap_or(end), head);
        Ok(Recovered { writer, closed_cleanly: self.closed_cleanly && tear.is_none(), tear })
    }

    fn keep_aside(&mut self, from: Position, to: Position) -> Result<Tear, Error> {
        let (segment, offset) = self.reader.locate(from);
        let log = self.reader.log.clone();
        let directory = log.shard_directory(self.reader.shard);
        let bytes = self.reader.bytes(from, (to - from) as usize, 0)?;
        let kept_in = directory.join(format!("{:020}-{:08x}.torn", from.0, crc32fast::hash(bytes)));
        Draft::install(log.disk(), &kept_in, bytes).at(&kept_in)?;
        Ok(Tear { segment, offset, kept_in })
    }
}
