//! A tenant's notifications, read from the stretches of the log that have any.

use bytes::Bytes;
use tillwire_protocols::model::{HistoryQuery, MessageId, NOTIFY_PREFIX, PRIVATE_KIND, ShardIndex, TenantId};
use tillwire_storage::{Position, ShardNumber};

use super::archive::{Archive, ReadError};
use super::index::Sieve;
use super::search::{Found, Latest, Search};
use crate::events::{Event, Published};

const MAX_PAGE_BYTES: usize = 8 * 1024 * 1024;
/// One request reads no more than this many stretches of the log, and gets a cursor for the rest.
const MAX_STRETCHES: usize = 256;

#[derive(Default)]
pub struct Page {
    pub records: Vec<(MessageId, Bytes)>,
    /// Where to go on, if there may be more.
    pub next: Option<MessageId>,
    bytes: usize,
}

pub fn list(
    archive: &Archive,
    (index, tenant): (ShardIndex, TenantId),
    query: &HistoryQuery,
    latest: Latest,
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
    let add = |page: &mut Page, Found { position, record, event, .. }: Found<'_>| {
        let is_later = position.0 > query.after && record.at_micros >= query.since.0;
        if is_later && matches!(event, Event::Published(event) if is_wanted(&event)) && !record.is_erased() {
            if page.records.len() == query.limit as usize || page.bytes >= MAX_PAGE_BYTES {
                page.next = page.records.last().map(|(id, _)| *id);
            } else {
                page.bytes += record.bytes().len();
                page.records
                    .push((MessageId::new(index, position.0), Bytes::copy_from_slice(record.bytes())));
            }
        }
        Ok::<_, ReadError>(())
    };
    let (log, shard, mut page) = (archive.log(), ShardNumber(index.0), Page::default());
    let mut search = Search::new(
        archive,
        shard,
        (Sieve::Notifications(tenant, query.since), Position(query.after)),
        latest,
    )?;
    for segment in &search.remnants {
        Found::each_kept((log, shard), segment, |found| add(&mut page, found))?;
        if page.next.is_some() {
            return Ok(page);
        }
    }
    let (mut scan, mut count) = (search.scan(), 0);
    while page.next.is_none()
        && let Some(mut lead) = search.next_lead()?
    {
        count += 1;
        page.next = (count > MAX_STRETCHES).then(|| MessageId::new(index, lead.range.start.0));
        while page.next.is_none()
            && lead.read_batch((log, shard), &mut scan, |found| add(&mut page, found))?
        {}
    }
    Ok(page)
}
