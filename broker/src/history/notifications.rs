//! A tenant's notifications, read from the stretches of the log that have any.

use std::ops::Range;

use bytes::Bytes;
use tillwire_protocols::model::{HistoryQuery, MessageId, NOTIFY_PREFIX, PRIVATE_KIND, ShardIndex, TenantId};
use tillwire_storage::{Log, Position, Scan, ShardNumber};

use super::archive::ReadError;
use crate::events::{Event, Published};

const MAX_PAGE_BYTES: usize = 8 * 1024 * 1024;

pub struct Page {
    pub records: Vec<(MessageId, Bytes)>,
    /// Whether one more matched than there was room for.
    pub is_full: bool,
}

pub fn list(
    log: &Log,
    (shard, tenant): (ShardIndex, TenantId),
    query: &HistoryQuery,
    ranges: &[Range<Position>],
) -> Result<Page, ReadError> {
    let is_wanted = |event: &Published<'_>| {
        let is_of_channel = query
            .address
            .as_ref()
            .map_or(event.address.starts_with(NOTIFY_PREFIX), |address| address == event.address);
        event.tenant == tenant.0
            && is_of_channel
            && (event.kind != PRIVATE_KIND || query.user.as_deref() == Some(event.label))
    };
    let (mut scan, mut records, mut bytes) =
        (Scan::from(log, ShardNumber(shard.0), Position(0))?, Vec::new(), 0);
    for range in ranges {
        scan.seek(range.start);
        while scan.position() < range.end {
            let Some(batch) = scan.next_batch()? else { return Err(scan.missing().into()) };
            let later = batch
                .records()
                .filter(|(position, record)| position.0 > query.after && record.at_micros >= query.since.0);
            for (position, record) in later.filter(|(_, record)| record.record_type.kind == Published::KIND) {
                if matches!(Event::decode(&record), Ok(Event::Published(event)) if is_wanted(&event)) {
                    if records.len() == query.limit as usize || bytes >= MAX_PAGE_BYTES {
                        return Ok(Page { records, is_full: true });
                    }
                    bytes += record.bytes().len();
                    records.push((MessageId::new(shard, position.0), Bytes::copy_from_slice(record.bytes())));
                }
            }
        }
    }
    Ok(Page { records, is_full: false })
}
