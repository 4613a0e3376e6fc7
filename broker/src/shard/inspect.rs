//! Commands that only read. Like any effect, their answers wait for what they show to be durable.

use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::{ActorId, MessageId, Outcome, SubscriptionNumber, TenantId};
use tillwire_storage::Position;

use super::{Effect, Job, Sender, Shard};
use crate::history::{Latest, Sieve};

#[derive(Debug, Serialize, Deserialize)]
pub struct SessionView {
    pub id: String,
    tenant: String,
    protocol: String,
    client: String,
    remote: String,
    since: String,
}

impl Shard {
    pub(super) fn peek(
        &mut self,
        sender: &Sender<'_>,
        subscription: SubscriptionNumber,
        address: &str,
        (max, max_bytes): (u32, u32),
    ) -> Option<Outcome> {
        let Some(queue) = self.state.messages.queues.find(sender.tenant, address) else {
            return Some(Outcome::Done);
        };
        let (asker, records) =
            ((sender.connection, sender.ticket?), self.first_waiting(queue, max as usize, max_bytes));
        self.journal.emit(Effect::Read(Box::new(Job::Peek {
            asker,
            tenant: sender.tenant,
            subscription,
            records,
        })));
        None
    }

    pub(super) fn trace(&mut self, sender: &Sender<'_>, id: MessageId) -> Option<Outcome> {
        let message = Position(id.position());
        if id.shard() != self.index || message >= self.state.trail.end {
            return Some(Outcome::Done);
        }
        let (asker, latest) = ((sender.connection, sender.ticket?), self.latest(&Sieve::Message(message)));
        self.journal.emit(Effect::Read(Box::new(Job::Trace { asker, tenant: sender.tenant, id, latest })));
        None
    }

    pub(super) fn latest(&self, sieve: &Sieve) -> Latest {
        Latest::of(&self.state.trail.history, sieve, self.state.trail.end)
    }

    pub(super) fn summary(&mut self, sender: &Sender<'_>) -> Option<Outcome> {
        let (asker, state) = ((sender.connection, sender.ticket?), Box::new(self.state.clone()));
        self.journal.emit(Effect::Read(Box::new(Job::Summary { asker, shard: self.index, state })));
        None
    }

    pub(super) fn sessions(&self, tenant: TenantId, after: ActorId, max: u32) -> Outcome {
        let sessions = self
            .state
            .sessions
            .iter()
            .map(|(position, session)| (ActorId::new(self.index, position.0), session));
        let wanted = sessions.filter(|(id, session)| {
            *id > after && (tenant == TenantId::default() || session.tenant == tenant)
        });
        let views = wanted.take(max as usize).map(|(id, session)| SessionView {
            id: id.to_string(),
            tenant: session.tenant_name.to_string(),
            protocol: session.protocol.to_string(),
            client: session.principal.to_string(),
            remote: session.remote.to_string(),
            since: session.since.to_string(),
        });
        Outcome::Json(json::to_vec(&views.collect::<Vec<_>>()).into())
    }
}
