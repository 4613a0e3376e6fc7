//! `broker log replay`: every shard's records, merged by time.

use std::collections::VecDeque;
use std::io::Write;
use std::time::Duration;

use tillwire_protocols::model::{ShardIndex, Timestamp};
use tillwire_storage::{Log, Position, Scan, ShardNumber, Tail};

use super::formats::Format;
use super::line::{Line, Narrator};
use crate::events::Event;
use crate::history::{Archive, ReadError};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

/// Which records to show. `since` is inclusive, and `until` is not.
pub struct Selection {
    pub tenant: Option<String>,
    pub address: Option<String>,
    pub since: Timestamp,
    pub until: Timestamp,
    pub follows: bool,
}

struct Source {
    shard: ShardNumber,
    scan: Scan,
    narrator: Narrator,
    lines: VecDeque<(Timestamp, Line)>,
    is_at_end: bool,
    /// The shard had nothing beyond this when the replay began.
    end: Position,
}

pub fn replay(
    log: &Log,
    selection: &Selection,
    format: Format,
    out: &mut impl Write,
    clock: fn() -> Timestamp,
) -> anyhow::Result<()> {
    let source = |shard| {
        let (scan, narrator) = (Scan::new(log, shard)?, Narrator::new(ShardIndex(shard.0)));
        Ok(Source {
            shard,
            scan,
            narrator,
            lines: VecDeque::new(),
            is_at_end: false,
            end: log.extent(shard)?,
        })
    };
    let mut sources = log.shards().map(source).collect::<Result<Vec<_>, ReadError>>()?;
    let mut archive = Archive::new(log);
    format.write_head(out)?;
    loop {
        for source in &mut sources {
            while source.lines.is_empty() && !source.is_at_end {
                source.read_batch(&mut archive, selection)?;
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
        if !selection.follows || clock() >= selection.until + Duration::from_secs(1) {
            return Ok(());
        }
        std::thread::sleep(FOLLOW_INTERVAL);
        for source in &mut sources {
            source.scan.refresh()?;
            source.is_at_end = false;
        }
    }
}

impl Source {
    fn read_batch(&mut self, archive: &mut Archive, selection: &Selection) -> Result<(), ReadError> {
        let Some(batch) = self.scan.next_batch()? else {
            // What is torn was never confirmed, or is being written right now.
            self.is_at_end = self.scan.tail()? != Tail::Grown;
            return Ok(());
        };
        for (position, record) in batch.records() {
            // Without this, a busy broker would keep a plain replay going for ever.
            self.is_at_end |= !selection.follows && position > self.end;
            let event = Event::decode(&record)
                .map_err(|error| ReadError::at(archive.log(), self.shard, position, error))?;
            self.narrator.observe(&event);
            let at = Timestamp(record.at_micros);
            if (selection.since..selection.until).contains(&at) {
                let line = self.narrator.tell(archive, position, &record, &event)?;
                let is_of_tenant = selection.tenant.is_none() || line.tenant == selection.tenant;
                if is_of_tenant && selection.address.as_ref().is_none_or(|address| *address == line.address) {
                    self.lines.push_back((at, line));
                }
            }
        }
        Ok(())
    }
}
