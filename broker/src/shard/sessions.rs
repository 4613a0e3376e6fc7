//! Sessions: who is connected, who has which seat, and presence.

use std::collections::BTreeSet;

use hashbrown::{HashMap, HashSet};
use serde::Serialize;
use tillwire_protocols::json;
use tillwire_protocols::model::{
    Actor, ActorId, Outcome, PRESENCE, Publication, Refusal, Seat, SubscriptionNumber, TenantId, Timestamp,
};
use tillwire_storage::Position;

use super::publish::Origin;
use super::{ConnectionId, CoreIndex, Effect, Sender, Shard};
use crate::events::{Connected, Disconnected, Rejected, Why};
use crate::state::Session;

/// The connections that have left traces on this shard.
#[derive(Default)]
pub(super) struct Visitors {
    visitors: HashMap<ConnectionId, Visitor>,
    refused: HashSet<ConnectionId>,
    /// How many sessions count towards each tenant's quota.
    counted: HashMap<TenantId, usize>,
    seats: HashMap<(TenantId, Box<str>), ConnectionId>,
}

#[derive(Default)]
struct Visitor {
    session: Option<Position>,
    is_counted: bool,
    window: Option<usize>,
    /// Subscriber keys, by rising subscription number.
    subscribers: Vec<(SubscriptionNumber, usize)>,
}

impl Visitors {
    pub fn has_session(&self, connection: ConnectionId) -> bool {
        self.visitors.get(&connection).is_some_and(|visitor| visitor.session.is_some())
    }

    pub fn is_seated(&self, tenant: TenantId, mailbox: &str) -> bool {
        self.seats.contains_key(&(tenant, mailbox.into()))
    }

    pub fn window(&mut self, connection: ConnectionId, new: impl FnOnce() -> usize) -> usize {
        *self.visitors.entry(connection).or_default().window.get_or_insert_with(new)
    }

    pub fn find_window(&self, connection: ConnectionId) -> Option<usize> {
        self.visitors.get(&connection)?.window
    }

    pub fn is_refused(&self, connection: ConnectionId) -> bool {
        !self.refused.is_empty() && self.refused.contains(&connection)
    }

    pub fn refuse(&mut self, connection: ConnectionId) {
        self.refused.insert(connection);
    }

    pub fn add_subscriber(&mut self, connection: ConnectionId, subscription: SubscriptionNumber, key: usize) {
        self.visitors.entry(connection).or_default().subscribers.push((subscription, key));
    }

    pub fn subscriber(&self, connection: ConnectionId, subscription: SubscriptionNumber) -> Option<usize> {
        let subscribers = &self.visitors.get(&connection)?.subscribers;
        Some(subscribers[subscribers.binary_search_by_key(&subscription, |(number, _)| *number).ok()?].1)
    }

    pub fn remove_subscriber(
        &mut self,
        connection: ConnectionId,
        subscription: SubscriptionNumber,
    ) -> Option<usize> {
        let key = self.subscriber(connection, subscription)?;
        self.visitors.get_mut(&connection)?.subscribers.retain(|(number, _)| *number != subscription);
        Some(key)
    }
}

impl Shard {
    pub(super) fn knock(&mut self, sender: &mut Sender<'_>, seat: &str) -> Option<Outcome> {
        let is_admitted =
            self.throttle.admit_knock((sender.tenant, seat), self.now, self.policy.connects_per_second);
        if !is_admitted {
            self.reject(sender, "too many connection attempts");
        }
        let outcome = if is_admitted { Outcome::Done } else { Outcome::Refused(Refusal::TooFast) };
        self.journal.emit_now(Effect::Done(sender.connection, sender.ticket?, outcome));
        None
    }

    pub(super) fn reject(&mut self, sender: &Sender<'_>, reason: &str) {
        self.meter.counts.failed_logins += 1;
        if let Actor::Caller(caller) = sender.actor
            && let Some(skipped) = self.throttle.admit_rejection(self.now, self.policy.rejections_per_second)
        {
            self.log(Rejected {
                skipped,
                protocol: caller.protocol,
                remote: &caller.remote.to_string(),
                reason,
            });
        }
    }

    pub(super) fn connect(
        &mut self,
        sender: &mut Sender<'_>,
        seat: Option<Seat<'_>>,
        quota: usize,
    ) -> Result<ActorId, Refusal> {
        let Actor::Caller(caller) = sender.actor else { unreachable!("a connection has one session") };
        if quota > 0 {
            let count = self.visitors.counted.entry(sender.tenant).or_default();
            *count = Some(*count + 1).filter(|&count| count <= quota).ok_or(Refusal::TooManyConnections)?;
            self.visitors.visitors.entry(sender.connection).or_default().is_counted = true;
        }
        if let Some(seat) = seat {
            self.vacate(sender.tenant, seat.mailbox, sender.connection);
        }
        let event = Connected {
            tenant: sender.tenant.0,
            announces: seat.is_some_and(|seat| seat.announce),
            tenant_name: sender.tenant_name,
            protocol: caller.protocol,
            principal: sender.principal,
            remote: &caller.remote.to_string(),
            seat: seat.map_or("", |seat| seat.mailbox),
        };
        let position = self.log(event).position;
        self.visitors.visitors.entry(sender.connection).or_default().session = Some(position);
        self.announce(&self.state.sessions[&position].clone(), None);
        Ok(*sender.logged.insert(ActorId::new(self.index, position.0)))
    }

    pub(super) fn leave(&mut self, connection: ConnectionId, reason: &str, by_client: bool) {
        self.visitors.refused.remove(&connection);
        self.watchers.remove(connection);
        if let Some(session) = self.see_off(connection, reason, by_client) {
            self.visitors.seats.remove(&(session.tenant, session.seat.clone()));
            self.announce(&session, Some(reason));
        }
    }

    /// Sees off all connections of the cores that `is_gone` names.
    pub fn drop_cores(&mut self, is_gone: impl Fn(CoreIndex) -> bool, reason: &str, now: Timestamp) {
        self.now = now;
        let Visitors { visitors, refused, .. } = &self.visitors;
        let known = visitors.keys().chain(refused).copied().chain(self.watchers.connections());
        for connection in known.filter(|it| is_gone(it.core)).collect::<BTreeSet<_>>() {
            self.leave(connection, reason, false);
            self.finish();
        }
    }

    /// Logs the end of a session, and returns what it was.
    pub(super) fn end_session(&mut self, position: Position, reason: &str) -> Session {
        let session = self.state.sessions[&position].clone();
        self.log(Disconnected { actor: ActorId::new(self.index, position.0).0, reason });
        session
    }

    /// Tells a tenant that asks for it that a client is online or, with a reason, offline.
    pub(super) fn announce(&mut self, session: &Session, reason: Option<&str>) {
        #[derive(Serialize)]
        struct Presence<'a> {
            event: &'a str,
            client: &'a str,
            protocol: &'a str,
            address: &'a str,
            at: String,
            #[serde(skip_serializing_if = "Option::is_none")]
            reason: Option<&'a str>,
        }
        if !session.announces || self.dropped.contains(&session.tenant) {
            return;
        }
        let Session { tenant, tenant_name, principal: client, protocol, seat: address, .. } = session;
        let event = if reason.is_some() { "offline" } else { "online" };
        let body =
            &json::to_vec(&Presence { event, client, protocol, address, at: self.now.to_string(), reason });
        self.open_own_queue(*tenant, tenant_name, PRESENCE);
        let origin = Origin { tenant: *tenant, tenant_name, source: client, actor: ActorId::BROKER };
        self.store(origin, &Publication { address: PRESENCE, kind: event, body, ..Publication::default() });
    }

    /// Gives a seat to a new connection, with the mailbox whole again: what the old connection held and
    /// what was leased over REST go back first. The client never goes offline in between.
    fn vacate(&mut self, tenant: TenantId, mailbox: &str, successor: ConnectionId) {
        if let Some(earlier) = self.visitors.seats.insert((tenant, mailbox.into()), successor) {
            self.see_off(earlier, "replaced by a newer connection", false);
            self.journal.emit(Effect::Evicted(earlier));
        }
        let messages = &self.state.messages;
        let Some(queue) =
            messages.queues.find(tenant, mailbox).filter(|&queue| messages.queues[queue].leased > 0)
        else {
            return;
        };
        let leased = messages.leases.iter().map(|&(_, message)| message);
        for message in leased.filter(|message| messages.held[message].queue == queue).collect::<Vec<_>>() {
            self.give_back(message, ActorId::BROKER, Why::RECONNECTED, false);
        }
    }

    fn see_off(&mut self, connection: ConnectionId, reason: &str, by_client: bool) -> Option<Session> {
        let visitor = self.visitors.visitors.remove(&connection)?;
        let session = visitor.session.map(|position| self.end_session(position, reason));
        if let Some(count) = session
            .as_ref()
            .filter(|_| visitor.is_counted)
            .and_then(|it| self.visitors.counted.get_mut(&it.tenant))
        {
            *count -= 1;
        }
        for (_, key) in visitor.subscribers {
            self.end_subscriber(key, Why::DISCONNECTED, by_client);
        }
        if let Some(window) = visitor.window {
            self.windows.remove(window);
        }
        session
    }
}
