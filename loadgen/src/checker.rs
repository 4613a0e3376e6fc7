//! Compares what one queue delivered with what was sent to it.

use std::collections::BTreeSet;
use std::fmt;

use serde::Serialize;

use crate::Sequence;

/// What the checker found, in messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Faults {
    /// Receipted, and never delivered intact.
    pub lost: u64,
    /// Deliveries of a message after its first.
    pub repeated: u64,
    /// Delivered after a message that was sent later.
    pub reordered: u64,
    /// Deliveries of bytes that were never sent to that queue.
    pub corrupted: u64,
}

impl Faults {
    pub fn is_clean(&self) -> bool {
        *self == Self::default()
    }
}

impl std::iter::Sum for Faults {
    fn sum<I: Iterator<Item = Self>>(queues: I) -> Self {
        queues.fold(Self::default(), |total, queue| Self {
            lost: total.lost + queue.lost,
            repeated: total.repeated + queue.repeated,
            reordered: total.reordered + queue.reordered,
            corrupted: total.corrupted + queue.corrupted,
        })
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { lost, repeated, reordered, corrupted } = self;
        write!(formatter, "{lost} lost, {repeated} repeated, {reordered} reordered, {corrupted} corrupted")
    }
}

/// It takes memory only for gaps, so a sound run of any length costs none.
#[derive(Default)]
pub struct Checker {
    sent: u64,
    /// One past the highest sequence delivered.
    frontier: u64,
    /// The sequences below the frontier that have not been delivered.
    skipped: BTreeSet<u64>,
    faults: Faults,
}

impl Checker {
    /// Notes that one more message is sent, and numbers it.
    pub fn send(&mut self) -> Sequence {
        self.sent += 1;
        Sequence(self.sent - 1)
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Notes a delivery, `None` if its body is damaged. Returns whether it is a message's first.
    pub fn deliver(&mut self, sequence: Option<Sequence>) -> bool {
        let Some(Sequence(sequence)) = sequence.filter(|sequence| sequence.0 < self.sent) else {
            self.faults.corrupted += 1;
            return false;
        };
        if sequence >= self.frontier {
            self.skipped.extend(self.frontier..sequence);
            self.frontier = sequence + 1;
            true
        } else if self.skipped.remove(&sequence) {
            self.faults.reordered += 1;
            true
        } else {
            self.faults.repeated += 1;
            false
        }
    }

    /// Whether the last message sent has been delivered. A queue keeps order, so nothing more is due.
    pub fn is_drained(&self) -> bool {
        self.frontier == self.sent
    }

    /// The verdict, once every message has its receipt and deliveries have ended.
    pub fn faults(&self) -> Faults {
        Faults { lost: self.sent - self.frontier + self.skipped.len() as u64, ..self.faults }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn verdict_on_four(deliveries: &[u64]) -> Faults {
        let mut checker = Checker::default();
        for _ in 0..4 {
            checker.send();
        }
        for &sequence in deliveries {
            checker.deliver(Some(Sequence(sequence)));
        }
        checker.faults()
    }

    #[test]
    fn each_message_once_and_in_order_is_clean() {
        assert!(verdict_on_four(&[0, 1, 2, 3]).is_clean());
    }

    #[test]
    fn gaps_at_the_start_and_the_end_are_losses() {
        assert_eq!(verdict_on_four(&[1, 2]), Faults { lost: 2, ..Faults::default() });
    }

    #[test]
    fn a_repeat_does_not_make_up_for_a_loss() {
        assert_eq!(verdict_on_four(&[0, 1, 1, 3]), Faults { lost: 1, repeated: 1, ..Faults::default() });
    }

    #[test]
    fn a_late_message_is_reordered_and_not_lost() {
        assert_eq!(verdict_on_four(&[0, 2, 3, 1]), Faults { reordered: 1, ..Faults::default() });
    }

    #[test]
    fn a_message_that_was_never_sent_is_corrupted() {
        assert_eq!(verdict_on_four(&[0, 1, 2, 3, 4]), Faults { corrupted: 1, ..Faults::default() });
    }
}
