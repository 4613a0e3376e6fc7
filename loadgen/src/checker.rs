//! Compares what one consumer got with what was sent to its queue or topic.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::Serialize;

use crate::Sequence;

/// What the checker found, in messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Faults {
    /// Receipted, and never delivered intact.
    pub lost: u64,
    /// Deliveries of a message after its first, unless a lost connection left its ack in doubt.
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

/// It takes memory only for gaps and for acks in doubt, so a sound run of any length costs little.
#[derive(Default)]
pub struct Checker {
    /// One past the highest sequence delivered.
    frontier: u64,
    /// The sequences below the frontier that have not been delivered.
    skipped: BTreeSet<u64>,
    /// Deliveries whose ack has no receipt yet, each with the connection that it came on. Without this
    /// record, nothing may come twice.
    unconfirmed: Option<BTreeMap<u64, u64>>,
    connection: u64,
    /// One past the highest sequence delivered on this connection.
    connection_frontier: u64,
    redelivered: u64,
    faults: Faults,
}

impl Checker {
    /// A checker that lets a message come again on a later connection, until its ack is confirmed.
    pub fn across_connections() -> Self {
        Self { unconfirmed: Some(BTreeMap::new()), ..Self::default() }
    }

    /// Notes a delivery, `None` if its body is damaged, when `sent` messages have been sent. Returns
    /// whether it is a message's first.
    #[inline]
    pub fn deliver(&mut self, sequence: Option<Sequence>, sent: u64) -> bool {
        let Some(Sequence(sequence)) = sequence.filter(|sequence| sequence.0 < sent) else {
            self.faults.corrupted += 1;
            return false;
        };
        let mut is_overtaken = sequence < self.connection_frontier;
        let is_first = if sequence >= self.frontier {
            if sequence > self.frontier {
                self.skipped.extend(self.frontier..sequence);
            }
            self.frontier = sequence + 1;
            true
        } else if self.skipped.remove(&sequence) {
            is_overtaken = true;
            true
        } else if self.may_return(sequence) {
            self.redelivered += 1;
            false
        } else {
            self.faults.repeated += 1;
            return false;
        };
        self.faults.reordered += u64::from(is_overtaken);
        self.connection_frontier = self.connection_frontier.max(sequence + 1);
        if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.insert(sequence, self.connection);
        }
        is_first
    }

    /// Notes the receipt of an ack, after which that message must never come again.
    pub fn confirm_ack(&mut self, Sequence(sequence): Sequence) {
        if let Some(unconfirmed) = &mut self.unconfirmed {
            unconfirmed.remove(&sequence);
        }
    }

    pub fn reconnect(&mut self) {
        (self.connection, self.connection_frontier) = (self.connection + 1, 0);
    }

    /// Once this equals the number sent nothing more is due, since a queue keeps order.
    pub fn frontier(&self) -> u64 {
        self.frontier
    }

    /// Deliveries after the first that were allowed.
    pub fn redelivered(&self) -> u64 {
        self.redelivered
    }

    /// The verdict, once all `sent` messages have their receipts and deliveries have ended.
    pub fn faults(&self, sent: u64) -> Faults {
        Faults { lost: sent - self.frontier + self.skipped.len() as u64, ..self.faults }
    }

    fn may_return(&self, sequence: u64) -> bool {
        let came_on = self.unconfirmed.as_ref().and_then(|unconfirmed| unconfirmed.get(&sequence));
        came_on.is_some_and(|connection| *connection < self.connection)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn deliver(checker: &mut Checker, deliveries: &[u64]) {
        for &sequence in deliveries {
            checker.deliver(Some(Sequence(sequence)), 4);
        }
    }

    fn verdict_on_four(deliveries: &[u64]) -> Faults {
        let mut checker = Checker::default();
        deliver(&mut checker, deliveries);
        checker.faults(4)
    }

    /// The first connection delivers 0, 1 and 2, and confirms only the ack of 0.
    fn verdict_after_a_crash(deliveries: &[u64]) -> (Faults, u64) {
        let mut checker = Checker::across_connections();
        deliver(&mut checker, &[0, 1, 2]);
        checker.confirm_ack(Sequence(0));
        checker.reconnect();
        deliver(&mut checker, deliveries);
        (checker.faults(4), checker.redelivered())
    }

    #[test]
    fn a_message_whose_ack_is_in_doubt_may_return_or_not() {
        assert_eq!(verdict_after_a_crash(&[1, 2, 3]), (Faults::default(), 2));
        assert_eq!(verdict_after_a_crash(&[3]), (Faults::default(), 0));
    }

    #[test]
    fn a_message_returns_neither_after_its_confirmed_ack_nor_twice_on_a_connection() {
        let repeat = Faults { repeated: 1, ..Faults::default() };
        assert_eq!(verdict_after_a_crash(&[0, 1, 2, 3]), (repeat, 2));
        assert_eq!(verdict_after_a_crash(&[1, 2, 2, 3]), (repeat, 2));
    }

    #[test]
    fn a_message_that_returns_must_take_its_old_place() {
        assert_eq!(verdict_after_a_crash(&[2, 3, 1]), (Faults { reordered: 1, ..Faults::default() }, 2));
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
