//! What can go wrong with a log.

use std::io;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path}")]
    Io { path: PathBuf, source: io::Error },
    #[error(
        "{path} is damaged at offset {offset}: {flaw}. Nothing was changed; restore the file from a copy"
    )]
    Damaged { path: PathBuf, offset: u64, flaw: Flaw },
    #[error("{path} is in use by another broker. Stop that one, or choose another data directory")]
    Locked { path: PathBuf },
    #[error("{path} is not a usable log: {reason}")]
    Unusable { path: PathBuf, reason: String },
}

/// Why some bytes are not the batch or record that belongs there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("no batch starts here")]
    NoBatch,
    #[error("the batch is cut short")]
    Truncated,
    #[error("the checksum does not match")]
    Checksum,
    #[error("the batch has format version {0}, which this release cannot read")]
    Version(u16),
    #[error("the batch belongs to another log or shard")]
    Foreign,
    #[error("the batch is out of place: one is missing, repeated or moved")]
    Misplaced,
    #[error("the batch does not continue the hash chain")]
    Chain,
    #[error("a record is malformed")]
    Record,
    #[error("the next segment does not start where this one ends")]
    Gap,
    #[error("the record that belongs here is not there")]
    Absent,
    #[error("bytes lie outside any batch or record")]
    Surplus,
    #[error("a body does not match its hash")]
    Body,
    #[error("the kept records are not those that the base names")]
    Remnant,
    #[error("the segment does not begin with the index of the one before it")]
    Index,
}

pub trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, Error>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::Io { path: path.to_owned(), source })
    }
}
