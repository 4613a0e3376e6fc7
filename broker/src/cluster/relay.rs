//! A leader's effects on their way to a connection of another node.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{
    CallView, ConnectionId, CoreIndex, DeadReason, MessageId, Outcome, ShardIndex, SubscriptionNumber, Ticket,
};

use crate::shard::{Delivery, Effect, RecordRef};

/// A connection's slot and generation. Its core is sent beside the effect.
type Slot = (u32, u32);

#[derive(Serialize, Deserialize)]
pub enum Relayed<'a> {
    Done(Slot, Ticket, Outcome),
    /// A ledger's reply holds JSON values, which need CBOR to describe them.
    Decided(Slot, Ticket, Vec<u8>),
    Deliver(Slot, SubscriptionNumber, #[serde(borrow)] Parcel<'a>),
    FanOut(Vec<(Slot, SubscriptionNumber)>, #[serde(borrow)] Vec<Parcel<'a>>),
    Available(Slot, SubscriptionNumber, ShardIndex),
    Recalled(Slot, SubscriptionNumber, MessageId),
    CallEnded(Slot, SubscriptionNumber, Box<CallView>),
    Evicted(Slot),
    Debit(usize),
    Credit(usize),
}

#[derive(Serialize, Deserialize)]
pub struct Parcel<'a> {
    id: MessageId,
    attempts: u16,
    dead: Option<DeadReason>,
    is_pushed: bool,
    #[serde(with = "serde_bytes")]
    record: &'a [u8],
}

impl<'a> Relayed<'a> {
    /// `None` for an effect that concerns no connection.
    pub fn of(effect: &'a Effect, batch: &'a [u8]) -> Option<Self> {
        let slot = |to: &ConnectionId| (to.slot, to.generation);
        let parcel = |&Delivery { id, attempts, dead, is_pushed, ref record }: &'a Delivery| Parcel {
            id,
            attempts,
            dead,
            is_pushed,
            record: record.resolve(batch),
        };
        Some(match effect {
            Effect::Done(to, ticket, Outcome::Ledger(reply)) => {
                let mut bytes = Vec::new();
                ciborium::into_writer(reply, &mut bytes).expect("a Vec takes any write");
                Self::Decided(slot(to), *ticket, bytes)
            }
            Effect::Done(to, ticket, outcome) => Self::Done(slot(to), *ticket, outcome.clone()),
            Effect::Deliver(to, subscription, delivery) => {
                Self::Deliver(slot(to), *subscription, parcel(delivery))
            }
            Effect::FanOut(recipients, run) => Self::FanOut(
                recipients.iter().map(|(to, subscription)| (slot(to), *subscription)).collect(),
                run.iter().map(parcel).collect(),
            ),
            Effect::Available(to, subscription, shard) => Self::Available(slot(to), *subscription, *shard),
            Effect::Recalled(to, subscription, id) => Self::Recalled(slot(to), *subscription, *id),
            Effect::CallEnded(to, watch, view) => Self::CallEnded(slot(to), *watch, view.clone()),
            Effect::Evicted(to) => Self::Evicted(slot(to)),
            Effect::Debit(_, weight) => Self::Debit(*weight),
            Effect::Credit(_, weight) => Self::Credit(*weight),
            _ => return None,
        })
    }

    /// `frame` is what it was read from. `None` means that it is malformed.
    pub fn into_effect(self, core: CoreIndex, frame: &Bytes) -> Option<Effect> {
        let to = |(slot, generation)| ConnectionId { core, slot, generation };
        let delivery = |Parcel { id, attempts, dead, is_pushed, record }| Delivery {
            id,
            attempts,
            dead,
            is_pushed,
            record: RecordRef::Stored(frame.slice_ref(record)),
        };
        Some(match self {
            Self::Done(slot, ticket, outcome) => Effect::Done(to(slot), ticket, outcome),
            Self::Decided(slot, ticket, bytes) => {
                Effect::Done(to(slot), ticket, Outcome::Ledger(ciborium::from_reader(&bytes[..]).ok()?))
            }
            Self::Deliver(slot, subscription, parcel) => {
                Effect::Deliver(to(slot), subscription, delivery(parcel))
            }
            Self::FanOut(recipients, _) if recipients.is_empty() => return None,
            Self::FanOut(recipients, run) => Effect::FanOut(
                recipients.into_iter().map(|(slot, subscription)| (to(slot), subscription)).collect(),
                run.into_iter().map(delivery).collect(),
            ),
            Self::Available(slot, subscription, shard) => Effect::Available(to(slot), subscription, shard),
            Self::Recalled(slot, subscription, id) => Effect::Recalled(to(slot), subscription, id),
            Self::CallEnded(slot, watch, view) => Effect::CallEnded(to(slot), watch, view),
            Self::Evicted(slot) => Effect::Evicted(to(slot)),
            Self::Debit(weight) => Effect::Debit(core, weight),
            Self::Credit(weight) => Effect::Credit(core, weight),
        })
    }
}
