//! Families of one-time tokens that have been used at least once.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tillwire_protocols::model::Timestamp;

use crate::events::Rotated;

/// A family's id is random, and only a token that the broker signed names one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Families {
    pub newest: BTreeMap<[u8; 16], Generation>,
    by_end: BTreeSet<(Timestamp, [u8; 16])>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Generation {
    pub number: u32,
    pub since: Timestamp,
    pub until: Timestamp,
    /// When every token of the family has ended.
    keep_until: Timestamp,
}

impl Families {
    pub(super) fn rotate(&mut self, event: &Rotated, now: Timestamp) {
        let (until, keep_until) = (Timestamp(event.until), Timestamp(event.keep_until));
        let earlier = self.newest.get(&event.family).map(|earlier| earlier.keep_until);
        self.by_end.remove(&(earlier.unwrap_or_default(), event.family));
        let keep_until = keep_until.max(earlier.unwrap_or_default());
        self.newest
            .insert(event.family, Generation { number: event.generation, since: now, until, keep_until });
        self.by_end.insert((keep_until, event.family));
        for _ in 0..2 {
            if let Some(&(end, family)) = self.by_end.first().filter(|(end, _)| *end < now) {
                self.by_end.remove(&(end, family));
                self.newest.remove(&family);
            }
        }
    }
}
