//! Reads from the log on behalf of a shard or a connection. They block, so they run off the cores.

use bytes::Bytes;
use tillwire_protocols::json;
use tillwire_protocols::model::{CallView, ConnectionId, MessageId, Outcome, Refusal, SubscriptionNumber};
use tillwire_storage::Position;

use super::Mail;
use crate::history::notifications::{self, Page};
use crate::history::{self, Archive, ReadError};
use crate::shard::{CoreIndex, Delivery, Effect, Job, RecordRef, Wanted, payload};

/// Records that are closer than this are read in one call, up to the second limit.
const MAX_GAP_BYTES: u64 = 16 * 1024;
const MAX_READ_BYTES: u64 = 2 * 1024 * 1024;

/// Gives the result, and the core that it is for. An error means that a queue cannot go on.
pub fn perform(archive: &mut Archive, job: &Job, core_count: u16) -> Result<(CoreIndex, Mail), ReadError> {
    let ((connection, ticket), result) = match job {
        Job::Fetch { shard, queue, records } => {
            let positions = records.iter().map(|wanted| Position(wanted.id.position()));
            let fetched = positions.zip(read(archive, records)?).collect();
            return Ok((CoreIndex(shard.0 % core_count), Mail::Fetched(*shard, *queue, fetched)));
        }
        Job::Peek { asker, subscription, records, .. } | Job::Replay { asker, subscription, records } => {
            let deliveries = |found| {
                records
                    .iter()
                    .zip(found)
                    .map(|(wanted, bytes)| deliver((asker.0, *subscription), wanted, bytes))
                    .collect()
            };
            (*asker, read(archive, records).map(|found: Vec<Bytes>| (deliveries(found), Outcome::Count(1))))
        }
        Job::History { asker, shard, tenant, query, ranges, has_more } => {
            let finish = |Page { records, is_full }| {
                let rest =
                    ranges.last().filter(|_| *has_more).map(|range| MessageId::new(*shard, range.end.0));
                let next = records.last().filter(|_| is_full).map(|(id, _)| *id).or(rest);
                let item = |(id, bytes)| {
                    deliver(
                        (asker.0, SubscriptionNumber::default()),
                        &Wanted { id, size: 0, attempts: 0, dead: None },
                        bytes,
                    )
                };
                (records.into_iter().map(item).collect(), Outcome::Count(next.map_or(0, |id| id.0)))
            };
            (*asker, notifications::list(archive.log(), (*shard, *tenant), query, ranges).map(finish))
        }
        Job::Answer { asker, view, answer } => {
            let complete = |found: Vec<Bytes>| CallView { answer: payload(&found[0]), ..(**view).clone() };
            (
                *asker,
                read(archive, &[*answer]).map(|found| (Vec::new(), Outcome::Call(Box::new(complete(found))))),
            )
        }
        Job::Trace { asker, tenant, id, ranges } => {
            let told = history::tell(archive, (*tenant, *id), ranges);
            (
                *asker,
                told.map(|story| {
                    (Vec::new(), story.map_or(Outcome::Done, |it| Outcome::Json(json::to_vec(&it).into())))
                }),
            )
        }
    };
    let (mut effects, outcome) = result.unwrap_or_else(|error| {
        tracing::error!("{:#}", anyhow::Error::from(error));
        (Vec::new(), Outcome::Refused(Refusal::Unreadable))
    });
    effects.push(Effect::Done(connection, ticket, outcome));
    Ok((connection.core, Mail::Effects(effects)))
}

fn deliver(
    (to, subscription): (ConnectionId, SubscriptionNumber),
    &Wanted { id, attempts, dead, .. }: &Wanted,
    bytes: Bytes,
) -> Effect {
    Effect::Deliver(
        to,
        subscription,
        Delivery { id, attempts, dead, is_pushed: false, record: RecordRef::Stored(bytes) },
    )
}

fn read(archive: &mut Archive, records: &[Wanted]) -> Result<Vec<Bytes>, ReadError> {
    let end = |wanted: &Wanted| wanted.id.position() + u64::from(wanted.size);
    let mut all = Vec::with_capacity(records.iter().map(|wanted| wanted.size as usize).sum());
    for run in records.chunk_by(|left, right| right.id.position() - end(left) < MAX_GAP_BYTES) {
        for wanted in run {
            let ahead = (end(&run[run.len() - 1]) - end(wanted)).min(MAX_READ_BYTES);
            all.extend_from_slice(archive.known(wanted.id, wanted.size as usize, ahead as usize)?);
        }
    }
    let mut all = Bytes::from(all);
    Ok(records.iter().map(|wanted| all.split_to(wanted.size as usize)).collect())
}
