//! Ed25519 signatures on a shard's heads and snapshots.

use std::sync::Arc;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Head, Log, ShardNumber};

pub type PublicKey = [u8; 32];
pub type Signature = [u8; 64];

#[derive(Clone)]
pub struct Notary(Arc<Ed25519KeyPair>);

/// What the broker says of a shard: that this hash covers all its batches before this position.
#[derive(Clone, Copy)]
pub struct Claim {
    pub head: Head,
    pub at: Timestamp,
    /// Only the mark of a clean shutdown follows.
    pub is_final: bool,
}

impl Notary {
    pub fn new(seed: &[u8]) -> Self {
        Self(Arc::new(Ed25519KeyPair::from_seed_unchecked(seed).expect("the seed has 32 bytes")))
    }

    pub fn public_key(&self) -> PublicKey {
        self.0.public_key().as_ref().try_into().expect("the key has 32 bytes")
    }

    pub fn sign(&self, text: &[u8]) -> Signature {
        self.0.sign(text).as_ref().try_into().expect("the signature has 64 bytes")
    }
}

impl Claim {
    pub fn text(&self, log: &Log, shard: ShardNumber) -> Vec<u8> {
        let Head { position, sequence, hash } = self.head;
        let numbers =
            [shard.0.into(), log.shard_count().into(), position.0, sequence, self.at.0, self.is_final.into()];
        [b"Tillwire head 1\n", &log.id().0[..], numbers.map(u64::to_le_bytes).as_flattened(), &hash].concat()
    }
}

pub fn is_signed(key: &PublicKey, text: &[u8], signature: &Signature) -> bool {
    UnparsedPublicKey::new(&ED25519, key).verify(text, signature).is_ok()
}
