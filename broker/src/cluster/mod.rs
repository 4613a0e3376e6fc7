//! Shards that are replicated over several nodes, each as a Raft group whose entries are its batches.
//! Like a core, none of it touches a socket or reads a clock. `docs/cluster.md` has the design.

mod credentials;
mod gateway;
mod identity;
mod link;
mod membership;
mod opening;
#[cfg(test)]
mod protocol_tests;
mod relay;
mod replica;
mod scribe;
mod tasks;
mod window;
mod wire;

use std::io;
use std::net::SocketAddr;

pub use credentials::{Authority, Credential, MEMBER_NAME, Token, node_name};
pub use identity::Identity;
pub use membership::{Welcome, found, open, settle_in};
pub use replica::{Outlook, Replica, View};
pub use tasks::{Desk, Done, Lane, Task};
use tillwire_protocols::model::{Fingerprint, Membership, NodeId, Refusal, ShardIndex};

/// Every replica has the same bytes, so batches are padded for the largest blocks that disks have.
const BLOCK_BYTES: usize = 4096;

/// The seam between a core's replicas and the other nodes. No call blocks.
///
/// A shard has one link to each other node. Bytes arrive in order until the link is closed.
pub trait Network {
    /// A link that has come up. It replaces any earlier one.
    fn poll_link(&mut self) -> Option<LinkId>;
    /// Has a link made, unless one is being made.
    fn dial(&mut self, link: LinkId);
    fn read(&mut self, link: LinkId, buffer: &mut [u8]) -> io::Result<usize>;
    /// After `WouldBlock`, the same bytes are offered again, perhaps with more.
    fn write(&mut self, link: LinkId, bytes: &[u8]) -> io::Result<usize>;
    fn close(&mut self, link: LinkId);
    /// Has [`Desk::perform`] run on the task's lane, and posts its result.
    fn perform(&mut self, shard: ShardIndex, task: Task);
    /// Answers the [`Applicant`] of this number.
    fn admit(&mut self, number: u32, verdict: Verdict);
    /// The shard has no more use for this node. Each says so once.
    fn dismiss(&mut self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub shard: ShardIndex,
    pub node: NodeId,
}

/// A node that asks to join.
#[derive(Debug)]
pub struct Applicant {
    pub number: u32,
    pub remote: SocketAddr,
    /// The one in its token, whose key it has shown to hold.
    pub certificate: Vec<u8>,
    pub peer: String,
    pub claim: Fingerprint,
}

/// An applicant's id, and all members.
pub type Verdict = Result<(NodeId, Membership), Refusal>;
