//! One node's copy of a shard. As a follower it applies what is committed. As the leader it runs the
//! [`Shard`], whose batches it proposes, and for which "durable" then means committed.

mod chores;
mod consensus;
mod forwarding;
mod reign;
mod restore;
mod searches;
mod steering;
mod traffic;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use raft::{RawNode, StateRole};
use rand::rngs::StdRng;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{NodeId, Registry, ShardIndex, Tick, Timestamp};
use tillwire_storage::{ShardNumber, Write};

use self::chores::Chores;
use self::consensus::Fetches;
use self::forwarding::Knowledge;
use self::reign::Reign;
use self::restore::Restore;
use super::gateway::Gateway;
use super::identity::Vote;
use super::link::Link;
use super::opening::Opened;
use super::scribe::Scribe;
use super::window::Window;
use super::wire::Note;
use super::{Done, Identity, Lane, Network, Task};
use crate::engine::Now;
use crate::keyring::Keyring;
use crate::shard::{Charter, Chore, Effect, Reading, Release, Route, Shard};
use crate::state::{Roster, State};

/// The shortest time without a leader before an election, in ticks.
const ELECTION_TICKS: u32 = 20;

pub struct Replica {
    shard: ShardIndex,
    node: NodeId,
    /// The nodes that it dials.
    elders: Vec<NodeId>,
    election: Duration,
    charter: Charter,
    random: StdRng,
    now: Now,
    next_tick: Tick,
    raft: RawNode<Window>,
    vote: Vote,
    /// The last index that is committed and on this disk, and the roster there.
    applied: u64,
    roster: Roster,
    /// Where this process last saw that change.
    roster_index: u64,
    role: Role,
    /// Committed batches that a follower's state does not have yet.
    backlog: Vec<Bytes>,
    scribe: Scribe,
    write: Option<Write>,
    tasks: Vec<Task>,
    fetches: Fetches,
    chores: Chores,
    is_damaged: bool,
    /// An old batch has turned out damaged, which a start does not read.
    has_rot: bool,
    /// When the base is next checked, if a peer wants it.
    check_base_at: Tick,
    /// It has given the registry's leader up.
    is_cut_off: bool,
    restore: Option<Restore>,
    links: BTreeMap<NodeId, Link>,
    has_unread: bool,
    gateway: Gateway,
    knowledge: Knowledge,
    guest_serial: u32,
    /// How many of the bodies that are being read were asked for in an earlier reign.
    stale_reads: usize,
    is_disk_low: bool,
    departure: Departure,
    is_dismissed: bool,
}

enum Role {
    Follower(Box<State>),
    /// A leader's state is ahead of what is committed, so one that is deposed reads it again.
    Rebuilding,
    Leader(Box<Reign>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Departure {
    None,
    Leaving { until: Tick, has_led: bool },
    Left,
}

/// What a replica needs of its core.
#[derive(Clone, Copy)]
pub struct Outlook<'a> {
    pub registry: &'a Registry,
    pub keyring: &'a Keyring,
    pub registry_route: Route,
}

/// A shard as one node sees it.
#[derive(Debug, Serialize, Deserialize)]
pub struct View {
    pub node: NodeId,
    pub leader: Option<NodeId>,
    pub term: u64,
    pub lag: Option<u64>,
    pub roster: Roster,
    /// The nodes that the leader reaches.
    pub live: BTreeSet<NodeId>,
    /// Only the leader has one.
    pub reading: Option<Reading>,
}

impl Replica {
    pub(super) fn new(
        shard: ShardIndex,
        (identity, election): (&Identity, Duration),
        charter: Charter,
        (Opened { mut vote, contents, is_damaged }, random): (Opened, StdRng),
    ) -> Self {
        Self {
            shard,
            node: identity.node,
            elders: identity.peers.range(..identity.node).map(|(&node, _)| node).collect(),
            election,
            charter,
            random,
            now: Now::default(),
            next_tick: Tick::default(),
            raft: consensus::start(identity.node, &mut vote, &contents),
            vote,
            applied: contents.head.sequence,
            roster: contents.state.trail.roster.clone().unwrap_or_default(),
            roster_index: 0,
            role: Role::Follower(Box::new(contents.state)),
            backlog: Vec::new(),
            scribe: Scribe::default(),
            write: None,
            tasks: Vec::new(),
            fetches: Fetches::default(),
            chores: Chores::new(contents.head.sequence),
            is_damaged,
            has_rot: false,
            check_base_at: Tick::default(),
            is_cut_off: true,
            restore: None,
            links: BTreeMap::new(),
            has_unread: false,
            gateway: Gateway::new(shard),
            knowledge: Knowledge::default(),
            guest_serial: 0,
            stale_reads: 0,
            is_disk_low: false,
            departure: Departure::None,
            is_dismissed: false,
        }
    }

    pub fn index(&self) -> ShardIndex {
        self.shard
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
    }

    /// The shard, while this node leads it.
    pub fn led(&mut self) -> Option<&mut Shard> {
        self.reign().map(|reign| &mut reign.shard)
    }

    pub fn set_disk_low(&mut self, is_low: bool) {
        self.is_disk_low = is_low;
        self.led().into_iter().for_each(|shard| shard.set_disk_low(is_low));
    }

    /// Hands the lead over, and then takes no more part.
    pub fn leave(&mut self) {
        self.departure = Departure::Leaving { until: self.now.tick + self.patience(), has_led: false };
        self.tell_status();
    }

    pub fn handle_synced(&mut self) {
        self.scribe.handle_written();
    }

    pub fn handle_done(&mut self, done: Done) {
        match done {
            Done::Written => self.scribe.handle_written(),
            Done::Noted(head) => self.handle_noted(head),
            Done::Fetched(sequence, batches) => self.handle_batches(sequence, batches),
            Done::Unreadable(sequence, why) => self.handle_unreadable(sequence, &why),
            Done::Described(node, base) => self.offer(node, base),
            Done::PartRead(node, part, bytes) => self.send_part(node, part, bytes.as_deref()),
            Done::Found(node, number, Some(found)) => self.say(node, &Note::Found(number, found)),
            Done::Found(.., None) => {}
            Done::Staged(is_staged) => self.handle_staged(is_staged),
            Done::Rebuilt(state) => self.role = Role::Follower(state),
            Done::Replaced(opened) => self.reopen(*opened),
        }
    }

    /// Goes on with all that the input since the last call allows. An error ends the node.
    pub fn advance(&mut self, outlook: Outlook<'_>, network: &mut impl Network) -> anyhow::Result<()> {
        if self.now.tick >= self.next_tick {
            self.next_tick = self.now.tick + (self.election / ELECTION_TICKS).max(Duration::from_millis(1));
            self.is_cut_off = outlook.registry_route.is_given_up;
            self.tend_links(outlook, network);
            self.tick_raft();
            self.steer(outlook);
            self.tend_restore();
            self.tend_searches();
            self.gateway.handle_tick(self.now.tick, self.patience());
            self.tell_status();
        }
        loop {
            self.apply_backlog()?;
            self.take_lead(outlook);
            self.lead();
            self.depart();
            self.find_way();
            self.write_on();
            if !self.raft.has_ready() {
                break;
            }
            self.take_ready()?;
        }
        self.fetch_wanted();
        self.replace_if_idle();
        self.tend_chores();
        for task in std::mem::take(&mut self.tasks) {
            match task.lane() {
                Lane::Keeper => self.gateway.emit(Effect::Keep(Box::new(Chore::Task(self.shard, task)))),
                Lane::Quick | Lane::Slow => network.perform(self.shard, task),
            }
        }
        self.flush_links(network);
        Ok(())
    }

    pub fn poll_write(&mut self) -> Option<Write> {
        self.write.take()
    }

    pub fn poll_release(&mut self) -> Option<Release> {
        self.gateway.poll_release()
    }

    pub fn has_work(&self) -> bool {
        let has_led_work = matches!(&self.role, Role::Leader(reign) if reign.shard.has_work());
        has_led_work
            || self.has_unread
            || self.gateway.has_release()
            || self.scribe.has_work()
            || self.raft.has_ready()
    }

    /// When [`Self::advance`] has something to do, by either clock.
    pub fn deadlines(&self) -> (Tick, Timestamp) {
        match &self.role {
            Role::Leader(reign) if !reign.is_closing => (self.next_tick, reign.shard.deadline()),
            _ => (self.next_tick, Timestamp::NEVER),
        }
    }

    pub fn has_left(&self) -> bool {
        self.departure == Departure::Left && self.scribe.is_idle() && self.chores.has_noted(self.applied)
    }

    fn view(&self) -> View {
        let (own, reading) = match &self.role {
            Role::Leader(reign) => {
                (Some((self.node, self.proclaim(reign))), Some(reign.shard.reading(self.now.wall)))
            }
            _ => (None, None),
        };
        let lead = own.or_else(|| self.leader().map(|(node, lead)| (node, lead.clone())));
        View {
            node: self.node,
            leader: lead.as_ref().map(|(node, _)| *node),
            term: self.raft.raft.term,
            lag: lead.as_ref().map(|(_, lead)| lead.lag),
            roster: self.roster.clone(),
            live: lead.map_or_else(|| self.live(), |(_, lead)| lead.live),
            reading,
        }
    }

    fn reign(&mut self) -> Option<&mut Reign> {
        if let Role::Leader(reign) = &mut self.role { Some(reign) } else { None }
    }

    fn is_elected(&self) -> bool {
        self.raft.raft.state == StateRole::Leader
    }

    /// Whether Raft is told nothing, neither messages nor the time.
    fn is_frozen(&self) -> bool {
        self.is_damaged
            || self.departure == Departure::Left
            || self.restore.as_ref().is_some_and(Restore::is_whole)
    }

    /// How long orders wait for a leader, and a node that leaves for its successor.
    fn patience(&self) -> Duration {
        3 * self.election
    }

    fn number(&self) -> ShardNumber {
        ShardNumber(self.shard.0)
    }
}
