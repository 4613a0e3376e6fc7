//! A machine with a clock and a disk, on which the broker starts and dies.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use tillwire_broker::engine::{Mail, Now, Transport};
use tillwire_broker::settings::Settings;
use tillwire_broker::store::{Machine, Store};
use tillwire_protocols::model::{Tick, Timestamp};
use tillwire_storage::{Log, MemoryDisk, Mishap};

use crate::network::Line;
use crate::process::Process;

pub const ADMIN_TOKEN: &str = "admin-token-of-the-simulator";
const RESERVE_BYTES: u64 = 20_000;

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
    pub disk: MemoryDisk,
    pub log: Log,
    process: Option<Process>,
    settings: Settings,
    bug: Option<Bug>,
    uptime_micros: u64,
    booted_at: Timestamp,
    is_disk_low: bool,
}

impl World {
    /// The seed also picks the settings.
    pub fn new(seed: u64, bug: Option<Bug>) -> Self {
        let (mut random, disk) = (StdRng::seed_from_u64(seed), MemoryDisk::default());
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
        ] {
            settings.set(key, values.choose(&mut random).unwrap()).unwrap();
        }
        let booted_at = Timestamp(1_900_000_000_000_000);
        let store = open(&disk, &settings, booted_at, &mut random).unwrap();
        let log = store.log.clone();
        let process = Some(Process::start(store, &settings, (&disk, bug), &mut random));
        Self { random, disk, log, process, settings, bug, uptime_micros: 0, booted_at, is_disk_low: false }
    }

    pub fn now(&self) -> Now {
        Now { tick: Tick(self.uptime_micros / 1000), wall: Timestamp(self.booted_at.0 + self.uptime_micros) }
    }

    pub fn pass(&mut self, micros: u64) {
        self.uptime_micros += micros;
    }

    pub fn connect(&mut self, transport: Transport) -> Line {
        let now = self.now();
        self.process.as_mut().expect("the broker runs").accept(transport, now, &mut self.random)
    }

    /// Lets one thing happen, and says whether the broker still runs.
    pub fn step(&mut self) -> bool {
        self.uptime_micros += self.random.random_range(0..200);
        let (now, is_low) = (self.now(), self.disk.room().is_some_and(|room| room < RESERVE_BYTES));
        let process = self.process.as_mut().expect("the broker runs");
        if is_low != self.is_disk_low && self.random.random_bool(0.01) {
            self.is_disk_low = is_low;
            process.broadcast(|| Mail::DiskLow(is_low));
        }
        let result = process.step(now, &mut self.random);
        assert!(result.is_ok() || self.disk.has_failed(), "a write failed on a sound disk: {result:?}");
        result.is_ok() && !process.is_finished()
    }

    pub fn ask_to_stop(&mut self) {
        self.process.as_mut().expect("the broker runs").broadcast(|| Mail::ShutDown);
    }

    /// Ends the process where it is, with the keeper anywhere in a chore.
    pub fn kill(&mut self) {
        let (now, mut process) = (self.now(), self.process.take().expect("the broker runs"));
        self.disk.plan(Mishap::Stop, self.random.random_range(0..40));
        if !process.is_finished() {
            process.keep(now.wall, &mut self.random);
        }
        drop(process);
        self.disk.heal();
    }

    pub fn cut_power(&mut self) {
        let share = *[0.0, 0.5, 0.9, 1.0].choose(&mut self.random).unwrap();
        self.disk.cut_power(|| self.random.random_bool(share));
    }

    /// Starts the broker, with a clock that may have been set back. It fails only if the disk has.
    pub fn boot(&mut self) -> bool {
        self.booted_at = Timestamp(self.now().wall.0 + self.random.random_range(0..2_000_000) - 200_000);
        (self.uptime_micros, self.is_disk_low) = (0, false);
        self.disk.set_room(None);
        let (store, has_failed) =
            (open(&self.disk, &self.settings, self.booted_at, &mut self.random), self.disk.heal());
        match store {
            Ok(store) => {
                self.process =
                    Some(Process::start(store, &self.settings, (&self.disk, self.bug), &mut self.random))
            }
            Err(error) => assert!(has_failed, "the broker does not start: {error:#}"),
        }
        self.process.is_some()
    }
}

fn open(
    disk: &MemoryDisk,
    settings: &Settings,
    now: Timestamp,
    random: &mut StdRng,
) -> anyhow::Result<Store> {
    Store::open(
        Arc::new(disk.clone()),
        settings,
        Machine { cores: 1, block_bytes: 512, clock: &|| now },
        random,
    )
}
