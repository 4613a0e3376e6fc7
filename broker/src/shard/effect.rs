//! What a shard asks of the world outside it. All of it is plain data.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tillwire_protocols::model::{
    CallView, ConnectionId, CoreIndex, DeadReason, HistoryQuery, MessageId, Outcome, Peer, Registry,
    ShardIndex, Signal, SubscriptionNumber, TailQuery, TenantId, Ticket,
};
use tillwire_storage::{Head, Position};

use super::QueueView;
use crate::cluster::Task;
use crate::history::{Latest, Lead};
use crate::state::{QueueNumber, Stamp, State};

#[derive(Debug)]
pub enum Effect {
    Done(ConnectionId, Ticket, Outcome),
    Deliver(ConnectionId, SubscriptionNumber, Delivery),
    /// Messages for several connections of one core.
    FanOut(Recipients, Vec<Delivery>),
    Available(ConnectionId, SubscriptionNumber, ShardIndex),
    Recalled(ConnectionId, SubscriptionNumber, MessageId),
    CallEnded(ConnectionId, SubscriptionNumber, Box<CallView>),
    Evicted(ConnectionId),
    /// From one connection to another.
    Signal(Box<(Peer, ConnectionId, Signal)>),
    /// Orders from this core have turned out this much heavier than they looked.
    Debit(CoreIndex, usize),
    /// Orders of this weight from this core are durable, so it may send more.
    Credit(CoreIndex, usize),
    Amended(Box<Amended>),
    Read(Box<Job>),
    CallOut(Box<Errand>),
    Keep(Box<Chore>),
    /// The leader's replica asks the others for the copies of these messages.
    SearchPeers(Asker, Box<[MessageId]>),
    /// The way to a shard's leader has changed. Every core is told.
    Rerouted(ShardIndex, Route),
    /// It goes round the cores as a change does, and replaces their copy.
    Registry(Box<Registry>),
    /// It follows the registry's changes up to this Raft index round the cores.
    Fence(u64),
    /// Every core has passed that.
    Fenced(u64),
}

/// What a core knows of the way to a shard's leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// It rises whenever orders may have been lost. An order of an earlier epoch is dropped.
    pub epoch: u32,
    pub is_open: bool,
    /// It has been closed for too long, so orders no longer wait for it.
    pub is_given_up: bool,
}

pub type Recipients = Arc<[(ConnectionId, SubscriptionNumber)]>;

/// Who waits for an outcome.
pub type Asker = (ConnectionId, Ticket);

/// Work for the keeper. All that it refers to is durable.
#[derive(Debug)]
pub enum Chore {
    /// Without a state, the keeper rebuilds it.
    Snapshot {
        shard: ShardIndex,
        head: Head,
        state: Option<Box<State>>,
        /// A follower has yet to get what is from here on.
        keep_from: Option<Position>,
    },
    Wipe {
        shard: ShardIndex,
        records: BTreeSet<Position>,
        asker: Option<Asker>,
    },
    /// A replica's task that must not run beside a cut or a wipe.
    Task(ShardIndex, Task),
}

/// An HTTP request of the broker's own. Its result comes back as mail.
#[derive(Debug)]
pub enum Errand {
    Callback { id: CallbackId, url: String, body: Bytes },
    FetchKeys { core: CoreIndex, url: String, delay: Duration },
}

/// The record of a callback.
#[derive(Clone, Debug)]
pub struct CallbackId {
    pub shard: ShardIndex,
    pub position: Position,
    pub tenant_name: Arc<str>,
    pub reader: Arc<str>,
}

#[derive(Clone, Debug)]
pub struct Delivery {
    pub id: MessageId,
    pub attempts: u16,
    pub dead: Option<DeadReason>,
    pub is_pushed: bool,
    pub record: RecordRef,
}

#[derive(Clone, Debug)]
pub enum RecordRef {
    /// In the batch that releases this effect.
    InBatch(Range<usize>),
    Stored(Bytes),
}

/// A registry change on its way round the cores. The last of them sends the outcome, so that an answer
/// means every core knows.
#[derive(Debug)]
pub struct Amended {
    pub change: Option<(Stamp, RecordRef)>,
    pub answer: Option<(ConnectionId, Ticket, Outcome)>,
}

/// Work for a thread that may block on the disk.
#[derive(Debug)]
pub enum Job {
    /// Drops all that was read ahead, since a replica's tail may have been replaced.
    Forget,
    /// The next bodies of a backlog, for the shard.
    Fetch {
        shard: ShardIndex,
        queue: QueueNumber,
        records: Vec<Wanted>,
    },
    Peek {
        asker: Asker,
        tenant: TenantId,
        subscription: SubscriptionNumber,
        records: Vec<Wanted>,
    },
    /// What a follower has missed, as far as it is only on disk.
    Replay {
        asker: Asker,
        subscription: SubscriptionNumber,
        records: Vec<Wanted>,
    },
    History {
        asker: Asker,
        shard: ShardIndex,
        tenant: TenantId,
        query: Box<HistoryQuery>,
        latest: Latest,
    },
    /// Completes the view of a call.
    Answer {
        asker: Asker,
        view: Box<CallView>,
        answer: Wanted,
    },
    Trace {
        asker: Asker,
        tenant: TenantId,
        id: MessageId,
        latest: Latest,
    },
    Copies {
        asker: Asker,
        targets: Vec<(MessageId, Latest)>,
    },
    Summary {
        asker: Asker,
        shard: ShardIndex,
        state: Box<State>,
    },
    /// Completes each view with the time of that message.
    Queues {
        asker: Asker,
        queues: Vec<(QueueView, Option<MessageId>)>,
    },
    Tail {
        asker: Asker,
        shard: ShardIndex,
        query: TailQuery,
        leads: (Option<Lead>, Lead),
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub id: MessageId,
    pub size: u32,
    pub attempts: u16,
    pub dead: Option<DeadReason>,
}

impl Effect {
    /// The core that it is for, unless any will do.
    pub fn core(&self) -> Option<CoreIndex> {
        match self {
            Self::Done(to, ..)
            | Self::Deliver(to, ..)
            | Self::Available(to, ..)
            | Self::Recalled(to, ..)
            | Self::CallEnded(to, ..)
            | Self::Evicted(to) => Some(to.core),
            Self::FanOut(recipients, _) => Some(recipients[0].0.core),
            Self::Credit(core, _) | Self::Debit(core, _) => Some(*core),
            Self::Fenced(_) => Some(CoreIndex(0)),
            Self::Amended(_)
            | Self::Read(_)
            | Self::Signal(_)
            | Self::CallOut(_)
            | Self::Keep(_)
            | Self::SearchPeers(..)
            | Self::Rerouted(..)
            | Self::Registry(_)
            | Self::Fence(_) => None,
        }
    }
}

impl Route {
    /// A node starts without a way to any leader.
    pub const FIRST: Self = Self { epoch: 0, is_open: false, is_given_up: true };
}

impl Job {
    /// Who asks, if it looks back at the log rather than delivers from it.
    pub fn inquirer(&self) -> Option<(TenantId, Asker)> {
        match *self {
            Self::Peek { tenant, asker, .. }
            | Self::History { tenant, asker, .. }
            | Self::Trace { tenant, asker, .. } => Some((tenant, asker)),
            Self::Copies { asker, .. }
            | Self::Summary { asker, .. }
            | Self::Queues { asker, .. }
            | Self::Tail { asker, .. } => Some((TenantId::default(), asker)),
            Self::Forget | Self::Fetch { .. } | Self::Replay { .. } | Self::Answer { .. } => None,
        }
    }
}

impl RecordRef {
    pub fn resolve<'a>(&'a self, batch: &'a [u8]) -> &'a [u8] {
        match self {
            Self::InBatch(range) => &batch[range.clone()],
            Self::Stored(bytes) => bytes,
        }
    }

    /// Makes it independent of its batch, without a copy.
    pub fn detach(&mut self, batch: &Bytes) {
        if let Self::InBatch(range) = self {
            *self = Self::Stored(batch.slice(range.clone()));
        }
    }
}
