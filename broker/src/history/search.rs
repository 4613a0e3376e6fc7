//! Finding records through the segments' indexes, and among what retention has kept.

use std::collections::VecDeque;

use tillwire_protocols::model::MessageId;
use tillwire_storage::{
    Batch, Flaw, Form, Hash, Log, Position, Record, Remnant, Scan, Segment, ShardNumber, Tail,
};

use super::archive::{Archive, ReadError};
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
    log: Log,
    shard: ShardNumber,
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
        archive: &Archive,
        shard: ShardNumber,
        (sieve, from): (Sieve, Position),
        latest: Latest,
    ) -> Result<Self, ReadError> {
        let (log, route) = (archive.log().clone(), archive.atlas.route(shard, &sieve));
        let (indexes, base) = (Scan::from(&log, shard, Position(0))?, Header::of_base(&log, shard)?);
        let origin = origin(base.as_ref(), indexes.segments());
        let kept = base.unwrap_or_default().files(&log, shard);
        let first = kept.partition_point(|segment| segment.start <= from).saturating_sub(1);
        let remnants = kept.into_iter().skip(first).filter(|segment| segment.start < origin).collect();
        let starts = indexes.segments().iter().map(|segment| segment.start);
        let mut starts = starts.filter(|&start| start > from.max(origin) && start <= latest.start);
        let starts = starts.next().into_iter().chain(starts.filter(|&start| !route.passes(start))).collect();
        let (found, latest) = (VecDeque::new(), latest.leads);
        Ok(Self { origin, remnants, log, shard, sieve, from, indexes, starts, found, latest })
    }

    pub fn for_message(archive: &Archive, id: MessageId, latest: Latest) -> Result<Self, ReadError> {
        let message = Position(id.position());
        Self::new(archive, ShardNumber(id.shard().0), (Sieve::Message(message), message), latest)
    }

    /// Gives at least the records about its message, and those around it. `take` says whether a purge
    /// could now reach the message.
    pub fn follow(
        mut self,
        mut take: impl FnMut(Found<'_>) -> Result<bool, ReadError>,
    ) -> Result<(), ReadError> {
        let (log, message, mut is_live) = (self.log.clone(), self.from, true);
        let place = (&log, self.shard);
        for segment in &self.remnants {
            if segment.start <= message || Remnant::open(&log, segment)?.oldest_subject <= message {
                Found::each_kept(place, segment, |found| take(found).map(|live| is_live = live))?;
            }
        }
        let mut scan = self.scan();
        while let Some(mut lead) = self.next_lead()? {
            if is_live || !lead.is_only_for_purge {
                while lead.read_batch(place, &mut scan, |found| take(found).map(|live| is_live = live))? {}
            }
        }
        Ok(())
    }

    /// A scan for its leads.
    pub fn scan(&self) -> Scan {
        self.indexes.fork(self.origin)
    }

    pub fn next_lead(&mut self) -> Result<Option<Lead>, ReadError> {
        loop {
            match (self.found.pop_front(), self.starts.front()) {
                (Some(lead), _) if lead.range.end <= self.from && !lead.is_open => {}
                (Some(lead), _) => return Ok(Some(lead)),
                (None, Some(&start)) => {
                    self.starts.pop_front();
                    self.found = index_before(&mut self.indexes, start)?.0.select(&self.sieve, start).into();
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

    /// Gives each record of a remnant, and then checks that they are those that its name vouches for.
    pub fn each_kept(
        place @ (log, shard): (&Log, ShardNumber),
        remnant: &Segment,
        mut take: impl FnMut(Found<'_>) -> Result<(), ReadError>,
    ) -> Result<(), ReadError> {
        let hash = Remnant::open(log, remnant)?
            .each(|kept, record| take(Found::decode(place, kept.position, kept.number, record)?))?;
        Ok(remnant.check_name(log, shard, &hash)?)
    }
}

/// Where the unbroken log begins: at the cut, or as far back as the archive goes.
pub fn origin(base: Option<&Header>, segments: &[Segment]) -> Position {
    let Some(base) = base else { return Position(0) };
    let archived = segments.iter().filter(|segment| segment.form == Form::Archived);
    let first = archived
        .map(|segment| segment.start)
        .find(|&start| base.archived_from.is_some_and(|from| start >= from));
    first.unwrap_or(base.head.position)
}

/// The index of the segment that ends at `end`, and the chain's hash there.
pub fn index_before(scan: &mut Scan, end: Position) -> Result<(Index, Hash), ReadError> {
    scan.seek(end);
    let batch = scan.known_batch()?;
    let found = opening(&batch).and_then(|(_, bytes)| Some((Index::decode(bytes)?, batch.start().hash)));
    Ok(found.ok_or_else(|| scan.damage(end, Flaw::Index))?)
}

/// What a segment's first batch begins with: the count of records before it, and the index.
pub fn opening<'a>(batch: &Batch<'a>) -> Option<(u64, &'a [u8])> {
    match Event::decode(&batch.records().next()?.1) {
        Ok(Event::Indexed(event)) => Some((event.records, event.index)),
        _ => None,
    }
}
