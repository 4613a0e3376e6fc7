//! The log's upkeep, off the cores: checkpoints, erasure and retention. It works only on what is durable.

mod remnants;
mod retention;

use std::collections::BTreeSet;
use std::path::PathBuf;

use tillwire_protocols::model::{ShardIndex, Timestamp};
use tillwire_storage::{AtPath, Head, Log, Position, ShardNumber};

pub use self::retention::Retention;
use crate::history::{ReadError, Rebuild};
use crate::notary::Notary;
use crate::settings::Settings;
use crate::snapshot::{self, Header};
use crate::state::State;

/// Checkpoints are this many of their own sizes apart, which bounds their share of the writes.
const CHECKPOINT_SPACING: u64 = 4;

pub struct Keeper {
    log: Log,
    notary: Notary,
    derived: PathBuf,
    checkpoint_bytes: u64,
    retention: Retention,
    /// Where each shard's next checkpoint is due.
    due: Vec<Position>,
}

impl Keeper {
    /// `checkpoints` has where each shard's recovery began.
    pub fn new(log: &Log, notary: Notary, settings: &Settings, checkpoints: &[Position]) -> Self {
        let due = checkpoints.iter().map(|start| Position(start.0 + settings.checkpoint_bytes)).collect();
        let (derived, retention) = (settings.derived(), settings.retention.clone());
        Self {
            log: log.clone(),
            notary,
            derived,
            checkpoint_bytes: settings.checkpoint_bytes,
            retention,
            due,
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn next_checkpoint(&self, shard: ShardIndex) -> Position {
        self.due[usize::from(shard.0)]
    }

    /// The state at `head`, where the shard has given no copy.
    pub fn rebuild(&self, shard: ShardIndex, head: Head) -> Result<State, ReadError> {
        let mut rebuild = Rebuild::from_checkpoint(&self.log, ShardNumber(shard.0), &self.derived)?;
        rebuild.run_to(head.position, |_| {})?;
        Ok(rebuild.state)
    }

    /// After a failure too, the next one is due only when the log has grown.
    pub fn checkpoint(
        &mut self,
        shard: ShardIndex,
        head: Head,
        state: &State,
        now: Timestamp,
    ) -> Result<(), ReadError> {
        self.put_off(shard, head, 0);
        self.log.disk().create_directory(&self.derived).at(&self.derived)?;
        let path = snapshot::checkpoint_path(&self.derived, ShardNumber(shard.0));
        let header = Header { shard: shard.0, head, at: now, ..Header::default() };
        self.put_off(shard, head, header.write(&self.log, state, &self.notary, &path)?);
        Ok(())
    }

    pub fn put_off(&mut self, shard: ShardIndex, head: Head, state_bytes: u64) {
        let spacing = self.checkpoint_bytes.max(CHECKPOINT_SPACING * state_bytes);
        self.due[usize::from(shard.0)] = Position(head.position.0 + spacing);
    }

    pub fn wipe(&self, shard: ShardIndex, records: &BTreeSet<Position>) -> Result<(), ReadError> {
        let shard = ShardNumber(shard.0);
        let from = Header::of_base(&self.log, shard)?
            .and_then(|base| base.archived_from.zip(Some(base.head.position)));
        let is_archived = from.is_some_and(|(from, cut)| records.range(from..cut).next().is_some());
        if let Some(archive) = self.log.archive_directory(shard).filter(|_| is_archived) {
            // An archive that is not mounted would bring the bodies back.
            self.log.disk().list(&archive).at(&archive)?;
        }
        Ok(self.log.erase(shard, records)?)
    }
}
