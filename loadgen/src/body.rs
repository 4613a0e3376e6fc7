//! JSON bodies that say which message they are and prove that they are intact.

use std::ops::Range;

use rand::Rng;
use rand::distr::Alphanumeric;

use crate::{QueueNumber, Sequence};

const HEAD: &[u8] = br#"{"seq":"000000000000","at":"000000000000","sum":"000000000000","fill":""#;
const TAIL: &[u8] = br#""}"#;
const DIGITS: usize = 12;
const SEQUENCE_OFFSET: usize = 8;
const TIME_OFFSET: usize = 28;
const SUM_OFFSET: usize = 49;
const FILL_VARIANTS: usize = 4096;
/// A one in each byte.
const ONES: u128 = u128::MAX / 0xff;
/// The shifts and masks that move the nibbles of 64 bits apart, halving their groups at each step.
const SPREADS: [(u32, u128); 4] = [
    (32, 0x0000_0000_ffff_ffff_0000_0000_ffff_ffff),
    (16, 0x0000_ffff_0000_ffff_0000_ffff_0000_ffff),
    (8, 0x00ff_00ff_00ff_00ff_00ff_00ff_00ff_00ff),
    (4, 15 * ONES),
];

pub const MIN_BYTES: usize = HEAD.len() + TAIL.len();

/// What a body says about itself. Both numbers have 48 bits, which is 78 hours of nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub sequence: Sequence,
    pub sent_at_nanos: u64,
}

/// Every byte of a body follows from the run, the queue and the stamp, so checking one is making it again.
pub struct Bodies {
    run_key: u64,
    fill: Vec<u8>,
    body: Vec<u8>,
}

impl Bodies {
    pub fn new(body_bytes: usize) -> Self {
        let fill_bytes = body_bytes - MIN_BYTES;
        let fill = rand::rng().sample_iter(Alphanumeric).take(fill_bytes + FILL_VARIANTS).collect();
        Self { run_key: rand::random(), fill, body: [HEAD, &vec![0; fill_bytes], TAIL].concat() }
    }

    pub fn make(&mut self, queue: QueueNumber, stamp: Stamp) -> &[u8] {
        let (head, fill) = self.parts(queue, stamp);
        self.body[..HEAD.len()].copy_from_slice(&head);
        self.body[HEAD.len()..][..fill.len()].copy_from_slice(&self.fill[fill]);
        &self.body
    }

    /// Returns the stamp of a body that this run made for `queue`, and `None` for any other bytes.
    pub fn verify(&self, queue: QueueNumber, body: &[u8]) -> Option<Stamp> {
        if body.len() != self.body.len() {
            return None;
        }
        let sequence = Sequence(read_hex(&body[SEQUENCE_OFFSET..]));
        let stamp = Stamp { sequence, sent_at_nanos: read_hex(&body[TIME_OFFSET..]) };
        let (head, fill) = self.parts(queue, stamp);
        (body.strip_prefix(&head)?.strip_suffix(TAIL)? == &self.fill[fill]).then_some(stamp)
    }

    /// A body's head, and where its fill is.
    #[inline]
    fn parts(&self, queue: QueueNumber, stamp: Stamp) -> ([u8; HEAD.len()], Range<usize>) {
        let sum = [queue.0 as u64, stamp.sequence.0, stamp.sent_at_nanos].into_iter().fold(self.run_key, mix);
        let mut head = *HEAD.first_chunk().expect("it is the whole head");
        head[SEQUENCE_OFFSET..][..DIGITS].copy_from_slice(&hex(stamp.sequence.0));
        head[TIME_OFFSET..][..DIGITS].copy_from_slice(&hex(stamp.sent_at_nanos));
        head[SUM_OFFSET..][..DIGITS].copy_from_slice(&hex(sum));
        let start = sum as usize % FILL_VARIANTS;
        (head, start..start + self.body.len() - MIN_BYTES)
    }
}

fn mix(state: u64, value: u64) -> u64 {
    let product = u128::from(state ^ value) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// Each byte of a word holds one nibble, so that all digits are made at once.
fn hex(value: u64) -> [u8; DIGITS] {
    let nibbles = SPREADS.iter().fold(u128::from(value), |word, (shift, mask)| (word | word << shift) & mask);
    let letters = ((nibbles + 6 * ONES) >> 4) & ONES;
    let digits = (nibbles + u128::from(b'0') * ONES + 39 * letters).to_be_bytes();
    *digits.last_chunk().expect("a word has more than 12 bytes")
}

/// A byte that is no digit reads as some digit, and the comparison in `verify` then fails.
fn read_hex(field: &[u8]) -> u64 {
    let mut digits = [0; 16];
    digits[16 - DIGITS..].copy_from_slice(&field[..DIGITS]);
    let digits = u128::from_be_bytes(digits);
    let mut word = ((digits & (15 * ONES)) + 9 * ((digits >> 6) & ONES)) & (15 * ONES);
    for pair in SPREADS.windows(2).rev() {
        word = (word | word >> pair[1].0) & pair[0].1;
    }
    (word | word >> 32) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUEUE: QueueNumber = QueueNumber(3);
    const STAMP: Stamp = Stamp { sequence: Sequence(0xab_cdef), sent_at_nanos: 0xfedc_ba98_7654 };

    #[test]
    fn a_body_is_json_of_the_asked_size_and_gives_its_stamp_back() {
        for size in [MIN_BYTES, 256, 70_000] {
            let mut bodies = Bodies::new(size);
            let body = bodies.make(QUEUE, STAMP).to_vec();
            assert_eq!(body.len(), size);
            assert_eq!(serde_json::from_slice::<serde_json::Value>(&body).unwrap()["seq"], "000000abcdef");
            assert_eq!(bodies.verify(QUEUE, &body), Some(STAMP));
        }
    }

    #[test]
    fn any_flipped_bit_is_noticed() {
        let mut bodies = Bodies::new(256);
        let body = bodies.make(QUEUE, STAMP).to_vec();
        for bit in 0..body.len() * 8 {
            let mut damaged = body.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(bodies.verify(QUEUE, &damaged), None, "bit {bit}");
        }
    }

    #[test]
    fn a_body_that_is_cut_short_or_belongs_elsewhere_is_refused() {
        let mut bodies = Bodies::new(256);
        let body = bodies.make(QUEUE, STAMP).to_vec();
        assert_eq!(bodies.verify(QUEUE, &body[..20]), None);
        assert_eq!(bodies.verify(QueueNumber(4), &body), None);
        assert_eq!(Bodies::new(256).verify(QUEUE, &body), None);
    }
}
