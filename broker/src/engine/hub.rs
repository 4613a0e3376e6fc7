//! A core as its connections see it: the way to every shard, here or elsewhere.

use std::net::IpAddr;

use rand::rngs::StdRng;
use rand::{Rng, RngCore};
use tillwire_protocols::model::{
    Command, Fingerprint, Order, Peer, Registry, ShardIndex, Signal, Tick, Timestamp,
};
use tillwire_protocols::notify::KeySet;
use tillwire_protocols::{Host, Limits, Router, Standing};

use super::key_sets::KeySets;
use super::quotas::FailedLogins;
use super::{Driver, Mail, Now, Outfit};
use crate::cluster::{Authority, Replica};
use crate::keyring::Keyring;
use crate::shard::{ConnectionId, CoreIndex, Effect, Errand, Route, Shard};

/// A core reads no socket while its orders of this weight are not yet durable. That bounds every queue
/// between cores, and every shard's unwritten batches.
const MAX_WEIGHT_IN_FLIGHT: usize = 8 * 1024 * 1024;

pub(super) struct Hub {
    pub index: CoreIndex,
    pub core_count: u16,
    pub shards: Vec<Shard>,
    pub replicas: Vec<Replica>,
    /// In a cluster, one for every shard. A single node has none.
    pub routes: Vec<Route>,
    /// The connections whose order has found no way, each with the shard that is given up.
    pub stranded: Vec<(ConnectionId, ShardIndex)>,
    pub registry: Registry,
    pub now: Now,
    /// The connection that is being served.
    pub current: ConnectionId,
    pub weight_in_flight: usize,
    /// What waits to be posted, by core.
    pub effects: Vec<Vec<Effect>>,
    parcels: Vec<Vec<u8>>,
    errands: Vec<Errand>,
    key_sets: KeySets,
    failed_logins: FailedLogins,
    pub shard_count: u16,
    pub keyring: Keyring,
    limits: Limits,
    random: StdRng,
}

/// What a core has of one of its shards.
pub(super) enum Part<'a> {
    Shard(&'a mut Shard),
    Replica(&'a mut Replica),
}

impl<'a> Part<'a> {
    pub fn led(self) -> Option<&'a mut Shard> {
        match self {
            Self::Shard(shard) => Some(shard),
            Self::Replica(replica) => replica.led(),
        }
    }
}

impl Hub {
    pub fn new(outfit: Outfit, failed_logins: FailedLogins) -> Self {
        let Outfit {
            index,
            core_count,
            shard_count,
            shards,
            replicas,
            registry,
            keyring,
            limits,
            random,
            ..
        } = outfit;
        Self {
            index,
            core_count,
            shards,
            routes: vec![Route::FIRST; if replicas.is_some() { shard_count.into() } else { 0 }],
            replicas: replicas.unwrap_or_default(),
            stranded: Vec::new(),
            registry,
            now: Now::default(),
            current: ConnectionId { core: index, slot: 0, generation: 0 },
            weight_in_flight: 0,
            effects: (0..core_count).map(|_| Vec::new()).collect(),
            parcels: vec![Vec::new(); core_count.into()],
            errands: Vec::new(),
            key_sets: KeySets::default(),
            failed_logins,
            shard_count,
            keyring,
            limits,
            random,
        }
    }

    /// One of this core's shards.
    pub fn part(&mut self, shard: ShardIndex) -> Part<'_> {
        let index = usize::from(shard.0 / self.core_count);
        self.shards.get_mut(index).map_or_else(|| Part::Replica(&mut self.replicas[index]), Part::Shard)
    }

    pub fn replica(&mut self, shard: ShardIndex) -> Option<&mut Replica> {
        self.replicas.get_mut(usize::from(shard.0 / self.core_count))
    }

    pub fn has_work(&self) -> bool {
        self.shards.iter().any(Shard::has_work)
            || self.replicas.iter().any(Replica::has_work)
            || !self.stranded.is_empty()
    }

    pub fn invite_fingerprint(&self, certificate: &[u8]) -> Fingerprint {
        self.keyring.fingerprint(&[b"invite", certificate])
    }

    pub fn has_credit(&self) -> bool {
        self.weight_in_flight < MAX_WEIGHT_IN_FLIGHT
    }

    pub fn handle_parcel(&mut self, mut parcel: &[u8]) {
        while !parcel.is_empty() {
            let ((shard, epoch, connection, order), rest): ((_, _, ConnectionId, _), _) =
                postcard::take_from_bytes(parcel).expect("a core encoded it");
            if let surcharge @ 1.. = self.hand_order(shard, (connection, epoch), &order) {
                self.effects[connection.core.index()].push(Effect::Debit(connection.core, surcharge));
            }
            parcel = rest;
        }
    }

    /// Gives the connections that have waited for these keys.
    pub fn handle_keys(&mut self, url: &str, keys: Option<KeySet>) -> Vec<ConnectionId> {
        let (told, next) = self.key_sets.handle_fetched(url, keys, self.now.tick, &self.limits);
        self.errands.extend(next);
        told
    }

    /// Posts what has gathered for other cores, and starts each idle shard's next write.
    pub fn send_off(&mut self, driver: &mut impl Driver) {
        for (core, (parcel, effects)) in
            (0..).map(CoreIndex).zip(self.parcels.iter_mut().zip(&mut self.effects))
        {
            if !parcel.is_empty() {
                driver.post(core, Mail::Orders(take_leaving_room(parcel)));
            }
            if !effects.is_empty() {
                driver.post(core, Mail::Effects(take_leaving_room(effects)));
            }
        }
        self.errands.drain(..).for_each(|errand| driver.call_out(errand));
        self.shards.iter_mut().filter_map(Shard::poll_write).for_each(|write| driver.append(write));
    }

    /// Returns the weight that the order's core must add to its own count.
    #[inline(always)]
    fn hand_order(&mut self, shard: ShardIndex, from: (ConnectionId, u32), order: &Order<'_>) -> usize {
        let wall = self.now.wall;
        match self.part(shard) {
            Part::Shard(shard) => shard.handle_order(from.0, order, wall),
            Part::Replica(replica) => replica.handle_order(from, order),
        }
    }

    /// Without the registry's leader, a node only lets its connections take their leave.
    fn has_way(&self, route: Route, order: &Order<'_>) -> bool {
        let is_trusted = !self.routes[0].is_given_up || matches!(order.command, Command::Leave { .. });
        (is_trusted && !route.is_given_up) || Replica::answers_itself(order)
    }
}

impl Host for Hub {
    fn now(&self) -> Tick {
        self.now.tick
    }

    fn wall(&self) -> Timestamp {
        self.now.wall
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }

    fn registry(&self) -> &Registry {
        &self.registry
    }

    fn shard_count(&self) -> u16 {
        self.shard_count
    }

    fn router(&self) -> Router {
        crate::routes::route
    }

    /// A shard of this core reads the order where it lies in the socket's buffer.
    fn submit(&mut self, shard: ShardIndex, order: &Order<'_>) {
        let (core, connection) = (CoreIndex::of(shard, self.core_count), self.current);
        let epoch = match self.routes.get(usize::from(shard.0)) {
            Some(&route) if !self.has_way(route, order) => {
                return self
                    .stranded
                    .push((connection, if route.is_given_up { shard } else { ShardIndex::REGISTRY }));
            }
            route => route.map_or(0, |route| route.epoch),
        };
        self.weight_in_flight += order.weight();
        if core == self.index {
            self.weight_in_flight += self.hand_order(shard, (connection, epoch), order);
            return;
        }
        let parcel = &mut self.parcels[core.index()];
        postcard::to_io(&(shard, epoch, connection, order), parcel).expect("a Vec takes any write");
    }

    fn signal(&mut self, to: Peer, signal: Signal) {
        let core = match to {
            Peer::Request(request) => request.core.index(),
            Peer::Session(key) => (u16::from_le_bytes([key.0[0], key.0[1]]) % self.core_count).into(),
        };
        self.effects[core].push(Effect::Signal(Box::new((to, self.current, signal))));
    }

    fn key_set(&self, url: &str) -> Option<(&KeySet, bool)> {
        self.key_sets.get(url, self.now.tick, &self.limits)
    }

    fn fetch_keys(&mut self, url: &str) {
        self.errands.extend(self.key_sets.wait(url, self.current, self.now.tick, &self.limits));
    }

    fn sign(&self, text: &[u8]) -> Fingerprint {
        self.keyring.sign(text)
    }

    fn is_signed(&self, text: &[u8], signature: &[u8]) -> bool {
        self.keyring.is_signed(text, signature)
    }

    fn fingerprint(&self, parts: &[&[u8]]) -> Fingerprint {
        self.keyring.fingerprint(parts)
    }

    fn seal(&mut self, plain: &[u8]) -> Vec<u8> {
        self.keyring.seal(plain, &mut self.random)
    }

    fn unseal(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        self.keyring.unseal(sealed)
    }

    fn random(&mut self, bytes: &mut [u8]) {
        self.random.fill_bytes(bytes);
    }

    fn is_barred(&self, address: IpAddr) -> bool {
        self.failed_logins.is_barred(address, self.now.tick)
    }

    fn count_failed_login(&mut self, address: IpAddr) {
        self.failed_logins.add(address, self.now.tick);
    }

    fn is_admin_token(&self, token: &str) -> bool {
        self.keyring.is_admin_token(token)
    }

    fn standing(&self) -> Standing {
        match self.routes.first() {
            None => Standing::Alone,
            Some(of_registry) if of_registry.is_given_up => Standing::CutOff,
            Some(_) if self.routes.iter().all(|route| route.is_open) => Standing::Ready,
            Some(_) => Standing::Impaired,
        }
    }

    fn draft_invite(&mut self) -> (String, Fingerprint) {
        let peers = self.registry.cluster.nodes.values().map(|node| node.peer.clone()).collect();
        let token = Authority::new(&self.keyring.authority_seed).invite(peers, self.random.random());
        (token.text(), self.invite_fingerprint(&token.credential.certificate))
    }
}

/// The next turn likely has as much, and growing in steps would copy it several times.
fn take_leaving_room<T>(items: &mut Vec<T>) -> Vec<T> {
    const MAX_BYTES: usize = 256 * 1024;
    std::mem::replace(items, Vec::with_capacity((items.len() * 5 / 4).min(MAX_BYTES / size_of::<T>())))
}
