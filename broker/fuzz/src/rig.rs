//! A whole core on a disk in memory, with a tenant that has a client of each kind.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use rand::SeedableRng;
use rand::rngs::StdRng;
use tillwire_broker::engine::{self, Core, Driver, Mail, Now, Outfit, Quotas, Transport};
use tillwire_broker::history::Archive;
use tillwire_broker::keeper::Keeper;
use tillwire_broker::settings::Settings;
use tillwire_broker::shard::{Chore, CoreIndex, Errand, Job};
use tillwire_broker::store::{Machine, Store};
use tillwire_protocols::model::{ShardIndex, Tick, Timestamp};
use tillwire_storage::{Disk, MemoryDisk, Write};

use crate::{connections, seeds};

const START: Timestamp = Timestamp(1_900_000_000_000_000);

pub type Image = Vec<(PathBuf, Vec<u8>)>;

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let mut settings = Settings { admin_token: Some("admin".to_owned()), ..Settings::standard() };
    // Small limits are within a short input's reach.
    let own = "data=/data shards=2 debug.echo=true ws_max_message_size=1500 max_json_depth=12 max_header_bytes=1024 \
               websocket.max_fragments=8 queue.max_messages=6 stomp.max_transactions=2 stomp.max_subscriptions=4 \
               queue.redelivery_limit=2 log.segment_bytes=8192 log.cache_bytes=0";
    for (key, value) in own.split_whitespace().filter_map(|setting| setting.split_once('=')) {
        settings.set(key, value).expect("these are settings");
    }
    settings
});

static PROVISIONED: LazyLock<Image> = LazyLock::new(|| {
    let mut rig = Rig::on(&Image::new());
    for call in seeds::PROVISIONS {
        let answer = rig.exchange(Transport::Http, &[&connections::request(call.as_bytes())]);
        assert!(answer.starts_with(b"HTTP/1.1 20"), "{call}: {}", answer.escape_ascii());
    }
    rig.disk.files()
});

pub struct Rig {
    core: Core,
    driver: Loopback,
    disk: MemoryDisk,
    archive: Archive,
    keeper: Keeper,
    elapsed_millis: u64,
}

#[derive(Default)]
struct Loopback {
    /// The input and the output of each connection that is open.
    inputs: BTreeMap<usize, VecDeque<u8>>,
    outputs: BTreeMap<usize, Vec<u8>>,
    writes: VecDeque<Write>,
    jobs: VecDeque<Job>,
    chores: VecDeque<Chore>,
    mail: VecDeque<Mail>,
}

pub fn disk_with(image: &Image) -> MemoryDisk {
    let disk = MemoryDisk::default();
    for (path, bytes) in image {
        path.ancestors()
            .skip(1)
            .try_for_each(|directory| disk.create_directory(directory))
            .expect("it is sound");
        disk.open_writable(path)
            .and_then(|file| file.write_at(bytes, 0).and_then(|()| file.sync()))
            .expect("it is");
    }
    disk
}

pub fn open(disk: &MemoryDisk, settings: &Settings) -> Result<Store, String> {
    let machine = Machine { cores: 1, block_bytes: 512, clock: &|| START };
    Store::open(Arc::new(disk.clone()), settings, machine, &mut StdRng::seed_from_u64(0))
        .map_err(|error| format!("{error:#}"))
}

impl Rig {
    pub fn new() -> Self {
        Self::on(&PROVISIONED)
    }

    pub fn connect(&mut self, transport: Transport) -> usize {
        let slot = self.core.handle_accept((Ipv4Addr::LOCALHOST, 1).into(), transport).expect("it serves");
        self.driver.inputs.insert(slot, VecDeque::new());
        self.driver.outputs.insert(slot, Vec::new());
        slot
    }

    /// Gives all that the broker has to say to this connection by then.
    pub fn send(&mut self, slot: usize, parts: &[&[u8]]) -> Vec<u8> {
        for part in parts {
            self.driver.inputs.entry(slot).and_modify(|input| input.extend(*part));
            self.core.handle_readable(slot);
            self.settle();
        }
        self.driver.outputs.get_mut(&slot).map(std::mem::take).unwrap_or_default()
    }

    pub fn exchange(&mut self, transport: Transport, parts: &[&[u8]]) -> Vec<u8> {
        let slot = self.connect(transport);
        self.send(slot, parts)
    }

    /// Lets the timers run, and checks that the broker still stops cleanly and starts on its log.
    pub fn finish(mut self) {
        for seconds in [1, 40, 4000] {
            self.pass(seconds);
        }
        self.driver.mail.push_back(Mail::ShutDown);
        (0..3).for_each(|_| self.pass(10));
        assert!(self.core.is_finished() && self.driver.inputs.is_empty(), "the broker does not stop");
        open(&self.disk, &SETTINGS).expect("the broker starts on its own log");
    }

    fn on(image: &Image) -> Self {
        let disk = disk_with(image);
        let Store { log, keyring, registry, shards, keeper, .. } =
            open(&disk, &SETTINGS).expect("the image is sound");
        let core = Core::new(Outfit {
            index: CoreIndex(0),
            replicas: None,
            core_count: 1,
            shard_count: log.shard_count(),
            shards,
            registry,
            keyring,
            limits: SETTINGS.limits.clone(),
            quotas: Quotas::of(&SETTINGS, (1000, 1 << 30), 1),
            shutdown_grace: SETTINGS.shutdown_grace,
            random: StdRng::seed_from_u64(1),
        });
        let mut rig = Self {
            core,
            driver: Loopback::default(),
            disk,
            archive: Archive::new(&log),
            keeper,
            elapsed_millis: 0,
        };
        rig.pass(0);
        rig
    }

    fn pass(&mut self, seconds: u64) {
        self.elapsed_millis += 1000 * seconds;
        let wall = Timestamp(START.0 + 1000 * self.elapsed_millis);
        self.core.set_time(Now { tick: Tick(self.elapsed_millis), wall });
        self.settle();
    }

    fn settle(&mut self) {
        let Self { core, driver, archive, keeper, .. } = self;
        for _ in 0..10_000 {
            while let Some(mail) = driver.mail.pop_front() {
                core.handle_mail(driver, mail);
            }
            core.take_in(driver);
            core.give_out(driver);
            for write in driver.writes.drain(..) {
                write.perform(archive.log()).expect("the disk is sound");
                driver.mail.push_back(Mail::Synced(ShardIndex(write.shard.0)));
            }
            let read = |job| engine::perform(archive, &job, 1).expect("the log is sound").1;
            driver.mail.extend(driver.jobs.drain(..).map(read));
            for chore in driver.chores.drain(..) {
                if let Chore::Wipe { shard, records, asker } = chore {
                    keeper.wipe(shard, &records).expect("an erasure succeeds");
                    driver.mail.push_back(Mail::Wiped(shard, Some(records.into_iter().collect()), asker));
                }
            }
            if driver.mail.is_empty() && !core.patience().is_zero() {
                return;
            }
        }
        panic!("the core never comes to rest");
    }
}

impl Driver for Loopback {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        match self.inputs.get_mut(&slot).expect("it is open").read(buffer)? {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        io::Write::write(self.outputs.entry(slot).or_default(), bytes)
    }

    fn finish(&mut self, _: usize) {}

    fn close(&mut self, slot: usize) {
        self.inputs.remove(&slot);
    }

    fn append(&mut self, write: Write) {
        self.writes.push_back(write);
    }

    fn read_log(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    fn hand_over(&mut self, chore: Chore) {
        self.chores.push_back(chore);
    }

    /// No request leaves the process: each fails.
    fn call_out(&mut self, errand: Errand) {
        self.mail.push_back(match errand {
            Errand::Callback { id, url, .. } => {
                Mail::CalledBack(id, url, Err("there is no network".to_owned()))
            }
            Errand::FetchKeys { url, .. } => Mail::Keys(url, None),
        });
    }

    fn post(&mut self, _: CoreIndex, mail: Mail) {
        self.mail.push_back(mail);
    }
}
