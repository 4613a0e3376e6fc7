//! What only a replica does to a shard's files: it cuts an uncommitted tail, reads batches for a peer, and
//! takes a peer's files in place of its own.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use crate::batch::Head;
use crate::disk::invalid;
use crate::draft::{self, Draft};
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};
use crate::scan::Scan;
use crate::segment::{Form, split_name};

/// The file that lists what is to replace a shard's files.
const RESOLUTION: &str = "replacing";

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

    pub fn staged(&self, shard: ShardNumber, name: &str) -> io::Result<PathBuf> {
        self.named(shard, name, &format!(".copy{}", draft::SUFFIX))
    }

    /// Decides that the staged files of these names replace all that the shard has. From here on, a crash
    /// only puts that off.
    pub fn resolve_to_replace(&self, shard: ShardNumber, names: &[String]) -> Result<(), Error> {
        let path = self.shard_directory(shard).join(RESOLUTION);
        Draft::install(self.disk(), &path, names.join("\n").as_bytes()).at(&path)
    }

    /// Carries that out, if it is decided. `committed` gives the head that the new files end with.
    pub fn replace(&self, shard: ShardNumber, committed: impl FnOnce() -> Option<Head>) -> Result<(), Error> {
        let directory = self.shard_directory(shard);
        let resolution = directory.join(RESOLUTION);
        let text = match self.disk.open(&resolution) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            file => file.and_then(|file| file.read_exactly(0, file.size()?)).at(&resolution)?,
        };
        let text = String::from_utf8_lossy(&text);
        let swap = || {
            for name in text.lines() {
                match self.disk.rename(&self.staged(shard, name)?, &directory.join(name)) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    renamed => renamed?,
                }
            }
            let mut old = self.disk.list(&directory)?;
            old.retain(|name| name != RESOLUTION && !text.lines().any(|new| new == name));
            old.iter().try_for_each(|name| self.disk.remove(&directory.join(name)))?;
            self.disk.sync_directory(&directory)
        };
        swap().at(&directory)?;
        committed().map_or(Ok(()), |head| self.note_committed(shard, head))?;
        self.disk.remove(&resolution).and_then(|()| self.disk.sync_directory(&directory)).at(&resolution)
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
