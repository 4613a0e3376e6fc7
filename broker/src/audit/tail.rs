//! A shard's newest records, for the console's live tail.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use tillwire_protocols::model::TailQuery;
use tillwire_storage::{Scan, ShardNumber};

use super::line::Line;
use crate::history::{Archive, Found, Lead, ReadError};

const PREVIEW_BYTES: usize = 1024;
/// A delivery's record is small, and its body may not be. Beyond this, records are skipped.
const MAX_BODY_BYTES: usize = 32 * 1024 * 1024;

#[derive(Serialize, Deserialize)]
pub struct Tail {
    /// Each with its time. They are never parsed again: a user's text may be a name that means something
    /// to the parser.
    pub lines: VecDeque<(String, Box<RawValue>)>,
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
    let mut body_bytes = 0;
    let mut take = |found: Found<'_>| {
        if body_bytes > MAX_BODY_BYTES {
            has_gap = true;
            return Ok(());
        }
        let line = Line::tell(archive, shard, &found)?;
        body_bytes += line.body.as_ref().map_or(0, Vec::len);
        lines.extend(Some(line).filter(|line| passes(line, query)).map(shortened));
        has_gap |= lines.len() > query.max && lines.pop_front().is_some();
        Ok(())
    };
    if !lead.range.is_empty() {
        let mut scan = Scan::from(&log, shard, lead.range.start)?;
        while lead.read_batch((&log, shard), &mut scan, &mut take)? {}
    }
    let encode = |line: Line| (line.at.clone(), to_raw_value(&line).expect("its keys are text"));
    Ok(Tail {
        lines: lines.into_iter().map(encode).collect(),
        after: (lead.range.start.0, lead.records),
        has_gap,
    })
}

fn passes(line: &Line, TailQuery { tenant, prefix, protocol, kinds, .. }: &TailQuery) -> bool {
    (tenant.is_empty() || line.tenant.as_ref() == Some(tenant))
        && line.address.starts_with(prefix)
        && (protocol.is_empty() || line.protocol == *protocol)
        && (kinds.is_empty() || kinds.iter().any(|kind| kind == line.kind))
}

/// Without what may be large: a fan-out's recipients, the headers and most of the body.
fn shortened(mut line: Line) -> Line {
    if let Some(recipients) = line.details.get_mut("recipients") {
        *recipients = recipients.as_array().map(Vec::len).into();
    }
    if let Some(body) = line.body.take() {
        line.detail("preview", String::from_utf8_lossy(&body[..body.len().min(PREVIEW_BYTES)]));
        line.detail("bytes", body.len());
    }
    line.details.remove("headers");
    line
}
