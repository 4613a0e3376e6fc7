//! A hash for positions that keeps neighbours in the log near each other in a table. Messages are handed
//! out and acked in runs, so the CPU then has the next entry before it is asked for.

use std::hash::{BuildHasher, Hasher};

use hashbrown::DefaultHashBuilder;

/// A stretch of the log gets a random place, so a sender cannot aim its messages at one bucket.
const STRETCH_BITS: u32 = 16;
/// A record with a body is longer than this. So a run leaves gaps, for the others that overlap it.
const BUCKET_BITS: u32 = 6;

#[derive(Clone, Debug, Default)]
pub struct Nearby(DefaultHashBuilder);

pub struct Place(DefaultHashBuilder, u64);

impl BuildHasher for Nearby {
    type Hasher = Place;

    fn build_hasher(&self) -> Place {
        Place(self.0.clone(), 0)
    }
}

impl Hasher for Place {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = self.0.hash_one((self.1, bytes));
    }

    /// The table takes its bucket from the low bits, and a tag from the highest seven.
    fn write_u64(&mut self, position: u64) {
        let tag = position.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 57 << 57;
        self.1 = self.0.hash_one(position >> STRETCH_BITS).wrapping_add(position >> BUCKET_BITS) ^ tag;
    }

    fn finish(&self) -> u64 {
        self.1
    }
}
