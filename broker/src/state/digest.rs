//! A summary of a shard's state, with a hash that two replays of the same records agree on.

use std::io::{self, BufWriter, Write};

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{Registry, ShardIndex};

use super::State;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Summary {
    pub shard: u16,
    /// The digest holds for the records up to here. Starts, signatures and indexes do not move it.
    pub position: u64,
    pub records: u64,
    pub queues: usize,
    pub queued: usize,
    pub in_flight: usize,
    pub dead_letters: usize,
    pub calls: usize,
    pub connections: usize,
    pub digest: String,
}

#[derive(Serialize)]
pub struct Overview {
    digest: String,
    tenants: usize,
    shards: Vec<Summary>,
}

/// Hashes all that passes through.
pub struct Hashing<T>(pub T, pub Context);

impl Overview {
    /// The shards must be in order.
    pub fn new(shards: Vec<Summary>, registry: &Registry) -> Self {
        let digests: String = shards.iter().map(|shard| &*shard.digest).collect();
        let digest = hex::encode(ring::digest::digest(&SHA256, digests.as_bytes()).as_ref());
        Self { digest, tenants: registry.tenants().count(), shards }
    }
}

impl State {
    /// The digest is of the state's stored form, so nothing in the state can escape it.
    pub fn summarize(&self, shard: ShardIndex) -> Summary {
        let mut hashing = Hashing(io::sink(), Context::new(&SHA256));
        ciborium::into_writer(self, BufWriter::new(&mut hashing)).expect("a sink takes everything");
        let queues = || self.messages.queues.iter();
        Summary {
            shard: shard.0,
            position: self.trail.changed.0.0,
            records: self.trail.changed.1,
            queues: queues().count(),
            queued: queues().map(|(_, queue)| queue.backlog.len()).sum(),
            in_flight: self.messages.held.len(),
            dead_letters: self.messages.dead.len(),
            calls: self.calls.count(),
            connections: self.sessions.len(),
            digest: hex::encode(hashing.1.finish().as_ref()),
        }
    }
}

impl<W: Write> Write for Hashing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&count| self.1.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
