//! The peer port. It lets in the links of younger nodes, and the nodes that ask to join.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tillwire_protocols::model::{CoreIndex, Fingerprint};
use tillwire_storage::OsDisk;

use super::handshake::{Answer, Hello, Manners, PROTOCOL, Wire, Wish};
use super::mesh::Arrival;
use crate::cluster::{Applicant, Identity, LinkId, Verdict, Welcome};
use crate::engine::Mail;
use crate::runtime::listeners::ACCEPT_PAUSE;
use crate::runtime::post::PostOffice;
use crate::settings::{Settings, peer_address};

/// A further one displaces the oldest, so strangers that stay silent keep no member out.
pub const MAX_HANDSHAKES: usize = 32;
const PATIENCE: Duration = Duration::from_secs(10);
const VERDICT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Door {
    pub settings: Settings,
    pub identity: Arc<Identity>,
    pub manners: Manners,
    /// By core.
    pub entrances: Vec<Sender<Arrival>>,
    pub applicants: Arc<Applicants>,
    pub post: PostOffice,
}

/// The threads that wait for a verdict, by their applicant's number.
#[derive(Default)]
pub struct Applicants(Mutex<BTreeMap<u32, Sender<Verdict>>>);

impl Applicants {
    pub fn waiting(&self) -> MutexGuard<'_, BTreeMap<u32, Sender<Verdict>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Door {
    pub fn keep(self, listener: &TcpListener) -> anyhow::Result<()> {
        // A handle on each socket that is in its handshake. Only its thread keeps that alive.
        let (door, mut pending) = (Arc::new(self), VecDeque::<std::sync::Weak<TcpStream>>::new());
        for (number, socket) in (0..=u32::MAX).cycle().zip(listener.incoming()) {
            let Ok((handle, socket)) = socket.and_then(|socket| Ok((Arc::new(socket.try_clone()?), socket)))
            else {
                std::thread::sleep(ACCEPT_PAUSE);
                continue;
            };
            pending.retain(|handle| handle.strong_count() > 0);
            if pending.len() >= MAX_HANDSHAKES
                && let Some(oldest) = pending.pop_front().and_then(|handle| handle.upgrade())
            {
                let _ = oldest.shutdown(Shutdown::Both);
            }
            pending.push_back(Arc::downgrade(&handle));
            let door = door.clone();
            let greet = move || {
                let wire = door.manners.accept(socket, PATIENCE);
                // A stranger is not worth a line.
                if let Ok(Err(error)) = wire.map(|wire| door.serve(wire, number)) {
                    tracing::info!("a peer's hello broke off: {error:#}");
                }
                drop(handle);
            };
            let _ = std::thread::Builder::new().name("handshake".to_owned()).spawn(greet);
        }
        Ok(())
    }

    fn serve(&self, mut wire: Wire, number: u32) -> anyhow::Result<()> {
        let Hello { protocol, wish } = wire.receive()?;
        let refused = |why: &str| Answer::Refused(why.to_owned());
        let answer = match wish {
            _ if protocol != PROTOCOL => refused("the two nodes run releases that cannot work together"),
            Wish::Link { cluster, .. } if cluster != self.identity.cluster => {
                refused("it is of another cluster")
            }
            Wish::Link { node, shard, .. }
                if wire.is_from(node) && node > self.identity.node && shard.0 < self.identity.shards =>
            {
                wire.send(&Answer::Linked)?;
                let _ = self.entrances[CoreIndex::of(shard, self.post.core_count()).index()]
                    .send((LinkId { shard, node }, Ok(wire)));
                return Ok(());
            }
            Wish::Link { .. } => refused("the certificate is not that of a node which may dial it"),
            Wish::Join { peer, .. } if peer_address(&peer).is_err() => refused("that is no peer address"),
            Wish::Join { peer, claim } => {
                let (remote, certificate) = (wire.socket.peer_addr()?, wire.certificate().to_vec());
                self.judge(Applicant { number, remote, certificate, peer, claim: Fingerprint(claim) })?
            }
        };
        wire.send(&answer)
    }

    fn judge(&self, applicant: Applicant) -> anyhow::Result<Answer> {
        let (number, (sender, verdicts)) = (applicant.number, mpsc::channel());
        self.applicants.waiting().insert(number, sender);
        self.post.post(CoreIndex(0), Mail::Applicant(Box::new(applicant)));
        let verdict = verdicts.recv_timeout(VERDICT_PATIENCE);
        self.applicants.waiting().remove(&number);
        Ok(match verdict {
            Ok(Ok(admitted)) => {
                Answer::Welcome(Box::new(Welcome::new(&OsDisk, (&self.settings, &self.identity), admitted)?))
            }
            Ok(Err(refusal)) => Answer::Refused(refusal.to_string()),
            Err(_) => Answer::Later("it reaches no majority of its cluster".to_owned()),
        })
    }
}
