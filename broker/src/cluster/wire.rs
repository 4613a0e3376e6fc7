//! What the replicas of one shard say to each other, beside orders and effects.

use std::collections::BTreeSet;

use bytes::Bytes;
use raft::eraftpb::{Message, MessageType};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes as Slice;
use tillwire_protocols::model::{Erasure, MessageId, NodeId};
use tillwire_storage::{Batch, Log, Position, ShardNumber};

use super::tasks::{Base, Part};
use super::window;

/// The messages that pass between nodes, by their number on the wire. Raft's own encoding is not used,
/// so no peer's bytes reach its protobuf parser.
const KINDS: [MessageType; 9] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgTimeoutNow,
];

#[derive(Debug, Serialize, Deserialize)]
pub enum Note<'a> {
    Raft(#[serde(borrow)] RaftNote<'a>),
    /// Every replica sends one at each tick, which also shows that the link lives.
    Status(Status),
    /// The sender wants to forward orders to this reign. Any earlier connections of its are gone.
    Attach {
        reign: ReignId,
        attempt: u32,
    },
    Attached {
        attempt: u32,
    },
    Detach,
    /// The sender is damaged, and has voted in this term.
    WantCopy {
        term: u64,
    },
    /// With the index and the term of the leader's last committed entry, once that is of its own term.
    Offer {
        base: Base,
        committed: Option<(u64, u64)>,
    },
    WantPart(Part),
    Part(Part, #[serde(borrow)] Option<&'a Slice>),
    /// A number for the answer, and the messages whose copies are wanted.
    Search(u64, Vec<MessageId>),
    Found(u64, Vec<Vec<Erasure>>),
    /// The leader must find out afresh how far the sender's log goes.
    Probe,
    Dismissed,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    /// All of the sender's cores have the registry's changes up to this index.
    pub knows: u64,
    /// Its files have no body whose erasure was logged up to this index.
    pub wiped: u64,
    pub is_leaving: bool,
    pub would_lead: bool,
    pub lead: Option<Lead>,
}

/// What a leader that takes orders says of its shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lead {
    pub reign: ReignId,
    /// The index up to which a node must know the registry.
    pub amended: u64,
    /// The records that every replica must wipe, once it has this index.
    pub wipe: Option<(u64, BTreeSet<Position>)>,
    /// How many committed batches the furthest replica lacks.
    pub lag: u64,
    pub live: BTreeSet<NodeId>,
}

/// The term, and the index after which a leader began to take orders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReignId(pub u64, pub u64);

#[derive(Debug, Serialize, Deserialize)]
pub struct RaftNote<'a> {
    kind: usize,
    numbers: [u64; 6],
    is_rejection: bool,
    #[serde(borrow)]
    context: &'a Slice,
    /// Each entry's term and batch.
    #[serde(borrow)]
    entries: Vec<(u64, &'a Slice)>,
}

impl<'a> RaftNote<'a> {
    pub fn of(message: &'a Message) -> Option<Self> {
        let &Message { term, log_term, index, commit, commit_term, reject_hint, reject, .. } = message;
        Some(Self {
            kind: KINDS.iter().position(|&kind| kind == message.msg_type)?,
            numbers: [term, log_term, index, commit, commit_term, reject_hint],
            is_rejection: reject,
            context: Slice::new(&message.context),
            entries: message.entries.iter().map(|entry| (entry.term, Slice::new(&entry.context))).collect(),
        })
    }

    /// `None` if it is malformed, or has a batch that is not sound.
    pub fn open(self, (log, shard): (&Log, ShardNumber), from: NodeId, to: NodeId) -> Option<Message> {
        let [term, log_term, index, commit, commit_term, reject_hint] = self.numbers;
        let entry = |(index, (term, bytes)): (u64, (u64, &Slice))| {
            Batch::checked(bytes, log, shard).ok()?;
            Some(window::entry(&Bytes::copy_from_slice(bytes)))
                .filter(|it| (it.term, it.index) == (term, index))
        };
        let entries: Option<Vec<_>> =
            (index.checked_add(1)?..u64::MAX).zip(self.entries).map(entry).collect();
        Some(Message {
            msg_type: *KINDS.get(self.kind).filter(|_| term > 0)?,
            from: from.0.into(),
            to: to.0.into(),
            term,
            log_term,
            index,
            commit,
            commit_term,
            reject_hint,
            reject: self.is_rejection,
            context: Bytes::copy_from_slice(self.context),
            entries: entries?.into(),
            ..Message::default()
        })
    }
}
