//! A core's connections: whose turn it is to be read, written or woken.

use std::collections::{BTreeSet, VecDeque};
use std::io::ErrorKind;

use slab::Slab;
use tillwire_protocols::Connection;
use tillwire_protocols::model::{Message, Notice, SubscriptionNumber, Tick};

use super::Driver;
use super::hub::Hub;
use super::quotas::{Account, Buffers, Strangers};
use super::tunnels::Tunnels;
use crate::shard::{ConnectionId, CoreIndex};

/// Room in front of the read buffer for what the last read of a connection left incomplete.
const HEADROOM_BYTES: usize = 16 * 1024;
const READ_BYTES: usize = 128 * 1024;
/// A turn is kept short, so that the disk writes one batch while the next is read and the last is answered.
const MAX_BYTES_PER_TURN: usize = 96 * 1024;
const MAX_READS_PER_TURN: usize = 1024;
const MAX_TIMERS_PER_TURN: usize = 1024;
/// Output is counted in steps of this, and when it is written, once a turn.
const NOTABLE_OUTPUT_BYTES: usize = 16 * 1024;
const WORTHWHILE_OUTPUT_BYTES: usize = 4 * 1024;

pub(super) struct Sockets {
    pub tunnels: Tunnels,
    core: CoreIndex,
    slots: Slab<Slot>,
    generation: u32,
    to_read: VecDeque<usize>,
    /// Connections that something has happened to.
    touched: VecDeque<usize>,
    /// One entry per connection. It is moved only to an earlier time: one that is early fires, finds
    /// nothing due and is set again, so traffic costs no timer work.
    timers: BTreeSet<(Tick, usize)>,
    strangers: Strangers,
    buffers: Buffers,
    /// Shared by all connections.
    buffer: Vec<u8>,
}

struct Slot {
    connection: Connection,
    generation: u32,
    timer: Tick,
    account: Account,
    is_stranger: bool,
    has_socket: bool,
    is_readable: bool,
    is_writable: bool,
    wants_input: bool,
    is_finished: bool,
    /// Whether it is in `to_read`, and in `touched`.
    is_to_read: bool,
    is_touched: bool,
}

impl Sockets {
    pub fn new(core: CoreIndex, strangers: Strangers, buffers: Buffers) -> Self {
        let (to_read, touched, buffer) =
            (VecDeque::new(), VecDeque::new(), vec![0; HEADROOM_BYTES + READ_BYTES]);
        Self {
            tunnels: Tunnels::default(),
            core,
            slots: Slab::new(),
            generation: 0,
            to_read,
            touched,
            timers: BTreeSet::new(),
            strangers,
            buffers,
            buffer,
        }
    }

    pub fn add(&mut self, hub: &mut Hub, connection: Connection, has_socket: bool) -> ConnectionId {
        self.generation = self.generation.wrapping_add(1);
        let key = self.slots.insert(Slot {
            connection,
            generation: self.generation,
            timer: Tick::NEVER,
            account: Account::default(),
            is_stranger: true,
            has_socket,
            is_readable: has_socket,
            is_writable: has_socket,
            wants_input: true,
            is_finished: false,
            is_to_read: false,
            is_touched: false,
        });
        self.line_up(key);
        self.touch(key);
        if let Some(oldest) = self.strangers.add(self.generation, key)
            && self.slots[oldest].connection.is_stranger()
        {
            self.visit(hub, oldest)
                .turn_away(hub, "too many connections have not logged in (max_unauthenticated)");
        }
        ConnectionId { core: self.core, slot: key as u32, generation: self.generation }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn has_work(&self, hub: &Hub) -> bool {
        !self.touched.is_empty() || (!self.to_read.is_empty() && hub.has_credit())
    }

    pub fn deadline(&self) -> Tick {
        self.timers.first().map_or(Tick::NEVER, |&(at, _)| at)
    }

    /// A report for a socket that has gone may reach its successor, and costs that one a wasted call.
    pub fn handle_readable(&mut self, key: usize) {
        if let Some(slot) = self.slots.get_mut(key) {
            slot.is_readable = slot.has_socket;
            self.line_up(key);
        }
    }

    pub fn handle_writable(&mut self, key: usize) {
        if let Some(slot) = self.slots.get_mut(key) {
            slot.is_writable = slot.has_socket;
            self.touch(key);
        }
    }

    #[inline(never)]
    pub fn notify(&mut self, hub: &mut Hub, to: ConnectionId, notice: Notice<'_>) {
        self.notify_inline(hub, to, notice);
    }

    /// The same, for a caller that knows the kind of notice.
    #[inline(always)]
    pub fn notify_inline(&mut self, hub: &mut Hub, to: ConnectionId, notice: Notice<'_>) {
        let key = to.slot as usize;
        if self.slots.get(key).is_some_and(|slot| slot.generation == to.generation) {
            let is_signal = matches!(notice, Notice::Signal(..));
            let connection = self.visit(hub, key);
            let before = connection.output().len();
            connection.handle_notice(hub, notice);
            if is_signal || connection.output().len() / NOTABLE_OUTPUT_BYTES != before / NOTABLE_OUTPUT_BYTES
            {
                self.weigh(hub, key, 0);
            }
        }
    }

    /// What is worth a call of its own is written at once, so that all recipients use the same buffer in turn.
    pub fn deliver_run(
        &mut self,
        hub: &mut Hub,
        driver: &mut impl Driver,
        (to, subscription): (ConnectionId, SubscriptionNumber),
        messages: &[Message<'_>],
    ) {
        let key = to.slot as usize;
        if self.slots.get(key).is_none_or(|slot| slot.generation != to.generation) {
            return;
        }
        let connection = self.visit(hub, key);
        messages
            .iter()
            .for_each(|message| connection.handle_notice(hub, Notice::Deliver(subscription, message)));
        if connection.output().len() >= WORTHWHILE_OUTPUT_BYTES {
            self.write_one(hub, driver, key);
            self.weigh(hub, key, driver.buffered_bytes(key));
        }
    }

    pub fn each(&mut self, hub: &mut Hub, act: impl Fn(&mut Connection, &mut Hub)) {
        self.each_where(hub, |_| true, act);
    }

    pub fn each_where(
        &mut self,
        hub: &mut Hub,
        is_meant: impl Fn(&Connection) -> bool,
        act: impl Fn(&mut Connection, &mut Hub),
    ) {
        let meant = self.slots.iter().filter(|(_, slot)| is_meant(&slot.connection));
        for key in meant.map(|(key, _)| key).collect::<Vec<_>>() {
            act(self.visit(hub, key), hub);
        }
    }

    /// Acts on a connection, unless it is gone.
    pub fn with(&mut self, hub: &mut Hub, id: ConnectionId, act: impl FnOnce(&mut Connection, &mut Hub)) {
        if self.slots.get(id.slot as usize).is_some_and(|slot| slot.generation == id.generation) {
            act(self.visit(hub, id.slot as usize), hub);
        }
    }

    /// Reads each socket that has input once, in turn.
    pub fn read(&mut self, hub: &mut Hub, driver: &mut impl Driver) {
        let (mut reads, mut bytes) = (0, 0);
        for _ in 0..self.to_read.len() {
            let has_room = hub.has_credit() && reads < MAX_READS_PER_TURN && bytes < MAX_BYTES_PER_TURN;
            let Some(key) = self.to_read.pop_front_if(|_| has_room) else { break };
            if self.slots.get_mut(key).is_some_and(|slot| std::mem::take(&mut slot.is_to_read)) {
                let read = self.read_one(hub, driver, key);
                (reads, bytes) = (reads + usize::from(read > 0), bytes + read);
                self.line_up(key);
            }
        }
    }

    pub fn fire_timers(&mut self, hub: &mut Hub, driver: &mut impl Driver) {
        for _ in 0..MAX_TIMERS_PER_TURN {
            let Some(&(at, key)) = self.timers.first().filter(|(at, _)| *at <= hub.now.tick) else { break };
            self.timers.remove(&(at, key));
            self.slots[key].timer = Tick::NEVER;
            // A client whose words have waited for their turn is not late.
            self.read_one(hub, driver, key);
            self.visit(hub, key).handle_timeout(hub);
        }
    }

    /// Lets each touched connection go on, and writes what it has.
    pub fn write(&mut self, hub: &mut Hub, driver: &mut impl Driver) {
        for _ in 0..self.touched.len() {
            let Some(key) = self.touched.pop_front() else { break };
            self.visit(hub, key).advance(hub);
            if self.write_one(hub, driver, key) {
                self.slots[key].connection.advance(hub);
            }
            self.slots[key].is_touched = false;
            self.weigh(hub, key, driver.buffered_bytes(key));
            self.follow_interest(hub, driver, key);
        }
    }

    /// Says whether it tried. The connection has been visited.
    fn write_one(&mut self, hub: &mut Hub, driver: &mut impl Driver, key: usize) -> bool {
        let slot = &mut self.slots[key];
        if !slot.is_writable || slot.connection.output().is_empty() {
            return false;
        }
        match driver.write(key, slot.connection.output()) {
            Ok(bytes) => {
                slot.account.count_traffic(bytes);
                slot.connection.handle_written(hub, bytes);
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => slot.is_writable = false,
            Err(_) => slot.connection.handle_write_failure(hub.now.tick),
        }
        true
    }

    /// Counts what a connection holds now, and makes room if that is too much.
    fn weigh(&mut self, hub: &mut Hub, key: usize, drivers_bytes: usize) {
        let slot = &mut self.slots[key];
        if slot.is_stranger && !slot.connection.is_stranger() {
            slot.is_stranger = false;
            self.strangers.remove(slot.generation, key);
        }
        let held = (slot.connection.buffered_bytes() + drivers_bytes, slot.is_stranger);
        self.buffers.update(&mut slot.account, held, hub.now.tick);
        if self.buffers.is_over() {
            for victim in self.buffers.victims(self.slots.iter().map(|(key, slot)| (key, slot.account))) {
                let reason = "the broker needs the memory that this connection holds (max_buffer_bytes)";
                self.visit(hub, victim).turn_away(hub, reason);
                self.buffers.update(&mut self.slots[victim].account, (0, false), hub.now.tick);
            }
        }
    }

    fn follow_interest(&mut self, hub: &mut Hub, driver: &mut impl Driver, key: usize) {
        let slot = &mut self.slots[key];
        let interest = slot.connection.interest(hub);
        // One that is still in line has just been turned away, and has its last words to write.
        if interest.close && !slot.is_touched {
            self.timers.remove(&(slot.timer, key));
            self.strangers.remove(slot.generation, key);
            self.buffers.update(&mut slot.account, (0, false), hub.now.tick);
            return if self.slots.remove(key).has_socket {
                driver.close(key)
            } else {
                self.tunnels.remove(key)
            };
        }
        if interest.finish && slot.has_socket && !std::mem::replace(&mut slot.is_finished, true) {
            driver.finish(key);
        }
        if interest.deadline < slot.timer {
            self.timers.remove(&(slot.timer, key));
            self.timers.insert((interest.deadline, key));
            slot.timer = interest.deadline;
        }
        slot.wants_input = interest.read;
        if slot.is_writable && !slot.connection.output().is_empty() {
            self.touch(key);
        }
        self.line_up(key);
    }

    /// Gives the number of bytes.
    fn read_one(&mut self, hub: &mut Hub, driver: &mut impl Driver, key: usize) -> usize {
        if !(self.slots[key].is_readable && self.slots[key].wants_input) {
            return 0;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let result = driver.read(key, &mut buffer[HEADROOM_BYTES..]);
        let count = *result.as_ref().unwrap_or(&0);
        match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.slots[key].is_readable = false,
            Err(error) if error.kind() == ErrorKind::Interrupted => self.touch(key),
            Ok(bytes @ 1..) => {
                self.visit(hub, key).handle_input(hub, &mut buffer[..HEADROOM_BYTES + bytes], HEADROOM_BYTES);
                self.slots[key].account.count_traffic(bytes);
                self.weigh(hub, key, driver.buffered_bytes(key));
            }
            ended => {
                self.slots[key].wants_input = false;
                let connection = self.visit(hub, key);
                connection.handle_hangup();
                if ended.is_err() {
                    connection.handle_write_failure(hub.now.tick);
                }
            }
        }
        self.buffer = buffer;
        count
    }

    /// The connection, with the hub set to act in its name.
    #[inline(always)]
    fn visit(&mut self, hub: &mut Hub, key: usize) -> &mut Connection {
        self.touch(key);
        let slot = &mut self.slots[key];
        hub.current = ConnectionId { core: self.core, slot: key as u32, generation: slot.generation };
        &mut slot.connection
    }

    fn touch(&mut self, key: usize) {
        if !std::mem::replace(&mut self.slots[key].is_touched, true) {
            self.touched.push_back(key);
        }
    }

    fn line_up(&mut self, key: usize) {
        let slot = &mut self.slots[key];
        if slot.is_readable && slot.wants_input && !std::mem::replace(&mut slot.is_to_read, true) {
            self.to_read.push_back(key);
        }
    }
}
