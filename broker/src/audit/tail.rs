//! A shard's newest records, for the console's live tail.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tillwire_protocols::model::TailQuery;
use tillwire_storage::{Scan, ShardNumber};

use super::line::Line;
use crate::history::{Archive, Found, Lead, ReadError};

const PREVIEW_BYTES: usize = 1024;

#[derive(Serialize, Deserialize)]
pub struct Tail {
    pub lines: VecDeque<Value>,
    /// For [`TailQuery::after`].
    pub after: (u64, u64),
    /// Whether any record since the query's `after` is left out that the filters might have let through.
    pub has_gap: bool,
}

/// It goes on from the first lead, unless there is none, or it names no batch.
pub fn tail(
    archive: &mut Archive,
    (shard, query): (ShardNumber, &TailQuery),
    (resumed, latest): &(Option<Lead>, Lead),
) -> Result<Tail, ReadError> {
    if let Some(Ok(tail)) = resumed.as_ref().map(|lead| read(archive, (shard, query), lead.clone())) {
        return Ok(tail);
    }
    Ok(Tail { has_gap: query.after.is_some(), ..read(archive, (shard, query), latest.clone())? })
}

fn read(
    archive: &mut Archive,
    (shard, query): (ShardNumber, &TailQuery),
    mut lead: Lead,
) -> Result<Tail, ReadError> {
    let (log, mut lines, mut has_gap) = (archive.log().clone(), VecDeque::new(), false);
    let mut take = |found: Found<'_>| {
        lines.extend(Some(Line::tell(archive, shard, &found)?).filter(|line| passes(line, query)));
        has_gap |= lines.len() > query.max && lines.pop_front().is_some();
        Ok(())
    };
    if !lead.range.is_empty() {
        let mut scan = Scan::from(&log, shard, lead.range.start)?;
        while lead.read_batch((&log, shard), &mut scan, &mut take)? {}
    }
    Ok(Tail { lines: lines.iter().map(view).collect(), after: (lead.range.start.0, lead.records), has_gap })
}

fn passes(line: &Line, TailQuery { tenant, prefix, protocol, kinds, .. }: &TailQuery) -> bool {
    (tenant.is_empty() || line.tenant.as_ref() == Some(tenant))
        && line.address.starts_with(prefix)
        && (protocol.is_empty() || line.protocol == *protocol)
        && (kinds.is_empty() || kinds.iter().any(|kind| kind == line.kind))
}

/// A fan-out's recipients may be a million, so they are counted.
fn view(line: &Line) -> Value {
    let mut view = serde_json::to_value(line).expect("its keys are text");
    if let Some(count) = view["recipients"].as_array().map(Vec::len) {
        view["recipients"] = count.into();
    }
    if let Some(body) = &line.body {
        view["preview"] = String::from_utf8_lossy(&body[..body.len().min(PREVIEW_BYTES)]).into();
        view["bytes"] = body.len().into();
    }
    view
}
