//! The records that hold one body: its own, its duplicates, and a call's answer with the message that
//! carries it on.

use tillwire_protocols::model::{Erasure, MessageId};
use tillwire_storage::{AtPath, Form, Log, Position, Scan, ShardNumber};

use super::archive::{Archive, ReadError};
use super::index::Lead;
use super::search::{Found, Latest, Search};
use crate::events::{CallEnded, Event, NO_QUEUE};

/// It is empty if `id` names no record with a body.
pub fn find(archive: &mut Archive, id: MessageId, latest: Latest) -> Result<Vec<Erasure>, ReadError> {
    let target = id.position();
    if !archive.has_body(id)? {
        return Ok(Vec::new());
    }
    // Each is a record, and the message that it is of.
    let mut copies = Vec::new();
    let mut answer: Option<(u64, CallEnded, u64, Vec<u8>)> = None;
    let mut take = |found: Found<'_>| {
        let Found { position: Position(position), record, event, .. } = found;
        let Some(payload) = record.payload else { return Ok(false) };
        if position == target || event.message() == Some(target) {
            copies.push((position, event.message().unwrap_or(position)));
        }
        match (event, &answer) {
            (Event::CallEnded(ended), _) => {
                answer = Some((position, ended, record.at_micros, payload.to_vec()))
            }
            (Event::Published(carrier), Some((stored, ended, at, body)))
                if (carrier.actor, record.at_micros) == (ended.actor, *at)
                    && payload.get(carrier.head_bytes as usize..) == Some(body)
                    && [position, *stored, ended.message].contains(&target) =>
            {
                copies.extend([(*stored, ended.message), (position, position)]);
            }
            _ => {}
        }
        Ok(false)
    };
    let search = Search::for_message(archive, id, latest)?;
    each_stray(archive.log(), id, search.origin, |found| take(found).map(drop))?;
    search.follow(take)?;
    copies.sort_unstable();
    copies.dedup();
    let describe = |(record, message)| {
        let bare = Erasure { record, message, queue: NO_QUEUE, ..Erasure::default() };
        Ok(match archive.message(MessageId::new(id.shard(), message))? {
            Some((_, found)) => Erasure {
                queue: found.queue,
                tenant: found.tenant,
                tenant_name: found.tenant_name.to_owned(),
                address: found.address.to_owned(),
                ..bare
            },
            None => bare,
        })
    };
    copies.into_iter().map(describe).collect()
}

/// An archive that was off for a time, or that of a replica which copied its leader's base, has segments
/// before a gap. No index leads to those, so they are read whole, from the message on.
fn each_stray(
    log: &Log,
    id: MessageId,
    origin: Position,
    mut take: impl FnMut(Found<'_>) -> Result<(), ReadError>,
) -> Result<(), ReadError> {
    let shard = ShardNumber(id.shard().0);
    let mut scan = Scan::from(log, shard, origin)?;
    for segment in scan.segments().to_vec().iter().filter(|it| it.form == Form::Archived && it.start < origin)
    {
        let end =
            Position(segment.start.0 + segment.open(log).and_then(|file| file.size()).at(&segment.path)?);
        let mut lead =
            Lead { range: segment.start..end, records: 0, is_only_for_purge: false, is_open: false };
        while end.0 > id.position() && lead.read_batch((log, shard), &mut scan, &mut take)? {}
    }
    Ok(())
}
