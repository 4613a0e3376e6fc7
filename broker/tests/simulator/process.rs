//! One life of the broker: the production cores, with drivers whose every step a seed schedules.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_broker::cluster::{Desk, Task};
use tillwire_broker::engine::{self, Core, Driver, Mail, Now, Outfit, Quotas, Transport};
use tillwire_broker::history::Archive;
use tillwire_broker::keeper::Keeper;
use tillwire_broker::settings::Settings;
use tillwire_broker::shard::{Chore, CoreIndex, Errand, Job};
use tillwire_broker::store::Store;
use tillwire_protocols::model::{ShardIndex, Timestamp};
use tillwire_storage::{Appender, Error, MemoryDisk, Position, Write};

use crate::network::{Line, Sockets};
use crate::peers::{Mesh, Site};
use crate::segments::Segments;
use crate::world::Bug;

type Writing = Pin<Box<dyn Future<Output = Result<Appender<Segments>, Error>>>>;

pub struct Process {
    /// The keeper then cannot read every shard.
    pub may_be_damaged: bool,
    cores: Vec<(Core, Surroundings)>,
    /// A member has one for each core.
    meshes: Vec<Mesh>,
    desk: Option<Desk>,
    writers: BTreeMap<u16, Writer>,
    /// By receiver and sender. Only the mail between two cores keeps its order.
    mail: BTreeMap<(CoreIndex, usize), VecDeque<Mail>>,
    chores: VecDeque<Chore>,
    keeper: Keeper,
    archive: Archive,
    disk: MemoryDisk,
    bug: Option<Bug>,
}

/// What a core has asked for since it was last looked at.
struct Surroundings {
    sockets: Sockets,
    random: StdRng,
    writes: Vec<Write>,
    jobs: VecDeque<Job>,
    chores: Vec<Chore>,
    outbox: Vec<(CoreIndex, Mail)>,
}

struct Writer {
    idle: Option<Appender<Segments>>,
    busy: Option<Writing>,
    waiting: VecDeque<Write>,
}

impl Process {
    pub fn start(
        (store, member): (Store, Option<(Desk, Site)>),
        settings: &Settings,
        (disk, bug): (&MemoryDisk, Option<Bug>),
        random: &mut StdRng,
    ) -> Self {
        let Store { log, keyring, registry, mut shards, mut replicas, keeper, .. } = store;
        let (core_count, chores) =
            (random.random_range(1..=3), shards.iter().filter_map(|it| it.owed_wipe(None)).collect());
        let core = |index: u16| {
            let outfit = Outfit {
                index: CoreIndex(index.into()),
                replicas: replicas
                    .as_mut()
                    .map(|all| all.extract_if(.., |it| it.index().0 % core_count == index).collect()),
                core_count,
                shard_count: log.shard_count(),
                shards: shards.extract_if(.., |shard| shard.index().0 % core_count == index).collect(),
                registry: registry.clone(),
                keyring: keyring.clone(),
                limits: settings.limits.clone(),
                quotas: Quotas::of(settings, (1000, 1 << 30), core_count.into()),
                shutdown_grace: settings.shutdown_grace,
                random: StdRng::from_rng(random),
            };
            let (sockets, writes, jobs, chores, outbox) = Default::default();
            (
                Core::new(outfit),
                Surroundings { sockets, random: StdRng::from_rng(random), writes, jobs, chores, outbox },
            )
        };
        let writer = |shard| {
            let appender = Appender::new(Segments { disk: disk.clone(), bug }, &log, settings.segment_bytes);
            (shard, Writer { idle: Some(appender), busy: None, waiting: VecDeque::new() })
        };
        let (cores, writers) =
            ((0..core_count).map(core).collect(), (0..log.shard_count()).map(writer).collect());
        let (desk, site) = member.unzip();
        Self {
            may_be_damaged: false,
            cores,
            meshes: (0..core_count).filter_map(|_| site.clone().map(Mesh::new)).collect(),
            desk,
            writers,
            mail: BTreeMap::new(),
            chores,
            keeper,
            archive: Archive::new(&log),
            disk: disk.clone(),
            bug,
        }
    }

    pub fn accept(&mut self, transport: Transport, now: Now, random: &mut StdRng) -> Line {
        let (index, line) = (random.random_range(0..self.cores.len()), Line::default());
        let (core, surroundings) = &mut self.cores[index];
        core.set_time(now);
        match core.handle_accept(SocketAddr::from((Ipv4Addr::LOCALHOST, random.random())), transport) {
            Some(slot) => surroundings.sockets.0.extend([(slot, line.clone())]),
            None => line.borrow_mut().has_broker_left = true,
        }
        line
    }

    pub fn broadcast(&mut self, mail: impl Fn() -> Mail) {
        (0..self.cores.len() as u32).for_each(|core| self.post(CoreIndex(core), mail()));
    }

    pub fn is_finished(&self) -> bool {
        self.cores.iter().all(|(core, _)| core.is_finished())
    }

    pub fn is_ready(&self) -> bool {
        self.cores.iter().all(|(core, _)| core.is_ready() && core.is_serving())
    }

    pub fn meshes(&mut self) -> impl Iterator<Item = &mut Mesh> {
        self.meshes.iter_mut()
    }

    pub fn mesh_of(&mut self, shard: ShardIndex) -> &mut Mesh {
        let core = self.core_of(shard);
        &mut self.meshes[core.index()]
    }

    /// Lets one thing happen. An error is a write that has failed, which ends the process.
    pub fn step(&mut self, now: Now, random: &mut StdRng) -> anyhow::Result<()> {
        self.cores.iter_mut().for_each(|(core, _)| core.set_time(now));
        let (index, core_count) = (random.random_range(0..self.cores.len()), self.cores.len() as u16);
        let (core, surroundings) = &mut self.cores[index];
        let mut mesh = self.meshes.get_mut(index);
        match random.random_range(0..if mesh.is_some() { 460 } else { 400 }) {
            0..100 => {
                for (slot, is_readable, is_writable) in surroundings.sockets.poll() {
                    is_readable.then(|| core.handle_readable(slot));
                    is_writable.then(|| core.handle_writable(slot));
                }
                mesh.iter_mut().for_each(|mesh| core.listen(*mesh));
                core.take_in(surroundings);
                mesh.map_or(Ok(()), |mesh| core.speak(surroundings, mesh))?;
            }
            100..190 => {
                core.give_out(surroundings);
                mesh.map_or(Ok(()), |mesh| core.speak(surroundings, mesh))?;
            }
            190..290 => self.write(random.random_range(0..self.writers.len() as u16))?,
            290..370 => self.deliver_mail(random),
            370..398 => {
                if let Some(job) = surroundings.jobs.pop_front() {
                    let (to, mail) =
                        engine::perform(&mut self.archive, &job, core_count).expect("a read succeeds");
                    self.post(to, mail);
                }
            }
            398..400 => self.keep(now.wall, random)?,
            400..404 if !self.chores.is_empty() => self.keep(now.wall, random)?,
            _ => {
                if let Some((shard, task)) =
                    mesh.and_then(|it| it.lanes[usize::from(random.random_bool(0.3))].pop_front())
                {
                    self.perform(shard, task)?;
                }
            }
        }
        if self.meshes.iter().map(|mesh| usize::from(mesh.dismissals)).sum::<usize>() == self.writers.len() {
            self.meshes.iter_mut().for_each(|mesh| mesh.dismissals = 0);
            self.broadcast(|| Mail::ShutDown);
        }
        self.collect();
        Ok(())
    }

    /// Has the keeper do a chore, or ask for one. It may fail only if the disk has.
    pub fn keep(&mut self, now: Timestamp, random: &mut StdRng) -> anyhow::Result<()> {
        let result = match self.chores.pop_front() {
            None => {
                let shard = ShardIndex(random.random_range(0..self.writers.len() as u16));
                self.post(self.core_of(shard), Mail::WantSnapshot(shard, Position(0)));
                Ok(())
            }
            Some(Chore::Task(shard, task)) => return self.perform(shard, task),
            Some(Chore::Snapshot { shard, head, state, keep_from }) => {
                let state = state.filter(|_| random.random()).map(|state| *state);
                let state =
                    state.unwrap_or_else(|| self.keeper.rebuild(shard, head).expect("a rebuild succeeds"));
                let checkpoint =
                    if random.random() { self.keeper.checkpoint(shard, head, &state, now) } else { Ok(()) };
                checkpoint.and(self.keeper.retire(shard, (head, keep_from), &state, now))
            }
            Some(Chore::Wipe { shard, records, asker }) => {
                let result = self.keeper.wipe(shard, &records);
                let wiped = result.is_ok().then(|| records.into_iter().collect());
                self.post(self.core_of(shard), Mail::Wiped(shard, wiped, asker));
                result
            }
        };
        assert!(
            result.is_ok() || self.disk.has_failed() || self.disk.room().is_some() || self.may_be_damaged,
            "the keeper failed: {result:?}"
        );
        Ok(())
    }

    fn perform(&mut self, shard: ShardIndex, task: Task) -> anyhow::Result<()> {
        let done = self.desk.as_ref().unwrap().perform(shard, task)?;
        self.post(self.core_of(shard), Mail::Done(shard, done));
        Ok(())
    }

    fn write(&mut self, shard: u16) -> Result<(), Error> {
        let writer = self.writers.get_mut(&shard).unwrap();
        if let Some(mut appender) = writer.idle.take_if(|_| !writer.waiting.is_empty()) {
            let write = writer.waiting.pop_front().unwrap();
            writer.busy = Some(Box::pin(async move { appender.append(&write).await.map(|()| appender) }));
        }
        let poll = |writing: &mut Writing| writing.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        if let Some(Poll::Ready(appender)) = writer.busy.as_mut().map(poll) {
            writer.busy = None;
            writer.idle = Some(appender?);
            if self.bug != Some(Bug::ReceiptBeforeSync) {
                self.post(self.core_of(ShardIndex(shard)), Mail::Synced(ShardIndex(shard)));
            }
        }
        Ok(())
    }

    fn deliver_mail(&mut self, random: &mut StdRng) {
        self.mail.retain(|_, letters| !letters.is_empty());
        let chosen = random.random_range(0..self.mail.len().max(1));
        let Some((&(to, _), letters)) = self.mail.iter_mut().nth(chosen) else { return };
        if self.bug == Some(Bug::OrdersOvertake)
            && matches!(letters.make_contiguous(), [Mail::Orders(_), Mail::Orders(_), ..])
        {
            letters.swap(0, 1);
        }
        let (core, surroundings) = &mut self.cores[to.index()];
        letters
            .drain(..random.random_range(1..=letters.len()))
            .for_each(|mail| core.handle_mail(surroundings, mail));
    }

    fn collect(&mut self) {
        for (from, (core, surroundings)) in self.cores.iter_mut().enumerate() {
            self.chores.extend(surroundings.chores.drain(..));
            for (to, mail) in surroundings.outbox.drain(..) {
                self.mail.entry((to, from)).or_default().push_back(mail);
            }
            for write in surroundings.writes.drain(..) {
                if self.bug == Some(Bug::ReceiptBeforeSync) {
                    core.handle_synced(ShardIndex(write.shard.0));
                }
                self.writers.get_mut(&write.shard.0).unwrap().waiting.push_back(write);
            }
        }
    }

    /// Mail from a thread that is no core.
    pub fn post(&mut self, to: CoreIndex, mail: Mail) {
        self.mail.entry((to, usize::MAX)).or_default().push_back(mail);
    }

    fn core_of(&self, shard: ShardIndex) -> CoreIndex {
        CoreIndex::of(shard, self.cores.len() as u16)
    }
}

impl Driver for Surroundings {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        self.sockets.read(slot, buffer, &mut self.random)
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        self.sockets.write(slot, bytes, &mut self.random)
    }

    fn finish(&mut self, slot: usize) {
        self.sockets.0[&slot].borrow_mut().has_broker_left = true;
    }

    fn close(&mut self, slot: usize) {
        self.finish(slot);
        self.sockets.0.remove(&slot);
    }

    fn append(&mut self, write: Write) {
        self.writes.push(write);
    }

    fn read_log(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    fn hand_over(&mut self, chore: Chore) {
        self.chores.push(chore);
    }

    fn call_out(&mut self, errand: Errand) {
        panic!("nothing here has a URL: {errand:?}");
    }

    fn post(&mut self, to: CoreIndex, mail: Mail) {
        self.outbox.push((to, mail));
    }
}
