//! Searching short text, eight bytes at a time. A header is over before `memchr` has chosen its routine.

const ONES: u64 = u64::from_ne_bytes([1; 8]);
const HIGHS: u64 = ONES << 7;

/// Eight bytes, the first in the lowest place.
///
/// A test sets the high bit of the first byte that passes it, and of none before that.
#[derive(Clone, Copy)]
pub(crate) struct Word(u64);

impl Word {
    /// `limit` is at most 128.
    #[inline(always)]
    pub fn below(self, limit: u8) -> u64 {
        self.0.wrapping_sub(ONES * u64::from(limit)) & !self.0 & HIGHS
    }

    #[inline(always)]
    pub fn equal(self, byte: u8) -> u64 {
        Self(self.0 ^ (ONES * u64::from(byte))).below(1)
    }
}

/// Where the first byte is that passes `test`, which 0xff must not.
#[inline(always)]
pub(crate) fn position(bytes: &[u8], test: impl Fn(Word) -> u64) -> Option<usize> {
    let find = |start: usize, word: u64| match test(Word(word)) {
        0 => None,
        passed => Some(start + passed.trailing_zeros() as usize / 8),
    };
    let Some(last) = bytes.last_chunk() else {
        return find(0, bytes.iter().rev().fold(u64::MAX, |word, &byte| word << 8 | u64::from(byte)));
    };
    for (index, word) in bytes.as_chunks().0.iter().enumerate() {
        if let found @ Some(_) = find(8 * index, u64::from_le_bytes(*word)) {
            return found;
        }
    }
    find(bytes.len() - 8, u64::from_le_bytes(*last))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_agrees_with_a_search_by_bytes(bytes in prop::collection::vec(any::<u8>(), 0..40), limit in 0..=32_u8, byte in 0..255_u8) {
            let expected = bytes.iter().position(|&other| other < limit || other == byte);
            prop_assert_eq!(position(&bytes, |word| word.below(limit) | word.equal(byte)), expected);
        }
    }
}
