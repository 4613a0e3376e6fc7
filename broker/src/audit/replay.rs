//! `broker log replay`: every shard's records, merged by time.

use std::collections::VecDeque;
use std::io::Write;
use std::ops::Range;
use std::time::Duration;

use indicatif::ProgressBar;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Log, Position, Scan, ShardNumber};

use super::formats::Format;
use super::line::Line;
use crate::history::search::Search;
use crate::history::{Archive, Found, Latest, Lead, ReadError, Sieve};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

/// Which records to show.
pub struct Selection {
    pub tenant: Option<String>,
    pub address: Option<String>,
    pub window: Range<Timestamp>,
    pub follows: bool,
}

struct Source {
    shard: ShardNumber,
    /// Where it was cut when the replay began.
    cut: Position,
    search: Search,
    scan: Scan,
    lead: Option<Lead>,
    lines: VecDeque<(Timestamp, Line)>,
    is_at_end: bool,
}

pub fn replay(
    log: &Log,
    (selection, format): (&Selection, Format),
    out: &mut impl Write,
    (clock, progress): (fn() -> Timestamp, &ProgressBar),
) -> anyhow::Result<()> {
    let mut archive = Archive::new(log);
    let mut sources =
        log.shards().map(|shard| Source::new(&archive, shard, selection)).collect::<Result<Vec<_>, _>>()?;
    format.write_head(out)?;
    loop {
        for source in &mut sources {
            while source.lines.is_empty() && !source.is_at_end {
                let before = source.scan.position().max(source.search.origin);
                if let Err(error) = source.read(&mut archive, selection) {
                    let is_overtaken = log.cut(source.shard)? > source.scan.position().max(source.cut);
                    anyhow::ensure!(
                        !is_overtaken,
                        "retention has cut shard {} off ahead of this replay; run it again, or on a backup",
                        source.shard.0
                    );
                    return Err(error.into());
                }
                progress.inc(source.scan.position().0.saturating_sub(before.0));
            }
        }
        let earliest = sources
            .iter_mut()
            .filter(|source| !source.lines.is_empty())
            .min_by_key(|source| source.lines[0].0);
        if let Some((_, line)) = earliest.and_then(|source| source.lines.pop_front()) {
            format.write(out, &line)?;
            continue;
        }
        out.flush()?;
        if !selection.follows || clock() >= selection.window.end + Duration::from_secs(1) {
            return Ok(());
        }
        std::thread::sleep(FOLLOW_INTERVAL);
        archive.rest();
        for source in &mut sources {
            source.scan.refresh()?;
            source.is_at_end = false;
        }
    }
}

impl Source {
    /// Unless it follows, it ends where the shard does now: a busy broker would keep it going for ever.
    fn new(archive: &Archive, shard: ShardNumber, selection: &Selection) -> Result<Self, ReadError> {
        let log = archive.log();
        let mut latest = Latest::on_disk(log, shard)?;
        if selection.follows {
            latest.leads.iter_mut().for_each(|lead| lead.range.end = Position(u64::MAX));
        }
        let search =
            Search::new(archive, shard, (Sieve::Time(selection.window.clone()), Position(0)), latest)?;
        let scan = search.scan();
        let is_whole = selection.window == (Timestamp(0)..Timestamp::NEVER);
        let scan = if is_whole { scan.chained() } else { scan };
        Ok(Self {
            shard,
            cut: log.cut(shard)?,
            search,
            scan,
            lead: None,
            lines: VecDeque::new(),
            is_at_end: false,
        })
    }

    /// Reads one remnant or one batch.
    fn read(&mut self, archive: &mut Archive, selection: &Selection) -> Result<(), ReadError> {
        let log = archive.log().clone();
        let place = (&log, self.shard);
        let add = |found: Found<'_>| {
            let at = Timestamp(found.record.at_micros);
            if selection.window.contains(&at) {
                let line = Line::tell(archive, self.shard, &found)?;
                let is_of_tenant = selection.tenant.is_none() || line.tenant == selection.tenant;
                if is_of_tenant && selection.address.as_ref().is_none_or(|address| *address == line.address) {
                    self.lines.push_back((at, line));
                }
            }
            Ok(())
        };
        if let Some(segment) = self.search.remnants.pop_front() {
            return Found::each_kept(place, &segment, add);
        }
        if !self.lead.as_mut().map_or(Ok(false), |lead| lead.read_batch(place, &mut self.scan, add))? {
            match self.search.next_lead()? {
                Some(next) => self.lead = Some(next),
                None => self.is_at_end = true,
            }
        }
        Ok(())
    }
}
