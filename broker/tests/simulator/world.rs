//! The machines of a run, the time that passes for them, and the network between them.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, SeedableRng};
use tillwire_broker::cluster::LinkId;
use tillwire_broker::engine::{Mail, Transport};
use tillwire_broker::settings::Settings;
use tillwire_protocols::model::NodeId;
use tillwire_storage::Mishap;

use crate::network::Line;
use crate::node::Node;
use crate::peers::{End, Weather};

pub const ADMIN_TOKEN: &str = "admin-token-of-the-simulator";

/// A fault in the broker's own work, which the checker must notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    ReceiptBeforeSync,
    NoSync,
    NoDirectorySync,
    FailedSyncRepeated,
    OrdersOvertake,
}

pub struct World {
    pub random: StdRng,
    pub nodes: Vec<Node>,
    pub weather: Weather,
    pub settings: Settings,
    bug: Option<Bug>,
}

impl World {
    /// One machine. The seed also picks the settings.
    pub fn new(seed: u64, bug: Option<Bug>) -> Self {
        Self::with(seed, bug, &[])
    }

    /// One machine that is to found a cluster, whose batches are larger.
    pub fn for_cluster(seed: u64, bug: Option<Bug>) -> Self {
        let own = [
            ("cluster.election_seconds", &["0.1"][..]),
            ("log.segment_bytes", &["30000", "200000"]),
            ("retention.max_bytes", &["off", "200000"]),
            ("log.sign_interval_seconds", &["0.1"]),
        ];
        Self::with(seed, bug, &own)
    }

    fn with(seed: u64, bug: Option<Bug>, own: &[(&str, &[&str])]) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let mut settings = Settings { admin_token: Some(ADMIN_TOKEN.to_owned()), ..Settings::standard() };
        for (key, values) in [
            ("data", &["/data"][..]),
            ("shards", &["1", "2", "3", "3"]),
            ("log.segment_bytes", &["8192", "30000"]),
            ("log.batch_bytes", &["4096", "1048576"]),
            ("log.cache_bytes", &["0", "100000"]),
            ("log.sign_interval_seconds", &["0.1", "10"]),
            ("retention.max_bytes", &["off", "30000", "30000"]),
            // With it the checker can read the whole log, however much is cut.
            ("retention.archive", &["/archive"]),
            ("queue.prefetch", &["2", "1000"]),
            ("queue.idle_seconds", &["0.1", "3600"]),
            ("queue.redelivery_limit", &["0"]),
            ("relay.ack_timeout_seconds", &["0"]),
            ("relay.connects_per_second", &["0"]),
            ("NOTIFY_WS_RATE_PER_TENANT", &["0"]),
            ("WS_REPLAY_BUFFER_SIZE", &["10000"]),
            ("WS_REPLAY_BUFFER_TTL_SEC", &["1000000"]),
        ]
        .iter()
        .chain(own)
        {
            settings.set(key, values.choose(&mut random).unwrap()).unwrap();
        }
        let mut world = Self { random, nodes: vec![Node::new()], weather: Weather::new(seed), settings, bug };
        assert!(world.boot(0));
        world
    }

    pub fn pass(&mut self, micros: u64) {
        self.weather.0.borrow_mut().micros += micros;
    }

    pub fn id(&self, node: usize) -> NodeId {
        self.nodes[node].identity.as_ref().expect("it is a member").node
    }

    pub fn any_running(&mut self) -> Option<usize> {
        (0..self.nodes.len()).filter(|&node| self.nodes[node].process.is_some()).choose(&mut self.random)
    }

    pub fn is_ready(&self) -> bool {
        self.nodes.iter().all(|node| node.process.as_ref().is_some_and(|process| process.is_ready()))
    }

    /// To any machine that runs.
    pub fn connect(&mut self, transport: Transport) -> Line {
        let Some(node) = self.any_running().map(|node| &mut self.nodes[node]) else {
            let refused = Line::default();
            refused.borrow_mut().has_broker_left = true;
            return refused;
        };
        let now = node.now(self.weather.micros());
        node.process.as_mut().unwrap().accept(transport, now, &mut self.random)
    }

    /// Lets one thing happen on each machine, and says whether a single node still runs. A member that
    /// stops is left for [`Self::heal`].
    pub fn step(&mut self) -> bool {
        let micros = self.random.random_range(0..200);
        self.pass(micros);
        if self.nodes[0].identity.is_none() {
            return self.nodes[0].step(self.weather.micros(), &mut self.random);
        }
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            if node.process.is_some()
                && !node.is_paused
                && !node.step(self.weather.micros(), &mut self.random)
            {
                self.kill(index);
            }
        }
        if self.random.random_bool(0.05) {
            (0..self.nodes.len()).for_each(|node| self.answer_dials(node));
        }
        true
    }

    pub fn ask_to_stop(&mut self, node: usize) {
        self.nodes[node].process.iter_mut().for_each(|process| process.broadcast(|| Mail::ShutDown));
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node].kill(self.weather.micros(), &mut self.random);
    }

    pub fn cut_power(&mut self, node: usize) {
        self.nodes[node].cut_power(&mut self.random);
    }

    pub fn lose_power(&mut self, node: usize) {
        let meshes = self.nodes[node].process.iter_mut().flat_map(|process| process.meshes());
        meshes.flat_map(|mesh| mesh.ends.values_mut()).for_each(|end| end.is_mute = true);
        self.kill(node);
        self.cut_power(node);
    }

    /// It fails only if the disk has.
    pub fn boot(&mut self, node: usize) -> bool {
        self.nodes[node].boot(&self.settings, (&self.weather, self.bug), &mut self.random)
    }

    pub fn found(&mut self) {
        self.nodes[0].found(&self.settings, self.weather.micros(), &mut self.random);
        assert!(self.boot(0));
    }

    /// Nothing gets from `some` to the others.
    pub fn part(&mut self, some: &[usize], is_mutual: bool) {
        for (from, to) in some.iter().flat_map(|&from| (0..self.nodes.len()).map(move |to| (from, to))) {
            let pair = (self.id(from), self.id(to));
            let pairs = [pair].into_iter().chain(is_mutual.then_some((pair.1, pair.0)));
            self.weather.0.borrow_mut().blocked.extend(pairs.filter(|_| !some.contains(&to)));
        }
    }

    pub fn reset_a_link(&mut self) {
        let meshes = self
            .nodes
            .iter_mut()
            .filter_map(|node| node.process.as_mut())
            .flat_map(|process| process.meshes());
        let ends: Vec<&End> = meshes.flat_map(|mesh| mesh.ends.values()).collect();
        ends.choose(&mut self.random).into_iter().for_each(|end| end.reset());
    }

    /// Mends the network and the disks, and starts what is down, which may crash again as it starts.
    pub fn heal(&mut self) {
        self.weather.0.borrow_mut().blocked.clear();
        self.weather.0.borrow_mut().loss = (0.0, 0);
        for index in 0..self.nodes.len() {
            let node = &mut self.nodes[index];
            node.disk.set_room(None);
            node.disk.heal();
            node.is_paused = false;
            while self.nodes[index].process.is_none() {
                if self.random.random_bool(0.2) {
                    self.nodes[index].disk.plan(Mishap::Stop, self.random.random_range(0..20));
                }
                if !self.boot(index) {
                    self.cut_power(index);
                }
            }
        }
    }

    fn answer_dials(&mut self, caller: usize) {
        let meshes = self.nodes[caller].process.iter_mut().flat_map(|process| process.meshes());
        let (dials, from) =
            (Vec::from_iter(meshes.flat_map(|mesh| std::mem::take(&mut mesh.dials))), self.id(caller));
        for LinkId { shard, node: to } in dials {
            let is_up = |&node: &usize| {
                self.id(node) == to && self.nodes[node].process.is_some() && !self.nodes[node].is_paused
            };
            let called = (0..self.nodes.len())
                .find(is_up)
                .filter(|_| self.weather.passes(from, to) && self.weather.passes(to, from));
            let Some(called) = called else { continue };
            for ((index, node), end) in [(caller, to), (called, from)].into_iter().zip(End::pair()) {
                self.nodes[index]
                    .process
                    .as_mut()
                    .unwrap()
                    .mesh_of(shard)
                    .arrivals
                    .push_back((LinkId { shard, node }, end));
            }
        }
    }
}
