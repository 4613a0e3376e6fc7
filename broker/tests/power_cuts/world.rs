//! The production cores on a disk in memory, with sockets and mail that a seed schedules.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use indicatif::ProgressBar;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_broker::audit;
use tillwire_broker::engine::{self, Core, Driver, Mail, Now, Outfit, Transport};
use tillwire_broker::history::Archive;
use tillwire_broker::keeper::Keeper;
use tillwire_broker::settings::Settings;
use tillwire_broker::shard::{Chore, CoreIndex, Errand, Job};
use tillwire_broker::store::{Machine, Store};
use tillwire_protocols::model::{ShardIndex, Timestamp};
use tillwire_storage::{Disk, Log, MemoryDisk, Position, Write};

pub const ADMIN_TOKEN: &str = "admin-token-of-the-tests";

pub struct World {
    /// Only the first start has it.
    pub service_key: Option<String>,
    disk: MemoryDisk,
    log: Log,
    keeper: Keeper,
    cores: Vec<(Core, Machinery)>,
}

#[derive(Clone, Copy)]
pub struct Socket {
    core: usize,
    slot: usize,
}

/// One core's surroundings.
#[derive(Default)]
struct Machinery {
    sockets: BTreeMap<usize, Pipes>,
    writes: Vec<Write>,
    jobs: VecDeque<Job>,
    chores: VecDeque<Chore>,
    outbox: VecDeque<(CoreIndex, Mail)>,
}

#[derive(Default)]
struct Pipes {
    inbound: VecDeque<u8>,
    outbound: Vec<u8>,
}

impl World {
    pub fn boot(disk: &MemoryDisk, random: &mut StdRng) -> Self {
        let mut settings = Settings { admin_token: Some(ADMIN_TOKEN.to_owned()), ..Settings::standard() };
        let cache_bytes = ["0", "100000"][random.random_range(0..2)];
        for (key, value) in [
            ("data", "/data"),
            ("shards", "3"),
            ("log.segment_bytes", "8192"),
            ("log.cache_bytes", cache_bytes),
            ("retention.max_bytes", "30000"),
            ("retention.archive", "/archive"),
        ] {
            settings.set(key, value).unwrap();
        }
        let core_count = random.random_range(1..=3);
        let machine = Machine { cores: 1, block_bytes: 512, clock: &|| Timestamp(1) };
        let store = Store::open(Arc::new(disk.clone()), &settings, machine, random).unwrap();
        let mut shards = store.shards;
        let core = |index: u16| {
            let outfit = Outfit {
                index: CoreIndex(index),
                core_count,
                shard_count: 3,
                shards: shards.extract_if(.., |shard| shard.index().0 % core_count == index).collect(),
                registry: store.registry.clone(),
                keyring: store.keyring.clone(),
                limits: settings.limits.clone(),
                quotas: engine::Quotas::of(&settings, (1000, 1 << 30), 1),
                shutdown_grace: settings.shutdown_grace,
                random: StdRng::from_rng(random),
            };
            let mut core = Core::new(outfit);
            core.set_time(Now { wall: Timestamp(2), ..Now::default() });
            (core, Machinery::default())
        };
        let cores = (0..core_count).map(core).collect();
        Self {
            service_key: store.first_keys.map(|keys| keys.service),
            disk: disk.clone(),
            log: store.log,
            keeper: store.keeper,
            cores,
        }
    }

    pub fn connect(&mut self, random: &mut StdRng, transport: Transport) -> Socket {
        let index = random.random_range(0..self.cores.len());
        let (core, machinery) = &mut self.cores[index];
        let remote = SocketAddr::from((Ipv4Addr::LOCALHOST, random.random()));
        let slot = core.handle_accept(remote, transport).unwrap();
        machinery.sockets.insert(slot, Pipes::default());
        Socket { core: index, slot }
    }

    pub fn send(&mut self, Socket { core, slot }: Socket, text: &str) {
        self.cores[core].1.sockets.get_mut(&slot).unwrap().inbound.extend(text.bytes());
        self.cores[core].0.handle_readable(slot);
    }

    pub fn receive(&mut self, Socket { core, slot }: Socket) -> String {
        String::from_utf8(std::mem::take(&mut self.cores[core].1.sockets.get_mut(&slot).unwrap().outbound))
            .unwrap()
    }

    /// Lets one thing happen.
    pub fn step(&mut self, random: &mut StdRng) {
        if random.random_bool(0.004) {
            return self.keep(random, false);
        }
        let (index, core_count) = (random.random_range(0..self.cores.len()), self.cores.len() as u16);
        let (core, machinery) = &mut self.cores[index];
        let letter = match random.random_range(0..6) {
            0 | 1 => return core.take_in(machinery),
            2 => return core.give_out(machinery),
            3 if !machinery.writes.is_empty() => {
                let write = machinery.writes.swap_remove(random.random_range(0..machinery.writes.len()));
                write.perform(&self.log).unwrap();
                return core.handle_synced(ShardIndex(write.shard.0));
            }
            4 => machinery
                .jobs
                .pop_front()
                .map(|job| engine::perform(&mut Archive::new(&self.log), &job, core_count).unwrap()),
            _ => machinery.outbox.pop_front(),
        };
        if let Some((to, mail)) = letter {
            let (core, machinery) = &mut self.cores[usize::from(to.0)];
            core.handle_mail(machinery, mail);
        }
    }

    /// Has the keeper checkpoint and cut a shard, with the shard's own copy of the state or with a
    /// rebuilt one. It must succeed, unless the disk stops on the way.
    fn keep(&mut self, random: &mut StdRng, is_interrupted: bool) {
        let (shard, count) = (ShardIndex(random.random_range(0..3)), self.cores.len());
        let (core, machinery) = &mut self.cores[usize::from(shard.0) % count];
        let Some(Chore::Snapshot { shard, head, state }) = machinery.chores.pop_front() else {
            return core.handle_mail(machinery, Mail::WantSnapshot(shard, Position(0)));
        };
        let state = state
            .filter(|_| random.random())
            .map_or_else(|| self.keeper.rebuild(shard, head).unwrap(), |state| *state);
        if is_interrupted {
            self.disk.fail_after(random.random_range(0..30));
        }
        let checkpoint =
            if random.random() { self.keeper.checkpoint(shard, head, &state, Timestamp(2)) } else { Ok(()) };
        let result = checkpoint.and_then(|()| self.keeper.retire(shard, head, &state, Timestamp(2)));
        assert!(is_interrupted || result.is_ok(), "{result:?}");
    }

    /// Checks the log, and says whether retention has cut it.
    pub fn verify(&self) -> bool {
        let mut faults = Vec::new();
        let is_intact =
            audit::verify(&self.log, &[], (&mut io::sink(), &mut faults), &ProgressBar::hidden()).unwrap();
        assert!(is_intact, "{}", String::from_utf8_lossy(&faults));
        self.log.shards().any(|shard| self.log.cut(shard).unwrap() > Position(0))
    }

    pub fn is_quiet(&self) -> bool {
        let is_idle = |it: &Machinery| it.writes.is_empty() && it.jobs.is_empty() && it.outbox.is_empty();
        self.cores.iter().all(|(core, machinery)| !core.patience().is_zero() && is_idle(machinery))
    }

    /// The writes in flight reach the disk whole, in part or not at all, and the keeper stops anywhere.
    pub fn cut_power(mut self, random: &mut StdRng) {
        for write in self.cores.iter().flat_map(|(_, machinery)| &machinery.writes) {
            let file = self.disk.open_writable(&self.log.segment_path(write.shard, write.segment)).unwrap();
            file.write_at(&write.bytes, write.offset).unwrap();
        }
        self.keep(random, true);
        let share = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
        self.disk.cut_power(|| random.random_bool(share));
    }
}

impl Driver for Machinery {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        match io::Read::read(&mut self.sockets.get_mut(&slot).unwrap().inbound, &mut buffer[..777])? {
            0 => Err(ErrorKind::WouldBlock.into()),
            bytes => Ok(bytes),
        }
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(&mut self.sockets.get_mut(&slot).unwrap().outbound, bytes)
    }

    fn finish(&mut self, slot: usize) {
        panic!("the broker ended a connection: {}", String::from_utf8_lossy(&self.sockets[&slot].outbound));
    }

    fn close(&mut self, slot: usize) {
        self.finish(slot);
    }

    fn append(&mut self, write: Write) {
        self.writes.push(write);
    }

    fn read_log(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    fn hand_over(&mut self, chore: Chore) {
        self.chores.push_back(chore);
    }

    fn call_out(&mut self, errand: Errand) {
        panic!("nothing here has a URL: {errand:?}");
    }

    fn post(&mut self, to: CoreIndex, mail: Mail) {
        self.outbox.push_back((to, mail));
    }
}
