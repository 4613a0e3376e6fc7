//! One seed's run: lives of the broker that end in a crash, a check after each, and a last life that must
//! deliver all that is owed.

use std::io;
use std::ops::AddAssign;
use std::panic::{UnwindSafe, catch_unwind};

use indicatif::ProgressBar;
use rand::Rng;
use rand::seq::IndexedRandom;
use serde_json::Value;
use tillwire_broker::audit::{self, Format, Selection, Until};
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Log, MemoryDisk, Mishap, Position};

use crate::checker::{Checker, Erasure};
use crate::clients::{self, Client, Scene};
use crate::link::Link;
use crate::world::{Bug, World};

const LIVES: usize = 5;
const LIFE_STEPS: [usize; 3] = [1000, 2000, 5000];
const MAX_DRAIN_STEPS: usize = 400_000;

/// What the runs have met, so that a test can tell that they were not idle.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub crashes: usize,
    pub power_cuts: usize,
    pub crashes_in_recovery: usize,
    pub failed_writes: usize,
    pub full_disks: usize,
    pub torn_writes: usize,
    pub cut_logs: usize,
    pub messages: usize,
    pub sent_again: usize,
    pub delivered_again: usize,
    pub erased: usize,
    pub digests: usize,
    /// Of every file at the end.
    pub checksum: u32,
}

pub struct Run {
    pub scene: Scene,
    pub clients: Vec<(Box<dyn Client>, Option<Link>)>,
    tally: Tally,
}

/// An error is a broken promise, or a panic of the broker's.
pub fn run(seed: u64, bug: Option<Bug>) -> Result<Tally, String> {
    catching(seed, || {
        let mut run = Run::new(World::new(seed, bug));
        for _ in 0..LIVES {
            run.live();
            run.restart();
        }
        run.drain();
        run.finish()
    })
}

pub fn catching<T>(seed: u64, work: impl FnOnce() -> T + UnwindSafe) -> Result<T, String> {
    catch_unwind(work).map_err(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        format!("seed {seed}: {}", text.unwrap_or_default())
    })
}

/// Holds a whole log against what the clients saw, and against a digest that the broker gave.
pub fn check_log(checker: &Checker, log: &Log, live_state: Option<&Value>) {
    let (hidden, mut lines) = (&ProgressBar::hidden(), Vec::new());
    let all =
        Selection { tenant: None, address: None, window: Timestamp(0)..Timestamp::NEVER, follows: false };
    audit::replay(log, (&all, Format::Jsonl), &mut lines, (|| Timestamp(0), hidden))
        .expect("the log replays");
    checker.check_log(str::from_utf8(&lines).unwrap());
    if let Some(live) = live_state {
        let positions = live["shards"].as_array().unwrap().iter().map(|it| it["position"].as_u64().unwrap());
        let until = Until { time: Timestamp::NEVER, positions: positions.collect() };
        let replayed = audit::state(log, &until, hidden).unwrap_or_else(|error| panic!("lost: {error:#}"));
        assert_eq!(
            serde_json::to_value(replayed).unwrap()["digest"],
            live["digest"],
            "the replay's state differs"
        );
    }
}

/// Says whether the disk has a torn write too.
pub fn check_erasures(checker: &Checker, disk: &MemoryDisk) -> bool {
    let unpack = |bytes: Vec<u8>| zstd::decode_all(&bytes[..]).unwrap_or(bytes);
    let files: Vec<_> =
        disk.files().into_iter().map(|(path, bytes)| (path.display().to_string(), unpack(bytes))).collect();
    checker.check_erasures(files.iter().map(|(name, bytes)| (name.clone(), &bytes[..])));
    files.iter().any(|(name, _)| name.ends_with(".torn"))
}

impl Run {
    pub fn new(world: World) -> Self {
        let mut scene = Scene { world, checker: Checker::default(), is_draining: false, live_state: None };
        let clients = clients::cast(&mut scene).into_iter().map(|client| (client, None)).collect();
        Self { scene, clients, tally: Tally::default() }
    }

    /// Each life has its own troubles, so that no one of them hides the others.
    fn live(&mut self) {
        let (random, disk) = (&mut self.scene.world.random, self.scene.world.nodes[0].disk.clone());
        let longest = *LIFE_STEPS.choose(random).unwrap();
        let (steps, reset_rate) =
            (random.random_range(0..longest), *[0.0, 0.003, 0.02].choose(random).unwrap());
        let [fault_at, full_at, stop_at] =
            [0.3, 0.25, 0.1].map(|odds| random.random_bool(odds).then(|| random.random_range(0..=steps)));
        let room_at = full_at.map(|step| step + random.random_range(0..1500));
        for step in (0..steps).map(Some) {
            let world = &mut self.scene.world;
            if step == fault_at {
                disk.plan(Mishap::Fault, world.random.random_range(0..20));
            }
            if step == full_at || step == room_at {
                disk.set_room((step != room_at).then(|| world.random.random_range(0..30_000)));
                self.tally.full_disks += usize::from(step == full_at);
            }
            if step == stop_at {
                world.ask_to_stop(0);
            }
            if !self.step(reset_rate, 0.0005) {
                return self.tally.failed_writes += usize::from(disk.has_failed());
            }
        }
    }

    pub fn step(&mut self, reset_rate: f64, leap_rate: f64) -> bool {
        let Self { scene, clients, .. } = self;
        if scene.world.random.random_bool(leap_rate) {
            let micros = scene.world.random.random_range(0..1_500_000);
            scene.world.pass(micros);
        }
        if !clients.is_empty() && scene.world.random.random_bool(0.5) {
            let index = scene.world.random.random_range(0..clients.len());
            let (client, slot) = &mut clients[index];
            let mut link = slot.take().unwrap_or_else(|| client.open(scene));
            while let Some(message) = link.next() {
                client.hear(&message, &mut link, scene);
            }
            if !link.is_over() {
                client.act(&mut link, scene);
                match scene.world.random.random_bool(reset_rate) {
                    true => link.sever(scene.world.random.random()),
                    false => *slot = Some(link),
                }
            }
        }
        scene.world.step()
    }

    /// All that the broker wrote to a socket counts as seen.
    fn restart(&mut self) {
        let Self { scene, clients, tally } = self;
        scene.world.kill(0);
        for (client, mut link) in clients.iter_mut().filter_map(|(client, link)| Some((client, link.take()?)))
        {
            while let Some(message) = link.next() {
                client.hear(&message, &mut link, scene);
            }
        }
        let world = &mut scene.world;
        loop {
            tally.crashes += 1;
            if world.random.random_bool(0.7) {
                tally.power_cuts += 1;
                world.cut_power(0);
            }
            if world.random.random_bool(0.25) {
                let mishap = *[Mishap::Stop, Mishap::Fault].choose(&mut world.random).unwrap();
                world.nodes[0].disk.plan(mishap, world.random.random_range(0..30));
            }
            if world.boot(0) {
                break;
            }
            tally.crashes_in_recovery += 1;
        }
        self.check();
    }

    pub fn drain(&mut self) {
        self.scene.is_draining = true;
        for step in 0..MAX_DRAIN_STEPS {
            // To a cluster, a leap of time is a pause of every node.
            let leap_rate = if self.scene.world.nodes.len() == 1 { 0.002 } else { 0.0 };
            assert!(self.step(0.0, leap_rate), "the broker stopped by itself");
            if step % 500 == 0 && self.scene.checker.owed().is_none() {
                return;
            }
        }
        panic!("lost: {:?} never arrived", self.scene.checker.owed());
    }

    fn check(&mut self) {
        let (Scene { world, checker, live_state, .. }, tally) = (&mut self.scene, &mut self.tally);
        tally.digests += usize::from(live_state.is_some());
        check_log(checker, &world.nodes[0].log(), live_state.take().as_ref());
        tally.torn_writes += usize::from(check_erasures(checker, &world.nodes[0].disk));
    }

    fn finish(mut self) -> Tally {
        self.restart();
        let (Scene { world, checker, .. }, tally, mut faults) = (&self.scene, &mut self.tally, Vec::new());
        let log = world.nodes[0].log();
        let is_intact = audit::verify(&log, &[], (&mut io::sink(), &mut faults), &ProgressBar::hidden());
        assert!(is_intact.unwrap(), "the log does not verify: {}", String::from_utf8_lossy(&faults));
        tally.cut_logs = log.shards().any(|shard| log.cut(shard).unwrap() > Position(0)).into();
        for (_, facts) in checker.all() {
            tally.messages += 1;
            tally.sent_again += usize::from(facts.sends > 1);
            tally.delivered_again += usize::from(facts.deliveries > 1);
            tally.erased += usize::from(facts.erasure == Erasure::Done);
        }
        let contents: Vec<u8> =
            world.nodes[0].disk.files().into_iter().flat_map(|(_, bytes)| bytes).collect();
        Tally { checksum: crc32fast::hash(&contents), ..self.tally }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        macro_rules! add {
            ($($field:ident),*) => { $(self.$field += other.$field;)* };
        }
        add!(crashes, power_cuts, crashes_in_recovery, failed_writes, full_disks, torn_writes, cut_logs);
        add!(messages, sent_again, delivered_again, erased, digests);
        self.checksum ^= other.checksum;
    }
}
