//! Identifiers.

use std::fmt;

use serde::{Deserialize, Serialize};
use wide::u8x16;

/// Names a tenant for its lifetime. A tenant that is made again under the same name gets a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenantId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardIndex(pub u16);

/// A core of this node, or a *guest*: the name that a shard's leader gives a core of another node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CoreIndex(pub u32);

/// A member of a cluster, from one on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// A slot is used again with a new generation, so an effect for a closed connection finds none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ConnectionId {
    pub core: CoreIndex,
    pub slot: u32,
    pub generation: u32,
}

/// Pairs a command with its outcome, within one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket(pub u32);

/// Names a subscription within one connection. Numbers rise, so a late delivery finds no successor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SubscriptionNumber(pub u32);

/// A keyed hash. It stands in for a secret, or for a key of any length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 32]);

/// The shard and the position of a message's record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct MessageId(pub u64);

/// The shard and the position of the record that describes a connection or a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ActorId(pub u64);

const POSITION_BITS: u32 = 52;
/// No node has more cores or shards than these bits count.
const CORE_BITS: u32 = 10;

impl CoreIndex {
    /// The core that has the shard.
    pub fn of(shard: ShardIndex, core_count: u16) -> Self {
        Self((shard.0 % core_count).into())
    }

    pub fn guest(shard: ShardIndex, serial: u32) -> Self {
        Self((1 + serial % (u32::MAX >> CORE_BITS)) << CORE_BITS | u32::from(shard.0))
    }

    /// The shard whose guest it is.
    pub fn host(self) -> Option<ShardIndex> {
        (self.0 >> CORE_BITS > 0).then_some(ShardIndex((self.0 % (1 << CORE_BITS)) as u16))
    }

    /// The core of this node that takes its mail.
    pub fn local(self, core_count: u16) -> Self {
        self.host().map_or(self, |shard| Self::of(shard, core_count))
    }

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl ShardIndex {
    /// The registry has one writer.
    pub const REGISTRY: Self = Self(0);

    pub fn all(shard_count: u16) -> impl Iterator<Item = Self> {
        (0..shard_count).map(Self)
    }
}

impl MessageId {
    pub fn new(shard: ShardIndex, position: u64) -> Self {
        Self(u64::from(shard.0) << POSITION_BITS | position)
    }

    /// Reads the 16 hexadecimal digits that [`Self::hex`] writes.
    #[inline]
    pub fn parse(text: &str) -> Option<Self> {
        let text = u8x16::from(<[u8; 16]>::try_from(text.as_bytes()).ok()?);
        let (digits, letters) = (text - u8x16::splat(b'0'), (text | u8x16::splat(0x20)) - u8x16::splat(b'a'));
        let is_digit = digits.simd_le(u8x16::splat(9));
        let nibbles = u128::from_be_bytes(is_digit.select(digits, letters + u8x16::splat(10)).to_array());
        let pack = |half: u64| {
            let bytes = (half | half >> 4) & 0x00ff_00ff_00ff_00ff;
            let pairs = (bytes | bytes >> 8) & 0x0000_ffff_0000_ffff;
            (pairs | pairs >> 16) & 0xffff_ffff
        };
        let is_hex = (is_digit | letters.simd_le(u8x16::splat(5))).all();
        is_hex.then(|| Self(pack((nibbles >> 64) as u64) << 32 | pack(nibbles as u64)))
    }

    pub fn shard(self) -> ShardIndex {
        ShardIndex((self.0 >> POSITION_BITS) as u16)
    }

    pub fn position(self) -> u64 {
        self.0 & ((1 << POSITION_BITS) - 1)
    }

    #[inline]
    pub fn hex(self) -> [u8; 16] {
        let spread = |word: u64| {
            let bytes = u128::from(word.swap_bytes() & 0x0f0f_0f0f_0f0f_0f0f).to_le_bytes();
            u8x16::from(bytes)
        };
        let nibbles = u8x16::interleave_low(spread(self.0 >> 4), spread(self.0));
        let letters = nibbles.simd_gt(u8x16::splat(9)) & u8x16::splat(b'a' - b'0' - 10);
        (nibbles + letters + u8x16::splat(b'0')).to_array()
    }
}

impl ActorId {
    /// The broker itself. No record is at position zero.
    pub const BROKER: Self = Self(0);

    pub fn new(shard: ShardIndex, position: u64) -> Self {
        Self(MessageId::new(shard, position).0)
    }

    pub fn place(self) -> (ShardIndex, u64) {
        (MessageId(self.0).shard(), MessageId(self.0).position())
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl fmt::Display for ActorId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        MessageId(self.0).fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_holds_its_shard_and_position_and_reads_back() {
        let id = MessageId::new(ShardIndex(0x123), 0xabc_def0);
        assert_eq!((id.shard(), id.position()), (ShardIndex(0x123), 0xabc_def0));
        assert_eq!(&id.hex(), b"123000000abcdef0");
        assert_eq!(MessageId::parse(&id.to_string()), Some(id));
        for wrong in ["", "123000000abcdef", "+23000000abcdef0", "123000000abcdef00", "123000000abcd€"] {
            assert_eq!(MessageId::parse(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn every_character_in_every_place_reads_as_the_standard_library_has_it() {
        for (place, character) in (0..16).flat_map(|place| (0..128_u8).map(move |byte| (place, byte))) {
            let mut text = *b"0123456789abcdef";
            text[place] = character;
            let text = str::from_utf8(&text).unwrap();
            let expected = u64::from_str_radix(text, 16).ok().filter(|_| character != b'+').map(MessageId);
            assert_eq!(MessageId::parse(text), expected, "{text}");
            assert!(expected.is_none_or(|id| id.hex() == text.to_lowercase().as_bytes()), "{text}");
        }
    }
}
