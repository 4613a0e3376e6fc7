//! A shard: it decides on commands, logs the events, applies them, and holds the effects until the
//! events are durable. It does no I/O and reads no clock.

mod amend;
mod calls;
mod channels;
mod dispatch;
mod effect;
mod erasure;
mod inspect;
mod journal;
mod lanes;
mod ledger;
mod members;
mod meter;
mod publish;
mod records;
mod recovery;
mod seals;
mod sessions;
mod settle;
mod subscribe;
mod survey;
mod throttle;
mod topics;
mod upkeep;

use std::time::Duration;

pub use calls::payload;
pub use effect::{
    Amended, Asker, CallbackId, Chore, Delivery, Effect, Errand, Job, RecordRef, Route, Wanted,
};
use hashbrown::HashSet;
pub use inspect::SessionView;
pub use journal::Release;
pub use meter::{COMMIT_BOUNDS_MICROS, Reading};
pub use publish::Owed;
pub use recovery::{Charter, Onset, Recovery};
pub use survey::QueueView;
use tillwire_protocols::cashless::ledger::Rules;
use tillwire_protocols::model::{
    Actor, ActorId, Command, Frame, MessageId, Order, Outcome, Refusal, ShardIndex, TenantId, Ticket,
    Timestamp,
};
pub use tillwire_protocols::model::{ConnectionId, CoreIndex};
use tillwire_storage::{Position, Write};

use self::calls::Watchers;
use self::journal::Journal;
use self::lanes::Lanes;
use self::meter::Meter;
use self::seals::Seals;
use self::sessions::Visitors;
use self::subscribe::{Subscriber, Window};
use self::throttle::Throttle;
use self::topics::Topics;
use crate::state::{QueueNumber, State};

pub struct Shard {
    index: ShardIndex,
    policy: Policy,
    state: State,
    journal: Journal,
    seals: Seals,
    now: Timestamp,
    // The rest concerns live connections, and ends with the process.
    lanes: Lanes,
    subscribers: slab::Slab<Subscriber>,
    windows: slab::Slab<Window>,
    watchers: Watchers,
    /// The connection whose own verdict is being carried out, and which needs no word of it.
    settler: Option<ConnectionId>,
    /// What the order in hand costs beyond its own weight.
    surcharge: usize,
    /// Messages for a mailbox that must be delivered within their command, or never.
    fleeting: Vec<(Position, QueueNumber)>,
    topics: Topics,
    visitors: Visitors,
    throttle: Throttle,
    meter: Meter,
    /// Removed tenants, whose last orders may still be on their way.
    dropped: HashSet<TenantId>,
    is_disk_low: bool,
    next_sweep: Timestamp,
}

/// The settings that decisions obey. Applying an event depends on none of them.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub max_batch_bytes: usize,
    pub sign_interval: Duration,
    /// A segment ends this long after its first record, so that retention can reach a quiet shard.
    pub segment_age: Option<Duration>,
    pub max_queue_messages: usize,
    pub max_tenant_messages: usize,
    pub max_broker_messages: usize,
    pub max_queues: usize,
    pub queue_idle: Duration,
    pub redelivery_limit: u16,
    pub idempotency_window: Duration,
    pub max_idempotency_keys: u32,
    pub max_calls: usize,
    pub call_keep: Duration,
    pub call_reply_ttl: Duration,
    pub replay_messages: u32,
    pub replay_ttl: Duration,
    pub notify_rate: u32,
    pub cashless: Rules,
    pub max_pending_devices: usize,
    pub connects_per_second: usize,
    pub rejections_per_second: u32,
}

/// Whose order is being handled.
struct Sender<'a> {
    connection: ConnectionId,
    ticket: Option<Ticket>,
    tenant: TenantId,
    tenant_name: &'a str,
    principal: &'a str,
    actor: &'a Actor<'a>,
    /// The id of a request's record, once it has one.
    logged: Option<ActorId>,
}

/// `None` means that the outcome follows later.
type Decision = Result<Option<Outcome>, Refusal>;

impl Shard {
    pub fn index(&self) -> ShardIndex {
        self.index
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn into_state(self) -> State {
        self.state
    }

    /// Returns the weight that the order's core must add to its own count.
    pub fn handle_order(&mut self, connection: ConnectionId, order: &Order<'_>, now: Timestamp) -> usize {
        self.now = now;
        self.journal.owe(connection.core, order.weight());
        let Order { ticket, tenant, tenant_name, principal, ref actor, ref command, ref reply } = *order;
        let mut sender = Sender { connection, ticket, tenant, tenant_name, principal, actor, logged: None };
        if let Command::Amend(amendment) = command {
            self.amend(&mut sender, (**amendment).clone(), *reply);
        } else {
            let decision = self.decide(&mut sender, command);
            if let (Some(outcome), Some(ticket)) = (self.conclude(&mut sender, decision, reply), ticket) {
                self.journal.emit(Effect::Done(connection, ticket, outcome));
            }
        }
        let surcharge = std::mem::take(&mut self.surcharge);
        if surcharge > 0 {
            self.journal.owe(connection.core, surcharge);
        }
        self.finish();
        surcharge
    }

    pub fn set_disk_low(&mut self, is_low: bool) {
        self.is_disk_low = is_low;
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        self.journal.poll_write()
    }

    /// The batch from [`Self::poll_write`] is durable.
    pub fn handle_synced(&mut self, now: Timestamp) {
        self.journal.handle_synced();
        self.meter.count_commits(self.journal.durable(), now);
    }

    pub fn poll_release(&mut self) -> Option<Release> {
        self.journal.poll_release()
    }

    /// Takes back the emptied list of a [`Release`].
    pub fn recycle(&mut self, effects: Vec<Effect>) {
        self.journal.recycle(effects);
    }

    pub fn has_work(&self) -> bool {
        self.journal.has_work()
    }

    pub fn is_settled(&self) -> bool {
        self.journal.is_settled()
    }

    /// Signs the log, and adds the mark of a clean shutdown. No order may follow.
    pub fn close(&mut self, now: Timestamp) {
        self.sign(now, true);
        self.journal.close();
    }

    fn decide(&mut self, sender: &mut Sender<'_>, command: &Command<'_>) -> Decision {
        let count = |count: usize| Ok(Some(Outcome::Count(count as u64)));
        match *command {
            Command::Publish(ref message) => {
                self.admit(sender, std::slice::from_ref(message))?;
                return Ok(Some(Outcome::Published(self.publish(sender, message))));
            }
            Command::PublishAll(ref messages) => {
                self.admit(sender, messages)?;
                return Ok(Some(Outcome::PublishedAll(self.publish_all(sender, messages).into())));
            }
            Command::Call { ref message, terms, watch } => return self.call(sender, message, terms, watch),
            Command::CallStatus { key } => return self.call_status(sender, key),
            Command::Answer(ref answer) => return self.answer(sender, answer),
            Command::IsSeated { mailbox } => {
                return count(self.visitors.is_seated(sender.tenant, mailbox).into());
            }
            Command::Settle { ref ids, verdict, scope } => {
                return count(self.settle(sender, ids, verdict, scope));
            }
            Command::SettleFetch { token, ref only } => {
                return count(self.settle_fetch(sender, token, only.clone()));
            }
            Command::Purge { address } => return count(self.purge(sender, address)),
            Command::Take { subscription, max, max_bytes } => {
                return Ok(self.take(sender, subscription, max, max_bytes));
            }
            Command::Knock { seat } => return Ok(self.knock(sender, seat)),
            Command::Connect { seat, quota } => {
                return Ok(Some(Outcome::Connected(self.connect(sender, seat, quota)?)));
            }
            Command::Follow { subscription, address, after } => {
                return self.follow(sender, subscription, address, after);
            }
            Command::History(ref query) => return Ok(self.history(sender, query.clone())),
            Command::Pace { connections } => return Ok(self.pace(sender, connections)),
            Command::Rotate { family, generation, ttl, grace } => {
                return Ok(Some(Outcome::Count(self.rotate(sender, (family, generation), ttl, grace))));
            }
            Command::Ledger { ref operation, request } => return self.operate(sender, operation, request),
            Command::Peek { subscription, address, max, max_bytes } => {
                return Ok(self.peek(sender, subscription, address, (max, max_bytes)));
            }
            Command::Trace { id } => return Ok(self.trace(sender, id)),
            Command::Survey(ref survey) => return Ok(self.survey(sender, (**survey).clone())),
            Command::Inspect => return Ok(self.summary(sender)),
            Command::FindCopies { ref ids } => return Ok(self.find_copies(sender, ids)),
            Command::FindCopiesOfPeers { ref ids } => {
                return Ok(self.find_copies_of_peers(sender, ids.clone()));
            }
            Command::Erase { ref erasures, by, reason } => {
                return Ok(self.erase(sender, erasures, (by, reason)));
            }
            Command::Sessions { after, max } => return Ok(Some(self.sessions(sender.tenant, after, max))),
            Command::Amend(_) => unreachable!("an amendment has its own path"),
            Command::Flushed { bytes } => self.open_window(sender.connection, bytes),
            Command::Subscribe { subscription, address, label, feed } => {
                self.subscribe(sender, subscription, (address, label), feed)?
            }
            Command::Unsubscribe { subscription } => self.unsubscribe(sender, subscription),
            Command::Reject { reason } => self.reject(sender, reason),
            Command::Leave { reason, by_client } => self.leave(sender.connection, reason, by_client),
            Command::Note(Some(frame)) => self.log_frame(sender, false, frame),
            Command::Note(None) => {}
        }
        Ok(Some(Outcome::Done))
    }

    /// Logs what the client will be told.
    #[inline(always)]
    fn conclude(
        &mut self,
        sender: &mut Sender<'_>,
        decision: Decision,
        reply: &Option<Frame<'_>>,
    ) -> Option<Outcome> {
        match (decision, reply) {
            (Ok(outcome), None) => outcome,
            (Ok(outcome), Some(reply)) => {
                self.log_frame(sender, true, *reply);
                outcome
            }
            (Err(refusal), _) => {
                self.log_refusal(sender, refusal);
                Some(Outcome::Refused(refusal))
            }
        }
    }

    /// Follows every input: hands out what has become deliverable, and keeps the batch bounded.
    #[inline(always)]
    fn finish(&mut self) {
        self.dispatch_stirred();
        if self.journal.open_bytes().len() >= self.policy.max_batch_bytes {
            self.journal.seal();
        }
        self.offer_snapshot();
    }

    fn id(&self, message: Position) -> MessageId {
        MessageId::new(self.index, message.0)
    }
}
