//! Opening a data directory: its log, its keys, and on first use the `default` tenant.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};
use tillwire_protocols::model::{
    Actor, Amendment, Caller, Command, Order, Registry, Role, TenantId, TenantProfile, Timestamp,
};
use tillwire_storage::{Disk, Log, LogId, ShardNumber, WriterOptions};

use crate::cluster::Replica;
use crate::history::Mentions;
use crate::keeper::Keeper;
use crate::keyring::{Keyring, new_secret};
use crate::settings::Settings;
use crate::shard::{Charter, ConnectionId, CoreIndex, Onset, Policy, Recovery, Shard};
use crate::snapshot::Header;

pub const FIRST_TENANT: &str = "default";
const MAX_SEGMENT_AGE: Duration = Duration::from_secs(86_400);

/// A data directory that is recovered and ready to serve.
pub struct Store {
    pub log: Log,
    pub keyring: Keyring,
    pub registry: Registry,
    pub shards: Vec<Shard>,
    /// What a member of a cluster has instead.
    pub replicas: Option<Vec<Replica>>,
    pub keeper: Keeper,
    /// On first use, the secrets of the first tenant. They are kept nowhere.
    pub first_keys: Option<FirstKeys>,
}

pub struct FirstKeys {
    pub service: String,
    pub device: String,
}

/// What the machine contributes to opening a store.
#[derive(Clone, Copy)]
pub struct Machine<'a> {
    pub cores: usize,
    pub block_bytes: usize,
    pub clock: &'a (dyn Fn() -> Timestamp + Sync),
}

impl Store {
    /// The caller holds the directory's lock.
    pub fn open(
        disk: Arc<dyn Disk>,
        settings: &Settings,
        machine: Machine<'_>,
        random: &mut StdRng,
    ) -> anyhow::Result<Self> {
        let root = settings.data.join("log");
        let log = match Log::open(disk.clone(), &root)? {
            Some(log) => log,
            None => Log::create(
                disk.clone(),
                &root,
                LogId(random.random()),
                settings.shards.unwrap_or(machine.cores as u16),
            )?,
        };
        if let Some(wanted) = settings.shards.filter(|&wanted| wanted != log.shard_count()) {
            tracing::warn!(
                "the data has {} shards, which is fixed; the setting of {wanted} is ignored",
                log.shard_count()
            );
        }
        let archive = settings.retention.archive.as_deref();
        let log = log.name_archive(archive).context("cannot use retention.archive")?;
        let derived = settings.derived();
        let recoveries = each_shard(&log, machine.cores, |shard| Recovery::read(&log, shard, &derived))?;
        let log_check = recoveries.iter().find_map(|recovery| recovery.state().trail.key_check);
        let known = (settings.admin_token.as_deref(), log_check);
        let keyring = Keyring::open(&*disk, &settings.data.join("keys"), known, random)?;

        for shard in log.shards() {
            if let count @ 1.. = log.set_abandoned_aside(shard, (machine.clock)().0)? {
                tracing::warn!(
                    "{count} archived segments of shard {} are of a history that this log does not have; they are renamed",
                    shard.0
                );
            }
            Header::of_base(&log, shard)?.unwrap_or_default().sweep(&log, shard)?;
        }
        let was_replica = log.shards().any(|shard| !matches!(log.committed(shard), Ok(None)));
        let mentions = if was_replica { Mentions::of_log(&log)? } else { Mentions::default() };
        let checkpoints: Vec<_> = recoveries.iter().map(|recovery| recovery.began_at).collect();
        let keeper = Keeper::new(&log, keyring.notary.clone(), settings, &checkpoints);
        let charter = charter(&log, &keyring, settings, machine.block_bytes);
        let (mut shards, now) = (Vec::new(), (machine.clock)());
        let registry = recoveries[0].state().registry.clone();
        for recovery in recoveries {
            let (mut shard, tear) = recovery.resume(&charter, StdRng::from_rng(random))?;
            if let Some(tear) = tear {
                let (segment, kept_in) = (tear.segment.display(), tear.kept_in.display());
                tracing::warn!(
                    "{segment} ended in an incomplete write at offset {}; it is kept in {kept_in}",
                    tear.offset
                );
            }
            shard.start(Onset::Restart, (&registry, &keyring), now);
            shard.write_through(&log)?;
            pass_lost_actors(&mut shard, &log, &mentions, now)?;
            shards.push(shard);
        }
        log.shards().try_for_each(|shard| log.forget_committed(shard))?;
        let is_unused = registry.next_tenant_id() == TenantId(1);
        let first_keys = is_unused.then(|| add_first_tenant(&mut shards[0], &keyring, now, random));
        shards[0].write_through(&log).context("cannot add the first tenant")?;
        let registry = shards[0].state().registry.clone();
        Ok(Self { log, keyring, registry, shards, replicas: None, keeper, first_keys })
    }
}

/// A former replica that lagged lacks connections which its node's other shards name. No later one may get
/// the same position, and with it the blame for their records.
fn pass_lost_actors(shard: &mut Shard, log: &Log, mentions: &Mentions, now: Timestamp) -> anyhow::Result<()> {
    let reach = mentions.reach(ShardNumber(shard.index().0));
    if shard.head().position < reach {
        tracing::warn!(
            shard = shard.index().0,
            "this replica was behind; some records of other shards have lost their client"
        );
    }
    while shard.head().position < reach {
        shard.pad_towards(reach, now);
        shard.write_through(log)?;
    }
    Ok(())
}

pub(crate) fn charter(log: &Log, keyring: &Keyring, settings: &Settings, block_bytes: usize) -> Charter {
    let segment_age = settings.retention.max_age.map(|age| (age / 4).min(MAX_SEGMENT_AGE));
    let cache_bytes = settings.cache_bytes / usize::from(log.shard_count());
    Charter {
        log: log.clone(),
        options: WriterOptions { segment_bytes: settings.segment_bytes, block_bytes, cache_bytes },
        policy: Policy { segment_age, ..settings.policy.clone() },
        notary: keyring.notary.clone(),
    }
}

pub(crate) fn each_shard<T: Send, E: Send>(
    log: &Log,
    threads: usize,
    open: impl Fn(ShardNumber) -> Result<T, E> + Sync,
) -> Result<Vec<T>, E> {
    let shards: Vec<ShardNumber> = log.shards().collect();
    let read = |share: &[ShardNumber]| share.iter().map(|&shard| open(shard)).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        let readers: Vec<_> = shards
            .chunks(shards.len().div_ceil(threads))
            .map(|share| scope.spawn(move || read(share)))
            .collect();
        readers
            .into_iter()
            .flat_map(|reader| reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// The three records share a batch, so there is never a first tenant without its keys.
fn add_first_tenant(shard: &mut Shard, keyring: &Keyring, now: Timestamp, random: &mut StdRng) -> FirstKeys {
    let [service, device, jwt_secret] = [(); 3].map(|()| new_secret(|bytes| random.fill_bytes(bytes)));
    let (sealed_jwt_secret, sealed_token_rules) =
        (keyring.seal(jwt_secret.as_bytes(), random), keyring.seal(b"{}", random));
    let profile = TenantProfile { sealed_jwt_secret, sealed_token_rules, ..TenantProfile::default() };
    let key = |name: &str, role, secret: &str| {
        let fingerprint = keyring.fingerprint(&[b"secret", secret.as_bytes()]);
        Amendment::PutKey { name: name.to_owned(), role, fingerprint, generated: true }
    };
    let tenant = Amendment::PutTenant { profile, generated: true };
    for amendment in [tenant, key("backend", Role::Service, &service), key("devices", Role::Device, &device)]
    {
        amend_at_start(shard, (TenantId(1), FIRST_TENANT), amendment, now);
    }
    FirstKeys { service, device }
}

/// Changes the registry in the broker's own name, before it serves.
pub(crate) fn amend_at_start(
    shard: &mut Shard,
    (tenant, tenant_name): (TenantId, &str),
    amendment: Amendment,
    now: Timestamp,
) {
    let remote = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
    let order = Order {
        ticket: None,
        tenant,
        tenant_name,
        principal: "broker",
        actor: Actor::Caller(Caller { protocol: "admin", remote, call: "first start" }),
        command: Command::Amend(Box::new(amendment)),
        reply: None,
    };
    shard.handle_order(ConnectionId { core: CoreIndex(0), slot: 0, generation: 0 }, &order, now);
}
