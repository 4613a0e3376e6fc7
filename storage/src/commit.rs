//! How far a replica's log is known to be committed. What follows may still be cut and replaced.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::batch::Head;
use crate::draft::Draft;
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::position::{Position, ShardNumber};

const NOTE_BYTES: usize = 8 + 8 + 32 + 4;
/// Notes take turns in two blocks, so a write that fails, or that a reader catches halfway, leaves the last one.
const SLOTS: [u64; 2] = [0, 4096];

impl Log {
    /// `None` where the shard is no replica.
    pub fn committed(&self, shard: ShardNumber) -> Result<Option<Head>, Error> {
        let Some(notes) = self.notes(shard)? else { return Ok(None) };
        let damage = || Error::Damaged { path: self.commit_path(shard), offset: 0, flaw: Flaw::Checksum };
        notes.into_iter().flatten().max_by_key(|head| head.sequence).map(Some).ok_or_else(damage)
    }

    /// All before `head` is committed, and synced here. It is no earlier than the last such head.
    pub fn note_committed(&self, shard: ShardNumber, head: Head) -> Result<(), Error> {
        let (path, note) = (self.commit_path(shard), encode(head));
        let Some(notes) = self.notes(shard)? else {
            let both = [&note[..], &[0; SLOTS[1] as usize - NOTE_BYTES], &note].concat();
            return Draft::install(self.disk(), &path, &both).at(&path);
        };
        let [first, second] = notes.map(|note| note.map(|head| head.sequence));
        let file = self.disk.open_writable(&path).at(&path)?;
        file.write_at(&note, SLOTS[usize::from(second < first)]).and_then(|()| file.sync()).at(&path)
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

    fn notes(&self, shard: ShardNumber) -> Result<Option<[Option<Head>; 2]>, Error> {
        let path = self.commit_path(shard);
        let file = match self.disk.open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file.at(&path)?,
        };
        let read = |offset| {
            let mut bytes = [0; NOTE_BYTES];
            file.read_at(&mut bytes, offset).at(&path)?;
            let [position, sequence] = [0, 1].map(|index| u64::from_le_bytes(bytes.as_chunks().0[index]));
            let head = Head {
                position: Position(position),
                sequence,
                hash: std::array::from_fn(|index| bytes[16 + index]),
            };
            Ok(Some(head).filter(|&head| encode(head) == bytes))
        };
        Ok(Some([read(SLOTS[0])?, read(SLOTS[1])?]))
    }
}

fn encode(Head { position, sequence, hash }: Head) -> Vec<u8> {
    let mut bytes = [&position.0.to_le_bytes()[..], &sequence.to_le_bytes(), &hash].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}
