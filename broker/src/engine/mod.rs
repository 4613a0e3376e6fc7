//! One core's work: its connections, its shards, and the traffic between them. It does no I/O of its
//! own and reads no clock: a [`Driver`] does the first, and its loop the second.

mod effects;
mod hub;
mod jobs;
mod key_sets;
mod quotas;
mod replicas;
mod sockets;
mod tunnels;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
pub use jobs::perform;
use rand::rngs::StdRng;
use tillwire_protocols::http::Problem;
use tillwire_protocols::model::{Fingerprint, Notice, Registry, ShardIndex, Tick, Timestamp};
use tillwire_protocols::notify::KeySet;
use tillwire_protocols::{Connection, Limits, stomp};
use tillwire_storage::{Position, Write};

use self::hub::{Hub, Part};
pub use self::quotas::Quotas;
pub use self::replicas::NO_MAJORITY;
use self::sockets::Sockets;
use crate::cluster::{Applicant, Done, Replica, Verdict};
use crate::keyring::Keyring;
use crate::shard::{Asker, CallbackId, Chore, CoreIndex, Effect, Errand, Job, Shard};
use crate::state::QueueNumber;

/// The seam between a core and the operating system. No call blocks.
///
/// A socket is known by its slot. After `WouldBlock`, the driver reports when the call is worth
/// repeating. After `Interrupted` it is worth that at once.
pub trait Driver {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize>;
    /// What the driver itself holds for the socket.
    fn buffered_bytes(&self, _slot: usize) -> usize {
        0
    }
    /// Shuts down the sending side.
    fn finish(&mut self, slot: usize);
    fn close(&mut self, slot: usize);
    /// Starts a log write, to report with [`Core::handle_synced`]. A write that fails is never reported.
    fn append(&mut self, write: Write);
    /// Has [`perform`] run on a thread that may block, and posts its result.
    fn read_log(&mut self, job: Job);
    /// Makes an HTTP request off the core, and posts its result.
    fn call_out(&mut self, errand: Errand);
    /// Gives the keeper work. What comes of it is mail.
    fn hand_over(&mut self, chore: Chore);
    /// Mail from one core to another arrives in order.
    fn post(&mut self, to: CoreIndex, mail: Mail);
}

#[derive(Debug)]
pub enum Mail {
    /// Encoded orders. A core sends no more than its credit.
    Orders(Vec<u8>),
    Effects(Vec<Effect>),
    /// The same as [`Core::handle_synced`], from a thread that writes.
    Synced(ShardIndex),
    Fetched(ShardIndex, QueueNumber, Vec<(Position, Bytes)>),
    /// A listener's URL, and its status or why there is none.
    CalledBack(CallbackId, String, Result<u16, String>),
    Keys(String, Option<KeySet>),
    /// The keeper wants a snapshot once the shard's log reaches this position.
    WantSnapshot(ShardIndex, Position),
    /// The records that no file has any more, unless that failed.
    Wiped(ShardIndex, Option<Vec<Position>>, Option<Asker>),
    /// What has come of a replica's task.
    Done(ShardIndex, Done),
    Applicant(Box<Applicant>),
    DiskLow(bool),
    ShutDown,
    /// The sender has no connection left, and sends no more orders.
    Drained,
}

/// Both clocks, read at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub tick: Tick,
    pub wall: Timestamp,
}

/// What a core starts with.
pub struct Outfit {
    pub index: CoreIndex,
    pub core_count: u16,
    pub shard_count: u16,
    /// The shards whose index leaves this core's as its remainder, in order.
    pub shards: Vec<Shard>,
    /// The same in a cluster, where a core has no shard of its own.
    pub replicas: Option<Vec<Replica>>,
    pub registry: Registry,
    pub keyring: Keyring,
    pub limits: Limits,
    pub quotas: Quotas,
    pub shutdown_grace: Duration,
    pub random: StdRng,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Http,
    PlainStomp,
}

pub struct Core {
    hub: Hub,
    sockets: Sockets,
    stage: Stage,
    shutdown_grace: Duration,
    drained_cores: u16,
    /// Where the other nodes' bytes are read to.
    peer_buffer: Vec<u8>,
    /// Of the applicants, by their numbers.
    claims: Vec<(u32, Fingerprint)>,
    verdicts: Vec<(u32, Verdict)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Serving,
    /// The connections are saying goodbye. Those that are left at `until` are cut off.
    Draining {
        until: Tick,
    },
    /// Other cores may still send orders.
    Drained,
    /// The shards have logged the mark of a clean shutdown, or the replicas are handing over.
    Closed,
}

impl Outfit {
    pub fn own_shards(&self) -> usize {
        self.replicas.as_ref().map_or(self.shards.len(), Vec::len)
    }
}

impl Transport {
    /// The last words for a client that gets no connection.
    pub fn refusal(self, status: u16, reason: &str) -> Vec<u8> {
        match self {
            Self::Http => Problem::new(status, reason).into_bytes(),
            Self::PlainStomp => stomp::refusal(reason),
        }
    }
}

impl Core {
    pub fn new(outfit: Outfit) -> Self {
        let (strangers, buffers, failed_logins) = outfit.quotas.counts();
        let (sockets, shutdown_grace) =
            (Sockets::new(outfit.index, strangers, buffers), outfit.shutdown_grace);
        Self {
            hub: Hub::new(outfit, failed_logins),
            sockets,
            stage: Stage::Serving,
            shutdown_grace,
            drained_cores: 0,
            peer_buffer: Vec::new(),
            claims: Vec::new(),
            verdicts: Vec::new(),
        }
    }

    /// Sets the time for the calls that follow.
    pub fn set_time(&mut self, now: Now) {
        self.hub.now = now;
        self.hub.replicas.iter_mut().for_each(|replica| replica.set_time(now));
    }

    /// Gives a new socket its slot, unless the broker is shutting down.
    pub fn handle_accept(&mut self, remote: SocketAddr, transport: Transport) -> Option<usize> {
        let connection = match transport {
            _ if !self.is_serving() => return None,
            Transport::Http => Connection::http(remote, self.hub.now.tick),
            Transport::PlainStomp => Connection::plain_stomp(&mut self.hub, remote),
        };
        Some(self.sockets.add(&mut self.hub, connection, true).slot as usize)
    }

    pub fn handle_readable(&mut self, slot: usize) {
        self.sockets.handle_readable(slot);
    }

    pub fn handle_writable(&mut self, slot: usize) {
        self.sockets.handle_writable(slot);
    }

    pub fn handle_synced(&mut self, shard: ShardIndex) {
        let wall = self.hub.now.wall;
        match self.hub.part(shard) {
            Part::Shard(shard) => shard.handle_synced(wall),
            Part::Replica(replica) => replica.handle_synced(),
        }
    }

    pub fn handle_mail(&mut self, driver: &mut impl Driver, mail: Mail) {
        let wall = self.hub.now.wall;
        match mail {
            Mail::Synced(shard) => self.handle_synced(shard),
            // A replica serves the other nodes until it has handed over.
            _ if self.stage == Stage::Closed && self.hub.routes.is_empty() => {}
            Mail::Orders(parcel) => self.hub.handle_parcel(&parcel),
            Mail::Effects(mut effects) => self.carry_out_all(driver, &mut effects, &Bytes::new()),
            Mail::Fetched(shard, queue, records) => match self.hub.part(shard) {
                Part::Shard(shard) => shard.handle_fetched(queue, records, wall),
                Part::Replica(replica) => replica.handle_fetched(queue, records),
            },
            Mail::CalledBack(id, url, result) => {
                if let Some(shard) = self.hub.part(id.shard).led() {
                    shard.handle_callback_result(
                        &id,
                        &url,
                        result.as_ref().copied().map_err(String::as_str),
                        wall,
                    );
                }
            }
            Mail::Keys(url, keys) => {
                for connection in self.hub.handle_keys(&url, keys) {
                    self.sockets.notify(&mut self.hub, connection, Notice::KeysFetched);
                }
            }
            Mail::WantSnapshot(shard, at) => match self.hub.part(shard) {
                Part::Shard(shard) => shard.want_snapshot(at),
                Part::Replica(replica) => replica.want_snapshot(at),
            },
            Mail::Wiped(shard, records, asker) => match self.hub.part(shard) {
                Part::Shard(shard) => shard.handle_wiped(records, asker, wall),
                Part::Replica(replica) => replica.handle_wiped(records.is_some()),
            },
            Mail::Done(shard, done) => {
                if let Some(replica) = self.hub.replica(shard) {
                    replica.handle_done(done);
                }
            }
            Mail::Applicant(applicant) => self.handle_applicant(*applicant),
            Mail::DiskLow(is_low) => {
                self.hub.shards.iter_mut().for_each(|shard| shard.set_disk_low(is_low));
                self.hub.replicas.iter_mut().for_each(|replica| replica.set_disk_low(is_low));
            }
            Mail::ShutDown if self.is_serving() => {
                self.stage = Stage::Draining { until: self.hub.now.tick + self.shutdown_grace };
                self.sockets.each(&mut self.hub, |connection, hub| connection.handle_shutdown(hub));
            }
            Mail::ShutDown => {}
            Mail::Drained => self.drained_cores += 1,
        }
    }

    /// The first half of a turn: reads sockets, fires timers, and starts the log writes.
    pub fn take_in(&mut self, driver: &mut impl Driver) {
        self.sockets.read(&mut self.hub, driver);
        self.sockets.fire_timers(&mut self.hub, driver);
        self.end_stranded();
        let wall = self.hub.now.wall;
        if self.stage != Stage::Closed {
            self.hub
                .shards
                .iter_mut()
                .filter(|shard| shard.deadline() < wall)
                .for_each(|shard| shard.handle_timeout(wall));
        }
        self.hub.send_off(driver);
    }

    /// The second half, while the disk works: carries out durable effects, and writes sockets.
    pub fn give_out(&mut self, driver: &mut impl Driver) {
        self.release(driver);
        self.sockets.write(&mut self.hub, driver);
        self.hub.send_off(driver);
        self.wind_down(driver);
    }

    /// How long the next turn can wait, if nothing happens.
    pub fn patience(&self) -> Duration {
        if self.sockets.has_work(&self.hub) || self.hub.has_work() {
            return Duration::ZERO;
        }
        let Now { tick, wall } = self.hub.now;
        let cut_off = if let Stage::Draining { until } = self.stage { until } else { Tick::NEVER };
        let of_replicas = || self.hub.replicas.iter().map(Replica::deadlines);
        let by_tick = of_replicas().map(|(at, _)| at).fold(self.sockets.deadline().min(cut_off), Tick::min);
        let of_sockets = Duration::from_millis(by_tick.0.saturating_sub(tick.0));
        let of_shards = self.hub.shards.iter().filter(|_| self.stage != Stage::Closed).map(Shard::deadline);
        let of_shards = of_shards.chain(of_replicas().map(|(_, at)| at)).min();
        let of_shards = Duration::from_micros(
            of_shards.unwrap_or(Timestamp::NEVER).0.saturating_sub(wall.0).saturating_add(1),
        );
        // The wall clock may be set meanwhile.
        of_sockets.min(of_shards).min(Duration::from_secs(1))
    }

    pub fn is_serving(&self) -> bool {
        self.stage == Stage::Serving
    }

    pub fn is_finished(&self) -> bool {
        self.stage == Stage::Closed
            && self.hub.shards.iter().all(Shard::is_settled)
            && self.hub.replicas.iter().all(Replica::has_left)
    }

    fn wind_down(&mut self, driver: &mut impl Driver) {
        if let Stage::Draining { until } = self.stage {
            if self.sockets.is_empty() {
                (0..self.hub.core_count).for_each(|core| driver.post(CoreIndex(core.into()), Mail::Drained));
                self.stage = Stage::Drained;
            } else if self.hub.now.tick >= until {
                self.sockets.each(&mut self.hub, |connection, hub| {
                    connection.abort(hub, "the broker is shutting down")
                });
            }
        }
        if self.stage == Stage::Drained && self.drained_cores == self.hub.core_count {
            self.hub.shards.iter_mut().for_each(|shard| shard.close(self.hub.now.wall));
            self.hub.replicas.iter_mut().for_each(Replica::leave);
            self.stage = Stage::Closed;
            self.hub.send_off(driver);
        }
    }
}
