//! Checks one segment, and that the next one continues it.

use std::collections::BTreeSet;

use indicatif::ProgressBar;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Batch, Flaw, Head, Log, Position, Record, Scan, ShardNumber, Tail};

use super::Fault;
use crate::events::Event;
use crate::history::{Found, Index, ReadError, search};
use crate::notary::{self, Claim, PublicKey};

pub(super) struct Piece<'a> {
    pub log: &'a Log,
    pub shard: ShardNumber,
    pub start: Position,
    /// The last piece has none, and goes on to the log's end.
    pub end: Option<Position>,
    /// Heads that the log must have, in order.
    pub heads: &'a [Head],
}

#[derive(Default)]
pub(super) struct Findings {
    pub records: u64,
    /// Each key, where it first signs.
    pub keys: Vec<(Position, PublicKey)>,
    pub signed: Option<(Position, Timestamp)>,
    /// The bodies that are gone, and those that the log says are.
    pub erased: BTreeSet<Position>,
    pub wiped: BTreeSet<Position>,
    /// Each body whose erasure is logged, and where that is.
    pub erasures: Vec<(Position, Position)>,
    /// The last record that is no signature.
    pub last_record: Position,
    pub end: Position,
    pub is_closed: bool,
    pub is_torn: bool,
}

struct Checker<'a> {
    piece: &'a Piece<'a>,
    findings: Findings,
    index: Index,
    /// The number of the next record, once an index has given it.
    number: Option<u64>,
    has_final_signature: bool,
}

impl Piece<'_> {
    pub fn check(&self, progress: &ProgressBar) -> Result<Findings, ReadError> {
        let (mut scan, extent) =
            (Scan::from(self.log, self.shard, self.start)?.chained(), self.log.extent(self.shard)?);
        let mut checker = Checker {
            piece: self,
            findings: Findings::default(),
            index: Index::default(),
            number: None,
            has_final_signature: false,
        };
        let mut heads = &self.heads[self.heads.partition_point(|head| head.position < self.start)..];
        let mut pass = |head: Head| {
            let (due, later) = heads.split_at(heads.partition_point(|it| it.position <= head.position));
            heads = later;
            due.iter()
                .find(|&&it| it != head)
                .map_or(Ok(()), |it| Err(self.fault(it.position, Fault::Diverged)))
        };
        loop {
            let position = scan.position();
            let is_known = position == self.start || self.end.is_some();
            let batch = if is_known { Some(scan.known_batch()?) } else { scan.next_batch()? };
            let Some(batch) = batch.filter(|_| is_known || position < extent) else {
                match if position < extent { scan.tail()? } else { Tail::Empty } {
                    Tail::Grown => continue,
                    // The mark is one sector, so it cannot be torn.
                    Tail::Torn(_) if checker.has_final_signature => {
                        return Err(scan.damage(position, Flaw::Checksum).into());
                    }
                    tail => {
                        return Ok(Findings {
                            end: position,
                            is_torn: tail != Tail::Empty,
                            ..checker.findings
                        });
                    }
                }
            };
            pass(batch.start())?;
            if self.end.is_some_and(|end| position >= end) {
                return checker.check_index(&batch).map(|()| checker.findings);
            }
            checker.check_batch(&batch)?;
            progress.inc(batch.end() - position);
            pass(scan.head().expect("the scan checks the chain"))?;
        }
    }

    fn fault(&self, position: Position, cause: impl std::error::Error + Send + Sync + 'static) -> ReadError {
        ReadError::at(self.log, self.shard, position, cause)
    }
}

impl Checker<'_> {
    fn check_batch(&mut self, batch: &Batch<'_>) -> Result<(), ReadError> {
        let (piece, start) = (self.piece, batch.position());
        if self.number.is_none() || search::opening(batch).is_some() {
            self.check_index(batch)?;
        }
        if !batch.has_blank_padding() {
            return Err(piece.fault(start, Flaw::Surplus));
        }
        if batch.closes_log() && !self.has_final_signature {
            return Err(piece.fault(start, Fault::Unsigned));
        }
        (self.index.batch, self.findings.is_closed, self.has_final_signature) =
            (start, batch.closes_log(), false);
        for (position, record) in batch.records() {
            let Found { event, number, .. } =
                Found::decode((piece.log, piece.shard), position, self.number.unwrap_or_default(), record)?;
            let at = Timestamp(record.at_micros);
            check_body(piece.log, position, &record).map_err(|flaw| piece.fault(position, flaw))?;
            self.index.observe(number, at, &event);
            (self.number, self.findings.records) = (Some(number + 1), self.findings.records + 1);
            self.has_final_signature = matches!(event, Event::Signed(it) if it.is_final);
            if !matches!(event, Event::Signed(_)) {
                self.findings.last_record = position;
            }
            match event {
                _ if record.is_erased() => self.findings.erased.extend([position]),
                Event::Erased(it) => self.findings.erasures.push((Position(it.record), position)),
                Event::Wiped(it) => self.findings.wiped.extend([Position(it.record)]),
                Event::Signed(it) => {
                    let text =
                        Claim { head: batch.start(), at, is_final: it.is_final }.text(piece.log, piece.shard);
                    if !notary::is_signed(&it.public_key, &text, &it.signature) {
                        return Err(piece.fault(position, Fault::Signature));
                    }
                    self.findings.signed = Some((start, at));
                    self.findings.add_key(position, it.public_key);
                }
                _ => {}
            }
        }
        let is_signed = self.findings.signed.is_some_and(|(signed, _)| signed == start);
        if search::opening(batch).is_none() || is_signed {
            Ok(())
        } else {
            Err(piece.fault(start, Fault::Unsigned))
        }
    }

    /// An index that left a record out would hide it from `trace`.
    fn check_index(&mut self, batch: &Batch<'_>) -> Result<(), ReadError> {
        let (records, index) =
            search::opening(batch).ok_or_else(|| self.piece.fault(batch.position(), Flaw::Index))?;
        match self
            .number
            .replace(records)
            .is_none_or(|counted| counted == records && index == self.index.encode())
        {
            true => Ok(()),
            false => Err(self.piece.fault(batch.position(), Fault::Index)),
        }
    }
}

impl Findings {
    pub fn merge(&mut self, other: Self) {
        other.keys.into_iter().for_each(|(position, key)| self.add_key(position, key));
        self.erased.extend(other.erased);
        self.erasures.extend(other.erasures);
        self.wiped.extend(other.wiped);
        self.last_record = self.last_record.max(other.last_record);
        (self.records, self.signed) = (self.records + other.records, self.signed.max(other.signed));
        if other.end > self.end {
            (self.end, self.is_closed, self.is_torn) = (other.end, other.is_closed, other.is_torn);
        }
    }

    fn add_key(&mut self, position: Position, key: PublicKey) {
        match self.keys.iter_mut().find(|(_, known)| *known == key) {
            Some((first, _)) => *first = position.min(*first),
            None => self.keys.push((position, key)),
        }
        self.keys.sort_unstable();
    }
}

pub(super) fn check_body(log: &Log, position: Position, record: &Record<'_>) -> Result<(), Flaw> {
    match record.payload {
        Some(_) if !record.is_intact(log.id(), position) => Err(Flaw::Checksum),
        Some(_) if !record.matches_digest() && !record.is_erased() => Err(Flaw::Body),
        _ => Ok(()),
    }
}
