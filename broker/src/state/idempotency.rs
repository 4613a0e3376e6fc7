//! The idempotency keys that a shard remembers.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::stored::sorted_map;
use tillwire_protocols::model::{Fingerprint, TenantId, Timestamp};
use tillwire_storage::Position;

use crate::events::Remembered;

pub type Key = [u8; 16];

/// Each tenant has its own limit for each length of window, so that neither another tenant's keys nor
/// longer-lived ones push a key out.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Keys(BTreeMap<TenantId, TenantKeys>);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct TenantKeys {
    #[serde(serialize_with = "sorted_map")]
    messages: HashMap<Key, (Position, Timestamp)>,
    by_window: BTreeMap<u64, BTreeSet<(Timestamp, Key)>>,
}

pub fn shorten(fingerprint: &Fingerprint) -> Key {
    std::array::from_fn(|index| fingerprint.0[index])
}

impl Keys {
    pub fn find(&self, tenant: TenantId, key: &Key, now: Timestamp) -> Option<Position> {
        let &(message, until) = self.0.get(&tenant)?.messages.get(key)?;
        (now < until).then_some(message)
    }

    pub fn tenants(&self) -> impl Iterator<Item = TenantId> {
        self.0.keys().copied()
    }

    pub(super) fn entries(&self) -> usize {
        self.0.values().map(|keys| keys.messages.len()).sum()
    }

    /// Each new key clears a few lapsed ones away, so there is never a long sweep.
    pub(super) fn remember(&mut self, event: &Remembered, now: Timestamp) {
        let keys = self.0.entry(TenantId(event.tenant)).or_default();
        let until = Timestamp(event.until);
        if let Some((_, earlier)) = keys.messages.insert(event.key, (Position(event.message), until)) {
            for by_end in keys.by_window.values_mut() {
                by_end.remove(&(earlier, event.key));
            }
        }
        keys.by_window.entry(event.until.saturating_sub(now.0)).or_default().insert((until, event.key));
        keys.by_window.retain(|_, by_end| {
            for _ in 0..4 {
                let is_over = by_end.len() > event.limit as usize;
                let Some(&(until, key)) = by_end.first().filter(|(until, _)| is_over || *until <= now) else {
                    break;
                };
                by_end.remove(&(until, key));
                keys.messages.remove(&key);
            }
            !by_end.is_empty()
        });
    }

    pub(super) fn forget_tenant(&mut self, tenant: TenantId) {
        self.0.remove(&tenant);
    }
}
