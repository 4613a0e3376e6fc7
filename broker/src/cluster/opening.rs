//! Reading a replica from its files, and replacing those with a peer's.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use anyhow::{Context, ensure};
use bytes::Bytes;
use tillwire_storage::{AtPath, Batch, Error, Flaw, Form, Head, Position, Scan, Segment, ShardNumber};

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
        self.log.replace(shard, || self.end_of_copy(shard))?;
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

    /// Puts the staged files in place, if they are sound: none, or a base, its remnants and the batch after it.
    pub(super) fn replace(&self, shard: ShardNumber, names: &[String]) -> anyhow::Result<Opened> {
        match self.adopt_staged(shard, names) {
            Ok(()) => {
                let _ = self.log.disk().remove(&snapshot::checkpoint_path(&self.derived, shard));
                self.log.resolve_to_replace(shard, names)?
            }
            Err(error) => tracing::warn!(shard = shard.0, "the leader's copy cannot be used: {error:#}"),
        }
        self.open(shard)
    }

    /// Checks them, and signs the base again without word of the peer's archive.
    fn adopt_staged(&self, shard: ShardNumber, names: &[String]) -> anyhow::Result<()> {
        let (log, [.., base, segment]) = (&self.log, names) else { return Ok(()) };
        let path = log.staged(shard, base)?;
        let Snapshot { header, state } =
            Snapshot::read_if_present(log, shard, &path)?.context("its base is gone")?;
        ensure!(header.public_key == self.notary.public_key(), "another key has signed it");
        let mut remnants = header.files(log, shard);
        for Segment { path, .. } in &mut remnants {
            *path = log.staged(shard, &path.file_name().unwrap_or_default().to_string_lossy())?;
        }
        audit::check_remnants(log, (&header, remnants), &mut BTreeSet::new())?;
        let bytes =
            log.disk().open(&log.staged(shard, segment)?).and_then(|it| it.read_exactly(0, it.size()?))?;
        ensure!(
            Batch::checked(&bytes, log, shard)?.start() == header.head,
            "its batch does not follow its base"
        );
        Ok(Header { archived_from: None, ..header }.write(log, &state, &self.notary, &path).map(drop)?)
    }

    /// Where a copy ends. Without that, the replica counts as damaged.
    fn end_of_copy(&self, shard: ShardNumber) -> Option<Head> {
        let Some(base) = Header::of_base(&self.log, shard).ok()? else {
            return self
                .log
                .files(shard)
                .ok()?
                .0
                .iter()
                .all(|it| it.form == Form::Archived)
                .then(Head::default);
        };
        base.files(&self.log, shard)
            .iter()
            .try_for_each(|file| self.log.disk().open(&file.path).map(drop))
            .ok()?;
        Some(Scan::new(&self.log, shard, base.head).ok()?.known_batch().ok()?.next_head())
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
