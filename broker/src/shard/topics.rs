//! Topics: a message goes to whoever is subscribed at that moment.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashMap;
use tillwire_protocols::model::{Address, Class, Refusal, TenantId};

use super::effect::Recipients;
use super::subscribe::Subscriber;
use super::{CoreIndex, Delivery, Shard};
use crate::events::FannedOut;
use crate::state::Stamp;

/// Each message for a topic is held against every pattern of its tenant.
const MAX_PATTERNS: usize = 100;
/// The memory that a recipient takes until its delivery is durable.
const RECIPIENT_BYTES: usize = 32;

/// By tenant: the audiences of plain topics, and those of patterns.
#[derive(Default)]
pub(super) struct Topics {
    audiences: HashMap<(TenantId, bool), HashMap<Arc<str>, Audience>>,
    /// That of the last message for everyone, until a subscription changes.
    latest: Option<Listing>,
}

/// Who gets a topic's message, as the log and the cores need it.
struct Listing {
    tenant: TenantId,
    topic: Box<str>,
    actors: Vec<[u8; 8]>,
    by_core: Vec<Recipients>,
}

/// Subscriber keys, with those of one core together.
type Audience = BTreeSet<(CoreIndex, usize)>;

impl Topics {
    pub fn check_room(&self, tenant: TenantId, address: &str) -> Result<(), Refusal> {
        let is_full = self
            .audiences
            .get(&(tenant, true))
            .is_some_and(|patterns| patterns.len() >= MAX_PATTERNS && !patterns.contains_key(address));
        if is_full && is_pattern(address) { Err(Refusal::TooManyPatterns) } else { Ok(()) }
    }

    /// No more than this many get a message for `topic`.
    pub fn reach(&self, tenant: TenantId, topic: &str) -> usize {
        let plain = self.audiences.get(&(tenant, false)).and_then(|topics| topics.get(topic));
        let patterns = self.audiences.get(&(tenant, true)).into_iter().flat_map(|patterns| patterns.values());
        plain.into_iter().chain(patterns).map(Audience::len).sum()
    }

    pub fn add(&mut self, key: usize, subscriber: &Subscriber) {
        self.latest = None;
        let audience = self
            .audiences
            .entry(group(subscriber))
            .or_default()
            .entry(subscriber.address.clone())
            .or_default();
        audience.insert((subscriber.connection.core, key));
    }

    pub fn remove(&mut self, key: usize, subscriber: &Subscriber) {
        self.latest = None;
        let Some(topics) = self.audiences.get_mut(&group(subscriber)) else { return };
        let Some(audience) = topics.get_mut(&subscriber.address) else { return };
        audience.remove(&(subscriber.connection.core, key));
        if audience.is_empty() {
            topics.remove(&subscriber.address);
        }
        if topics.is_empty() {
            self.audiences.remove(&group(subscriber));
        }
    }

    fn audience(&self, tenant: TenantId, topic: &str) -> Vec<(CoreIndex, usize)> {
        let plain = self.audiences.get(&(tenant, false)).and_then(|topics| topics.get(topic));
        let mut audience: Vec<_> = plain.into_iter().flatten().copied().collect();
        if let (Some(patterns), Ok(topic)) = (self.audiences.get(&(tenant, true)), Address::parse(topic)) {
            let covers = |text: &str| Address { text, class: Class::Pattern }.covers(topic);
            audience
                .extend(patterns.iter().filter(|(pattern, _)| covers(pattern)).flat_map(|(_, keys)| keys));
            audience.sort_unstable();
        }
        audience
    }
}

impl Shard {
    /// One record names all recipients, and each core gets the message once.
    pub(super) fn fan_out(
        &mut self,
        (tenant, topic): (TenantId, &str),
        only_for: Option<&str>,
        stamp: Stamp,
    ) {
        let is_fit = |it: &mut Listing| only_for.is_none() && it.tenant == tenant && *it.topic == *topic;
        let listing =
            self.topics.latest.take_if(is_fit).unwrap_or_else(|| self.list((tenant, topic), only_for));
        if !listing.actors.is_empty() {
            self.surcharge += RECIPIENT_BYTES * listing.actors.len();
            self.log(FannedOut { message: stamp.position.0, recipients: listing.actors.as_flattened() });
            let record = self.journal.record(stamp.position, stamp.size).expect("it is in the open batch");
            let delivery =
                Delivery { id: self.id(stamp.position), attempts: 1, dead: None, is_pushed: false, record };
            self.journal.emit_fan_out(&listing.by_core, &delivery);
        }
        if only_for.is_none() {
            self.topics.latest = Some(listing);
        }
    }

    fn list(&self, (tenant, topic): (TenantId, &str), only_for: Option<&str>) -> Listing {
        let mut audience = self.topics.audience(tenant, topic);
        audience.retain(|&(_, key)| only_for.is_none() || self.subscribers[key].user.as_deref() == only_for);
        let actors = audience.iter().map(|&(_, key)| self.subscribers[key].actor.0.to_le_bytes()).collect();
        let recipient =
            |&(_, key): &(_, usize)| (self.subscribers[key].connection, self.subscribers[key].subscription);
        let cores = audience.chunk_by(|left, right| left.0 == right.0);
        let by_core = cores.map(|of_core| of_core.iter().map(recipient).collect()).collect();
        Listing { tenant, topic: topic.into(), actors, by_core }
    }
}

fn group(subscriber: &Subscriber) -> (TenantId, bool) {
    (subscriber.tenant, is_pattern(&subscriber.address))
}

fn is_pattern(address: &str) -> bool {
    Address::parse(address).is_ok_and(|address| address.class == Class::Pattern)
}
