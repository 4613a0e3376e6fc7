//! Searching short text, sixteen bytes at a time. A header is over before `memchr` has chosen its routine.

use wide::{i8x16, u8x16};

const BYTES: usize = 16;

/// A test of it sets all bits of each byte that passes.
#[derive(Clone, Copy)]
pub(crate) struct Word(u8x16);

impl Word {
    #[inline(always)]
    pub fn below(self, limit: u8) -> u8x16 {
        self.0.min(u8x16::splat(limit - 1)).simd_eq(self.0)
    }

    /// As [`Self::below`], and every byte that is not ASCII.
    #[inline(always)]
    pub fn outside(self, limit: i8) -> u8x16 {
        self.0.cast_signed().simd_lt(i8x16::splat(limit)).cast_unsigned()
    }

    #[inline(always)]
    pub fn equal(self, byte: u8) -> u8x16 {
        self.0.simd_eq(u8x16::splat(byte))
    }
}

/// Where the first byte is that passes `test`.
#[inline(always)]
pub(crate) fn position(bytes: &[u8], test: impl Fn(Word) -> u8x16) -> Option<usize> {
    if bytes.len() >= BYTES {
        return positions(bytes, test).next();
    }
    // A shorter text is tested as its two ends, which may overlap.
    let (half, first, last) = if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        (8, u64::from_le_bytes(*first), u64::from_le_bytes(*last))
    } else if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        (4, u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
    } else if let Some((first, last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
        (2, u16::from_le_bytes(*first).into(), u16::from_le_bytes(*last).into())
    } else {
        (1, (*bytes.first()?).into(), bytes[0].into())
    };
    let passed = test(Word((u128::from(first) | u128::from(last) << 64).to_le_bytes().into())).to_bitmask();
    let found = passed & ((1 << half) - 1) | (passed >> 8 & ((1 << half) - 1)) << (bytes.len() - half);
    (found != 0).then(|| found.trailing_zeros() as usize)
}

/// Where the bytes are that pass `test`. It finds none in less than a word.
#[inline(always)]
pub(crate) fn positions(bytes: &[u8], test: impl Fn(Word) -> u8x16) -> impl Iterator<Item = usize> {
    let (mut end, mut found) = (0, 0_u32);
    std::iter::from_fn(
        #[inline(always)]
        move || {
            while found == 0 {
                let passed = |word: &[u8; BYTES]| test(Word((*word).into())).to_bitmask();
                let rest = bytes.get(end..)?;
                found = match rest.first_chunk() {
                    Some(word) => passed(word),
                    None => passed(bytes.last_chunk()?) >> (BYTES - rest.len()),
                };
                end += BYTES;
            }
            let position = end - BYTES + found.trailing_zeros() as usize;
            found &= found - 1;
            Some(position)
        },
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::{ProptestConfig, prop, prop_assert_eq, proptest};
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 5000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn it_agrees_with_a_search_by_bytes(bytes in prop::collection::vec(0..=255_u8, 0..50), limit in 1..=32_u8, byte in 0..=255_u8) {
            let expected = bytes.iter().position(|&other| other < limit || other == byte);
            prop_assert_eq!(position(&bytes, |word| word.below(limit) | word.equal(byte)), expected);
            let expected = (0..bytes.len()).filter(|&at| bytes.len() >= BYTES && !(limit..128).contains(&bytes[at]));
            let found = positions(&bytes, |word| word.outside(limit as i8));
            prop_assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        }
    }
}
