//! The io_uring driver: a core writes its shards itself, and never waits for the disk.

mod ring;
mod segments;

use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, Waker};

use anyhow::{Context as _, bail, ensure};
use futures_lite::FutureExt;
use futures_lite::future::BoxedLocal;
use hashbrown::HashMap;
use rustix::process::{Resource, getrlimit};
use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{Appender, Error, Log, ShardNumber, Write};

use self::ring::Ring;
use self::segments::Segments;
use super::pump;
use super::station::{Appenders, Kit};

/// The kernel may charge a ring to the limit on locked memory.
const RING_BYTES: u64 = 32 * 1024;

type Writing = BoxedLocal<Result<Appender<Segments>, Error>>;

struct Uring {
    segments: Segments,
    log: Log,
    segment_bytes: u64,
    /// A shard has one write at a time, which takes its appender from here.
    idle: HashMap<ShardNumber, Appender<Segments>>,
    writing: Vec<(ShardNumber, Writing)>,
    ended: Vec<Result<ShardIndex, Error>>,
}

/// Says why `cores` cannot have their rings.
pub fn probe(cores: usize) -> anyhow::Result<()> {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    ensure!(version[..] >= [5, 15][..], "io_uring needs Linux 5.15 or later, and this is {release}");
    let needed = RING_BYTES * cores as u64;
    let too_little =
        || format!("io_uring needs {} KiB of locked memory; `ulimit -l` raises that limit", needed / 1024);
    ensure!(getrlimit(Resource::Memlock).current.is_none_or(|limit| limit >= needed), too_little());
    match Ring::new(1) {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::OutOfMemory => bail!(too_little()),
        Err(error) => bail!(
            "io_uring is denied: {error}. It needs `kernel.io_uring_disabled=0`, and in a container a seccomp \
             profile that allows it"
        ),
    }
}

pub fn run(kit: Kit) -> anyhow::Result<()> {
    let ring = Ring::new(kit.outfit.own_shards().max(1));
    let uring = Uring {
        segments: Segments::new(ring.context("cannot start io_uring; `runtime=epoll` does without")?),
        log: kit.log.clone(),
        segment_bytes: kit.segment_bytes,
        idle: HashMap::new(),
        writing: Vec::new(),
        ended: Vec::new(),
    };
    pump::run(kit, uring)
}

impl Uring {
    fn advance(&mut self) {
        self.writing.retain_mut(|(shard, write)| {
            let Poll::Ready(result) = write.poll(&mut Context::from_waker(Waker::noop())) else {
                return true;
            };
            let idle = result.map(|appender| self.idle.insert(*shard, appender));
            self.ended.push(idle.map(|_| ShardIndex(shard.0)));
            false
        });
    }
}

impl Appenders for Uring {
    fn append(&mut self, write: Write) {
        let new = || Appender::new(self.segments.clone(), &self.log, self.segment_bytes);
        let mut appender = self.idle.remove(&write.shard).unwrap_or_else(new);
        let shard = write.shard;
        self.writing
            .push((shard, async move { appender.append(&write).await.map(|()| appender) }.boxed_local()));
        self.advance();
    }

    fn descriptor(&self) -> Option<std::os::fd::RawFd> {
        Some(self.segments.ring.as_raw_fd())
    }

    fn poll_synced(&mut self) -> Option<Result<ShardIndex, Error>> {
        if self.segments.ring.collect() {
            self.advance();
        }
        self.ended.pop()
    }
}
