//! A summary of a shard's state, with a hash that two replays of the same records agree on.

use std::collections::BTreeSet;

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::{Registry, ShardIndex, Terminal};

use super::{Entry, Holder, State};
use crate::keyring::hex;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub shard: u16,
    /// The digest holds for the records up to here.
    pub position: u64,
    pub records: u64,
    pub queues: usize,
    pub queued: usize,
    pub in_flight: usize,
    pub dead_letters: usize,
    pub calls: usize,
    pub connections: usize,
    pub digest: String,
}

/// Texts and lists mark their own ends, so different states give different input.
struct Hasher(Context);

impl Summary {
    /// One digest for all shards, which must be in order.
    pub fn combine(shards: &[Self]) -> String {
        let mut hasher = Hasher(Context::new(&SHA256));
        shards.iter().for_each(|shard| hasher.text(&shard.digest));
        hex(hasher.0.finish().as_ref())
    }
}

impl State {
    pub fn summarize(&self, shard: ShardIndex) -> Summary {
        let mut hasher = Hasher(Context::new(&SHA256));
        hasher.numbers([shard.0.into(), self.end.0, self.records, self.paid_through]);
        self.hash_messages(&mut hasher);
        hasher.list(self.keys.iter(), |hasher, (tenant, until, key, message)| {
            hasher.numbers([tenant.0.into(), until.0, message.0]);
            hasher.text(key);
        });
        hasher.list(self.sessions.keys(), |hasher, session| hasher.numbers([session.0]));
        hasher.list(self.calls.iter(), |hasher, (message, call)| {
            let flags = u64::from(call.resends) << 9 | u64::from(call.was_sent) << 8 | call.state as u64;
            hasher.numbers([
                message.0,
                call.tenant.0.into(),
                call.due.0,
                flags,
                call.answer.unwrap_or_default().0.0,
            ]);
            hasher.text(call.key);
        });
        hasher.list(self.channels.iter(), |hasher, (address, floor, window)| {
            hasher.text(address);
            hasher.numbers([floor.0]);
            hasher.list(window, |hasher, kept| hasher.numbers([kept.position.0, kept.until.0]));
        });
        hasher.list(&self.families.newest, |hasher, (family, newest)| {
            hasher.text(family);
            hasher.numbers([newest.number.into(), newest.since.0, newest.until.0]);
        });
        hasher.list(&self.ledgers.by_tenant, |hasher, (tenant, (_, ledger))| {
            hasher.numbers([tenant.0.into()]);
            hasher.text(json::to_vec(ledger));
        });
        hash_registry(&self.registry, &mut hasher);
        let queues = || self.messages.queues.iter();
        Summary {
            shard: shard.0,
            position: self.end.0,
            records: self.records,
            queues: queues().count(),
            queued: queues().map(|(_, queue)| queue.backlog.len()).sum(),
            in_flight: self.messages.held.len(),
            dead_letters: self.messages.dead.len(),
            calls: self.calls.iter().count(),
            connections: self.sessions.len(),
            digest: hex(hasher.0.finish().as_ref()),
        }
    }

    fn hash_messages(&self, hasher: &mut Hasher) {
        let messages = &self.messages;
        hasher.list(messages.queues.iter(), |hasher, (number, queue)| {
            hasher.numbers([number.0.into(), queue.tenant.0.into()]);
            hasher.text(&*queue.address);
            hasher.list(queue.backlog.iter(), Hasher::entry);
        });
        hasher.list(sorted(&messages.held), |hasher, (_, held)| {
            hasher.entry(&held.entry);
            hasher.numbers(match held.holder {
                Holder::Session { actor, subscriber } => [held.queue.0.into(), 0, actor.0, subscriber.into()],
                Holder::Lease { until, token } => [held.queue.0.into(), 1, until.0, token],
                Holder::Nobody => [held.queue.0.into(), 2, 0, 0],
            });
        });
        hasher.list(sorted(&messages.dead), |hasher, (message, letter)| {
            hasher.numbers([message.0]);
            hasher.text(&*letter.origin);
            hasher.text(letter.reason.name());
        });
        hasher.list(messages.revived.iter().collect::<BTreeSet<_>>(), |hasher, message| {
            hasher.numbers([message.0])
        });
        hasher.list(sorted(&messages.names), |hasher, ((_, name), message)| {
            hasher.numbers([message.0]);
            hasher.text(name);
        });
    }
}

fn hash_registry(registry: &Registry, hasher: &mut Hasher) {
    hasher.numbers([registry.is_in_maintenance.into()]);
    hasher.list(registry.tenants(), |hasher, tenant| {
        hasher.numbers([tenant.id.0.into(), tenant.profile.presence.into()]);
        hasher.text(&tenant.name);
        hasher.text(&tenant.profile.sealed_jwt_secret);
        hasher.text(&tenant.profile.sealed_token_rules);
        hasher.list(&tenant.profile.license, |hasher, license| {
            hasher.numbers([license.max_devices.map_or(u64::MAX, u64::from), license.ends_at().0]);
            hasher.text(&license.status);
        });
        hasher.list(&tenant.keys, |hasher, (name, key)| {
            [name.as_bytes(), key.role.name().as_bytes(), &key.fingerprint.0]
                .iter()
                .for_each(|part| hasher.text(part));
        });
        hasher.list(&tenant.devices, |hasher, (uuid, device)| {
            hasher.numbers([device.approval, device.created_at.0]);
            [uuid, device.status.name(), &device.name].iter().for_each(|part| hasher.text(part));
            hasher.list(&device.user_emails, |hasher, email| hasher.text(email));
        });
        hasher.list(
            &tenant.terminals,
            |hasher, (config_id, Terminal { profile, version, epoch, changes })| {
                hasher.numbers([*version, *epoch, profile.active.into()]);
                [config_id, &profile.terminal_id, &profile.branch_id, &profile.client_id]
                    .iter()
                    .for_each(|part| hasher.text(part));
                hasher
                    .list([profile.client_secret].into_iter().chain(profile.access_id), |hasher, secret| {
                        hasher.text(secret.0)
                    });
                hasher.text(&profile.sealed_config);
                hasher.list(changes, |hasher, (key, at)| hasher.text(format!("{at} {key}")));
            },
        );
        hasher.list(&tenant.restaurants, |hasher, (id, restaurant)| {
            [id, &restaurant.name, &restaurant.pos_id].iter().for_each(|part| hasher.text(part));
            hasher.text(restaurant.api_key.0);
        });
        hasher.list(&tenant.readers, |hasher, (id, reader)| {
            hasher.text(json::to_vec(&(id, &reader.profile, reader.version, reader.epoch)))
        });
        hasher.list(&tenant.catalogue, |hasher, catalogue| hasher.text(catalogue.text.get()));
        hasher.list(&tenant.images, |hasher, (id, bytes)| {
            [id.as_bytes(), bytes].iter().for_each(|part| hasher.text(part))
        });
        hasher.list(&tenant.settings, |hasher, (email, settings)| {
            hasher.text(email);
            hasher.text(&settings.sealed);
        });
    });
}

impl Hasher {
    fn numbers<const N: usize>(&mut self, numbers: [u64; N]) {
        self.0.update(numbers.map(u64::to_le_bytes).as_flattened());
    }

    fn text(&mut self, text: impl AsRef<[u8]>) {
        self.numbers([text.as_ref().len() as u64]);
        self.0.update(text.as_ref());
    }

    fn entry(&mut self, entry: &Entry) {
        let counts = u64::from(entry.size) << 32 | u64::from(entry.attempts) << 16 | u64::from(entry.strikes);
        self.numbers([entry.position.0, entry.expires_at.0, counts]);
    }

    fn list<T>(&mut self, items: impl IntoIterator<Item = T>, mut each: impl FnMut(&mut Self, T)) {
        for item in items {
            self.0.update(&[1]);
            each(self, item);
        }
        self.0.update(&[0]);
    }
}

fn sorted<K: Ord, V>(map: &hashbrown::HashMap<K, V>) -> Vec<(&K, &V)> {
    let mut pairs: Vec<_> = map.iter().collect();
    pairs.sort_unstable_by_key(|(key, _)| *key);
    pairs
}
