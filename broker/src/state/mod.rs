//! What a shard's log adds up to. It changes only in [`State::apply`], which reads no body, clock or
//! setting, so serving and recovery reach the same state.
//!
//! A base in the log holds these types by their fields' names. So a name never changes, and a new field
//! needs a default.

mod backlog;
mod calls;
mod channels;
mod digest;
mod families;
pub mod idempotency;
mod ledgers;
mod messages;
mod nearby;
mod queues;
pub mod registry;
mod replication;

use std::collections::{BTreeMap, BTreeSet};

pub use backlog::Entry;
pub use calls::Call;
pub use digest::{Hashing, Overview};
pub use messages::{Held, Holder, Messages};
pub use queues::QueueNumber;
pub use replication::{Roster, Terms};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{ActorId, Registry, TenantId, Timestamp};
use tillwire_storage::Position;

use crate::events::Event;
use crate::history::Index;

/// A state with more entries than this would take some milliseconds to copy.
const MAX_COPIED_ENTRIES: usize = 20_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct State {
    pub messages: Messages,
    pub calls: calls::Calls,
    pub channels: channels::Channels,
    pub families: families::Families,
    pub ledgers: ledgers::Ledgers,
    pub keys: idempotency::Keys,
    /// The sessions that began on this shard and have not ended.
    pub sessions: BTreeMap<Position, Session>,
    /// Empty except on shard 0.
    pub registry: Registry,
    /// The registry's records up to here owe this shard nothing.
    pub paid_through: u64,
    /// Records whose erasure is logged, and whose files may not be rewritten yet.
    pub erasures: BTreeSet<Position>,
    #[serde(skip)]
    pub trail: Trail,
}

/// What is known of the log itself. The digest leaves it out, so a restart alone changes no digest.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trail {
    /// Of the latest segment.
    pub history: Index,
    pub key_check: Option<u64>,
    /// How many records have been applied, and where the last of them ends.
    pub records: u64,
    pub end: Position,
    /// The end and the count at the last record that is not about the log itself.
    pub changed: (Position, u64),
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub terms: Terms,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub roster: Option<Roster>,
    /// The last record that changed the registry.
    #[serde(skip)]
    pub amended: Position,
}

/// Where and when a record was written.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    pub position: Position,
    pub size: usize,
    pub at: Timestamp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    pub tenant: TenantId,
    pub tenant_name: Box<str>,
    pub protocol: Box<str>,
    pub principal: Box<str>,
    pub remote: Box<str>,
    pub seat: Box<str>,
    pub announces: bool,
    pub since: Timestamp,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("a record does not follow from those before it")]
pub struct Inconsistent;

impl State {
    /// The records whose bodies may still be read for a client. Retention keeps them.
    pub fn references(&self) -> impl Iterator<Item = Position> {
        let waiting = self
            .messages
            .queues
            .iter()
            .flat_map(|(_, queue)| queue.backlog.iter().map(|entry| entry.position));
        let calls = self.calls.iter().flat_map(|(&message, call)| {
            [call.answer, call.reply].into_iter().flatten().map(|(record, _)| record).chain([message])
        });
        let windows = self.channels.kept().map(|kept| kept.position);
        waiting.chain(self.messages.held.keys().copied()).chain(calls).chain(windows)
    }

    pub fn quick_copy(&self) -> Option<Box<Self>> {
        (self.entries() <= MAX_COPIED_ENTRIES).then(|| Box::new(self.clone()))
    }

    /// About how many things a clone copies. It shares the backlogs.
    fn entries(&self) -> usize {
        let ledgers = self.ledgers.by_tenant.values().map(|(_, ledger)| ledger.entries()).sum::<usize>();
        let own = self.calls.count() + self.families.newest.len() + self.sessions.len();
        own + ledgers
            + self.messages.entries()
            + self.channels.entries()
            + self.keys.entries()
            + self.registry.entries()
    }

    #[inline(never)]
    pub fn apply(&mut self, stamp: Stamp, event: &Event<'_>) -> Result<(), Inconsistent> {
        self.apply_inline(stamp, event)
    }

    /// The same, for a caller that knows the kind of event.
    #[inline(always)]
    pub(crate) fn apply_inline(&mut self, stamp: Stamp, event: &Event<'_>) -> Result<(), Inconsistent> {
        let trail = &mut self.trail;
        trail.history.observe(trail.records, stamp.at, event);
        (trail.end, trail.records) = (stamp.position + stamp.size, trail.records + 1);
        if !matches!(event, Event::Started(_) | Event::Indexed(_) | Event::Signed(_) | Event::RosterSet(_)) {
            trail.changed = (trail.end, trail.records);
        }
        match event {
            Event::Started(event) => trail.key_check = Some(event.key_check),
            Event::RosterSet(event) => trail.roster = Some(Roster::from(*event)),
            Event::Erased(event) => {
                self.erasures.insert(Position(event.record));
                self.calls.note_erased(event);
                self.channels.remove((TenantId(event.tenant), event.address), Position(event.record));
            }
            Event::Wiped(event) => {
                self.erasures.remove(&Position(event.record)).then_some(()).ok_or(Inconsistent)?
            }
            Event::Connected(event) => {
                let session = Session {
                    tenant: TenantId(event.tenant),
                    tenant_name: event.tenant_name.into(),
                    protocol: event.protocol.into(),
                    principal: event.principal.into(),
                    remote: event.remote.into(),
                    seat: event.seat.into(),
                    announces: event.announces,
                    since: stamp.at,
                };
                self.sessions.insert(stamp.position, session);
            }
            Event::Disconnected(event) => {
                self.sessions.remove(&Position(ActorId(event.actor).place().1)).ok_or(Inconsistent)?;
            }
            Event::Remembered(event) => self.keys.remember(event, stamp.at),
            Event::TenantDropped(event) => {
                self.keys.forget_tenant(TenantId(event.tenant));
                self.channels.forget_tenant(TenantId(event.tenant));
                self.ledgers.forget_tenant(TenantId(event.tenant));
                let calls = self.calls.of_tenant(TenantId(event.tenant));
                calls.into_iter().try_for_each(|message| self.calls.forget(message)).ok_or(Inconsistent)?;
                self.messages.drop_tenant(TenantId(event.tenant)).ok_or(Inconsistent)?;
            }
            Event::CallOpened(event) => self.calls.open(event),
            Event::CallEnded(event) => self.calls.end(stamp, event).ok_or(Inconsistent)?,
            Event::CallForgotten(event) => self.calls.forget(Position(event.message)).ok_or(Inconsistent)?,
            Event::CallReplied(event) => self.calls.note_reply(event).ok_or(Inconsistent)?,
            Event::Notified(event) => self.channels.add(event, stamp.at),
            Event::Rotated(event) => self.families.rotate(event, stamp.at),
            Event::LedgerChanged(event) => self.ledgers.apply(event, stamp.at).ok_or(Inconsistent)?,
            Event::Paid(event) => self.paid_through = event.through,
            Event::Published(event) => self.messages.publish(stamp, event).ok_or(Inconsistent)?,
            Event::Sent(event) => {
                self.calls.note_sent(Position(event.message));
                self.messages.send(event).ok_or(Inconsistent)?;
            }
            Event::Leased(event) => {
                self.calls.note_sent(Position(event.message));
                self.messages.lease(event).ok_or(Inconsistent)?;
            }
            Event::Settled(event) => self.messages.settle(event).ok_or(Inconsistent)?,
            Event::Purged(event) => self.messages.purge(QueueNumber(event.queue)).ok_or(Inconsistent)?,
            Event::Requested(_)
            | Event::Indexed(_)
            | Event::Signed(_)
            | Event::Rejected(_)
            | Event::Frame(_)
            | Event::Subscribed(_)
            | Event::Unsubscribed(_)
            | Event::CallbackSent(_)
            | Event::CallbackEnded(_)
            | Event::Repeated(_)
            | Event::FannedOut(_) => {}
            Event::QueueOpened(_)
            | Event::QueueClosed(_)
            | Event::Named(_)
            | Event::Withheld(_)
            | Event::Reissued(_)
            | Event::Returned(_)
            | Event::Buried(_)
            | Event::Requeued(_) => {
                self.messages.apply(event).ok_or(Inconsistent)?;
            }
            Event::TenantPut(_)
            | Event::TenantRemoved(_)
            | Event::KeyPut(_)
            | Event::KeyRemoved(_)
            | Event::DevicePut(_)
            | Event::DeviceRemoved(_)
            | Event::TerminalPut(_)
            | Event::TerminalRemoved(_)
            | Event::RestaurantPut(_)
            | Event::RestaurantRemoved(_)
            | Event::ReaderPut(_)
            | Event::ReaderRemoved(_)
            | Event::CatalogueSet(_)
            | Event::ImageSet(_)
            | Event::MaintenanceSet(_)
            | Event::NodeInvited(_)
            | Event::NodeJoined(_)
            | Event::NodeRemoved(_)
            | Event::SettingsPut(_) => {
                trail.amended = stamp.position;
                registry::apply(&mut self.registry, stamp, event)
            }
        }
        Ok(())
    }
}
