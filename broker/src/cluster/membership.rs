//! Making a data directory a member's, and opening one. The identity is written last, so a founding or a
//! joining that a crash cuts short has not happened.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{
    Amendment, MemberChange, Membership, NodeId, Registry, ShardIndex, TenantId,
};
use tillwire_storage::{Disk, Log, LogId, ShardNumber};

use super::identity::Vote;
use super::{BLOCK_BYTES, Desk, Identity, Replica};
use crate::keeper::Keeper;
use crate::keyring::{KeyFiles, Keyring};
use crate::settings::Settings;
use crate::state::Roster;
use crate::store::{self, FirstKeys, Machine, Store};

/// All that a node needs to become a member.
#[derive(Serialize, Deserialize)]
pub struct Welcome {
    identity: Identity,
    keys: KeyFiles,
}

impl Welcome {
    /// `sponsor` is the member that answers.
    pub fn new(
        disk: &dyn Disk,
        (settings, sponsor): (&Settings, &Identity),
        (node, members): (NodeId, Membership),
    ) -> anyhow::Result<Self> {
        let peers = members.nodes.into_iter().map(|(id, member)| (id, member.peer)).collect();
        let keys = KeyFiles::read(disk, &settings.data.join("keys"))?;
        Ok(Self { identity: Identity { node, peers, ..sponsor.clone() }, keys })
    }
}

/// Makes this node the first member of a new cluster, with the data that it has.
pub fn found(
    disk: Arc<dyn Disk>,
    (settings, peer): (&Settings, &str),
    machine: Machine<'_>,
    random: &mut StdRng,
) -> anyhow::Result<(Identity, Option<FirstKeys>)> {
    let Store { log, keyring, registry, mut shards, first_keys, .. } =
        Store::open(disk.clone(), settings, Machine { block_bytes: BLOCK_BYTES, ..machine }, random)?;
    if registry.cluster.nodes.len() > 1 {
        tracing::warn!(
            "this log was a cluster's; it now founds a new one, which the other nodes must join afresh"
        );
    }
    let (now, founding) = ((machine.clock)(), MemberChange::Found { peer: peer.to_owned() });
    store::amend_at_start(&mut shards[0], (TenantId::default(), ""), Amendment::Cluster(founding), now);
    let node = shards[0].state().registry.cluster.last_node;
    for (number, shard) in log.shards().zip(&mut shards) {
        shard.log_roster(&Roster::of_one(node), now);
        shard.write_through(&log)?;
        log.note_committed(number, shard.head())?;
        let term = shard.state().trail.terms.at(shard.head().sequence);
        Vote { term, ..Vote::default() }.write(&*disk, &settings.data, number)?;
    }
    let identity = Identity {
        cluster: random.random(),
        node,
        log: log.id().0,
        shards: log.shard_count(),
        key_check: keyring.check(),
        peers: [(node, peer.to_owned())].into(),
    };
    identity.write(&*disk, &settings.data).map(|()| (identity, first_keys))
}

/// Makes a directory without a log that of the member which was welcomed.
pub fn settle_in(
    disk: &dyn Disk,
    settings: &Settings,
    Welcome { identity, keys }: Welcome,
) -> anyhow::Result<Identity> {
    keys.write(disk, &settings.data.join("keys"))?;
    (0..identity.shards)
        .try_for_each(|shard| Vote::default().write(disk, &settings.data, ShardNumber(shard)))?;
    identity.write(disk, &settings.data).map(|()| identity)
}

/// The caller holds the directory's lock.
pub fn open(
    disk: Arc<dyn Disk>,
    (settings, identity): (&Settings, &Identity),
    threads: usize,
    random: &mut StdRng,
) -> anyhow::Result<(Store, Desk)> {
    let known = (settings.admin_token.as_deref(), Some(identity.key_check));
    let (keyring, root) =
        (Keyring::open(&*disk, &settings.data.join("keys"), known, random)?, settings.data.join("log"));
    let log = match Log::open(disk.clone(), &root)? {
        Some(log) => log,
        None => Log::create(disk, &root, LogId(identity.log), identity.shards)?,
    };
    anyhow::ensure!(log.id().0 == identity.log, "{} is not the log of this node's cluster", root.display());
    let log = log.name_archive(settings.retention.archive.as_deref())?;
    let desk = Desk {
        log: log.clone(),
        data: settings.data.clone(),
        derived: settings.derived(),
        notary: keyring.notary.clone(),
    };
    let opened = store::each_shard(&log, threads, |shard| desk.open(shard))?;
    let checkpoints: Vec<_> = opened.iter().map(|it| it.contents.began_at).collect();
    let keeper = Keeper::new(&log, keyring.notary.clone(), settings, &checkpoints);
    let registry: Registry = opened[0].contents.state.registry.clone();
    let charter = store::charter(&log, &keyring, settings, BLOCK_BYTES);
    let replica = |(shard, opened)| {
        Replica::new(
            shard,
            (identity, settings.cluster.election),
            charter.clone(),
            (opened, StdRng::from_rng(random)),
        )
    };
    let replicas = ShardIndex::all(log.shard_count()).zip(opened).map(replica).collect::<Vec<_>>().into();
    Ok((Store { log, keyring, registry, shards: Vec::new(), replicas, keeper, first_keys: None }, desk))
}
