//! A machine with a clock and a disk, on which the broker starts and dies.

use std::sync::Arc;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tillwire_broker::cluster::{self, Identity};
use tillwire_broker::engine::{Mail, Now};
use tillwire_broker::settings::Settings;
use tillwire_broker::store::{Machine, Store};
use tillwire_protocols::model::{Tick, Timestamp};
use tillwire_storage::{Log, MemoryDisk, Mishap};

use crate::peers::Weather;
use crate::process::Process;
use crate::world::Bug;

const RESERVE_BYTES: u64 = 20_000;

pub struct Node {
    pub disk: MemoryDisk,
    pub process: Option<Process>,
    pub identity: Option<Identity>,
    pub is_paused: bool,
    /// A test has harmed its files.
    pub is_harmed: bool,
    log: Option<Log>,
    /// The world's time at its start, and what its own clock said then.
    booted_at: (u64, Timestamp),
    is_disk_low: bool,
}

impl Node {
    pub fn new() -> Self {
        Self {
            disk: MemoryDisk::default(),
            process: None,
            identity: None,
            is_paused: false,
            is_harmed: false,
            log: None,
            booted_at: (0, Timestamp(1_900_000_000_000_000)),
            is_disk_low: false,
        }
    }

    /// As an auditor sees it.
    pub fn log(&self) -> Log {
        self.log.clone().expect("it has started once").only_committed()
    }

    pub fn now(&self, micros: u64) -> Now {
        let uptime = micros - self.booted_at.0;
        Now { tick: Tick(uptime / 1000), wall: Timestamp(self.booted_at.1.0 + uptime) }
    }

    /// Lets one thing happen, and says whether the broker still runs.
    pub fn step(&mut self, micros: u64, random: &mut StdRng) -> bool {
        let (now, is_low) = (self.now(micros), self.disk.room().is_some_and(|room| room < RESERVE_BYTES));
        let process = self.process.as_mut().expect("the broker runs");
        if is_low != self.is_disk_low && random.random_bool(0.01) {
            self.is_disk_low = is_low;
            process.broadcast(|| Mail::DiskLow(is_low));
        }
        process.may_be_damaged = self.is_harmed;
        let _span =
            tracing::info_span!("node", id = self.identity.as_ref().map(|it| it.node.0), ms = micros / 1000)
                .entered();
        let result = process.step(now, random);
        let is_excused = self.disk.has_failed() || (self.identity.is_some() && self.disk.room().is_some());
        assert!(result.is_ok() || is_excused, "a write failed on a sound disk: {result:?}");
        result.is_ok() && !process.is_finished()
    }

    /// Ends the process where it is, with the keeper anywhere in a chore.
    pub fn kill(&mut self, micros: u64, random: &mut StdRng) {
        let Some(mut process) = self.process.take() else { return };
        self.disk.plan(Mishap::Stop, random.random_range(0..40));
        if !process.is_finished() {
            let _ = process.keep(self.now(micros).wall, random);
        }
        drop(process);
        self.disk.heal();
        self.is_paused = false;
    }

    pub fn cut_power(&mut self, random: &mut StdRng) {
        let share = *[0.0, 0.5, 0.9, 1.0].choose(random).unwrap();
        self.disk.cut_power(|| random.random_bool(share));
    }

    pub fn found(&mut self, settings: &Settings, micros: u64, random: &mut StdRng) {
        let now = self.now(micros).wall;
        let machine = Machine { cores: 1, block_bytes: 512, clock: &|| now };
        self.disk.set_room(None);
        let founded = cluster::found(Arc::new(self.disk.clone()), (settings, "founder:1"), machine, random);
        self.identity = Some(founded.unwrap().0);
    }

    /// Starts the broker, with a clock that may have been set back. It fails only if the disk has.
    pub fn boot(
        &mut self,
        settings: &Settings,
        (weather, bug): (&Weather, Option<Bug>),
        random: &mut StdRng,
    ) -> bool {
        let (micros, disk) = (weather.micros(), Arc::new(self.disk.clone()));
        let now = Timestamp(self.now(micros).wall.0 + random.random_range(0..2_000_000) - 200_000);
        (self.booted_at, self.is_disk_low) = ((micros, now), false);
        self.disk.set_room(None);
        let opened = match &self.identity {
            Some(identity) => cluster::open(disk, (settings, identity), 1, random)
                .map(|(store, desk)| (store, Some((desk, weather.of(identity.node))))),
            None => {
                Store::open(disk, settings, Machine { cores: 1, block_bytes: 512, clock: &|| now }, random)
                    .map(|store| (store, None))
            }
        };
        match (opened, self.disk.heal()) {
            (Ok((store, member)), _) => {
                self.log = Some(store.log.clone());
                self.process = Some(Process::start((store, member), settings, (&self.disk, bug), random));
            }
            (Err(error), has_failed) => assert!(has_failed, "the broker does not start: {error:#}"),
        }
        self.process.is_some()
    }
}
