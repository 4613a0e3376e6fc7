//! One seed's run of a cluster. A single node with data founds it, the others join under load, and then
//! trouble follows trouble. The clients and the checker are those of a single node.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use indicatif::ProgressBar;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use serde_json::{Value, json};
use tillwire_broker::audit::{self, Until};
use tillwire_broker::cluster::{self, Applicant, Token, Welcome};
use tillwire_broker::engine::Mail;
use tillwire_protocols::model::{CoreIndex, Fingerprint, Timestamp};
use tillwire_storage::{Disk, Log, Mishap, Scan, ShardNumber};

use crate::checker::Erasure;
use crate::link::{Link, response};
use crate::node::Node;
use crate::run::{self, Run, catching};
use crate::world::{ADMIN_TOKEN, Bug, World};

/// An election takes about a thousand steps.
const TROUBLE_STEPS: [usize; 3] = [500, 2500, 6000];
const PATIENCE_STEPS: usize = 300_000;

/// What the runs have met, by name, so that a test can tell that they were not idle.
pub type Tally = BTreeMap<String, usize>;
/// The troubles, and the other things that are counted.
pub const KINDS: usize = 13 + 7;

#[derive(Clone, Copy, Debug)]
enum Trouble {
    Partition,
    OneWayPartition,
    LostPackets,
    Pause,
    Kill,
    PowerLoss,
    PowerLossOnAll,
    Stop,
    DiskFault,
    FullDisk,
    Rot,
    LostDisk,
    Removal,
}

struct Trial {
    run: Run,
    tally: Tally,
    reset_rate: f64,
}

/// An error is a broken promise, or a panic of the broker's.
pub fn run(seed: u64, bug: Option<Bug>) -> Result<Tally, String> {
    catching(seed, || {
        let mut trial =
            Trial { run: Run::new(World::for_cluster(seed, bug)), tally: Tally::new(), reset_rate: 0.0005 };
        trial.pass(500);
        trial.world().kill(0);
        trial.world().found();
        let size = if seed.is_multiple_of(2) { 3 } else { 5 };
        (1..size).for_each(|_| trial.join());
        trial.settle();
        troubles(seed, &mut trial.world().random).into_iter().for_each(|trouble| trial.suffer(trouble));
        trial.finish()
    })
}

/// Of four seeds in a row, the first two meet every kind between them, and the others any.
fn troubles(seed: u64, random: &mut StdRng) -> [Trouble; 7] {
    use Trouble::*;
    let halves = [
        [Partition, LostPackets, Kill, PowerLossOnAll, DiskFault, Rot, LostDisk],
        [Partition, OneWayPartition, Pause, PowerLoss, Stop, FullDisk, Removal],
    ];
    let any = [(); 7].map(|()| *halves.as_flattened().choose(random).unwrap());
    let mut chosen = if seed % 4 < 2 { halves[((seed + seed / 4) % 2) as usize] } else { any };
    chosen.shuffle(random);
    chosen
}

impl Trial {
    fn world(&mut self) -> &mut World {
        &mut self.run.scene.world
    }

    fn count(&mut self, what: &str, count: usize) {
        *self.tally.entry(what.to_owned()).or_default() += count;
    }

    fn pass(&mut self, steps: usize) {
        (0..steps).for_each(|_| _ = self.run.step(self.reset_rate, 0.0));
    }

    fn suffer(&mut self, trouble: Trouble) {
        use Trouble::*;
        self.count(&format!("{trouble:?}"), 1);
        tracing::info!("{trouble:?} at {} ms", self.world().weather.micros() / 1000);
        // Losing what a node has acked is survived only while the others are whole.
        if matches!(trouble, Rot | LostDisk | Removal) {
            self.settle();
        }
        let world = &mut self.run.scene.world;
        let count = world.random.random_range(1..world.nodes.len());
        let mut some = (0..world.nodes.len()).choose_multiple(&mut world.random, count);
        some.sort_unstable();
        let one = *some.choose(&mut world.random).unwrap();
        match trouble {
            Partition | OneWayPartition => world.part(&some, matches!(trouble, Partition)),
            LostPackets => {
                world.weather.0.borrow_mut().loss =
                    *[(0.3, 20_000), (0.02, 250_000)].choose(&mut world.random).unwrap()
            }
            Pause => some.iter().for_each(|&node| world.nodes[node].is_paused = true),
            Kill => some.iter().for_each(|&node| world.kill(node)),
            PowerLoss => some.iter().for_each(|&node| world.lose_power(node)),
            PowerLossOnAll => (0..world.nodes.len()).for_each(|node| world.lose_power(node)),
            Stop => some.iter().for_each(|&node| world.ask_to_stop(node)),
            DiskFault => world.nodes[one].disk.plan(Mishap::Fault, world.random.random_range(0..20)),
            FullDisk => world.nodes[one].disk.set_room(Some(world.random.random_range(0..60_000))),
            Rot => self.rot(one),
            LostDisk | Removal => self.replace(one, matches!(trouble, LostDisk)),
        }
        let longest = *TROUBLE_STEPS.choose(&mut self.world().random).unwrap();
        for _ in 0..self.world().random.random_range(0..longest) / 100 {
            self.pass(100);
            // Whatever a node is doing to catch up, it may die of it.
            if self.world().random.random_bool(0.01)
                && let Some(node) = self.world().any_running()
            {
                self.world().lose_power(node);
            }
            if matches!(trouble, LostPackets) && self.world().random.random_bool(0.3) {
                self.world().reset_a_link();
            }
        }
        // Otherwise the next trouble comes on top of this one.
        if self.world().random.random_bool(0.7) {
            self.world().heal();
            let steps = self.world().random.random_range(0..4000);
            self.pass(steps);
        }
    }

    /// Flips a bit of a committed batch, where a start reads it.
    fn rot(&mut self, index: usize) {
        self.world().kill(index);
        let World { nodes, random, .. } = self.world();
        let (node, log) = (&nodes[index], nodes[index].log());
        let shard = log.shards().choose(random).unwrap();
        let last = log.segments(shard).unwrap().pop().unwrap();
        let (file, mut byte) = (node.disk.open_writable(&last.path).unwrap(), [0]);
        let offset = random.random_range(0..log.extent(shard).unwrap() - last.start);
        file.read_at(&mut byte, offset).unwrap();
        file.write_at(&[byte[0] ^ 4], offset).and_then(|()| file.sync()).unwrap();
        node.disk.list("/data/derived".as_ref()).into_iter().flatten().for_each(|name| {
            node.disk.remove(format!("/data/derived/{name}").as_ref()).unwrap();
        });
        node.disk.sync_directory("/data/derived".as_ref()).unwrap();
        nodes[index].is_harmed = true;
        self.settle();
    }

    fn replace(&mut self, index: usize, is_lost: bool) {
        let node = self.world().id(index).0;
        if is_lost {
            self.world().lose_power(index);
        }
        self.ask_until(&format!("DELETE /admin/v1/cluster/nodes/{node}"), |status, _| {
            [204, 404].contains(&status)
        });
        if !is_lost && self.world().random.random_bool(0.7) {
            // A node dies in the middle of the change. The removed one may then be elected, or never be told.
            let (steps, victim) =
                (self.world().random.random_range(0..300), self.world().any_running().unwrap());
            self.pass(steps);
            self.world().lose_power(victim);
            self.pass(2000);
            self.world().heal();
        } else {
            let has_stopped = (0..PATIENCE_STEPS / 100)
                .any(|_| (self.pass(100), self.world().nodes[index].process.is_none()).1);
            assert!(has_stopped, "stuck: node {node} is removed, and goes on");
        }
        self.ask_until("GET /admin/v1/cluster", |status, body| {
            status == 200
                && body["node"] != node
                && body["nodes"].as_array().unwrap().iter().all(|it| it["id"] != node)
        });
        self.world().nodes.remove(index);
        self.join();
    }

    fn join(&mut self) {
        let invite = self.ask_until("POST /admin/v1/cluster/invites", |status, _| status == 200);
        let certificate = Token::parse(invite["token"].as_str().unwrap()).unwrap().credential.certificate;
        let (claim, remote) =
            (Fingerprint(self.world().random.random()), SocketAddr::from((Ipv4Addr::LOCALHOST, 1)));
        for _ in 0..100 {
            let number = self.world().weather.micros() as u32;
            let (sponsor, peer) =
                (self.world().any_running().unwrap(), format!("node-{}:1", hex::encode(&claim.0[..4])));
            let applicant =
                Applicant { number, remote, certificate: certificate.clone(), peer: peer.clone(), claim };
            self.world().nodes[sponsor]
                .process
                .as_mut()
                .unwrap()
                .post(CoreIndex(0), Mail::Applicant(Box::new(applicant)));
            self.pass(1500);
            let World { nodes, settings, .. } = self.world();
            let Node { process: Some(process), identity: Some(identity), disk, .. } = &mut nodes[sponsor]
            else {
                continue;
            };
            let verdicts = process.meshes().flat_map(|mesh| mesh.verdicts.drain(..)).flatten();
            let Some(admitted) = verdicts.filter(|(node, members)| members.nodes[node].peer == peer).last()
            else {
                continue;
            };
            let (welcome, mut node) =
                (Welcome::new(disk, (settings, identity), admitted).unwrap(), Node::new());
            node.identity = Some(cluster::settle_in(&node.disk, settings, welcome).unwrap());
            nodes.push(node);
            return self.world().heal();
        }
        panic!("stuck: a node cannot join");
    }

    /// Repeats a request at any node, until its answer is the one that is wanted.
    fn ask_until(&mut self, line: &str, is_wanted: impl Fn(u16, &Value) -> bool) -> Value {
        let mut last = None;
        for _ in 0..PATIENCE_STEPS / 200 {
            let mut link = Link::http(self.world());
            link.request(&format!("Bearer {ADMIN_TOKEN}"), line, &json!({}));
            let answer = (0..200)
                .find_map(|_| (self.pass(50), link.next().map(Some).or(link.is_over().then_some(None))).1);
            last = answer.flatten().as_deref().map(response);
            match last.take_if(|(status, body)| is_wanted(*status, body)) {
                Some((_, body)) => return body,
                None => self.pass(150),
            }
        }
        panic!("stuck: {line} gives {last:?}");
    }

    /// Ends all trouble, and waits until every node votes, and has all that was committed.
    fn settle(&mut self) {
        self.wait_for("a node stays out of service", |world| world.is_ready());
        let mut goals = BTreeMap::new();
        let count = self.world().nodes.len();
        self.ask_until("GET /admin/v1/cluster", |status, body| {
            let is_sound = |node: &Value| node["voter"] == true && node["reachable"] == true;
            status == 200
                && body["nodes"]
                    .as_array()
                    .is_some_and(|nodes| nodes.len() == count && nodes.iter().all(is_sound))
        });
        self.wait_for("the replicas do not catch up", |world| {
            let logs: Vec<_> = world.nodes.iter().map(Node::log).collect();
            let is_even = |shard| {
                let ends =
                    logs.iter().map(|log| log.committed(shard).unwrap().map_or(0, |head| head.sequence));
                ends.clone().min() >= Some(*goals.entry(shard).or_insert(ends.max().unwrap() + 1))
            };
            logs[0].shards().map(is_even).fold(true, |all, it| all & it) && world.is_ready()
        });
        self.world().nodes.iter_mut().for_each(|node| node.is_harmed = false);
        self.check_erasures();
    }

    fn wait_for(&mut self, failure: &str, mut holds: impl FnMut(&mut World) -> bool) {
        let has_come = (0..PATIENCE_STEPS / 200).any(|_| {
            self.world().heal();
            self.pass(200);
            holds(self.world())
        });
        assert!(has_come, "stuck: {failure}");
    }

    fn check_erasures(&mut self) {
        let scene = &self.run.scene;
        scene.world.nodes.iter().for_each(|node| _ = run::check_erasures(&scene.checker, &node.disk));
    }

    fn finish(mut self) -> Tally {
        self.settle();
        self.run.drain();
        self.settle();
        self.run.clients.clear();
        self.wait_for("the replicas do not come to rest", |world| {
            let heads = |node: &Node| {
                Vec::from_iter(node.log().shards().map(|shard| node.log().committed(shard).unwrap()))
            };
            world.nodes.iter().all(|node| {
                heads(node) == heads(&world.nodes[0]) && node.log().shards().all(|it| is_noted(node, it))
            })
        });
        self.check_erasures();
        let (live_state, hidden) = (self.run.scene.live_state.take(), &ProgressBar::hidden());
        let logs: Vec<_> = self.world().nodes.iter().map(Node::log).collect();
        let digest = |log| {
            serde_json::to_value(
                audit::state(log, &Until { time: Timestamp::NEVER, positions: Vec::new() }, hidden).unwrap(),
            )
            .unwrap()
        };
        for log in &logs {
            let (mut report, mut faults) = (Vec::new(), Vec::new());
            let is_intact = audit::verify(log, &[], (&mut report, &mut faults), hidden).unwrap();
            assert!(is_intact, "a replica does not verify: {}", String::from_utf8_lossy(&faults));
            assert_eq!(digest(log)["digest"], digest(&logs[0])["digest"], "the replicas' states differ");
            // One that began from its leader's base has no archive of what came before.
            let is_whole = !String::from_utf8_lossy(&report).contains("cut by retention");
            if is_whole {
                run::check_log(&self.run.scene.checker, log, live_state.as_ref());
            }
            self.count(if is_whole { "whole logs" } else { "logs from a base" }, 1);
        }
        let facts: Vec<_> =
            self.run.scene.checker.all().map(|(_, it)| (it.sends, it.deliveries, it.erasure)).collect();
        self.count("messages", facts.len());
        self.count("sent again", facts.iter().filter(|it| it.0 > 1).count());
        self.count("delivered again", facts.iter().filter(|it| it.1 > 1).count());
        self.count("erased", facts.iter().filter(|it| it.2 == Erasure::Done).count());
        let status = self.ask_until("GET /admin/v1/cluster", |status, _| status == 200);
        self.count(
            "terms",
            status["shards"].as_array().unwrap().iter().map(|it| it["term"].as_u64().unwrap() as usize).sum(),
        );
        self.tally
    }
}

/// Whether nothing follows what the replica's note calls committed.
fn is_noted(node: &Node, shard: ShardNumber) -> bool {
    let log = Log::open(Arc::new(node.disk.clone()), "/data/log".as_ref()).unwrap().unwrap();
    let end = log.committed(shard).unwrap().unwrap().position;
    Scan::from(&log, shard, end).unwrap().next_batch().unwrap().is_none()
}
