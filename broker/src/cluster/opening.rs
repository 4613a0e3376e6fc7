//! Reading a replica from its files, and replacing those with a peer's.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use anyhow::ensure;
use bytes::Bytes;
use tillwire_storage::{AtPath, Error, Flaw, Form, Head, Position, Scan, ShardNumber};

use super::Desk;
use super::identity::Vote;
use crate::audit;
use crate::history::{ReadError, Rebuild};
use crate::snapshot::{self, Header, Snapshot};
use crate::state::State;

#[derive(Debug)]
pub struct Opened {
    pub vote: Vote,
    /// Empty if the files are damaged.
    pub contents: Contents,
    pub is_damaged: bool,
}

#[derive(Debug, Default)]
pub struct Contents {
    /// At `head`, which is known to be committed and ends the segment that starts at `segment`.
    pub state: State,
    pub head: Head,
    pub segment: Position,
    /// The batches after that.
    pub tail: Vec<Bytes>,
    /// Where its snapshot was.
    pub began_at: Position,
}

impl Desk {
    /// Damaged files are left as they are, until a leader has offered its own.
    pub(super) fn open(&self, shard: ShardNumber) -> anyhow::Result<Opened> {
        let (disk, directory) = (self.log.disk(), self.log.shard_directory(shard));
        let vote = Vote::read(disk, &self.data, shard)?;
        disk.create_directory(&directory).at(&directory)?;
        if vote.term == 0 && self.log.files(shard)?.0.is_empty() {
            self.log.note_committed(shard, Head::default())?;
        }
        match self.read(shard) {
            Ok(contents) => Ok(Opened { vote, contents, is_damaged: false }),
            Err(error) if is_damage(&error) => {
                let cause = anyhow::Error::from(error);
                tracing::error!(
                    shard = shard.0,
                    "this replica is damaged, and waits for a copy from its leader: {cause:#}"
                );
                Ok(Opened { vote, contents: Contents::default(), is_damaged: true })
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Puts the staged files in place: none, or a base, its remnants and the batch after it.
    pub(super) fn replace(&self, shard: ShardNumber, names: &[String]) -> anyhow::Result<Opened> {
        if !names.iter().all(|name| self.log.is_staged(shard, name)) {
            return self.open(shard);
        }
        let checkpoint = snapshot::checkpoint_path(&self.derived, shard);
        self.log.forget_committed(shard)?;
        let _ = self.log.disk().remove(&checkpoint);
        match self.log.replace(shard, names).map_err(Into::into).and_then(|()| self.adopt_base(shard)) {
            Ok(head) => self.log.note_committed(shard, head)?,
            Err(error) => tracing::warn!(shard = shard.0, "the leader's copy cannot be used: {error:#}"),
        }
        self.open(shard)
    }

    /// Checks the base, and signs it again without word of the peer's archive.
    fn adopt_base(&self, shard: ShardNumber) -> anyhow::Result<Head> {
        let log = &self.log;
        let Some(Snapshot { header, state }) = Snapshot::of_base(log, shard)? else {
            return Ok(Head::default());
        };
        ensure!(header.public_key == self.notary.public_key(), "another key has signed it");
        audit::check_remnants(log, shard, &header, &mut BTreeSet::new())?;
        let head = Scan::new(log, shard, header.head)?.known_batch()?.next_head();
        let path = log.base_path(shard, header.head.position);
        Header { archived_from: None, ..header }.write(log, &state, &self.notary, &path)?;
        Ok(head)
    }

    /// After what is known to be committed, several batches may have been one write. So the first that is
    /// not sound ends the log, whatever follows it.
    fn read(&self, shard: ShardNumber) -> Result<Contents, ReadError> {
        let log = &self.log;
        let missing = || Error::Damaged { path: log.commit_path(shard), offset: 0, flaw: Flaw::Absent };
        let committed = log.committed(shard)?.ok_or_else(missing)?;
        log.distrust_cache(shard)?;
        let mut rebuild = Rebuild::from_checkpoint(log, shard, &self.derived)?;
        let began_at = rebuild.scan.position();
        rebuild.run_to(committed.position, |_| {})?;
        let (head, mut tail) = (rebuild.head(), Vec::new());
        if began_at <= committed.position && head != committed {
            return Err(rebuild.scan.damage(head.position, Flaw::Chain).into());
        }
        while let Some(batch) = rebuild.scan.next_batch()? {
            tail.push(Bytes::copy_from_slice(batch.bytes()));
        }
        log.cut_tail(shard, rebuild.scan.position())?;
        log.note_committed(shard, head)?;
        Header::of_base(log, shard)?.unwrap_or_default().sweep(log, shard)?;
        let whole = rebuild.scan.segments().iter().filter(|segment| segment.form == Form::Plain);
        let segment =
            whole.map(|segment| segment.start).rfind(|&start| start < head.position).unwrap_or_default();
        Ok(Contents { state: rebuild.state, head, segment, tail, began_at })
    }
}

/// A copy mends neither a disk that fails nor a log that a later release wrote.
fn is_damage(error: &ReadError) -> bool {
    match error {
        ReadError::Storage(Error::Damaged { flaw, .. }) => !matches!(flaw, Flaw::Version(_)),
        ReadError::Storage(Error::Io { source, .. }) => source.kind() == ErrorKind::InvalidData,
        ReadError::Storage(_) | ReadError::Record { .. } => false,
    }
}
