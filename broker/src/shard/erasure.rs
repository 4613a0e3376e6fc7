//! Erasure: first its records, then the keeper's rewrite of the files, and then the answer.

use tillwire_protocols::model::{ActorId, Erasure, MessageId, Outcome, Refusal, Timestamp};
use tillwire_storage::Position;

use super::{Asker, Chore, Effect, Job, Sender, Shard};
use crate::events::{Erased, How, Wiped};
use crate::history::Sieve;
use crate::state::QueueNumber;

impl Shard {
    pub(super) fn find_copies(&mut self, sender: &Sender<'_>, ids: &[MessageId]) -> Option<Outcome> {
        let with_leads = |&id: &MessageId| (id, self.latest(&Sieve::Message(Position(id.position()))));
        let (asker, targets) = ((sender.connection, sender.ticket?), ids.iter().map(with_leads).collect());
        self.journal.emit(Effect::Read(Box::new(Job::Copies { asker, targets })));
        None
    }

    pub(super) fn find_copies_of_peers(
        &mut self,
        sender: &Sender<'_>,
        ids: Vec<MessageId>,
    ) -> Option<Outcome> {
        self.journal.emit(Effect::SearchPeers((sender.connection, sender.ticket?), ids.into()));
        None
    }

    /// The keeper rewrites only closed segments. So the one in use ends first, and the erasure's own
    /// records prove that it has.
    pub(super) fn erase(
        &mut self,
        sender: &mut Sender<'_>,
        erasures: &[Erasure],
        (by, reason): (&str, &str),
    ) -> Option<Outcome> {
        if erasures.iter().any(|erasure| Position(erasure.record) >= self.journal.segment()) {
            self.roll();
        }
        let actor = self.actor(sender);
        for &Erasure { record, message, queue, tenant, ref tenant_name, ref address } in erasures {
            self.log(Erased { record, message, actor: actor.0, tenant, tenant_name, address, by, reason });
            if record == message {
                self.withdraw(Position(message), QueueNumber(queue), actor);
            }
        }
        // Only a signed record excuses a missing body.
        self.sign(self.now, false);
        let chore = self.owed_wipe(sender.ticket.map(|ticket| (sender.connection, ticket)))?;
        self.journal.emit(Effect::Keep(Box::new(chore)));
        None
    }

    /// Every erasure that is logged and not yet done.
    pub fn owed_wipe(&self, asker: Option<Asker>) -> Option<Chore> {
        let records = self.state.erasures.clone();
        (!records.is_empty()).then_some(Chore::Wipe { shard: self.index, records, asker })
    }

    /// Asks for the wipe that an earlier leader left undone, once all that is logged is durable.
    pub fn resume_wipe(&mut self) {
        self.owed_wipe(None).into_iter().for_each(|chore| self.journal.emit(Effect::Keep(Box::new(chore))));
    }

    /// `records` is `None` if the files could not be rewritten.
    pub fn handle_wiped(&mut self, records: Option<Vec<Position>>, asker: Option<Asker>, now: Timestamp) {
        self.now = now;
        for record in records.iter().flatten() {
            if self.state.erasures.contains(record) {
                self.log(Wiped { record: record.0 });
            }
        }
        let outcome = records.map_or(Outcome::Refused(Refusal::NotErased), |_| Outcome::Done);
        asker
            .into_iter()
            .for_each(|(to, ticket)| self.journal.emit(Effect::Done(to, ticket, outcome.clone())));
        self.finish();
    }

    /// `queue` is the one that it was published to. Its number may be another queue's by now.
    fn withdraw(&mut self, message: Position, queue: QueueNumber, actor: ActorId) {
        let messages = &self.state.messages;
        let waits = messages.queues.get(queue).is_some_and(|found| found.backlog.contains(message));
        let Some((queue, holder)) = messages.locate(message).or(waits.then_some((queue, None))) else {
            return;
        };
        self.remove(message, queue, actor, How::PURGED);
        if holder.is_none() && self.is_open_call(message) {
            self.time_out(message);
        }
    }
}
