//! Topics with a replay window and a history, and the one-time tokens of their followers.

use std::time::Duration;

use tillwire_protocols::model::{
    Feed, HistoryQuery, MessageId, Outcome, PRIVATE_KIND, Publication, SubscriptionNumber, TenantId,
};
use tillwire_storage::Position;

use super::{Decision, Delivery, Effect, Job, Sender, Shard, Wanted};
use crate::events::{FannedOut, Notified, Rotated};
use crate::history::Sieve;
use crate::state::Stamp;

/// A token that was issued under a longer setting must still be known as used.
const FAMILY_MARGIN: Duration = Duration::from_secs(7 * 86_400);

impl Shard {
    pub(super) fn keep_for_replay(&mut self, tenant: TenantId, message: &Publication<'_>, stamp: Stamp) {
        self.log(Notified {
            message: stamp.position.0,
            tenant: tenant.0,
            size: stamp.size as u32,
            limit: self.policy.replay_messages,
            until: (self.now + self.policy.replay_ttl).0,
            address: message.address,
            user: only_for(message).unwrap_or_default(),
        });
    }

    /// The subscription and the look at the window are one command, so nothing falls between them.
    pub(super) fn follow(
        &mut self,
        sender: &mut Sender<'_>,
        subscription: SubscriptionNumber,
        address: &str,
        after: Option<MessageId>,
    ) -> Decision {
        self.subscribe(sender, subscription, (address, ""), Feed::Pull)?;
        if let Some(key) = self.visitors.subscriber(sender.connection, subscription) {
            self.subscribers[key].user = Some(sender.principal.into());
        }
        let last = after
            .filter(|id| id.shard() == self.index)
            .map(|id| Position(id.position()))
            .filter(|&last| last < self.state.trail.end);
        let Some(missed) =
            last.and_then(|last| self.state.channels.since((sender.tenant, address), last, self.now))
        else {
            return Ok(Some(Outcome::Count(0)));
        };
        let visible =
            missed.into_iter().filter(|kept| kept.user.is_empty() || *kept.user == *sender.principal);
        let missed: Vec<_> = visible
            .map(|kept| Wanted { id: self.id(kept.position), size: kept.size, attempts: 1, dead: None })
            .collect();
        let (recipient, mut records) = (self.actor(sender).0.to_le_bytes(), Vec::new());
        for wanted @ Wanted { id, .. } in missed {
            self.log(FannedOut { message: id.position(), recipients: &recipient });
            self.surcharge += wanted.size as usize;
            match self.journal.record(Position(id.position()), wanted.size as usize) {
                Some(record) => {
                    let delivery = Delivery { id, attempts: 1, dead: None, is_pushed: false, record };
                    self.journal.emit(Effect::Deliver(sender.connection, subscription, delivery));
                }
                None => records.push(wanted),
            }
        }
        let Some(ticket) = sender.ticket.filter(|_| !records.is_empty()) else {
            return Ok(Some(Outcome::Count(1)));
        };
        self.journal.emit(Effect::Read(Box::new(Job::Replay {
            asker: (sender.connection, ticket),
            subscription,
            records,
        })));
        Ok(None)
    }

    pub(super) fn history(&mut self, sender: &Sender<'_>, query: Box<HistoryQuery>) -> Option<Outcome> {
        let (asker, tenant) = ((sender.connection, sender.ticket?), sender.tenant);
        let latest = self.latest(&Sieve::Notifications(tenant, query.since));
        self.journal.emit(Effect::Read(Box::new(Job::History {
            asker,
            shard: self.index,
            tenant,
            query,
            latest,
        })));
        None
    }

    pub(super) fn pace(&mut self, sender: &Sender<'_>, connections: u32) -> Option<Outcome> {
        let wait = self.throttle.pace((sender.tenant, connections), self.now, self.policy.notify_rate);
        self.journal.emit_now(Effect::Done(
            sender.connection,
            sender.ticket?,
            Outcome::Count(wait.as_millis() as u64),
        ));
        None
    }

    /// Within the grace, the generation before the newest gives the same answer again, for a client
    /// whose answer was lost.
    pub(super) fn rotate(
        &mut self,
        sender: &mut Sender<'_>,
        (family, generation): ([u8; 16], u32),
        ttl: Duration,
        grace: Duration,
    ) -> u64 {
        match self.state.families.newest.get(&family).copied() {
            Some(newest)
                if newest.number == generation.wrapping_add(1) && self.now <= newest.since + grace =>
            {
                newest.until.0
            }
            newest if newest.map_or(0, |newest| newest.number) == generation && generation < u32::MAX - 1 => {
                let (actor, until) = (self.actor(sender).0, self.now + ttl);
                self.log(Rotated {
                    actor,
                    family,
                    generation: generation + 1,
                    until: until.0,
                    keep_until: (until + FAMILY_MARGIN).0,
                });
                until.0
            }
            _ => {
                self.reject(sender, "a refresh token that was already used");
                0
            }
        }
    }
}

/// The one follower that a message is for.
pub(super) fn only_for<'a>(message: &Publication<'a>) -> Option<&'a str> {
    (message.kind == PRIVATE_KIND).then_some(message.label)
}
