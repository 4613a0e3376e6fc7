//! Cutting the log's oldest segments off.
//!
//! The order is what makes a crash harmless: remnants and archive copies, then the base, then removal.
//! Until the base is in place the old files are the log, and from then on the new ones.

use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::time::Duration;

use tillwire_protocols::model::{ShardIndex, Timestamp};
use tillwire_storage::{AtPath, Draft, Form, Head, Position, Scan, Segment, ShardNumber};

use super::Keeper;
use super::remnants::Needs;
use crate::events::Event;
use crate::history::{ReadError, Rebuild};
use crate::snapshot::Header;
use crate::state::State;

#[derive(Clone, Debug, Default)]
pub struct Retention {
    pub max_age: Option<Duration>,
    pub max_bytes: Option<u64>,
    pub archive: Option<PathBuf>,
    pub check_interval: Duration,
}

/// A shard's segments from its cut on.
struct Candidates {
    scan: Scan,
    starts: VecDeque<Position>,
}

impl Retention {
    pub fn is_on(&self) -> bool {
        self.max_age.is_some() || self.max_bytes.is_some()
    }
}

impl Candidates {
    /// When the oldest was closed, if it has been.
    fn closed_at(&mut self) -> Result<Option<Timestamp>, ReadError> {
        let Some(&next) = self.starts.get(1) else { return Ok(None) };
        self.scan.seek(next);
        Ok(self.scan.next_batch()?.and_then(|batch| Some(Timestamp(batch.records().next()?.1.at_micros))))
    }
}

impl Keeper {
    /// The shards that have something to cut, or remnants that may have shrunk.
    pub fn due_for_retention(&self, now: Timestamp) -> Result<Vec<ShardIndex>, ReadError> {
        let mut due = Vec::new();
        for (shard, cut) in self.log.shards().zip(self.plan(now)?) {
            let is_left = |segment: &Segment| segment.start < cut && segment.form != Form::Archived;
            let has_remnants =
                Header::of_base(&self.log, shard)?.is_some_and(|base| !base.remnants.is_empty());
            due.extend(
                (has_remnants || self.log.files(shard)?.0.iter().any(is_left)).then_some(ShardIndex(shard.0)),
            );
        }
        Ok(due)
    }

    /// `state` is the shard's at `head`, which is durable. What it does not need is never needed again.
    pub fn retire(
        &self,
        shard: ShardIndex,
        (head, keep_from): (Head, Option<Position>),
        state: &State,
        now: Timestamp,
    ) -> Result<(), ReadError> {
        let (log, shard) = (&self.log, ShardNumber(shard.0));
        let (old, segments) = (Header::of_base(log, shard)?.unwrap_or_default(), log.segments(shard)?);
        if keep_from.is_some_and(|from| from <= old.head.position) {
            return Ok(());
        }
        let wanted = self.plan(now)?[usize::from(shard.0)].min(keep_from.unwrap_or(head.position));
        let starts = segments.iter().map(|segment| segment.start);
        let cut = starts
            .filter(|&start| start <= wanted && start < head.position)
            .fold(old.head.position, Position::max);
        let mut needs = Needs::new(state, cut);
        let mut remnants = old.remnants.clone();
        if cut > old.head.position || remnants.iter().any(|listed| needs.has_shrunk(listed)) {
            let (mut rebuild, mut erased) =
                (Rebuild::from_base(log, shard)?, BTreeSet::from_iter(old.erased.clone()));
            rebuild.run_to(cut, |found| {
                if let Event::Erased(event) = found.event {
                    erased.insert(Position(event.record));
                }
            })?;
            needs.add_sessions(&rebuild.state);
            let retired = &segments[segments.partition_point(|segment| segment.start < old.head.position)..];
            let retired = &retired[..retired.partition_point(|segment| segment.start < cut)];
            remnants = needs.carry(log, shard, (&old.remnants, retired))?;
            retired.iter().try_for_each(|segment| log.archive(shard, segment))?;
            erased.retain(|record| remnants.iter().any(|listed| (listed.start..listed.end).contains(record)));
            let base = Header {
                shard: shard.0,
                head: rebuild.head(),
                at: now,
                archived_from: self.continue_archive(shard, &old, &segments)?,
                remnants: remnants.clone(),
                erased: erased.into_iter().collect(),
                ..Header::default()
            };
            base.write(log, &rebuild.state, &self.notary, &log.base_path(shard, cut))?;
        }
        Ok(Header { remnants, ..old }.sweep(log, shard)?)
    }

    /// Where to cut each shard. The oldest segment goes first, whichever shard has it.
    fn plan(&self, now: Timestamp) -> Result<Vec<Position>, ReadError> {
        let (mut shards, mut bytes) = (Vec::new(), 0);
        for shard in self.log.shards() {
            let (cut, scan) = (self.log.cut(shard)?, Scan::from(&self.log, shard, Position(0))?);
            let starts =
                scan.segments().iter().map(|segment| segment.start).filter(|&start| start >= cut).collect();
            bytes += self.log.extent(shard)?.0.saturating_sub(cut.0);
            let mut candidates = Candidates { scan, starts };
            shards.push((candidates.closed_at()?, candidates));
        }
        let Retention { max_age, max_bytes, .. } = self.retention;
        while let Some((closed_at, oldest)) =
            shards.iter_mut().filter(|(at, _)| at.is_some()).min_by_key(|(at, _)| *at)
            && (max_bytes.is_some_and(|max| bytes > max)
                || max_age.zip(*closed_at).is_some_and(|(age, at)| at + age < now))
        {
            bytes = bytes.saturating_sub(oldest.starts[1] - oldest.starts[0]);
            oldest.starts.pop_front();
            *closed_at = oldest.closed_at()?;
        }
        Ok(shards.iter().map(|(_, shard)| shard.starts.front().copied().unwrap_or_default()).collect())
    }

    /// Where the archive's unbroken run begins. One that begins now gets the old base, to start from.
    fn continue_archive(
        &self,
        shard: ShardNumber,
        old: &Header,
        segments: &[Segment],
    ) -> Result<Option<Position>, ReadError> {
        let (disk, cut) = (self.log.disk(), old.head.position);
        let Some(copy) = self.log.archived_base_path(shard, cut) else { return Ok(None) };
        let has_earlier = segments.iter().any(|segment| segment.form == Form::Archived);
        if let Some(from) = old.archived_from.filter(|_| has_earlier) {
            return Ok(Some(from));
        }
        if cut > Position(0) {
            Draft::copy(disk, &self.log.base_path(shard, cut), &copy).at(&copy)?;
        }
        Ok(Some(cut))
    }
}
