//! Handing a queue's messages out, oldest first. A body is at hand before its delivery is logged.

use bytes::Bytes;
use tillwire_protocols::model::{ActorId, Feed, Outcome, Timestamp, WINDOW_BYTES};
use tillwire_storage::Position;

use super::{Delivery, Effect, Job, RecordRef, Shard, Wanted};
use crate::events::{Cause, Leased, Sent};
use crate::history;
use crate::state::{Entry, QueueNumber};

const FETCH_RECORDS: usize = 1024;
/// Beyond this, a queue does not keep bodies that nobody is ready for.
const MAX_FETCHED_BYTES: usize = 32 * 1024 * 1024;
/// The expiry timer takes over a longer run.
const MAX_BURIALS: usize = 256;

impl Shard {
    /// The bodies that a [`Job::Fetch`] asked for. The queue may have moved on meanwhile.
    pub fn handle_fetched(&mut self, queue: QueueNumber, records: Vec<(Position, Bytes)>, now: Timestamp) {
        self.now = now;
        self.lanes.end_fetch(queue);
        self.lanes.keep_fetched(queue, records);
        self.lanes.stir(queue);
        self.finish();
        while self.lanes.may_fetch()
            && let Some(next) = self.lanes.starved.pop_front()
        {
            self.lanes.lane(next).is_fetching = false;
            self.lanes.stir(next);
            self.finish();
        }
    }

    pub(super) fn dispatch_stirred(&mut self) {
        while let Some(queue) = self.lanes.next_stirred() {
            self.dispatch(queue);
        }
        while let Some((message, queue)) = self.fleeting.pop() {
            if self.state.messages.queues[queue].backlog.contains(message) {
                self.expire_for_good(message, queue);
                self.dispatch_stirred();
            }
        }
    }

    fn dispatch(&mut self, queue: QueueNumber) {
        let mut burials = 0;
        loop {
            let Some(entry) = self.state.messages.queues.get(queue).and_then(|queue| queue.backlog.front())
            else {
                while let Some(key) = self.lanes.lane(queue).takers.pop_front() {
                    self.finish_take(queue, key, false);
                }
                return self.lanes.drop_fetched(queue);
            };
            self.step_aside(queue);
            let lane = self.lanes.lane(queue);
            let Some(&key) = lane.takers.front().or(lane.ready.front()) else { return self.stall(queue) };
            if entry.expires_at < self.now {
                if burials == MAX_BURIALS {
                    return self.lanes.watch_expiry(queue, entry.expires_at);
                }
                burials += 1;
                self.bury(entry.position, queue, ActorId::BROKER, Cause::EXPIRED);
                continue;
            }
            let record = self.journal.record(entry.position, entry.size as usize);
            match record.or_else(|| self.lanes.take_fetched(queue, entry.position).map(RecordRef::Stored)) {
                Some(RecordRef::Stored(bytes)) if bytes.is_empty() => {
                    panic!(
                        "the log no longer has the queued message {}; run `broker log verify`",
                        self.id(entry.position)
                    )
                }
                Some(record) => self.hand_out(queue, key, entry, record),
                None => return self.fetch(queue),
            }
        }
    }

    /// The first of a queue's waiting messages, within both limits, and always at least one.
    pub(super) fn first_waiting(&self, queue: QueueNumber, max: usize, max_bytes: u32) -> Vec<Wanted> {
        let (messages, mut bytes) = (&self.state.messages, 0);
        let within = messages.queues[queue].backlog.iter().take(max).take_while(|entry| {
            let fits = bytes < u64::from(max_bytes.max(1));
            bytes += u64::from(entry.size);
            fits
        });
        let wanted = |&Entry { position, size, attempts, .. }| Wanted {
            id: self.id(position),
            size,
            attempts,
            dead: messages.dead_reason(position),
        };
        within.map(wanted).collect()
    }

    fn hand_out(&mut self, queue: QueueNumber, key: usize, entry: Entry, record: RecordRef) {
        let (id, message) = (self.id(entry.position), entry.position.0);
        let subscriber = &mut self.subscribers[key];
        let (connection, subscription, actor) =
            (subscriber.connection, subscriber.subscription, subscriber.actor.0);
        if let Feed::Lease { duration, token } = subscriber.feed {
            let stored = history::view(record.resolve(self.journal.open_bytes()), id, 0, None);
            let label =
                &stored.filter(|_| token != 0).map_or_else(String::new, |stored| stored.label.to_owned());
            self.log(Leased { message, queue: queue.0, actor, until: (self.now + duration).0, token, label });
        } else {
            subscriber.holding.push(id);
            self.log_inline(&Sent { message, queue: queue.0, actor, subscriber: key as u32 }.into(), None);
        }
        let (attempts, dead) =
            (entry.attempts.saturating_add(1), self.state.messages.dead_reason(entry.position));
        if let RecordRef::InBatch(_) = record {
            self.journal.note_read();
        }
        let is_pushed = self.subscribers[key].take.is_none();
        self.journal.emit(Effect::Deliver(
            connection,
            subscription,
            Delivery { id, attempts, dead, is_pushed, record },
        ));

        let (subscriber, lane) = (&mut self.subscribers[key], self.lanes.lane(queue));
        if let Some(take) = &mut subscriber.take {
            (take.max, take.max_bytes) = (take.max - 1, take.max_bytes.saturating_sub(entry.size));
            if take.max == 0 || take.max_bytes == 0 {
                lane.takers.pop_front();
                self.finish_take(queue, key, !self.state.messages.queues[queue].backlog.is_empty());
            }
            return;
        }
        self.windows[subscriber.window].unwritten_bytes += entry.size;
        subscriber.is_ready = subscriber.has_room();
        match subscriber.is_ready {
            true if lane.ready.len() == 1 => {}
            true => lane.ready.rotate_left(1),
            false => drop(lane.ready.pop_front()),
        }
    }

    /// Takes subscribers out of the line while their connection's window is full.
    fn step_aside(&mut self, queue: QueueNumber) {
        let lane = self.lanes.lane(queue);
        while let Some(key) = lane
            .ready
            .pop_front_if(|key| self.windows[self.subscribers[*key].window].unwritten_bytes >= WINDOW_BYTES)
        {
            self.subscribers[key].is_ready = false;
            self.windows[self.subscribers[key].window].waiting.push(key);
            self.subscribers[key].is_aside = true;
        }
    }

    fn finish_take(&mut self, queue: QueueNumber, key: usize, more: bool) {
        let subscriber = &mut self.subscribers[key];
        if let Some(take) = subscriber.take.take() {
            self.journal.emit(Effect::Done(subscriber.connection, take.ticket, Outcome::Taken { more }));
        }
        if !more && !std::mem::replace(&mut subscriber.is_watching, true) {
            self.lanes.lane(queue).watchers.push(key);
        }
    }

    /// There are messages, and nobody is ready for them.
    fn stall(&mut self, queue: QueueNumber) {
        for key in self.lanes.lane(queue).watchers.drain(..) {
            let subscriber = &mut self.subscribers[key];
            subscriber.is_watching = false;
            self.journal.emit_now(Effect::Available(
                subscriber.connection,
                subscriber.subscription,
                self.index,
            ));
        }
        if self.lanes.fetched_bytes() > MAX_FETCHED_BYTES {
            self.lanes.drop_fetched(queue);
        }
    }

    fn fetch(&mut self, queue: QueueNumber) {
        if std::mem::replace(&mut self.lanes.lane(queue).is_fetching, true) {
            return;
        }
        if !self.lanes.may_fetch() {
            return self.lanes.starved.push_back(queue);
        }
        let mut records = self.first_waiting(queue, FETCH_RECORDS, WINDOW_BYTES);
        // What is still in memory may not be on disk yet.
        let is_on_disk =
            |it: &&Wanted| self.journal.record(Position(it.id.position()), it.size as usize).is_none();
        records.truncate(records.iter().take_while(is_on_disk).count());
        self.lanes.begin_fetch(queue, records.iter().map(|it| it.size as usize).sum());
        self.journal.emit_now(Effect::Read(Box::new(Job::Fetch { shard: self.index, queue, records })));
    }
}
