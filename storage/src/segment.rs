//! The files that hold a shard's records, in each of their three forms.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::batch::Hash;
use crate::disk::Source;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::packed::Packed;
use crate::position::{Position, ShardNumber};
use crate::remnant::Remnant;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Segment {
    pub start: Position,
    pub form: Form,
    pub path: PathBuf,
}

/// Before the cut, a reader prefers the archived form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    Plain,
    Archived,
    Remnant,
}

impl Log {
    /// A segment is named for the position of its first byte.
    pub fn segment_path(&self, shard: ShardNumber, start: Position) -> PathBuf {
        self.shard_directory(shard).join(format!("{:020}.seg", start.0))
    }

    /// The state at a cut, which retention writes before it removes what is before that.
    pub fn base_path(&self, shard: ShardNumber, cut: Position) -> PathBuf {
        self.segment_path(shard, cut).with_extension("base")
    }

    pub fn archived_path(&self, shard: ShardNumber, start: Position) -> Option<PathBuf> {
        Some(self.archive_directory(shard)?.join(format!("{:020}.seg.zst", start.0)))
    }

    /// The state where an archive begins, unless it begins with the log.
    pub fn archived_base_path(&self, shard: ShardNumber, start: Position) -> Option<PathBuf> {
        Some(self.archive_directory(shard)?.join(self.base_path(shard, start).file_name()?))
    }

    pub fn remnant_path(&self, shard: ShardNumber, start: Position, hash: &Hash) -> PathBuf {
        let mark = u64::from_be_bytes(hash.as_chunks().0[0]);
        self.shard_directory(shard).join(format!("{:020}-{mark:016x}.kept", start.0))
    }

    /// The position of the shard's latest base, or zero.
    pub fn cut(&self, shard: ShardNumber) -> Result<Position, Error> {
        let directory = self.shard_directory(shard);
        Ok(latest_base(&self.disk.list(&directory).at(&directory)?))
    }

    /// One file for each start, in order.
    pub fn segments(&self, shard: ShardNumber) -> Result<Vec<Segment>, Error> {
        let (mut segments, cut) = self.files(shard)?;
        // A crash during a cut leaves files on both sides of it, and only the base says which count.
        segments.retain(|segment| (segment.form == Form::Plain) == (segment.start >= cut));
        segments.dedup_by_key(|segment| segment.start);
        if let Some(horizon) = self.horizon(shard)? {
            segments.retain(|segment| segment.start < horizon);
        }
        Ok(segments)
    }

    /// Every file with records, in order, and the cut.
    pub fn files(&self, shard: ShardNumber) -> Result<(Vec<Segment>, Position), Error> {
        let directory = self.shard_directory(shard);
        let names = self.disk.list(&directory).at(&directory)?;
        let mut files: Vec<_> = names.iter().filter_map(|name| Segment::named(&directory, name)).collect();
        if let Some(archive) = self.archive_directory(shard) {
            match self.disk.list(&archive) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                names => {
                    files.extend(names.at(&archive)?.iter().filter_map(|name| Segment::named(&archive, name)))
                }
            }
        }
        files.sort_unstable();
        Ok((files, latest_base(&names)))
    }
}

impl Segment {
    pub(crate) fn named(directory: &Path, name: &str) -> Option<Self> {
        let (start, rest) = split_name(name)?;
        let form = match rest {
            ".seg" => Form::Plain,
            ".seg.zst" => Form::Archived,
            _ if rest.len() == 22 && rest.ends_with(".kept") => Form::Remnant,
            _ => return None,
        };
        Some(Self { start, form, path: directory.join(name) })
    }

    /// A remnant's name holds the start of its hash.
    pub fn check_name(&self, log: &Log, shard: ShardNumber, hash: &Hash) -> Result<(), Error> {
        match log.remnant_path(shard, self.start, hash) == self.path {
            true => Ok(()),
            false => Err(Error::Damaged { path: self.path.clone(), offset: 0, flaw: Flaw::Remnant }),
        }
    }

    /// Its bytes, by their offset from its start.
    pub fn open(&self, log: &Log) -> io::Result<Box<dyn Source>> {
        let file = log.disk.open(&self.path)?;
        Ok(match self.form {
            Form::Plain => file,
            Form::Archived => Box::new(Packed::open(file)?),
            Form::Remnant => Box::new(Remnant::read(file, self)?),
        })
    }
}

pub(crate) fn split_name(name: &str) -> Option<(Position, &str)> {
    let (digits, rest) = name.split_at_checked(20)?;
    Some((Position(digits.parse().ok()?), rest))
}

fn latest_base(names: &[String]) -> Position {
    let bases = names.iter().filter_map(|name| split_name(name)).filter(|(_, rest)| *rest == ".base");
    bases.map(|(cut, _)| cut).max().unwrap_or_default()
}
