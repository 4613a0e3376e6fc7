//! JSON bodies that say which message they are and prove that they are intact.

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
        let sum = [queue.0 as u64, stamp.sequence.0, stamp.sent_at_nanos].into_iter().fold(self.run_key, mix);
        write_hex(&mut self.body[SEQUENCE_OFFSET..], stamp.sequence.0);
        write_hex(&mut self.body[TIME_OFFSET..], stamp.sent_at_nanos);
        write_hex(&mut self.body[SUM_OFFSET..], sum);
        let fill_bytes = self.body.len() - MIN_BYTES;
        let fill = &self.fill[sum as usize % FILL_VARIANTS..][..fill_bytes];
        self.body[HEAD.len()..][..fill_bytes].copy_from_slice(fill);
        &self.body
    }

    /// Returns the stamp of a body that this run made for `queue`, and `None` for any other bytes.
    pub fn verify(&mut self, queue: QueueNumber, body: &[u8]) -> Option<Stamp> {
        if body.len() != self.body.len() {
            return None;
        }
        let sequence = Sequence(read_hex(&body[SEQUENCE_OFFSET..]));
        let stamp = Stamp { sequence, sent_at_nanos: read_hex(&body[TIME_OFFSET..]) };
        (self.make(queue, stamp) == body).then_some(stamp)
    }
}

fn mix(state: u64, value: u64) -> u64 {
    let product = u128::from(state ^ value) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

fn write_hex(field: &mut [u8], value: u64) {
    for (place, digit) in field[..DIGITS].iter_mut().rev().enumerate() {
        *digit = b"0123456789abcdef"[(value >> (4 * place)) as usize & 15];
    }
}

/// A byte that is no digit reads as some digit, and the comparison in `verify` then fails.
fn read_hex(field: &[u8]) -> u64 {
    field[..DIGITS]
        .iter()
        .fold(0, |value, digit| value << 4 | u64::from(((digit & 15) + 9 * (digit >> 6)) & 15))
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
