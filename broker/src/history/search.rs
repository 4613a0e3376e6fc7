//! Finding records through the segments' indexes, and among what retention has kept.

use std::collections::VecDeque;

use tillwire_storage::{Batch, Flaw, Form, Log, Position, Record, Remnant, Scan, Segment, ShardNumber, Tail};

use super::archive::ReadError;
use super::index::{Index, Lead, Sieve};
use crate::events::Event;
use crate::snapshot::Header;

/// The leads in the latest segment, which has no index in the log yet.
#[derive(Clone, Debug)]
pub struct Latest {
    pub start: Position,
    pub leads: Vec<Lead>,
}

/// A shard's leads, in order. An index is read only when it is needed.
pub struct Search {
    /// Where the unbroken log begins.
    pub origin: Position,
    /// The single records that are kept from before that.
    pub remnants: VecDeque<Segment>,
    sieve: Sieve,
    from: Position,
    indexes: Scan,
    /// The starts of the segments that begin with an index to read.
    starts: VecDeque<Position>,
    found: VecDeque<Lead>,
    latest: Vec<Lead>,
}

/// A record, decoded, with its number in its shard.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub position: Position,
    pub number: u64,
    pub record: Record<'a>,
    pub event: Event<'a>,
}

impl Latest {
    pub fn of(index: &Index, sieve: &Sieve, end: Position) -> Self {
        Self { start: index.start(), leads: index.select(sieve, end) }
    }

    /// For a reader without the state: all of the last segment that has begun.
    pub fn on_disk(log: &Log, shard: ShardNumber) -> Result<Self, ReadError> {
        let (end, mut scan) = (log.extent(shard)?, Scan::from(log, shard, Position(0))?);
        let whole = scan.segments().iter().rev().filter(|segment| segment.form != Form::Remnant);
        let (mut start, mut records) = (log.cut(shard)?, 0);
        for candidate in whole.map(|segment| segment.start).take(2).collect::<Vec<_>>() {
            start = candidate;
            scan.seek(start);
            if let Some((count, _)) = scan.next_batch()?.as_ref().and_then(opening) {
                records = count;
                break;
            }
        }
        let lead = Lead { range: start..end, records, is_only_for_purge: false, is_open: true };
        Ok(Self { start, leads: vec![lead] })
    }
}

impl Search {
    /// It leaves out what ends before `from`.
    pub fn new(
        log: &Log,
        shard: ShardNumber,
        (sieve, from): (Sieve, Position),
        latest: Latest,
    ) -> Result<Self, ReadError> {
        let indexes = Scan::from(log, shard, Position(0))?;
        let (segments, origin) = (indexes.segments(), origin(log, shard, indexes.segments())?);
        let kept = Header::of_base(log, shard)?.unwrap_or_default().files(log, shard);
        let first = kept.partition_point(|segment| segment.start <= from).saturating_sub(1);
        let remnants = kept.into_iter().skip(first).filter(|segment| segment.start < origin).collect();
        let starts = segments.iter().map(|segment| segment.start);
        let starts = starts.filter(|&start| start > from.max(origin) && start <= latest.start).collect();
        Ok(Self {
            origin,
            remnants,
            sieve,
            from,
            indexes,
            starts,
            found: VecDeque::new(),
            latest: latest.leads,
        })
    }

    pub fn next_lead(&mut self) -> Result<Option<Lead>, ReadError> {
        loop {
            match (self.found.pop_front(), self.starts.front()) {
                (Some(lead), _) if lead.range.end <= self.from && !lead.is_open => {}
                (Some(lead), _) => return Ok(Some(lead)),
                (None, Some(&start)) => {
                    self.starts.pop_front();
                    self.indexes.seek(start);
                    let index =
                        opening(&self.indexes.known_batch()?).and_then(|(_, bytes)| Index::decode(bytes));
                    let index = index.ok_or_else(|| self.indexes.damage(start, Flaw::Index))?;
                    self.found = index.select(&self.sieve, start).into();
                }
                (None, None) if self.latest.is_empty() => return Ok(None),
                (None, None) => self.found = std::mem::take(&mut self.latest).into(),
            }
        }
    }
}

impl Lead {
    /// Gives the records of its next batch, and says whether there was one. The lead shrinks as it is read.
    pub fn read_batch(
        &mut self,
        (log, shard): (&Log, ShardNumber),
        scan: &mut Scan,
        mut take: impl FnMut(Found<'_>) -> Result<(), ReadError>,
    ) -> Result<bool, ReadError> {
        scan.seek(self.range.start);
        let batch = match self.is_open {
            _ if self.range.is_empty() => return Ok(false),
            false => scan.known_batch()?,
            true => match scan.next_batch()? {
                Some(batch) => batch,
                // What is torn was never confirmed, or is being written right now.
                None => return Ok(scan.tail()? == Tail::Grown),
            },
        };
        for (position, record) in batch.records() {
            take(Found::decode((log, shard), position, self.records, record)?)?;
            self.records += 1;
        }
        self.range.start = batch.end();
        Ok(true)
    }
}

impl<'a> Found<'a> {
    pub fn decode(
        (log, shard): (&Log, ShardNumber),
        position: Position,
        number: u64,
        record: Record<'a>,
    ) -> Result<Self, ReadError> {
        let event = Event::decode(&record).map_err(|error| ReadError::at(log, shard, position, error))?;
        Ok(Self { position, number, record, event })
    }
}

/// Gives at least the records about `message`, and those around it. `take` says whether a purge could
/// now reach the message.
pub fn follow(
    (log, shard): (&Log, ShardNumber),
    message: Position,
    latest: Latest,
    mut take: impl FnMut(Found<'_>) -> Result<bool, ReadError>,
) -> Result<(), ReadError> {
    let mut search = Search::new(log, shard, (Sieve::Message(message), message), latest)?;
    let mut is_live = true;
    for segment in &search.remnants {
        let remnant = Remnant::open(log, segment)?;
        if segment.start <= message || remnant.oldest_subject <= message {
            remnant.each(|kept, record| {
                take(Found::decode((log, shard), kept.position, kept.number, record)?)
                    .map(|live| is_live = live)
            })?;
        }
    }
    let mut scan = Scan::from(log, shard, Position(0))?;
    while let Some(mut lead) = search.next_lead()? {
        if is_live || !lead.is_only_for_purge {
            while lead.read_batch((log, shard), &mut scan, |found| take(found).map(|live| is_live = live))? {}
        }
    }
    Ok(())
}

/// Where the unbroken log begins: at the cut, or as far back as the archive goes.
pub fn origin(log: &Log, shard: ShardNumber, segments: &[Segment]) -> Result<Position, ReadError> {
    let Some(base) = Header::of_base(log, shard)? else { return Ok(Position(0)) };
    let archived = segments.iter().filter(|segment| segment.form == Form::Archived);
    let first = archived
        .map(|segment| segment.start)
        .find(|&start| base.archived_from.is_some_and(|from| start >= from));
    Ok(first.unwrap_or(base.head.position))
}

/// What a segment's first batch begins with: the count of records before it, and the index.
pub fn opening<'a>(batch: &Batch<'a>) -> Option<(u64, &'a [u8])> {
    match Event::decode(&batch.records().next()?.1) {
        Ok(Event::Indexed(event)) => Some((event.records, event.index)),
        _ => None,
    }
}
