//! A node's threads and sockets towards its cluster.

mod door;
mod handshake;
mod joining;
mod mesh;

use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};

use anyhow::{Context, bail, ensure};
use rand::Rng;
use rand::rngs::StdRng;
use tillwire_protocols::model::{CoreIndex, ShardIndex};
use tillwire_storage::{Disk, Log, OsDisk};

use self::door::Door;
pub use self::door::MAX_HANDSHAKES;
use self::handshake::Manners;
pub use self::mesh::Mesh;
use super::post::PostOffice;
use super::{Report, spawn, waiting_for_room};
use crate::cluster::{self, Authority, Desk, Done, Identity, Task, Token};
use crate::engine::Mail;
use crate::keyring::Keyring;
use crate::settings::Settings;
use crate::store::{Machine, Store};

/// This node's place in a cluster, before its data is opened.
pub struct Place {
    listener: TcpListener,
    peer: String,
    identity: Option<Identity>,
}

pub struct Member {
    listener: TcpListener,
    pub identity: Identity,
    pub desk: Desk,
}

impl Place {
    /// Listens for peers. `None` means a single node.
    pub fn take(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let Some((peer, identity)) = Self::plan(settings)? else { return Ok(None) };
        let listener = settings.cluster.listen.map_or_else(|| TcpListener::bind(&peer), TcpListener::bind).with_context(|| {
            format!("cannot listen for peers on {peer}; `cluster.listen` sets this machine's own address for that")
        })?;
        let peer = match peer.strip_suffix(":0") {
            Some(host) => format!("{host}:{}", listener.local_addr()?.port()),
            None => peer,
        };
        Ok(Some(Self { listener, peer, identity }))
    }

    /// The address that the others know this node by, and its identity if it has one yet.
    pub fn plan(settings: &Settings) -> anyhow::Result<Option<(String, Option<Identity>)>> {
        let (identity, data) = (Identity::read(&OsDisk, &settings.data)?, settings.data.display());
        Ok(match (identity, settings.cluster.peer.clone(), &settings.cluster.token) {
            (Some(identity), peer, _) => {
                let (own, node) = (identity.peer().to_owned(), identity.node.0);
                ensure!(
                    peer.is_none_or(|peer| peer == own || peer.ends_with(":0")),
                    "{data} is node {node}'s, whose peer address is {own}. To move a node, remove it and let it join afresh"
                );
                Some((own, Some(identity)))
            }
            (None, Some(peer), Some(token)) => {
                Token::parse(token).context("cannot use --join")?;
                ensure!(
                    Log::open(Arc::new(OsDisk), &settings.data.join("log"))?.is_none(),
                    "{data} has a log, and only the first member brings its data. Join with an empty directory"
                );
                Some((peer, None))
            }
            (None, Some(peer), None) => Some((peer, None)),
            (None, None, Some(_)) => {
                bail!("--join needs --peer, the address at which the other nodes reach this one")
            }
            (None, None, None) => None,
        })
    }

    /// Founds a cluster or joins one, unless this node is a member already, and opens the data.
    pub fn open(
        self,
        settings: &Settings,
        machine: Machine<'_>,
        random: &mut StdRng,
    ) -> anyhow::Result<(Store, Member)> {
        let (Self { listener, peer, identity }, disk) = (self, Arc::new(OsDisk) as Arc<dyn Disk>);
        let (identity, first_keys) = match (identity, &settings.cluster.token) {
            (Some(identity), _) => (identity, None),
            (None, None) => cluster::found(disk.clone(), (settings, &peer), machine, random)?,
            (None, Some(token)) => {
                let welcome = joining::apply(&Token::parse(token)?, &peer, random.random())?;
                (cluster::settle_in(&*disk, settings, welcome)?, None)
            }
        };
        let (store, desk) = cluster::open(disk, (settings, &identity), machine.cores, random)?;
        Ok((Store { first_keys, ..store }, Member { listener, identity, desk }))
    }
}

impl Member {
    /// Gives each core's end of the network.
    pub fn start(
        self,
        (settings, keyring): (&Settings, &Keyring),
        post: &PostOffice,
        reporter: &Sender<Report>,
    ) -> anyhow::Result<Vec<Mesh>> {
        let Self { listener, identity, desk } = self;
        let credential = Authority::new(&keyring.authority_seed).member(identity.node, rand::random());
        let (manners, identity) = (Manners::new(&credential)?, Arc::new(identity));
        let lane = |name: String| {
            let ((sender, tasks), desk, post) =
                (mpsc::channel::<(ShardIndex, Task)>(), desk.clone(), post.clone());
            let work = move || {
                tasks.iter().try_for_each(|(shard, task)| {
                    post.post(
                        CoreIndex::of(shard, post.core_count()),
                        Mail::Done(shard, perform_patiently(&desk, shard, task)?),
                    );
                    Ok(())
                })
            };
            spawn(name, reporter, work).map(|()| sender)
        };
        let (applicants, mut meshes, mut entrances) = (Arc::default(), Vec::new(), Vec::new());
        for core in 0..post.core_count() {
            let lanes = [lane(format!("clerk-{core}"))?, lane(format!("copier-{core}"))?];
            let (mesh, entrance) =
                Mesh::new((&identity, &manners), lanes, (&applicants, reporter), settings.cluster.election);
            meshes.push(mesh);
            entrances.push(entrance);
        }
        let door =
            Door { settings: settings.clone(), identity, manners, entrances, applicants, post: post.clone() };
        spawn("peers".to_owned(), reporter, move || door.keep(&listener)).map(|()| meshes)
    }
}

fn perform_patiently(desk: &Desk, shard: ShardIndex, mut task: Task) -> anyhow::Result<Done> {
    let mut count = 0;
    loop {
        let (again, result) = (task.repetition(), desk.perform(shard, task));
        let cause = result.as_ref().err().and_then(|error| error.downcast_ref::<io::Error>());
        let is_for_room =
            |cause: &&io::Error| matches!(cause.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
        let Some((again, cause)) = again.zip(cause.filter(is_for_room)) else { return result };
        (task, count) = (again, count + 1);
        std::thread::sleep(waiting_for_room(cause, count));
    }
}
