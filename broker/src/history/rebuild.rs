//! A shard's state, from a snapshot and the records after it.

use std::path::Path;

use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Head, Log, Position, Scan, ShardNumber};

use super::archive::ReadError;
use super::search::Found;
use crate::snapshot::{self, Snapshot};
use crate::state::{Stamp, State};

pub struct Rebuild {
    log: Log,
    pub shard: ShardNumber,
    pub scan: Scan,
    pub state: State,
}

impl Rebuild {
    /// Without a snapshot, it starts at the log's first batch.
    pub fn new(log: &Log, shard: ShardNumber, snapshot: Option<Snapshot>) -> Result<Self, ReadError> {
        let (head, state) = snapshot.map_or_else(Default::default, |it| (it.header.head, it.state));
        Ok(Self { log: log.clone(), shard, scan: Scan::new(log, shard, head)?, state })
    }

    /// A base is written only when its segment has a batch, so without one the log's end is lost.
    pub fn from_base(log: &Log, shard: ShardNumber) -> Result<Self, ReadError> {
        let base = Snapshot::of_base(log, shard)?;
        if let Some(base) = &base {
            Scan::new(log, shard, base.header.head)?.known_batch()?;
        }
        Self::new(log, shard, base)
    }

    /// Takes the checkpoint if it is of this very log, and else the base.
    pub fn from_checkpoint(log: &Log, shard: ShardNumber, derived: &Path) -> Result<Self, ReadError> {
        let path = snapshot::checkpoint_path(derived, shard);
        let checked = || {
            let Some(checkpoint) = Snapshot::read_if_present(log, shard, &path)? else { return Ok(None) };
            let (last, head) = (checkpoint.state.trail.history.batch, checkpoint.header.head);
            if last < log.cut(shard)? {
                return Ok(None);
            }
            let mut scan = Scan::from(log, shard, last)?.chained();
            while scan.position() < head.position && scan.next_batch()?.is_some() {}
            anyhow::ensure!(scan.head() == Some(head), "the log does not have the batch that it ends with");
            Ok(Some(checkpoint))
        };
        match checked() {
            Ok(Some(checkpoint)) => return Self::new(log, shard, Some(checkpoint)),
            Ok(None) => {}
            Err(error) => tracing::warn!("{} is ignored: {error:#}", path.display()),
        }
        Self::from_base(log, shard)
    }

    pub fn head(&self) -> Head {
        self.scan.head().expect("the scan checks the chain, and is never moved")
    }

    /// Applies the next batch's records while `admit` agrees, and says whether to go on.
    pub fn step(&mut self, mut admit: impl FnMut(&Found<'_>) -> bool) -> Result<bool, ReadError> {
        let (log, shard) = (&self.log, self.shard);
        let Some(batch) = self.scan.next_batch()? else { return Ok(false) };
        self.state.trail.terms.note(batch.start().sequence + 1, batch.term());
        for (position, record) in batch.records() {
            let found = Found::decode((log, shard), position, self.state.trail.records, record)?;
            if !admit(&found) {
                return Ok(false);
            }
            let stamp = Stamp { position, size: record.bytes().len(), at: Timestamp(record.at_micros) };
            self.state.trail.history.batch = batch.position();
            self.state
                .apply(stamp, &found.event)
                .map_err(|error| ReadError::at(log, shard, position, error))?;
        }
        Ok(true)
    }

    /// Applies all up to `end`, where the caller knows that a durable batch ends.
    pub fn run_to(&mut self, end: Position, mut watch: impl FnMut(&Found<'_>)) -> Result<(), ReadError> {
        while self.scan.position() < end {
            let admit = |found: &Found<'_>| {
                watch(found);
                true
            };
            if !self.step(admit)? {
                self.scan.known_batch()?;
            }
        }
        Ok(())
    }
}
