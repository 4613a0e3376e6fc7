//! What an operator may look at. None of it changes or logs anything.

use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::{MessageId, Outcome, Survey, TenantId};
use tillwire_storage::Position;

use super::{Effect, Job, Sender, Shard};
use crate::history::Lead;

/// A tail that is further behind than this skips to the log's end.
const MAX_TAIL_BYTES: u64 = 2 * 1024 * 1024;

/// A queue, or one shard's part of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct QueueView {
    pub address: String,
    pub queued: usize,
    pub in_flight: usize,
    pub consumers: usize,
    /// When the first of the waiting messages was sent.
    pub oldest_at: Option<String>,
}

impl Shard {
    pub(super) fn survey(&mut self, sender: &Sender<'_>, survey: Survey) -> Option<Outcome> {
        let (asker, tenant) = ((sender.connection, sender.ticket?), sender.tenant);
        let ledger = self.state.ledgers.by_tenant.get(&tenant).map(|(_, ledger)| ledger);
        let listed =
            |items: Option<Vec<_>>| Some(Outcome::Json(json::to_vec(&items.unwrap_or_default()).into()));
        let job = match survey {
            // The figures are needed most when the disk stands still, so they do not wait for it.
            Survey::Meter | Survey::Replica => {
                let reading = Outcome::Json(json::to_vec(&self.reading(self.now)).into());
                self.journal.emit_now(Effect::Done(asker.0, asker.1, reading));
                return None;
            }
            Survey::Tags { after, max } => return listed(ledger.map(|ledger| ledger.list_tags(&after, max))),
            Survey::Jobs { after, max, only_pending } => {
                return listed(ledger.map(|ledger| ledger.list_jobs(&after, max, only_pending)));
            }
            Survey::Queues { after, prefix, max } => {
                Job::Queues { asker, queues: self.list_queues(tenant, (&after, &prefix), max) }
            }
            Survey::Tail(query) => {
                let (start, records) = self.state.trail.history.last_stretch();
                let latest = Lead {
                    range: start..self.state.trail.end,
                    records,
                    is_only_for_purge: false,
                    is_open: false,
                };
                let is_near = |&(position, _): &(u64, u64)| {
                    position <= self.journal.head().position.0
                        && position + MAX_TAIL_BYTES >= latest.range.end.0
                };
                let resume = |(position, records)| Lead {
                    range: Position(position)..latest.range.end,
                    records,
                    ..latest
                };
                let leads = (query.after.filter(is_near).map(resume), latest);
                Job::Tail { asker, shard: self.index, query, leads }
            }
        };
        self.journal.emit(Effect::Read(Box::new(job)));
        None
    }

    /// With each its first waiting message.
    fn list_queues(
        &mut self,
        tenant: TenantId,
        (after, prefix): (&str, &str),
        max: usize,
    ) -> Vec<(QueueView, Option<MessageId>)> {
        let queues = &self.state.messages.queues;
        let all = queues.of_tenant(tenant).map(|number| (&*queues[number].address, number));
        let mut wanted: Vec<_> =
            all.filter(|(address, _)| *address > after && address.starts_with(prefix)).collect();
        if wanted.len() > max {
            wanted.select_nth_unstable(max);
            wanted.truncate(max);
        }
        let view = |(address, number): (&str, _)| {
            let queue = &queues[number];
            let view = QueueView {
                address: address.to_owned(),
                queued: queue.backlog.len(),
                in_flight: queue.held,
                consumers: self.lanes.lane(number).subscribers,
                oldest_at: None,
            };
            (view, queue.backlog.front().map(|first| MessageId::new(self.index, first.position.0)))
        };
        wanted.into_iter().map(view).collect()
    }
}
