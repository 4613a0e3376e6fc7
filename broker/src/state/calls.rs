//! The calls that are open, and those whose outcome is still kept.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::stored::sorted_map;
use tillwire_protocols::model::{Address, CallState, Class, Client, TenantId, Timestamp};
use tillwire_storage::Position;

use super::idempotency::Key;
use super::{QueueNumber, Stamp};
use crate::events::{CallEnded, CallOpened, CallReplied, Erased};

/// A call is known by the position of its message.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calls {
    calls: BTreeMap<Position, Call>,
    #[serde(serialize_with = "sorted_map")]
    by_key: HashMap<(TenantId, Key), Position>,
    due: BTreeSet<(Timestamp, Position)>,
    tenants: BTreeMap<TenantId, Tally>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    pub tenant: TenantId,
    pub key: Key,
    pub content: Key,
    pub queue: QueueNumber,
    pub resends: bool,
    pub was_sent: bool,
    pub state: CallState,
    /// Its deadline while it is open, and then when it is forgotten.
    pub due: Timestamp,
    /// The record that has the answer, and its size.
    pub answer: Option<(Position, u32)>,
    /// The same for the message that brings the outcome to `reply_to`.
    pub reply: Option<(Position, u32)>,
    pub tenant_name: Box<str>,
    pub address: Box<str>,
    pub caller: Box<str>,
    pub method: Box<str>,
    pub label: Box<str>,
    pub reply_to: Box<str>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Tally {
    count: usize,
    ended: BTreeSet<(Timestamp, Position)>,
}

impl Calls {
    pub fn get(&self, message: Position) -> Option<&Call> {
        self.calls.get(&message)
    }

    pub fn find(&self, tenant: TenantId, key: Key) -> Option<(Position, &Call)> {
        let message = *self.by_key.get(&(tenant, key))?;
        Some((message, self.get(message)?))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Position, &Call)> {
        self.calls.iter()
    }

    pub fn count(&self) -> usize {
        self.calls.len()
    }

    pub fn next_due(&self) -> Option<(Timestamp, Position)> {
        self.due.first().copied()
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.tenants.keys().copied()
    }

    /// How many calls a tenant has, and the one that ended first.
    pub fn tally(&self, tenant: TenantId) -> (usize, Option<Position>) {
        self.tenants
            .get(&tenant)
            .map_or((0, None), |tally| (tally.count, tally.ended.first().map(|&(_, message)| message)))
    }

    pub(super) fn open(&mut self, event: &CallOpened<'_>) {
        let (message, tenant, due) =
            (Position(event.message), TenantId(event.tenant), Timestamp(event.deadline));
        let call = Call {
            tenant,
            key: event.key,
            content: event.content,
            queue: QueueNumber(event.queue),
            resends: event.resends,
            was_sent: false,
            state: CallState::Open,
            due,
            answer: None,
            reply: None,
            tenant_name: event.tenant_name.into(),
            address: event.address.into(),
            caller: event.caller.into(),
            method: event.method.into(),
            label: event.label.into(),
            reply_to: event.reply_to.into(),
        };
        self.calls.insert(message, call);
        self.by_key.insert((tenant, event.key), message);
        self.due.insert((due, message));
        self.tenants.entry(tenant).or_default().count += 1;
    }

    pub(super) fn note_sent(&mut self, message: Position) {
        if let Some(call) = self.calls.get_mut(&message) {
            call.was_sent = true;
        }
    }

    pub(super) fn note_reply(&mut self, event: &CallReplied) -> Option<()> {
        self.calls.get_mut(&Position(event.message))?.reply = Some((Position(event.reply), event.size));
        Some(())
    }

    /// The call stays, so that a repeat still does not run.
    pub(super) fn note_erased(&mut self, event: &Erased<'_>) {
        let is_it = |(record, _): &mut (Position, u32)| record.0 == event.record;
        if let Some(call) = self.calls.get_mut(&Position(event.message)) {
            call.answer.take_if(is_it);
        }
        if Address::parse(event.address)
            .is_ok_and(|address| matches!(address.class, Class::Mailbox(Client::Pos)))
        {
            self.calls
                .values_mut()
                .for_each(|call| call.reply = call.reply.filter(|reply| reply.0.0 != event.record));
        }
    }

    /// A second outcome does not fit the state.
    pub(super) fn end(&mut self, stamp: Stamp, event: &CallEnded) -> Option<()> {
        let message = Position(event.message);
        let call = self.calls.get_mut(&message).filter(|call| call.state == CallState::Open)?;
        self.due.remove(&(call.due, message));
        call.state = if event.is_answered { CallState::Answered } else { CallState::TimedOut };
        call.answer = event.is_answered.then_some((stamp.position, stamp.size as u32));
        call.due = Timestamp(event.keep_until);
        self.due.insert((call.due, message));
        self.tenants.get_mut(&call.tenant)?.ended.insert((call.due, message));
        Some(())
    }

    pub(super) fn forget(&mut self, message: Position) -> Option<()> {
        let call = self.calls.remove(&message)?;
        self.due.remove(&(call.due, message));
        if self.by_key.get(&(call.tenant, call.key)) == Some(&message) {
            self.by_key.remove(&(call.tenant, call.key));
        }
        let tally = self.tenants.get_mut(&call.tenant)?;
        tally.ended.remove(&(call.due, message));
        tally.count -= 1;
        if tally.count == 0 {
            self.tenants.remove(&call.tenant);
        }
        Some(())
    }

    pub fn of_tenant(&self, tenant: TenantId) -> Vec<Position> {
        self.calls.iter().filter(|(_, call)| call.tenant == tenant).map(|(&message, _)| message).collect()
    }
}
