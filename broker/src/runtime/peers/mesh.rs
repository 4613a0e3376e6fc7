//! One core's links. They are made on other threads, and then belong to the core alone.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};
use tillwire_protocols::model::{NodeId, ShardIndex};

use super::door::Applicants;
use super::handshake::{Answer, Manners, Wire, Wish};
use crate::cluster::{Identity, Lane, LinkId, Network, Task, Verdict, node_name};
use crate::runtime::Report;
use crate::runtime::station::Plain;
use crate::runtime::tls::Session;

/// A link that is ready, or why a dial has failed.
pub type Arrival = (LinkId, anyhow::Result<Wire>);

pub struct Mesh {
    identity: Arc<Identity>,
    manners: Manners,
    election: Duration,
    /// The quick one and the slow one.
    lanes: [Sender<(ShardIndex, Task)>; 2],
    applicants: Arc<Applicants>,
    reporter: Sender<Report>,
    entrance: Sender<Arrival>,
    arrivals: Receiver<Arrival>,
    /// When each may be dialled again, or `None` while it is being dialled.
    dials: BTreeMap<LinkId, Option<Instant>>,
    /// The last reason of each, which is logged only when it changes.
    failures: BTreeMap<LinkId, String>,
    links: BTreeMap<LinkId, (Plain, Session)>,
    poll: Option<Registry>,
    /// Where ciphertext is read to.
    scratch: Vec<u8>,
}

impl Mesh {
    /// The links' tokens begin here, and hold their shard and node.
    pub const FIRST_TOKEN: usize = 1 << 48;

    pub(super) fn new(
        (identity, manners): (&Arc<Identity>, &Manners),
        lanes: [Sender<(ShardIndex, Task)>; 2],
        (applicants, reporter): (&Arc<Applicants>, &Sender<Report>),
        election: Duration,
    ) -> (Self, Sender<Arrival>) {
        let (entrance, arrivals) = mpsc::channel();
        let mesh = Self {
            identity: identity.clone(),
            manners: manners.clone(),
            election,
            lanes,
            applicants: applicants.clone(),
            reporter: reporter.clone(),
            entrance: entrance.clone(),
            arrivals,
            dials: BTreeMap::new(),
            failures: BTreeMap::new(),
            links: BTreeMap::new(),
            poll: None,
            scratch: Vec::new(),
        };
        (mesh, entrance)
    }

    pub fn watch_with(&mut self, poll: &Registry) -> io::Result<()> {
        poll.try_clone().map(|poll| self.poll = Some(poll))
    }

    /// How long a start waits for the leaders, before it says that it listens.
    pub fn settling_time(&self) -> Duration {
        2 * self.election
    }

    pub fn handle_readable(&mut self, token: usize, is_ending: bool) {
        let link = LinkId { shard: ShardIndex((token >> 32) as u16), node: NodeId(token as u32) };
        self.links.get_mut(&link).into_iter().for_each(|(socket, _)| socket.handle_readable(is_ending));
    }

    fn adopt(&mut self, link: LinkId, Wire { socket, tls, .. }: Wire) -> io::Result<()> {
        socket.set_nonblocking(true)?;
        let mut stream = TcpStream::from_std(socket);
        let token = Token(Self::FIRST_TOKEN | usize::from(link.shard.0) << 32 | link.node.0 as usize);
        self.poll.as_ref().ok_or(ErrorKind::NotConnected)?.register(
            &mut stream,
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        self.links.insert(link, (Plain::new(stream), Session::resume(tls)));
        Ok(())
    }
}

impl Network for Mesh {
    /// A core wakes for each tick, so it needs no bell for these.
    fn poll_link(&mut self) -> Option<LinkId> {
        loop {
            let (link, wire) = self.arrivals.try_recv().ok()?;
            self.dials.entry(link).and_modify(|at| *at = Some(Instant::now() + self.election / 5));
            let Err(error) = wire.and_then(|wire| Ok(self.adopt(link, wire)?)) else {
                self.failures.remove(&link);
                return Some(link);
            };
            let why = format!("{error:#}");
            if link.shard == ShardIndex::REGISTRY
                && self.failures.insert(link, why.clone()).as_ref() != Some(&why)
            {
                tracing::warn!(node = link.node.0, "cannot link: {why}");
            }
        }
    }

    fn dial(&mut self, link @ LinkId { shard, node }: LinkId) {
        if self.dials.get(&link).is_some_and(|at| at.is_none_or(|at| Instant::now() < at)) {
            return;
        }
        let (identity, manners, entrance) =
            (self.identity.clone(), self.manners.clone(), self.entrance.clone());
        let patience = self.election.max(Duration::from_secs(2));
        let dial = move || {
            let (address, wish) = (
                &identity.peers[&node],
                Wish::Link { cluster: identity.cluster, node: identity.node, shard },
            );
            let wire =
                manners.call((address, &node_name(node)), wish, patience).and_then(|(wire, answer)| {
                    match answer {
                        Answer::Refused(why) => bail!("it refuses the link: {why}"),
                        _ => Ok(wire),
                    }
                });
            let _ = entrance.send((link, wire.with_context(|| address.clone())));
        };
        if std::thread::Builder::new().name("dial".to_owned()).spawn(dial).is_ok() {
            self.dials.insert(link, None);
        }
    }

    fn read(&mut self, link: LinkId, buffer: &mut [u8]) -> io::Result<usize> {
        let (socket, tls) = self.links.get_mut(&link).ok_or(ErrorKind::NotConnected)?;
        tls.read(socket, &mut self.scratch, buffer)
    }

    fn write(&mut self, link: LinkId, bytes: &[u8]) -> io::Result<usize> {
        let (socket, tls) = self.links.get_mut(&link).ok_or(ErrorKind::NotConnected)?;
        tls.write(socket, bytes)
    }

    fn close(&mut self, link: LinkId) {
        self.links.remove(&link);
    }

    /// A lane that has stopped has reported why, and the process is ending.
    fn perform(&mut self, shard: ShardIndex, task: Task) {
        let _ = self.lanes[usize::from(task.lane() != Lane::Quick)].send((shard, task));
    }

    fn admit(&mut self, number: u32, verdict: Verdict) {
        let _ = self.applicants.waiting().remove(&number).map(|waiter| waiter.send(verdict));
    }

    fn dismiss(&mut self) {
        let _ = self.reporter.send(Report::Dismissed);
    }
}
