//! Reads from the log on behalf of a shard or a connection. They block, so they run off the cores.

use bytes::Bytes;
use serde::Serialize;
use tillwire_protocols::json;
use tillwire_protocols::model::{
    CallView, ConnectionId, MessageId, Outcome, Refusal, SubscriptionNumber, TenantId,
};
use tillwire_storage::{Error, Flaw, Position, Record, ShardNumber};

use super::Mail;
use crate::audit;
use crate::history::notifications::{self, Page};
use crate::history::{self, Archive, Latest, ReadError, copies};
use crate::shard::{CoreIndex, Delivery, Effect, Job, QueueView, RecordRef, Wanted, payload};

/// Records that are closer than this are read in one call, up to the second limit.
const MAX_GAP_BYTES: u64 = 16 * 1024;
const MAX_READ_BYTES: u64 = 2 * 1024 * 1024;

/// Gives the result, and the core that it is for. An error means that a queue cannot go on.
pub fn perform(archive: &mut Archive, job: &Job, core_count: u16) -> Result<(CoreIndex, Mail), ReadError> {
    // These show any record's body, and a reader that is open may still have one that has since been erased.
    if matches!(job, Job::Forget | Job::Tail { .. } | Job::Trace { tenant: TenantId(0), .. }) {
        archive.rest();
    }
    let ((connection, ticket), result) = match job {
        Job::Forget => return Ok((CoreIndex(0), Mail::Effects(Vec::new()))),
        Job::Fetch { shard, queue, records } => {
            let positions = records.iter().map(|wanted| Position(wanted.id.position()));
            let fetched = positions.zip(read(archive, records)?).collect();
            return Ok((CoreIndex::of(*shard, core_count), Mail::Fetched(*shard, *queue, fetched)));
        }
        Job::Peek { asker, subscription, records, .. } | Job::Replay { asker, subscription, records } => {
            let deliveries = |found| {
                let has_body =
                    |(_, bytes): &(_, Bytes)| Record::parse(bytes).is_some_and(|record| !record.is_erased());
                let found = records.iter().zip(found).filter(has_body);
                found.map(|(wanted, bytes)| deliver((asker.0, *subscription), wanted, bytes)).collect()
            };
            (*asker, read(archive, records).map(|found: Vec<Bytes>| (deliveries(found), Outcome::Count(1))))
        }
        Job::History { asker, shard, tenant, query, latest } => {
            let finish = |Page { records, next, .. }| {
                let to = (asker.0, SubscriptionNumber::default());
                let item = |(id, bytes)| deliver(to, &Wanted { id, size: 0, attempts: 0, dead: None }, bytes);
                (records.into_iter().map(item).collect(), Outcome::Count(next.map_or(0, |id| id.0)))
            };
            (*asker, notifications::list(archive, (*shard, *tenant), query, latest.clone()).map(finish))
        }
        Job::Copies { asker, targets } => {
            let found = targets.iter().map(|(id, latest)| copies::find(archive, *id, latest.clone()));
            (*asker, found.collect::<Result<Vec<_>, _>>().map(|found| as_json(&found)))
        }
        Job::Summary { asker, shard, state } => (*asker, Ok(as_json(&state.summarize(*shard)))),
        Job::Queues { asker, queues } => {
            let complete = |(view, first): &(QueueView, Option<_>)| {
                let oldest_at = first.map(|id| archive.sent_at(id)).transpose()?.flatten();
                Ok(QueueView { oldest_at: oldest_at.map(|at| at.to_string()), ..view.clone() })
            };
            (*asker, queues.iter().map(complete).collect::<Result<Vec<_>, _>>().map(|views| as_json(&views)))
        }
        Job::Tail { asker, shard, query, leads } => {
            (*asker, audit::tail(archive, (ShardNumber(shard.0), query), leads).map(|tail| as_json(&tail)))
        }
        Job::Trace { asker, tenant, id, latest } if *tenant == TenantId::default() => {
            (*asker, whole_story(archive, *id, latest).map(|story| (Vec::new(), story)))
        }
        Job::Answer { asker, view, answer } => {
            let complete = |found: Vec<Bytes>| CallView { answer: payload(&found[0]), ..(**view).clone() };
            (
                *asker,
                read(archive, &[*answer]).map(|found| (Vec::new(), Outcome::Call(Box::new(complete(found))))),
            )
        }
        Job::Trace { asker, tenant, id, latest } => {
            let told = history::tell(archive, (Some(*tenant), *id), latest.clone());
            (*asker, told.map(|story| story.map_or((Vec::new(), Outcome::Done), |story| as_json(&story))))
        }
    };
    let (mut effects, outcome) = result.unwrap_or_else(|error| {
        tracing::error!("{:#}", anyhow::Error::from(error));
        (Vec::new(), Outcome::Refused(Refusal::Unreadable))
    });
    effects.push(Effect::Done(connection, ticket, outcome));
    Ok((connection.core.local(core_count), Mail::Effects(effects)))
}

/// With the tenant, and the body unless that is erased.
fn whole_story(archive: &mut Archive, id: MessageId, latest: &Latest) -> Result<Outcome, ReadError> {
    #[derive(Serialize)]
    struct Whole<'a, Story> {
        #[serde(flatten)]
        story: Story,
        tenant: &'a str,
        #[serde(flatten)]
        body: Option<json::Body<'a>>,
    }
    let story = history::tell(archive, (None, id), latest.clone())?;
    let Some((story, (record, event))) = story.zip(archive.message(id)?) else { return Ok(Outcome::Done) };
    let body =
        record.payload.filter(|_| !record.is_erased()).and_then(|it| it.get(event.head_bytes as usize..));
    Ok(as_json(&Whole { story, tenant: event.tenant_name, body: body.map(json::Body::new) }).1)
}

fn as_json(value: &impl Serialize) -> (Vec<Effect>, Outcome) {
    (Vec::new(), Outcome::Json(json::to_vec(value).into()))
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

/// A record that retention has dropped since it was asked for comes as no bytes.
fn read(archive: &mut Archive, records: &[Wanted]) -> Result<Vec<Bytes>, ReadError> {
    let end = |wanted: &Wanted| wanted.id.position() + u64::from(wanted.size);
    let mut sizes = Vec::with_capacity(records.len());
    let mut all = Vec::with_capacity(records.iter().map(|wanted| wanted.size as usize).sum());
    for run in records.chunk_by(|left, right| right.id.position() - end(left) < MAX_GAP_BYTES) {
        for wanted in run {
            let ahead = (end(&run[run.len() - 1]) - end(wanted)).min(MAX_READ_BYTES);
            let before = all.len();
            if let Err(error) = archive
                .known(wanted.id, wanted.size as usize, ahead as usize)
                .map(|bytes| all.extend_from_slice(bytes))
                && !(matches!(error, ReadError::Storage(Error::Damaged { flaw: Flaw::Absent, .. }))
                    && archive.is_retired(wanted.id.shard(), wanted.id.position())?)
            {
                return Err(error);
            }
            sizes.push(all.len() - before);
        }
    }
    let mut all = Bytes::from(all);
    Ok(sizes.into_iter().map(|size| all.split_to(size)).collect())
}
