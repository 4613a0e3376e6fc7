//! The cashless ledgers of the tenants whose home this shard is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tillwire_protocols::cashless::ledger::Ledger;
use tillwire_protocols::model::{TenantId, Timestamp};

use crate::events::LedgerChanged;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Ledgers {
    /// With the tenant's name.
    pub by_tenant: BTreeMap<TenantId, (Arc<str>, Ledger)>,
    due: BTreeSet<(Timestamp, TenantId)>,
}

impl Ledgers {
    pub fn next_due(&self) -> Option<(Timestamp, TenantId)> {
        self.due.first().copied()
    }

    pub(super) fn apply(&mut self, event: &LedgerChanged<'_>, now: Timestamp) -> Option<()> {
        let tenant = TenantId(event.tenant);
        let (_, ledger) =
            self.by_tenant.entry(tenant).or_insert_with(|| (event.tenant_name.into(), Ledger::default()));
        self.due.remove(&(ledger.next_due(), tenant));
        ledger.apply(serde_json::from_slice(event.change).ok()?, now)?;
        self.due.insert((ledger.next_due(), tenant));
        Some(())
    }

    pub(super) fn forget_tenant(&mut self, tenant: TenantId) {
        if let Some((_, ledger)) = self.by_tenant.remove(&tenant) {
            self.due.remove(&(ledger.next_due(), tenant));
        }
    }
}
