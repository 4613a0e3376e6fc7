//! Messages in the order in which they were handed out.

use hashbrown::HashMap;

use super::id::MessageId;
use crate::burst::Burst;

/// Fewer than this are searched one by one.
const SHORT: usize = 32;

/// Acks mostly come in order, and then this is a plain queue. The first that does not builds an index,
/// so that no order of acks takes quadratic time.
#[derive(Default)]
pub struct Holding {
    /// The first is never a gap.
    slots: Burst<Option<MessageId>>,
    /// The number of the first slot, counted since the index was built.
    first: usize,
    len: usize,
    index: Option<Box<HashMap<MessageId, usize>>>,
}

impl Holding {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn oldest(&self) -> Option<MessageId> {
        *self.slots.front()?
    }

    /// `id` is not here yet.
    #[inline(always)]
    pub fn push(&mut self, id: MessageId) {
        if let Some(index) = &mut self.index {
            index.insert(id, self.first + self.slots.len());
        }
        self.slots.push_back(Some(id));
        self.len += 1;
    }

    pub fn contains(&mut self, id: MessageId) -> bool {
        self.find(id).is_some()
    }

    #[inline(always)]
    pub fn remove(&mut self, id: MessageId) -> bool {
        let is_plain_queue = self.index.is_none() && self.len == self.slots.len();
        if is_plain_queue && self.slots.pop_front_if(|slot| *slot == Some(id)).is_some() {
            self.len -= 1;
            return true;
        }
        self.remove_anywhere(id)
    }

    fn remove_anywhere(&mut self, id: MessageId) -> bool {
        let Some(offset) = self.find(id) else { return false };
        self.slots[offset] = None;
        self.len -= 1;
        if let Some(index) = &mut self.index {
            index.remove(&id);
        }
        while self.slots.pop_front_if(|slot| slot.is_none()).is_some() {
            self.first += 1;
        }
        if self.len == 0 || self.slots.len() > 2 * self.len + SHORT {
            self.slots.retain(Option::is_some);
            self.index = None;
        }
        true
    }

    /// Removes `last` and all before it, or all of them.
    pub fn remove_through(&mut self, last: Option<MessageId>) -> Vec<MessageId> {
        let mut removed = Vec::new();
        while let Some(id) = self.oldest().filter(|_| last.is_none() || removed.last() != last.as_ref()) {
            self.remove(id);
            removed.push(id);
        }
        removed
    }

    fn find(&mut self, id: MessageId) -> Option<usize> {
        if self.oldest() == Some(id) || self.slots.len() < SHORT {
            return self.slots.iter().position(|&slot| slot == Some(id));
        }
        let build = || {
            Box::new(
                self.slots
                    .iter()
                    .zip(self.first..)
                    .filter_map(|(slot, number)| Some(((*slot)?, number)))
                    .collect(),
            )
        };
        Some(self.index.get_or_insert_with(build).get(&id)? - self.first)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_agrees_with_a_plain_list(steps in prop::collection::vec((0..200_u8, 0..150_u64), 0..2000)) {
            let (mut holding, mut list) = (Holding::default(), Vec::new());
            for (choice, id) in steps.into_iter().map(|(choice, id)| (choice, MessageId(id))) {
                let place = list.iter().position(|&held| held == id);
                prop_assert_eq!(holding.contains(id), place.is_some());
                match place {
                    None => {
                        holding.push(id);
                        list.push(id);
                    }
                    Some(place) if choice == 0 => {
                        prop_assert_eq!(holding.remove_through(Some(id)), list.drain(..=place).collect::<Vec<_>>());
                    }
                    Some(place) => prop_assert!(holding.remove(list.remove(place))),
                }
                prop_assert_eq!((holding.len(), holding.oldest()), (list.len(), list.first().copied()));
            }
            prop_assert_eq!(holding.remove_through(None), list);
        }
    }
}
