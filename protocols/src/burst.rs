//! A queue that holds next to no memory while it is empty, as an idle connection's are.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

/// A client with one thing at a time stays within this, and so allocates once.
const QUIET_ITEMS: usize = 2;
/// Any other gets this much at once.
const BURST_ITEMS: usize = 64;

pub(crate) struct Burst<T>(VecDeque<T>);

impl<T> Burst<T> {
    pub fn of(item: T) -> Self {
        Self(VecDeque::from([item]))
    }

    #[inline(always)]
    pub fn push_back(&mut self, item: T) {
        if self.0.len() == self.0.capacity() {
            self.grow();
        }
        self.0.push_back(item);
    }

    #[inline(always)]
    pub fn pop_front(&mut self) -> Option<T> {
        let item = self.0.pop_front();
        if self.0.is_empty() && self.0.capacity() > QUIET_ITEMS {
            self.0 = VecDeque::new();
        }
        item
    }

    #[inline(always)]
    pub fn pop_front_if(&mut self, is_due: impl FnOnce(&T) -> bool) -> Option<T> {
        if is_due(self.0.front()?) { self.pop_front() } else { None }
    }

    #[cold]
    fn grow(&mut self) {
        let length = self.0.len();
        let room = if length < QUIET_ITEMS { QUIET_ITEMS } else { BURST_ITEMS.max(2 * length) };
        self.0.reserve_exact(room - length);
    }
}

impl<T> Default for Burst<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T> Deref for Burst<T> {
    type Target = VecDeque<T>;

    fn deref(&self) -> &VecDeque<T> {
        &self.0
    }
}

impl<T> DerefMut for Burst<T> {
    fn deref_mut(&mut self) -> &mut VecDeque<T> {
        &mut self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_the_order_and_gives_a_bursts_memory_back() {
        let mut burst = Burst::default();
        (0..1000).for_each(|item| burst.push_back(item));
        assert!(std::iter::from_fn(|| burst.pop_front()).eq(0..1000));
        assert_eq!(burst.capacity(), 0);
    }
}
