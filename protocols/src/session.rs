//! What every connection keeps about its dealings with the shards.

use std::borrow::Cow;
use std::cell::Cell;
use std::net::SocketAddr;

use compact_str::CompactString;
use smallvec::SmallVec;

use crate::burst::Burst;
use crate::login::Attempt;
use crate::model::{
    ActorId, Fingerprint, Grant, MessageId, Outcome, Registry, Role, ShardIndex, SubscriptionNumber, Tenant,
    TenantId, Tick, Ticket, WINDOW_BYTES,
};
use crate::run::Run;
use crate::websocket::CloseCode;

pub struct Session {
    pub(crate) remote: SocketAddr,
    pub(crate) protocol: &'static str,
    /// The pattern of the route that is being served.
    pub(crate) call: &'static str,
    pub(crate) identity: Identity,
    /// Whether no login on this connection has succeeded yet.
    pub(crate) is_stranger: bool,
    pub(crate) attempt: Cell<Attempt>,
    /// The origin of the page that may read the response.
    pub(crate) origin: Option<Box<str>>,
    /// Where `Connect` went, and what it answered.
    pub(crate) home: Option<ShardIndex>,
    pub(crate) id: Option<ActorId>,
    /// The shards that must hear of the end.
    pub(crate) visited: SmallVec<[ShardIndex; 8]>,
    /// A bit for each shard that an open ticket may wait for. Shards share the bits.
    awaited: u32,
    is_written_off: bool,
    pub(crate) ending: Option<Box<Ending>>,
    /// How many of the last tickets are the ending's own.
    pub(crate) leaves: usize,
    pub(crate) heard_at: Tick,
    pub(crate) spoke_at: Tick,
    pub(crate) run: Run,
    last_subscription: SubscriptionNumber,
    first_ticket: Ticket,
    outcomes: Burst<Option<Outcome>>,
    marks: Burst<(u64, Mark)>,
    marked_bytes: usize,
    /// What the socket has taken of each shard's pushes, and that shard does not know of yet.
    unreported: SmallVec<[(ShardIndex, u32); 2]>,
}

/// Who the client is. The default is a stranger.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub tenant: TenantId,
    pub tenant_name: CompactString,
    /// The client's name in the log, and the `source` of its messages.
    pub principal: CompactString,
    pub key: Option<(Fingerprint, Role)>,
}

/// A delivery that is in the connection's buffer.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub subscription: SubscriptionNumber,
    pub id: MessageId,
    pub weight: u32,
    pub is_pushed: bool,
    /// No ack will follow, so being written settles it.
    pub settles: bool,
}

/// Why and how a connection ends.
#[derive(Clone, Debug)]
pub struct Ending {
    pub code: CloseCode,
    /// Logged, so it quotes nothing of a stranger's.
    pub reason: Cow<'static, str>,
    /// Whether the oldest unacked message may be what the client choked on.
    pub by_client: bool,
    /// The last message: its name in the log, and its bytes.
    pub farewell: Option<(&'static str, Vec<u8>)>,
}

impl Session {
    pub(crate) fn new(remote: SocketAddr, now: Tick) -> Self {
        Self {
            remote,
            protocol: "http",
            call: "",
            identity: Identity::default(),
            is_stranger: true,
            attempt: Cell::default(),
            origin: None,
            home: None,
            id: None,
            visited: SmallVec::new(),
            awaited: 0,
            is_written_off: false,
            ending: None,
            leaves: 0,
            heard_at: now,
            spoke_at: now,
            run: Run::default(),
            last_subscription: SubscriptionNumber::default(),
            first_ticket: Ticket::default(),
            outcomes: Burst::default(),
            marks: Burst::default(),
            marked_bytes: 0,
            unreported: SmallVec::new(),
        }
    }

    pub(crate) fn next_subscription(&mut self) -> SubscriptionNumber {
        self.last_subscription.0 = self.last_subscription.0.wrapping_add(1);
        self.last_subscription
    }

    /// Whether it waits for the shard, or has something there that lives in its leader's memory.
    pub(crate) fn relies_on(&self, shard: ShardIndex) -> bool {
        self.visited.contains(&shard) || (self.open_tickets() > 0 && self.awaited & bit(shard) != 0)
    }

    #[inline(always)]
    pub(crate) fn issue_ticket(&mut self, shard: ShardIndex) -> Ticket {
        self.awaited = bit(shard) | if self.open_tickets() > 0 { self.awaited } else { 0 };
        self.outcomes.push_back(None);
        Ticket(self.first_ticket.0.wrapping_add(self.outcomes.len() as u32 - 1))
    }

    pub(crate) fn open_tickets(&self) -> usize {
        self.outcomes.len()
    }

    pub(crate) fn record_outcome(&mut self, ticket: Ticket, outcome: Outcome) {
        let index = ticket.0.wrapping_sub(self.first_ticket.0) as usize;
        if index < self.outcomes.len() {
            self.outcomes[index] = Some(outcome);
        }
    }

    /// Forgets a shard, any ending, and all open tickets. An outcome that still comes for one is dropped.
    /// Says whether the connection must begin its end anew.
    pub(crate) fn write_off(&mut self, shard: ShardIndex) -> bool {
        if std::mem::replace(&mut self.is_written_off, true) {
            if !self.visited.contains(&shard) {
                return false;
            }
            // Its farewell is logged already.
            self.home = None;
        }
        self.visited.retain(|visited| *visited != shard);
        self.first_ticket.0 = self.first_ticket.0.wrapping_add(self.outcomes.len() as u32);
        (self.outcomes, self.ending) = (Burst::default(), None);
        true
    }

    /// An outcome that comes in its turn need not be recorded.
    #[inline(always)]
    pub(crate) fn close_if_oldest(&mut self, ticket: Ticket) -> bool {
        let is_oldest = ticket == self.first_ticket && self.outcomes.pop_front().is_some();
        self.first_ticket.0 = self.first_ticket.0.wrapping_add(is_oldest.into());
        is_oldest
    }

    /// The oldest ticket's outcome, if it is here.
    #[inline(always)]
    pub(crate) fn next_outcome(&mut self) -> Option<Outcome> {
        let outcome = self.outcomes.front_mut().filter(|outcome| outcome.is_some())?.take();
        self.close_if_oldest(self.first_ticket);
        outcome
    }

    /// Every open ticket's outcome, once all are here.
    pub(crate) fn all_outcomes(&mut self) -> Option<Vec<Outcome>> {
        self.outcomes
            .iter()
            .all(Option::is_some)
            .then(|| std::iter::from_fn(|| self.next_outcome()).collect())
    }

    pub(crate) fn push_mark(&mut self, wire_end: u64, mark: Mark) {
        self.marked_bytes += mark.weight as usize;
        self.marks.push_back((wire_end, mark));
    }

    pub(crate) fn next_written_mark(&mut self, written: u64) -> Option<Mark> {
        let (_, mark) = self.marks.pop_front_if(|(end, _)| *end <= written)?;
        self.marked_bytes -= mark.weight as usize;
        Some(mark)
    }

    pub(crate) fn mark_count(&self) -> usize {
        self.marks.len()
    }

    /// Counts bytes towards a shard's window, and gives them once they are a quarter of it.
    #[inline(always)]
    pub(crate) fn count_flushed(&mut self, shard: ShardIndex, bytes: u32) -> Option<u32> {
        let index = self.unreported.iter().position(|(known, _)| *known == shard).unwrap_or_else(|| {
            self.unreported.push((shard, 0));
            self.unreported.len() - 1
        });
        let total = &mut self.unreported[index].1;
        *total += bytes;
        (*total >= WINDOW_BYTES / 4).then(|| std::mem::take(total))
    }

    /// About how much of the unwritten output is deliveries.
    pub(crate) fn marked_bytes(&self) -> usize {
        self.marked_bytes
    }
}

impl Identity {
    /// A backend, named for its key.
    pub fn of_key(grant: Grant<'_>) -> Self {
        Self::named(grant, compact_str::format_compact!("{}:{}", grant.key.role.name(), grant.name))
    }

    /// A client whose credentials are not one of the tenant's keys.
    pub fn of_client(tenant: &Tenant, name: &str) -> Self {
        Self {
            tenant: tenant.id,
            tenant_name: tenant.name.as_str().into(),
            principal: name.into(),
            key: None,
        }
    }

    pub fn named(grant: Grant<'_>, principal: CompactString) -> Self {
        let key = Some((grant.key.fingerprint, grant.key.role));
        Self { tenant: grant.tenant.id, tenant_name: grant.tenant.name.as_str().into(), principal, key }
    }

    /// Whether the key that the client showed is gone, or opens something else now.
    pub fn is_revoked(&self, registry: &Registry) -> bool {
        self.key.is_some_and(|(fingerprint, role)| {
            !registry
                .grant(&fingerprint)
                .is_some_and(|now| now.tenant.id == self.tenant && now.key.role == role)
        })
    }
}

impl Ending {
    pub fn by_broker(code: CloseCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { code, reason: reason.into(), by_client: false, farewell: None }
    }

    pub fn by_client(code: CloseCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { by_client: true, ..Self::by_broker(code, reason) }
    }

    pub fn saying(self, name: &'static str, bytes: Vec<u8>) -> Self {
        Self { farewell: Some((name, bytes)), ..self }
    }
}

fn bit(shard: ShardIndex) -> u32 {
    1 << (u32::from(shard.0) % u32::BITS)
}
