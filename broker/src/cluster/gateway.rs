//! The way from this node's connections to one shard's leader, and back.
//!
//! What a leader knows of a connection is in its memory alone. So when the way is lost, every connection
//! that relies on it ends, and no order of such a connection reaches the next leader: it could overtake
//! one that was lost.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use tillwire_protocols::model::{ConnectionId, CoreIndex, NodeId, Order, ShardIndex, Tick};

use super::wire::ReignId;
use crate::shard::{Effect, Release, Route};

pub struct Gateway {
    shard: ShardIndex,
    pub route: Route,
    pub way: Way,
    pub attempt: u32,
    lost_at: Tick,
    /// The orders that wait for a way.
    waiting: Vec<u8>,
    /// The weight of each core's orders that it has no credit for yet.
    owed: BTreeMap<CoreIndex, usize>,
    /// All that the replica has for this node's cores, in order.
    releases: VecDeque<Release>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    None,
    Here,
    Asking(NodeId, ReignId),
    Through(NodeId, ReignId),
}

impl Gateway {
    pub fn new(shard: ShardIndex) -> Self {
        let (lost_at, waiting, owed, releases) = Default::default();
        Self { shard, route: Route::FIRST, way: Way::None, attempt: 0, lost_at, waiting, owed, releases }
    }

    pub fn owe(&mut self, core: CoreIndex, weight: usize) {
        *self.owed.entry(core).or_default() += weight;
    }

    pub fn keep_waiting(&mut self, connection: ConnectionId, order: &Order<'_>) {
        postcard::to_io(&(connection, order), &mut self.waiting).expect("a Vec takes any write");
    }

    /// Gives the orders that have waited.
    pub fn open(&mut self, way: Way) -> Vec<u8> {
        self.way = way;
        self.announce(Route { is_open: true, is_given_up: false, ..self.route });
        std::mem::take(&mut self.waiting)
    }

    pub fn lose(&mut self, now: Tick) {
        self.way = Way::None;
        if self.route.is_open {
            self.lost_at = now;
            self.write_off(false);
        }
    }

    /// Orders wait for `patience`, and are then refused until there is a way.
    pub fn handle_tick(&mut self, now: Tick, patience: Duration) {
        if !self.route.is_open && now >= self.lost_at + patience {
            self.give_up();
        }
    }

    pub fn give_up(&mut self) {
        if !self.route.is_given_up {
            tracing::warn!(shard = self.shard.0, "this node reaches no leader, and refuses the shard's work");
            self.write_off(true);
        }
    }

    /// Passes on what the leader has for this node.
    pub fn deliver(&mut self, release: Release) {
        for effect in &release.effects {
            match *effect {
                Effect::Debit(core, weight) => self.owe(core, weight),
                Effect::Credit(core, weight) => *self.owed.entry(core).or_default() -= weight,
                _ => {}
            }
        }
        self.releases.extend(Some(release).filter(|it| !it.effects.is_empty()));
    }

    /// Passes on an effect that counts for no order on its way.
    pub fn emit(&mut self, effect: Effect) {
        match self.releases.back_mut() {
            Some(last) => last.effects.push(effect),
            None => self.releases.push_back(Release { batch: Bytes::new(), effects: vec![effect] }),
        }
    }

    pub fn has_release(&self) -> bool {
        !self.releases.is_empty()
    }

    pub fn poll_release(&mut self) -> Option<Release> {
        self.releases.pop_front()
    }

    fn write_off(&mut self, is_given_up: bool) {
        self.waiting = Vec::new();
        for (core, weight) in std::mem::take(&mut self.owed) {
            self.emit(Effect::Credit(core, weight));
        }
        self.announce(Route { epoch: self.route.epoch.wrapping_add(1), is_open: false, is_given_up });
    }

    fn announce(&mut self, route: Route) {
        self.route = route;
        self.emit(Effect::Rerouted(self.shard, route));
    }
}
