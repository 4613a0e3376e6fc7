//! The broker as a process: its threads, its sockets and its signals.

mod listeners;
mod machine;
mod outbound;
mod post;
mod readers;
mod turns;
mod upkeep;
mod uring;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use rand::SeedableRng;
use rand::rngs::StdRng;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use tillwire_storage::{DirectoryLock, Disk, OsDisk};

use self::listeners::{Admission, Listeners};
pub use self::machine::wall_clock;
pub use self::outbound::AddressPolicy;
use self::post::PostOffice;
use self::readers::Readers;
use crate::engine::{Mail, Outfit};
use crate::settings::{Runtime, Settings};
use crate::shard::{CoreIndex, Shard};
use crate::store::{FirstKeys, Machine, Store};

const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// How long the last log writes may take, once the connections have had their time.
const LAST_WRITES: Duration = Duration::from_secs(20);

/// What a running broker tells whoever started it.
pub struct Started {
    pub address: SocketAddr,
    pub stomp_address: Option<SocketAddr>,
    pub cores: usize,
    pub shards: u16,
}

/// What the other threads tell the main one.
enum Report {
    Running,
    Finished,
    Signal,
    Failed(anyhow::Error),
}

/// Serves until a signal or a fault. The first keys are shown before anything else can fail.
pub fn serve(
    settings: &Settings,
    show_keys: impl FnOnce(SocketAddr, &FirstKeys),
    announce: impl FnOnce(Started),
) -> anyhow::Result<()> {
    let cpus = machine::cpus(settings.cores)?;
    match settings.runtime {
        None | Some(Runtime::IoUring) => uring::probe()?,
    }
    let client = outbound::Client::new(settings)?;
    OsDisk
        .create_directory(&settings.data)
        .with_context(|| format!("cannot make {}", settings.data.display()))?;
    let _lock = DirectoryLock::acquire(&settings.data)?;
    let descriptors = machine::raise_descriptor_limit();
    let listeners = Listeners::bind(settings, cpus.len())?;

    let block_bytes = settings.block_bytes.unwrap_or_else(|| machine::block_bytes(&settings.data));
    let machine = Machine { cores: cpus.len(), block_bytes, clock: machine::wall_clock };
    let mut random = StdRng::from_os_rng();
    let store =
        listeners.while_recovering(|| Store::open(Arc::new(OsDisk), settings, machine, &mut random))?;
    let Store { log, keyring, registry, shards, keeper, first_keys } = store;
    let (address, stomp_address) = listeners.addresses();
    if let Some(keys) = &first_keys {
        show_keys(address, keys);
    }
    let started = Started { address, stomp_address, cores: cpus.len(), shards: log.shard_count() };

    let (reporter, reports) = mpsc::channel();
    watch_signals(reporter.clone())?;
    let (post, mailboxes) = PostOffice::new(cpus.len())?;
    let readers = Readers::start(&log, &post, &reporter)?;
    let admission = Admission::new(settings.max_connections, descriptors, cpus.len(), log.shard_count())?;
    let errands = outbound::start(client, &post, &admission, &reporter)?;
    let chores = upkeep::start(keeper, &settings.retention, &post, &reporter)?;
    shards.iter().filter_map(|shard| shard.owed_wipe(None)).try_for_each(|wipe| chores.send(wipe)).ok();
    let mut shares: Vec<Vec<Shard>> = cpus.iter().map(|_| Vec::new()).collect();
    shards.into_iter().for_each(|shard| shares[usize::from(shard.index().0) % cpus.len()].push(shard));

    let per_core = shares.into_iter().zip(mailboxes).zip(listeners.into_shares());
    for (index, ((shards, mailbox), listeners)) in per_core.enumerate() {
        let outfit = Outfit {
            index: CoreIndex(index as u16),
            core_count: cpus.len() as u16,
            shard_count: log.shard_count(),
            shards,
            registry: registry.clone(),
            keyring: keyring.clone(),
            limits: settings.limits.clone(),
            shutdown_grace: settings.shutdown_grace,
            random: StdRng::from_rng(&mut random),
        };
        let (post, readers, admission, log) =
            (post.clone(), readers.for_core(index), admission.clone(), log.clone());
        let kit = uring::Kit {
            outfit,
            mailbox,
            listeners,
            post,
            readers,
            errands: errands.clone(),
            chores: chores.clone(),
            admission,
            log,
            segment_bytes: settings.segment_bytes,
        };
        let cpu = cpus[index];
        spawn(format!("core-{index}"), reporter.clone(), move |reporter| uring::run(kit, cpu, reporter))?;
    }
    supervise(settings, &post, &reports, || announce(started))
}

/// Watches the cores and the disk. Any fault ends the process: what is confirmed is on disk, and the
/// next start recovers from there.
fn supervise(
    settings: &Settings,
    post: &PostOffice,
    reports: &Receiver<Report>,
    announce: impl FnOnce(),
) -> anyhow::Result<()> {
    let (mut starting, mut running, mut announce) = (post.core_count(), post.core_count(), Some(announce));
    let (mut is_disk_low, mut give_up_at) = (false, None);
    loop {
        if let Some(is_low) = machine::free_bytes(&settings.data).map(|free| free < settings.reserve_bytes)
            && std::mem::replace(&mut is_disk_low, is_low) != is_low
        {
            post.broadcast(|| Mail::DiskLow(is_low));
            match is_low {
                true => {
                    tracing::warn!("the disk has less than log.reserve_bytes free: new messages are refused")
                }
                false => tracing::info!("the disk has room again"),
            }
        }
        match reports.recv_timeout(DISK_CHECK_INTERVAL) {
            Ok(Report::Running) => starting -= 1,
            Ok(Report::Finished) => running -= 1,
            Ok(Report::Failed(error)) => return Err(error),
            Ok(Report::Signal) if give_up_at.is_some() => {
                bail!("stopped by a second signal; the next start recovers")
            }
            Ok(Report::Signal) => {
                tracing::info!("shutting down");
                give_up_at = Some(Instant::now() + settings.shutdown_grace + LAST_WRITES);
                post.broadcast(|| Mail::ShutDown);
            }
            Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {}
        }
        if let Some(announce) = announce.take_if(|_| starting == 0) {
            announce();
        }
        if running == 0 {
            return Ok(());
        }
        if give_up_at.is_some_and(|at| Instant::now() > at) {
            bail!("the log could not be closed in time; the next start recovers");
        }
    }
}

fn watch_signals(reporter: Sender<Report>) -> anyhow::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT]).context("cannot handle signals")?;
    spawn("signals".to_owned(), reporter, move |reporter| {
        let _ = signals.forever().try_for_each(|_| reporter.send(Report::Signal));
        Ok(())
    })
}

/// Starts a thread whose error or panic ends the broker.
fn spawn(
    name: String,
    reporter: Sender<Report>,
    work: impl FnOnce(&Sender<Report>) -> anyhow::Result<()> + Send + 'static,
) -> anyhow::Result<()> {
    let thread = std::thread::Builder::new().name(name.clone());
    let guarded = move || {
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&reporter)));
        if let Err(error) = result.unwrap_or_else(|_| Err(anyhow!("the thread {name} panicked"))) {
            let _ = reporter.send(Report::Failed(error));
        }
    };
    thread.spawn(guarded).map(drop).context("cannot start a thread")
}
