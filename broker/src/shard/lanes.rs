//! The live side of each queue: who waits for it, which bodies are at hand, and when it needs a look.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::Position;

use crate::state::QueueNumber;

const MAX_FETCHES: usize = 64;
const MAX_FETCHING_BYTES: usize = 16 * 1024 * 1024;

#[derive(Default)]
pub(super) struct Lanes {
    lanes: Vec<Lane>,
    stirred: VecDeque<QueueNumber>,
    expiries: BTreeSet<(Timestamp, QueueNumber)>,
    /// The size of all lanes' `fetched`.
    fetched_bytes: usize,
    /// The fetches that are out, with their sizes, and the queues that wait for their turn.
    fetches: Vec<(QueueNumber, usize)>,
    pub starved: VecDeque<QueueNumber>,
}

/// The numbers are keys of the shard's subscribers.
#[derive(Default)]
pub(super) struct Lane {
    pub subscribers: usize,
    /// Pushed subscribers with room, in turn.
    pub ready: VecDeque<usize>,
    /// Subscribers with a `Take` in progress.
    pub takers: VecDeque<usize>,
    /// Subscribers to tell when there is something to take.
    pub watchers: Vec<usize>,
    pub is_fetching: bool,
    /// Whether anything has happened since the last sweep for idle queues.
    pub is_used: bool,
    is_stirred: bool,
    next_expiry: Option<Timestamp>,
    fetched: VecDeque<(Position, Bytes)>,
}

impl Lanes {
    pub fn lane(&mut self, queue: QueueNumber) -> &mut Lane {
        let index = queue.0 as usize;
        if index >= self.lanes.len() {
            self.add_lanes(index + 1);
        }
        &mut self.lanes[index]
    }

    #[cold]
    fn add_lanes(&mut self, count: usize) {
        self.lanes.resize_with(count, Lane::default);
    }

    /// Notes that the queue may have something to hand out.
    pub fn stir(&mut self, queue: QueueNumber) {
        let lane = self.lane(queue);
        lane.is_used = true;
        if !std::mem::replace(&mut lane.is_stirred, true) {
            self.stirred.push_back(queue);
        }
    }

    pub fn next_stirred(&mut self) -> Option<QueueNumber> {
        let queue = self.stirred.pop_front()?;
        self.lane(queue).is_stirred = false;
        Some(queue)
    }

    pub fn watch_expiry(&mut self, queue: QueueNumber, at: Timestamp) {
        let watched = &mut self.lane(queue).next_expiry;
        if at < watched.unwrap_or(Timestamp::NEVER) {
            if let Some(later) = watched.replace(at) {
                self.expiries.remove(&(later, queue));
            }
            self.expiries.insert((at, queue));
        }
    }

    pub fn next_expiry(&self) -> Timestamp {
        self.expiries.first().map_or(Timestamp::NEVER, |&(at, _)| at)
    }

    /// A queue that may have a message that expired before `now`. It is watched no longer.
    pub fn take_expired(&mut self, now: Timestamp) -> Option<QueueNumber> {
        let (_, queue) = if self.next_expiry() < now { self.expiries.pop_first()? } else { return None };
        self.lane(queue).next_expiry = None;
        Some(queue)
    }

    pub fn may_fetch(&self) -> bool {
        let bytes: usize = self.fetches.iter().map(|(_, bytes)| bytes).sum();
        self.fetches.len() < MAX_FETCHES && bytes < MAX_FETCHING_BYTES
    }

    pub fn begin_fetch(&mut self, queue: QueueNumber, bytes: usize) {
        self.fetches.push((queue, bytes));
    }

    pub fn end_fetch(&mut self, queue: QueueNumber) {
        let index = self.fetches.iter().position(|&(fetching, _)| fetching == queue);
        self.fetches.swap_remove(index.expect("only a fetch that has begun ends"));
        self.lane(queue).is_fetching = false;
    }

    pub fn keep_fetched(&mut self, queue: QueueNumber, records: Vec<(Position, Bytes)>) {
        self.drop_fetched(queue);
        self.fetched_bytes += records.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        self.lane(queue).fetched = records.into();
    }

    pub fn take_fetched(&mut self, queue: QueueNumber, position: Position) -> Option<Bytes> {
        while let Some((found, bytes)) =
            self.lane(queue).fetched.pop_front_if(|(found, _)| *found <= position)
        {
            self.fetched_bytes -= bytes.len();
            if found == position {
                return Some(bytes);
            }
        }
        None
    }

    #[inline(always)]
    pub fn drop_fetched(&mut self, queue: QueueNumber) {
        let fetched = &mut self.lane(queue).fetched;
        if fetched.capacity() > 0 {
            self.fetched_bytes -= std::mem::take(fetched).iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        }
    }

    pub fn fetched_bytes(&self) -> usize {
        self.fetched_bytes
    }
}
