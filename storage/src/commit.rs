//! How far a replica's log is known to be committed. What follows may still be cut and replaced.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::batch::Head;
use crate::draft::Draft;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};

const NOTE_BYTES: usize = 8 + 8 + 32 + 4;
/// The note is overwritten in place, so a read beside a running broker may catch half of each.
const READ_ATTEMPTS: usize = 5;

impl Log {
    /// `None` where the shard is no replica.
    pub fn committed(&self, shard: ShardNumber) -> Result<Option<Head>, Error> {
        let path = self.commit_path(shard);
        let file = match self.disk.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.at(&path)?,
        };
        let mut bytes = [0; NOTE_BYTES];
        for _ in 0..READ_ATTEMPTS {
            file.read_at(&mut bytes, 0).at(&path)?;
            let [position, sequence] = [0, 1].map(|index| u64::from_le_bytes(bytes.as_chunks().0[index]));
            let hash = std::array::from_fn(|index| bytes[16 + index]);
            let head = Head { position: Position(position), sequence, hash };
            if encode(head) == bytes {
                return Ok(Some(head));
            }
        }
        Err(Error::Damaged { path, offset: 0, flaw: Flaw::Checksum })
    }

    /// All before `head` is committed, and synced here. The note is within one sector, so it cannot tear.
    pub fn note_committed(&self, shard: ShardNumber, head: Head) -> Result<(), Error> {
        let path = self.commit_path(shard);
        let overwrite = || {
            let file = self.disk.open_writable(&path)?;
            file.write_at(&encode(head), 0).and_then(|()| file.sync())
        };
        match self.disk.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Draft::install(self.disk(), &path, &encode(head))
            }
            found => found.and_then(|_| overwrite()),
        }
        .at(&path)
    }

    pub fn forget_committed(&self, shard: ShardNumber) -> Result<(), Error> {
        let path = self.commit_path(shard);
        match self.disk.remove(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => {
                removed.and_then(|()| self.disk.sync_directory(&self.shard_directory(shard))).at(&path)
            }
        }
    }

    /// Makes each replica seem to end where it is known to be committed.
    pub fn only_committed(mut self) -> Self {
        self.hides_uncommitted = true;
        self
    }

    /// Where reading ends, if that is before the files do.
    pub fn horizon(&self, shard: ShardNumber) -> Result<Option<Position>, Error> {
        let head = if self.hides_uncommitted { self.committed(shard)? } else { None };
        Ok(head.map(|head| head.position))
    }

    pub fn commit_path(&self, shard: ShardNumber) -> PathBuf {
        self.shard_directory(shard).join("committed")
    }
}

fn encode(Head { position, sequence, hash }: Head) -> Vec<u8> {
    let mut bytes = [&position.0.to_le_bytes()[..], &sequence.to_le_bytes(), &hash].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}
