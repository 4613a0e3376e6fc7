//! When each message of a fixed-rate workload is due: evenly spaced, and to the queues in turn.

use crate::{QueueNumber, Sequence};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

pub struct Schedule {
    start: u64,
    rate: u64,
    queues: u64,
    /// How many messages have come due, over all queues.
    pub released: u64,
}

impl Schedule {
    pub fn new(start: u64, rate: usize, queues: usize) -> Self {
        Self { start, rate: rate as u64, queues: queues as u64, released: 0 }
    }

    pub fn next_at(&self) -> u64 {
        self.time_at(self.released)
    }

    /// Releases what is due at `now`, and returns the queues that it is for.
    pub fn release(&mut self, now: u64) -> impl Iterator<Item = usize> + use<> {
        let (first, queues) = (self.released, self.queues);
        self.released = (u128::from(now - self.start) * u128::from(self.rate) / NANOS_PER_SECOND) as u64 + 1;
        (first..self.released.min(first + queues)).map(move |turn| (turn % queues) as usize)
    }

    pub fn time_of(&self, QueueNumber(queue): QueueNumber, Sequence(sequence): Sequence) -> u64 {
        self.time_at(sequence * self.queues + queue as u64)
    }

    fn time_at(&self, turn: u64) -> u64 {
        self.start + (u128::from(turn) * NANOS_PER_SECOND).div_ceil(self.rate.into()) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_release_catches_up_and_each_message_keeps_its_own_time() {
        let mut schedule = Schedule::new(7, 1000, 3);
        assert_eq!(schedule.release(7).collect::<Vec<_>>(), [0]);
        assert_eq!((schedule.release(1_000_006).count(), schedule.next_at()), (0, 1_000_007));
        assert_eq!(schedule.release(10_000_007).collect::<Vec<_>>(), [1, 2, 0]);
        assert_eq!(schedule.released, 11);
        assert_eq!(schedule.time_of(QueueNumber(2), Sequence(1)), 5_000_007);
    }
}
