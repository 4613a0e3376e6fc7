//! What a shard tells a connection.

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};

use super::call::CallView;
use super::id::{ActorId, ConnectionId, MessageId, ShardIndex, SubscriptionNumber, Ticket};
use super::signal::Signal;
use super::time::Timestamp;
use crate::cashless::ledger::Reply;
use crate::websocket::Opcode;

#[derive(Debug)]
pub enum Notice<'a> {
    Done(Ticket, Outcome),
    Deliver(SubscriptionNumber, &'a Message<'a>),
    /// A `Take` on this shard would now find something.
    Available(SubscriptionNumber, ShardIndex),
    /// A message that the subscription held was settled by someone else.
    Recalled(SubscriptionNumber, MessageId),
    CallEnded(SubscriptionNumber, Box<CallView>),
    /// A newer connection has the seat.
    Evicted,
    /// The fetch that `Host::fetch_keys` asked for has ended, well or not.
    KeysFetched,
    /// This comes from another connection.
    Signal(ConnectionId, Signal),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Connected(ActorId),
    Published(Receipt),
    PublishedAll(Box<[Receipt]>),
    /// How many things the command changed or made.
    Count(u64),
    /// The deliveries came before this. `more` says that the queue is not empty yet.
    Taken {
        more: bool,
    },
    Json(#[serde(with = "serde_bytes")] Box<[u8]>),
    Call(Box<CallView>),
    Ledger(Box<Reply>),
    Refused(Refusal),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub id: MessageId,
    pub duplicate: bool,
}

/// Why a command changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("the queue is full (queue.max_messages)")]
    QueueFull,
    #[error("the tenant has too many messages waiting (tenant.max_messages)")]
    TooManyMessages,
    #[error("the tenant has too many queues (tenant.max_queues)")]
    TooManyQueues,
    #[error("the broker's disk is nearly full (log.reserve_bytes)")]
    DiskFull,
    #[error("an earlier message of this connection was refused")]
    AfterRefusal,
    #[error("too many connection attempts (relay.connects_per_second)")]
    TooFast,
    #[error("it does not exist")]
    NotFound,
    #[error("there is no such call for this client to answer")]
    NoSuchCall,
    #[error("the tenant has too many open calls (tenant.max_calls)")]
    TooManyCalls,
    #[error("the tenant has too many different topic patterns")]
    TooManyPatterns,
    #[error("these messages have too many recipients in all; send fewer at a time")]
    TooManyRecipients,
    #[error("the tenant has too many connections (NOTIFY_WS_MAX_CONNECTIONS_PER_TENANT)")]
    TooManyConnections,
    #[error("too many reads of the log are waiting")]
    TooManyReads,
    #[error("the tenant publishes notifications too fast (NOTIFY_WS_RATE_PER_TENANT)")]
    RateExceeded,
    #[error("another call is open under this id")]
    CallInUse,
    #[error("it was changed meanwhile")]
    Outdated,
    #[error("this credential is already in use")]
    SecretInUse,
    #[error("too many devices are waiting for approval (tenant.max_pending_devices)")]
    TooManyPending,
    #[error("the device has settings for too many users")]
    TooManyUsers,
    #[error("the log could not be read")]
    Unreadable,
    #[error("the erasure is logged, but its files could not be rewritten; repeat it")]
    NotErased,
    #[error("the erasure is logged, but a node has not carried it out yet; repeat it")]
    NotErasedEverywhere,
    #[error("only a node that is down may still have this body, so nothing was erased; repeat it")]
    NotSearchedEverywhere,
    #[error("the token is used, or its time is over; `broker cluster invite` makes a new one")]
    NotInvited,
    #[error("a member has this peer address; if its disk is lost, `broker cluster remove` it first")]
    PeerInUse,
    #[error("it is the cluster's only node")]
    LastNode,
}

/// A stored message, as a view of its record.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub id: MessageId,
    pub at: Timestamp,
    pub expires_at: Timestamp,
    /// Where it was sent. A dead letter keeps its first address.
    pub address: &'a str,
    pub source: &'a str,
    pub kind: &'a str,
    pub label: &'a str,
    pub head: &'a [u8],
    pub body: &'a [u8],
    /// How often it has been handed out, this time included.
    pub attempts: u16,
    pub dead: Option<DeadReason>,
    /// The size of its record.
    pub weight: u32,
    /// Whether it takes up the connection's window, until `Command::Flushed`.
    pub is_pushed: bool,
    /// What the recipients of a fan-out share.
    pub memo: Option<&'a Memo>,
}

/// One message's bytes, in each form that a recipient has needed.
#[derive(Debug, Default)]
pub struct Memo {
    /// By STOMP's version, and by whether an ack is due.
    pub(crate) stomp: [[Encoding; 2]; 3],
    pub(crate) notification: OnceCell<Vec<u8>>,
}

type Encoding = OnceCell<(Vec<u8>, Opcode)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeadReason {
    Expired,
    RedeliveryLimit,
    Rejected,
}

impl Outcome {
    pub fn count(&self) -> u64 {
        if let Self::Count(count) = self { *count } else { 0 }
    }

    pub fn refusal(&self) -> Option<Refusal> {
        if let Self::Refused(refusal) = self { Some(*refusal) } else { None }
    }

    pub fn receipts(&self) -> &[Receipt] {
        match self {
            Self::Published(receipt) => std::slice::from_ref(receipt),
            Self::PublishedAll(receipts) => receipts,
            _ => &[],
        }
    }
}

impl DeadReason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Expired => "expired",
            Self::RedeliveryLimit => "redelivery_limit",
            Self::Rejected => "rejected",
        }
    }
}
