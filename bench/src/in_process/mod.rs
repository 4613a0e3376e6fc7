//! The broker's cores under the pipelined workload, without sockets and without waiting for a disk. This
//! shows what the cores themselves cost, and so is no figure for the broker.

mod clients;

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::rngs::StdRng;
use tillwire_broker::engine::{Core, Driver, Mail, Now, Outfit, Quotas, Transport};
use tillwire_broker::settings::Settings;
use tillwire_broker::shard::{Chore, CoreIndex, Errand, Job, Shard};
use tillwire_broker::store::{Machine, Store};
use tillwire_protocols::model::{Address, ShardIndex, TenantId, Tick, Timestamp};
use tillwire_storage::{Log, OsDisk, Write};

use self::clients::Client;
pub use self::clients::{masked, send_frame};

const QUEUES_PER_CORE: usize = 16;
const START: Timestamp = Timestamp(1_900_000_000_000_000);

/// Where a queue's two clients are connected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// To the core of its shard.
    Local,
    /// To any core, as the kernel spreads connections.
    Spread,
}

/// What a [`Rig`] is made from, on the thread that runs it.
pub struct Kit {
    outfit: Outfit,
    driver: Memory,
    mail: Receiver<Mail>,
}

/// One core with its shard and its clients.
pub struct Rig {
    core: Core,
    driver: Memory,
    mail: Receiver<Mail>,
    started: Instant,
}

struct Memory {
    clients: Vec<Client>,
    /// The clients that have had something to say since the last turn.
    readable: Vec<usize>,
    synced: Vec<ShardIndex>,
    /// Without it, the batches are dropped.
    log: Option<Log>,
    post: Vec<Sender<Mail>>,
}

impl Kit {
    /// The cores of a new broker in `data`, on the default settings, with a shard each.
    pub fn for_cores(data: &Path, cores: u16, placement: Placement) -> Result<(Vec<Self>, Log)> {
        let settings = Settings { data: data.to_owned(), ..Settings::standard() };
        let machine = Machine { cores: cores.into(), block_bytes: 512, clock: &|| START };
        let mut random = StdRng::seed_from_u64(0);
        let Store { log, keyring, registry, shards, first_keys, .. } =
            Store::open(Arc::new(OsDisk), &settings, machine, &mut random)?;
        let key = first_keys.context("the directory is in use")?.service;
        let (post, mailboxes): (Vec<_>, Vec<_>) = (0..cores).map(|_| mpsc::channel()).unzip();
        let kit = |(shard, mail): (Shard, _)| {
            let outfit = Outfit {
                index: CoreIndex(shard.index().0.into()),
                replicas: None,
                core_count: cores,
                shard_count: cores,
                shards: vec![shard],
                registry: registry.clone(),
                keyring: keyring.clone(),
                limits: settings.limits.clone(),
                quotas: Quotas::of(&settings, (1000, 1 << 32), cores.into()),
                shutdown_grace: settings.shutdown_grace,
                random: StdRng::from_rng(&mut random),
            };
            let (clients, readable, synced) = Default::default();
            let driver = Memory { clients, readable, synced, log: None, post: post.clone() };
            Self { outfit, driver, mail }
        };
        let mut kits: Vec<Self> = shards.into_iter().zip(mailboxes).map(kit).collect();
        for home in 0..kits.len() {
            let is_here = |queue: &String| {
                Address::parse(queue).is_ok_and(|it| usize::from(it.shard(TenantId(1), cores).0) == home)
            };
            let queues = (0..).map(|number| format!("/queue/load0-{number}")).filter(is_here);
            for (number, queue) in queues.take(QUEUES_PER_CORE).enumerate() {
                let count = kits.len();
                let place = |pick: usize| if placement == Placement::Local { home } else { pick % count };
                kits[place(number)].driver.clients.push(Client::producer(&key, &queue));
                kits[place(number / count)].driver.clients.push(Client::consumer(&key, &queue));
            }
        }
        Ok((kits, log))
    }
}

impl Rig {
    pub fn new(Kit { outfit, driver, mail }: Kit) -> Self {
        let mut core = Core::new(outfit);
        for slot in 0..driver.clients.len() {
            assert_eq!(core.handle_accept((Ipv4Addr::LOCALHOST, 1).into(), Transport::Http), Some(slot));
        }
        Self { core, driver, mail, started: Instant::now() }
    }

    /// From now on its batches are written, and synced.
    pub fn keep_log(&mut self, log: &Log) {
        self.driver.log = Some(log.clone());
    }

    pub fn turn(&mut self) {
        let Self { core, driver, mail, started } = self;
        let micros = started.elapsed().as_micros() as u64;
        core.set_time(Now { tick: Tick(micros / 1000), wall: Timestamp(START.0 + micros) });
        mail.try_iter().for_each(|mail| core.handle_mail(driver, mail));
        driver.synced.drain(..).for_each(|shard| core.handle_synced(shard));
        driver.readable.drain(..).for_each(|slot| core.handle_readable(slot));
        core.take_in(driver);
        core.give_out(driver);
    }

    pub fn deliveries(&self) -> u64 {
        self.driver.clients.iter().map(|client| client.deliveries).sum()
    }

    /// For a single core.
    pub fn run_until(&mut self, deliveries: u64) {
        while self.deliveries() < deliveries {
            self.turn();
        }
    }
}

impl Driver for Memory {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        let input = &mut self.clients[slot].input;
        let count = input.len().min(buffer.len());
        buffer[..count].copy_from_slice(&input[..count]);
        input.drain(..count);
        if count == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) }
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        self.clients[slot].hear(bytes);
        self.readable.push(slot);
        Ok(bytes.len())
    }

    fn finish(&mut self, _: usize) {}

    fn close(&mut self, slot: usize) {
        panic!("the broker has closed connection {slot}");
    }

    fn append(&mut self, write: Write) {
        self.log.iter().try_for_each(|log| write.perform(log)).expect("the disk takes the log");
        self.synced.push(ShardIndex(write.shard.0));
    }

    fn read_log(&mut self, job: Job) {
        panic!("the workload keeps no backlog, but the broker asks for {job:?}");
    }

    fn call_out(&mut self, errand: Errand) {
        panic!("the workload has no listener, but the broker asks for {errand:?}");
    }

    /// No keeper asks for snapshots, and nothing is erased.
    fn hand_over(&mut self, _: Chore) {}

    fn post(&mut self, to: CoreIndex, mail: Mail) {
        let _ = self.post[to.index()].send(mail);
    }
}
