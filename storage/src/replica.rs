//! What only a replica does to a shard's files: it cuts an uncommitted tail, reads batches for a peer, and
//! takes a peer's files in place of its own.

use std::io;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use crate::disk::invalid;
use crate::draft;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::scan::Scan;
use crate::segment::{Form, split_name};

impl Log {
    /// Makes the shard end at `end`, and syncs what is left.
    pub fn cut_tail(&self, shard: ShardNumber, end: Position) -> Result<(), Error> {
        let (mut segments, directory) = (self.segments(shard)?, self.shard_directory(shard));
        segments.retain(|segment| segment.form == Form::Plain);
        while let Some(later) = segments.pop_if(|segment| segment.start >= end) {
            self.disk.remove(&later.path).at(&later.path)?;
        }
        self.disk.sync_directory(&directory).at(&directory)?;
        let Some(last) = segments.last() else { return Ok(()) };
        let file = self.disk.open_writable(&last.path).at(&last.path)?;
        file.truncate(end - last.start).and_then(|()| file.sync()).at(&last.path)
    }

    /// The first of these batches, which are durable, and further ones up to `max_bytes`. `start` is the
    /// first one's position, if that is known. `None` means that retention has cut it off.
    pub fn batches(
        &self,
        shard: ShardNumber,
        (sequences, start): (Range<u64>, Option<Position>),
        max_bytes: usize,
    ) -> Result<Option<Vec<Bytes>>, Error> {
        let log = self.clone().with_archive(None);
        loop {
            let cut = log.cut(shard)?;
            let mut scan = Scan::from(&log, shard, cut)?;
            match read_batches(&mut scan, (sequences.clone(), start), max_bytes) {
                Err(_) if log.cut(shard)? != cut => {}
                result => return result,
            }
        }
    }

    /// Part of one of the shard's files.
    pub fn read_part(&self, shard: ShardNumber, name: &str, part: Range<u64>) -> io::Result<Vec<u8>> {
        let file = self.disk.open(&self.named(shard, name, "")?)?;
        file.read_exactly(part.start, part.end.saturating_sub(part.start))
    }

    /// Writes part of a peer's file. It is a draft until [`Self::replace`].
    pub fn stage(&self, shard: ShardNumber, name: &str, (offset, bytes): (u64, &[u8])) -> io::Result<()> {
        let file = self.disk.open_writable(&self.staged(shard, name)?)?;
        if file.size()? < offset {
            return Err(invalid("its earlier parts were swept away"));
        }
        file.truncate(offset).and_then(|()| file.write_at(bytes, offset)).and_then(|()| file.sync())
    }

    pub fn is_staged(&self, shard: ShardNumber, name: &str) -> bool {
        self.staged(shard, name).and_then(|path| self.disk.open(&path)).is_ok()
    }

    /// Removes all of the shard's files, and puts the staged ones of these names in their place. The note
    /// of what is committed goes first, so a replica that a crash has left half replaced counts as damaged.
    pub fn replace(&self, shard: ShardNumber, names: &[String]) -> Result<(), Error> {
        let directory = self.shard_directory(shard);
        self.forget_committed(shard)?;
        let replace = || {
            let staged = names.iter().map(|name| self.staged(shard, name)).collect::<io::Result<Vec<_>>>()?;
            for path in self.disk.list(&directory)?.iter().map(|name| directory.join(name)) {
                if !staged.contains(&path) {
                    self.disk.remove(&path)?;
                }
            }
            for (name, path) in names.iter().zip(&staged) {
                self.disk.rename(path, &directory.join(name))?;
            }
            self.disk.sync_directory(&directory)
        };
        replace().at(&directory)
    }

    fn staged(&self, shard: ShardNumber, name: &str) -> io::Result<PathBuf> {
        self.named(shard, name, &format!(".copy{}", draft::SUFFIX))
    }

    /// The name comes from a peer.
    fn named(&self, shard: ShardNumber, name: &str, suffix: &str) -> io::Result<PathBuf> {
        match split_name(name).is_some() && !name.contains('/') {
            true => Ok(self.shard_directory(shard).join(format!("{name}{suffix}"))),
            false => Err(invalid(format!("{name:?} is no name of a shard's file"))),
        }
    }
}

/// `scan` stands at the shard's cut.
fn read_batches(
    scan: &mut Scan,
    (sequences, start): (Range<u64>, Option<Position>),
    max_bytes: usize,
) -> Result<Option<Vec<Bytes>>, Error> {
    let cut = scan.position();
    if scan.known_batch()?.start().sequence > sequences.start {
        return Ok(None);
    }
    let is_early_enough = |&start: &Position| {
        scan.fork(start)
            .next_batch()
            .is_ok_and(|it| it.is_some_and(|it| it.start().sequence <= sequences.start))
    };
    let mut starts = scan.segments().iter().map(|segment| segment.start).filter(|&start| start > cut);
    let start = start.or_else(|| starts.rfind(is_early_enough)).unwrap_or(cut);
    scan.seek(start);
    let (mut batches, mut bytes, mut next) = (Vec::new(), 0, sequences.start);
    while next < sequences.end && bytes < max_bytes {
        let batch = scan.known_batch()?;
        let (position, sequence) = (batch.position(), batch.start().sequence);
        if sequence == next {
            batches.push(Bytes::copy_from_slice(batch.bytes()));
            (bytes, next) = (bytes + batch.bytes().len(), next + 1);
        } else if sequence > next {
            return Err(scan.damage(position, Flaw::Misplaced));
        }
    }
    Ok(Some(batches))
}
