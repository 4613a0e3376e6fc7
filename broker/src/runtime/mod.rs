//! The broker as a process: its threads, its sockets and its signals.

mod admission;
mod listeners;
mod machine;
mod outbound;
mod peers;
mod post;
mod pump;
mod readers;
mod stage;
mod station;
mod supervisor;
mod tls;
mod turns;
mod upkeep;
#[cfg(feature = "io-uring")]
mod uring;
mod writers;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::Context;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tillwire_storage::{DirectoryLock, Disk, OsDisk};

use self::admission::Admission;
pub use self::listeners::Endpoint;
use self::listeners::Listeners;
pub use self::machine::wall_clock;
pub use self::outbound::{AddressPolicy, client_tls};
use self::peers::Place;
use self::post::PostOffice;
use self::readers::Readers;
pub use self::stage::Stage;
use self::station::{Kit, Services};
use self::supervisor::{CORE_THREAD, Report, spawn};
use self::tls::Certificate;
use crate::engine::{Outfit, Quotas};
use crate::history::Atlas;
use crate::settings::{Runtime, Settings};
use crate::shard::CoreIndex;
use crate::store::{FirstKeys, Machine, Store};

/// What a running broker tells whoever started it.
pub struct Started {
    /// The first speaks HTTP.
    pub endpoints: Vec<Endpoint>,
    pub runtime: Runtime,
    pub cores: usize,
    pub shards: u16,
    /// A member's id and peer address.
    pub node: Option<(u32, String)>,
}

type RunCore = fn(Kit) -> anyhow::Result<()>;

/// Tries what the settings name, without listening or writing. Gives the driver.
pub fn check(settings: &Settings) -> anyhow::Result<Runtime> {
    let data = std::path::absolute(&settings.data)?;
    let nearest = data.ancestors().find(|path| path.exists()).unwrap_or(&data);
    anyhow::ensure!(
        nearest.is_dir() && rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK).is_ok(),
        "{} is no directory that this user can write; `--data` names another",
        nearest.display()
    );
    Place::plan(settings)?;
    outbound::Client::new(settings)?;
    Listeners::plan(settings, Certificate::load(settings)?.as_ref().map(Certificate::config).transpose()?)?;
    Ok(choose_driver(settings.runtime, machine::cpus(settings.cores)?.len())?.0)
}

/// Serves until a signal or a fault. The first keys are shown before anything else can fail.
pub fn serve(
    settings: &Settings,
    show_keys: impl FnOnce(Endpoint, &FirstKeys),
    announce: impl FnOnce(Started),
) -> anyhow::Result<()> {
    let cpus = machine::cpus(settings.cores)?;
    let (runtime, run_core) = choose_driver(settings.runtime, cpus.len())?;
    let (client, certificate) = (outbound::Client::new(settings)?, Certificate::load(settings)?);
    let doors = Listeners::plan(settings, certificate.as_ref().map(Certificate::config).transpose()?)?;
    let ((reporter, reports), memory_bytes) = (mpsc::channel(), machine::fit_memory());
    supervisor::watch_reload_signal(certificate, &reporter)?;
    OsDisk.create_directory(&settings.data).with_context(|| {
        format!("cannot make {}; `--data` names another directory", settings.data.display())
    })?;
    let _lock = DirectoryLock::acquire(&settings.data)?;
    let descriptors = machine::raise_descriptor_limit();
    let (listeners, place) = (Listeners::bind(doors, cpus.len())?, Place::take(settings)?);

    let block_bytes = settings.block_bytes.unwrap_or_else(|| machine::block_bytes(&settings.data));
    let machine = Machine { cores: cpus.len(), block_bytes, clock: &machine::wall_clock };
    let mut random = StdRng::from_os_rng();
    let (store, member) = listeners.while_recovering(|| match place {
        Some(place) => {
            place.open(settings, machine, &mut random).map(|(store, member)| (store, Some(member)))
        }
        None => Store::open(Arc::new(OsDisk), settings, machine, &mut random).map(|store| (store, None)),
    })?;
    let Store { log, keyring, registry, mut shards, mut replicas, keeper, first_keys } = store;
    let endpoints = listeners.endpoints();
    if let Some(keys) = &first_keys {
        show_keys(endpoints[0], keys);
    }

    supervisor::watch_stop_signals(&reporter)?;
    supervisor::watch_panics(&reporter);
    let ((post, mailboxes), atlas) = (PostOffice::new(cpus.len())?, Atlas::default());
    let readers = Readers::start((&log, &atlas), &post, &reporter)?;
    let admission = Admission::new(
        (settings.max_connections, descriptors),
        (cpus.len(), endpoints.len()),
        (log.shard_count(), member.is_some()),
    )?;
    let quotas = Quotas::of(settings, (admission.max(), memory_bytes), cpus.len());
    let errands = outbound::start(client, &post, &admission, &reporter)?;
    let desk = member.as_ref().map(|member| member.desk.clone());
    let chores = upkeep::start(keeper, (settings, atlas, desk), &post, &reporter)?;
    shards.iter().filter_map(|shard| shard.owed_wipe(None)).try_for_each(|wipe| chores.send(wipe)).ok();
    let node = member.as_ref().map(|member| (member.identity.node.0, member.identity.peer().to_owned()));
    let meshes = member.map(|member| member.start((settings, &keyring), &post, &reporter)).transpose()?;
    let mut meshes = meshes.into_iter().flatten();

    for (index, (mailbox, listeners)) in mailboxes.into_iter().zip(listeners.into_shares()).enumerate() {
        let is_own = |shard| CoreIndex::of(shard, cpus.len() as u16).index() == index;
        let outfit = Outfit {
            index: CoreIndex(index as u32),
            core_count: cpus.len() as u16,
            shard_count: log.shard_count(),
            shards: shards.extract_if(.., |shard| is_own(shard.index())).collect(),
            replicas: replicas
                .as_mut()
                .map(|all| all.extract_if(.., |replica| is_own(replica.index())).collect()),
            registry: registry.clone(),
            keyring: keyring.clone(),
            limits: settings.limits.clone(),
            quotas,
            shutdown_grace: settings.shutdown_grace,
            random: StdRng::from_rng(&mut random),
        };
        let services = Services {
            post: post.clone(),
            readers: readers.for_core(index),
            errands: errands.clone(),
            chores: chores.clone(),
            admission: admission.clone(),
            reporter: reporter.clone(),
        };
        let (log, segment_bytes, sender) = (log.clone(), settings.segment_bytes, reporter.clone());
        let kit = Kit {
            outfit,
            mailbox,
            listeners,
            services,
            mesh: meshes.next(),
            log,
            segment_bytes,
            cpu: cpus[index],
        };
        let work = move || run_core(kit).map(|()| drop(sender.send(Report::Finished)));
        spawn(format!("{CORE_THREAD}{index}"), &reporter, work)?;
    }
    let started = Started { endpoints, runtime, cores: cpus.len(), shards: log.shard_count(), node };
    supervisor::supervise((settings, log.shard_count()), &post, &reports, || announce(started))
}

fn choose_driver(wanted: Option<Runtime>, cores: usize) -> anyhow::Result<(Runtime, RunCore)> {
    #[cfg(feature = "io-uring")]
    let uring = |cores| uring::probe(cores).map(|()| (Runtime::IoUring, uring::run as RunCore));
    #[cfg(not(feature = "io-uring"))]
    let uring = |_| Err(anyhow::anyhow!("this broker was built without the feature `io-uring`"));
    let epoll = (Runtime::Epoll, writers::run as RunCore);
    match wanted {
        Some(Runtime::Epoll) => Ok(epoll),
        Some(Runtime::IoUring) => {
            uring(cores).context("`runtime=io_uring` cannot be had, and `auto` would use epoll")
        }
        None => {
            Ok(uring(cores).inspect_err(|why| tracing::warn!("using epoll, because {why}")).unwrap_or(epoll))
        }
    }
}

/// How long a log write waits before its `count`th new try. The shard confirms nothing meanwhile.
fn waiting_for_room(cause: &std::io::Error, count: u32) -> Duration {
    if count == 1 {
        tracing::error!("the log waits until it can grow: {cause}");
    }
    Duration::from_millis(100)
}
