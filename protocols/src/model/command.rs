//! What a dialect asks of a shard.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::call::{Answer, Terms};
use super::id::{ActorId, Fingerprint, MessageId, NodeId, SubscriptionNumber, TenantId, Ticket};
use super::registry::{DeviceStatus, License, ReaderProfile, Restaurant, Role, TerminalProfile};
use super::survey::Survey;
use super::time::Timestamp;
use crate::cashless::ledger::Operation;

/// A shard pushes no more to a connection whose socket has yet to take this much.
pub const WINDOW_BYTES: u32 = 256 * 1024;

/// The `kind` of a topic's message that only the follower named in its label gets.
pub const PRIVATE_KIND: &str = "private";

/// A command, and on whose behalf it runs.
#[derive(Debug, Serialize, Deserialize)]
pub struct Order<'a> {
    /// With a ticket, the connection gets an outcome once everything up to this command is durable.
    pub ticket: Option<Ticket>,
    pub tenant: TenantId,
    pub tenant_name: &'a str,
    /// The client's name in the log, and the `source` of its messages.
    pub principal: &'a str,
    #[serde(borrow)]
    pub actor: Actor<'a>,
    #[serde(borrow)]
    pub command: Command<'a>,
    /// What the client is sent if the command succeeds. It is logged in the same batch.
    #[serde(borrow)]
    pub reply: Option<Frame<'a>>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Actor<'a> {
    /// A connection whose `Connect` is durable.
    Session(ActorId),
    /// A request, which is logged with the first event that it causes.
    Caller(#[serde(borrow)] Caller<'a>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Caller<'a> {
    pub protocol: &'a str,
    pub remote: SocketAddr,
    /// The route's pattern. The path itself may hold a credential.
    pub call: &'a str,
}

/// An application message that no other event describes. It holds no credential.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Frame<'a> {
    pub name: &'a str,
    /// The id that the client knows it by.
    pub label: &'a str,
    #[serde(with = "serde_bytes")]
    pub payload: &'a [u8],
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Command<'a> {
    /// Counts an attempt to take a seat. It is refused beyond a rate, and logs nothing.
    Knock {
        seat: &'a str,
    },
    /// Starts a session, and evicts the one that has its seat. It is refused if the tenant has `quota`
    /// sessions here that were started with one. Zero is no quota.
    Connect {
        seat: Option<Seat<'a>>,
        quota: usize,
    },
    /// Logs a stranger's failure, at a bounded rate.
    Reject {
        reason: &'a str,
    },
    /// Ends the connection's subscriptions, and its session if that started on this shard.
    Leave {
        reason: &'a str,
        by_client: bool,
    },
    /// Logs an inbound frame, or with `None` only the reply.
    Note(Option<Frame<'a>>),
    Publish(Publication<'a>),
    /// Stores all of them or none.
    PublishAll(Vec<Publication<'a>>),
    Subscribe {
        subscription: SubscriptionNumber,
        address: &'a str,
        label: &'a str,
        feed: Feed,
    },
    Unsubscribe {
        subscription: SubscriptionNumber,
    },
    /// Delivers what there is for a subscription that is not pushed to. If that is less than asked
    /// for, the connection is told when there is more.
    Take {
        subscription: SubscriptionNumber,
        max: u32,
        max_bytes: u32,
    },
    /// The socket has taken this much of what this shard pushed.
    Flushed {
        bytes: u32,
    },
    Settle {
        ids: Cow<'a, [MessageId]>,
        verdict: Verdict,
        scope: Scope<'a>,
    },
    /// Acks messages leased under `token`: those with these ids or labels, or all of them.
    SettleFetch {
        token: u64,
        only: Option<(Vec<MessageId>, Vec<&'a str>)>,
    },
    Peek {
        subscription: SubscriptionNumber,
        address: &'a str,
        max: u32,
        max_bytes: u32,
    },
    Purge {
        address: &'a str,
    },
    Trace {
        id: MessageId,
    },
    /// Opens a call with this message, or joins the one that has its key. With `watch`, the connection
    /// is told when the call has ended.
    Call {
        message: Publication<'a>,
        terms: Terms<'a>,
        watch: Option<SubscriptionNumber>,
    },
    CallStatus {
        key: Fingerprint,
    },
    /// Counts one if this is the call's outcome.
    Answer(Answer<'a>),
    /// Subscribes to a channel as the order's principal, and first delivers what it has had since
    /// `after`. Counts one if that is all of it.
    Follow {
        subscription: SubscriptionNumber,
        address: &'a str,
        after: Option<MessageId>,
    },
    /// Delivers what the tenant's channels have had. Counts the id to go on after, or zero at the end.
    History(Box<HistoryQuery>),
    /// Takes one frame from the tenant's rate. Counts the milliseconds that it must wait.
    Pace {
        connections: u32,
    },
    /// Uses up a generation of a family of one-time tokens. Counts the next one's end, or zero.
    Rotate {
        family: [u8; 16],
        generation: u32,
        ttl: Duration,
        grace: Duration,
    },
    /// `request` is logged with the operation's first change.
    Ledger {
        operation: Box<Operation>,
        #[serde(with = "serde_bytes")]
        request: &'a [u8],
    },
    /// Counts one if a connection has the seat.
    IsSeated {
        mailbox: &'a str,
    },
    /// Answers with a list for each id: the records that hold its body.
    FindCopies {
        ids: Vec<MessageId>,
    },
    /// The same from the other nodes of a cluster.
    FindCopiesOfPeers {
        ids: Vec<MessageId>,
    },
    /// Its outcome comes when no file has these bodies any more.
    Erase {
        erasures: Vec<Erasure>,
        by: &'a str,
        reason: &'a str,
    },
    /// Describes the shard's state.
    Inspect,
    /// Lists the shard's sessions, of the order's tenant if it has one.
    Sessions {
        after: ActorId,
        max: u32,
    },
    Survey(Box<Survey>),
    Amend(Box<Amendment>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryQuery {
    pub since: Timestamp,
    /// A position on the channels' shard.
    pub after: u64,
    pub address: Option<String>,
    /// Whose private messages to show beside the public ones.
    pub user: Option<String>,
    pub limit: u32,
}

/// A record whose body is to go, and the message that it is of. One that is of none names itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Erasure {
    pub record: u64,
    pub message: u64,
    pub queue: u32,
    pub tenant: u32,
    pub tenant_name: String,
    pub address: String,
}

/// A client's place, which one connection has at a time.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Seat<'a> {
    pub mailbox: &'a str,
    /// Whether the tenant wants online and offline events.
    pub announce: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Publication<'a> {
    pub address: &'a str,
    pub kind: &'a str,
    /// The sender's own name for the message.
    pub label: &'a str,
    /// The user's headers, as STOMP 1.2 lines.
    #[serde(with = "serde_bytes")]
    pub head: &'a [u8],
    #[serde(with = "serde_bytes")]
    pub body: &'a [u8],
    pub ttl: Option<Duration>,
    /// A second message with this key is a duplicate. The key covers the address.
    pub idempotency: Option<Fingerprint>,
    /// How long that holds, where it is not the usual time.
    pub window: Option<Duration>,
    /// It tells of the message before it, and is left out if that is a duplicate.
    pub is_sequel: bool,
    /// A queued message with this name gives way to this one. The name covers the address.
    pub replaces: Option<Fingerprint>,
}

/// How a queue's messages reach a subscriber. A topic always pushes, without a limit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Feed {
    /// As they come, with at most this many unsettled.
    Push { prefetch: u32 },
    /// On `Take`, held until the subscription ends.
    Pull,
    /// On `Take`, held for a time, whatever becomes of the connection.
    Lease { duration: Duration, token: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Ack,
    /// The socket of a client that never acks has taken it.
    Written,
    /// Back to its queue, counting towards the redelivery limit.
    Nack,
    /// No ack came in time. All go back, and the first counts towards the limit.
    Overdue,
    /// Straight to the dead letters.
    Discard,
    /// Back to the queue it was sent to, from a lease or from the dead letters.
    Requeue,
}

/// The messages that a verdict may touch, within the tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope<'a> {
    /// All but those in mailboxes.
    Backend,
    Only(&'a str),
}

/// A change to the registry. All but `PutTenant`, `SetMaintenance` and `Cluster` apply to the order's tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Amendment {
    /// A secret that was `generated` is used only where there is none yet.
    PutTenant {
        profile: TenantProfile,
        generated: bool,
    },
    RemoveTenant,
    PutKey {
        name: String,
        role: Role,
        fingerprint: Fingerprint,
        generated: bool,
    },
    RemoveKey {
        name: String,
    },
    /// Without `user_emails`, the device keeps those it has.
    PutDevice {
        uuid: String,
        status: DeviceStatus,
        name: String,
        user_emails: Option<Vec<String>>,
    },
    RemoveDevice {
        uuid: String,
    },
    /// Adds a device as pending, unless it is known.
    Enrol {
        uuid: String,
    },
    PutSettings {
        uuid: String,
        user_email: String,
        sealed: Vec<u8>,
    },
    /// It was worked out from the terminal at version `based_on`, or from none, and is refused otherwise.
    PutTerminal {
        config_id: String,
        profile: TerminalProfile,
        changed_keys: Vec<String>,
        based_on: Option<u64>,
    },
    RemoveTerminal {
        config_id: String,
    },
    PutRestaurant {
        id: String,
        restaurant: Restaurant,
        generated: bool,
    },
    RemoveRestaurant {
        id: String,
    },
    /// Without a profile it is removed. `based_on` is as for a terminal.
    SetReader {
        device_id: String,
        profile: Option<ReaderProfile>,
        based_on: Option<u64>,
    },
    /// Empty bytes remove it.
    SetCatalogue {
        text: Vec<u8>,
    },
    SetImage {
        id: String,
        bytes: Vec<u8>,
    },
    SetMaintenance {
        on: bool,
    },
    Cluster(MemberChange),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MemberChange {
    /// Makes this node the only member.
    Found {
        peer: String,
    },
    Invite {
        invite: Fingerprint,
        until: Timestamp,
    },
    Join {
        invite: Fingerprint,
        peer: String,
        claim: Fingerprint,
    },
    Remove {
        node: NodeId,
    },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TenantProfile {
    pub presence: bool,
    pub license: Option<License>,
    pub sealed_jwt_secret: Vec<u8>,
    /// The rest of what verifies the tenant's tokens, as a JSON object.
    pub sealed_token_rules: Vec<u8>,
}

impl<'a> Frame<'a> {
    pub fn new(name: &'a str, label: &'a str) -> Self {
        Self { name, label, payload: &[] }
    }
}

impl Order<'_> {
    /// About how much memory the order and its records take until they are durable. Both ends of a link
    /// between nodes count it, so it is part of their protocol.
    #[inline]
    pub fn weight(&self) -> usize {
        const OVERHEAD: usize = 160;
        let of = |message: &Publication<'_>| OVERHEAD + message.head.len() + message.body.len();
        let reply = self.reply.map_or(0, |reply| reply.label.len() + reply.payload.len());
        reply
            + match &self.command {
                Command::Publish(message) | Command::Call { message, .. } => of(message),
                Command::Answer(answer) => OVERHEAD + 3 * answer.body.len(),
                Command::PublishAll(messages) => messages.iter().map(of).sum(),
                Command::Note(Some(frame)) => OVERHEAD + frame.label.len() + frame.payload.len(),
                Command::Settle { ids, .. } => 64 * ids.len(),
                Command::Ledger { request, .. } => 4096 + request.len(),
                Command::Amend(amendment) => match &**amendment {
                    Amendment::SetCatalogue { text: bytes } | Amendment::SetImage { bytes, .. } => {
                        OVERHEAD + bytes.len()
                    }
                    _ => 16 * 1024,
                },
                _ => OVERHEAD,
            }
    }
}
