//! Terminals and restaurants, and the credentials that lead to them without naming a tenant.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::cashless::ReaderCredential;
use super::{Registry, Tenant};
use crate::model::stored::sorted_map;
use crate::model::{Fingerprint, TenantId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TerminalProfile {
    pub terminal_id: String,
    /// A JSON string or number. Empty for none.
    pub branch_id: String,
    pub client_id: String,
    pub client_secret: Fingerprint,
    pub access_id: Option<Fingerprint>,
    pub active: bool,
    pub sealed_config: Vec<u8>,
}

/// The numbers are positions in the registry's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terminal {
    pub profile: TerminalProfile,
    /// Its last change.
    pub version: u64,
    /// Its last change that revoked its tokens.
    pub epoch: u64,
    /// The last change of each configuration key that has had one.
    pub changes: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Restaurant {
    pub name: String,
    pub pos_id: String,
    pub api_key: Fingerprint,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Credentials {
    #[serde(serialize_with = "sorted_map")]
    client_ids: HashMap<String, (TenantId, String)>,
    /// A tenant's terminals may share an access id. The number counts them.
    #[serde(serialize_with = "sorted_map")]
    access_ids: HashMap<Fingerprint, (TenantId, usize)>,
    #[serde(serialize_with = "sorted_map")]
    api_keys: HashMap<Fingerprint, (TenantId, String)>,
    #[serde(serialize_with = "sorted_map")]
    pub readers: HashMap<ReaderCredential, (TenantId, String)>,
}

impl Registry {
    /// The tenant and the `configId` of a client id.
    pub fn oauth_client(&self, client_id: &str) -> Option<(&Tenant, &str)> {
        let (tenant, config_id) = self.credentials.client_ids.get(client_id)?;
        Some((self.tenant(*tenant)?, config_id))
    }

    pub fn access_holder(&self, access_id: &Fingerprint) -> Option<&Tenant> {
        self.tenant(self.credentials.access_ids.get(access_id)?.0)
    }

    /// The tenant and the restaurant's id for an API key.
    pub fn api_key_holder(&self, api_key: &Fingerprint) -> Option<(&Tenant, &str)> {
        let (tenant, restaurant) = self.credentials.api_keys.get(api_key)?;
        Some((self.tenant(*tenant)?, restaurant))
    }

    pub fn put_terminal(
        &mut self,
        (id, config_id): (TenantId, &str),
        profile: TerminalProfile,
        changed_keys: Vec<String>,
        version: u64,
    ) {
        let old = self.remove_terminal(id, config_id);
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        self.credentials.client_ids.insert(profile.client_id.clone(), (id, config_id.to_owned()));
        if let Some(access_id) = profile.access_id {
            self.credentials.access_ids.entry(access_id).or_insert((id, 0)).1 += 1;
        }
        let epoch =
            old.as_ref().filter(|old| !old.profile.is_revoked_by(&profile)).map_or(version, |old| old.epoch);
        let mut changes = old.map(|old| old.changes).unwrap_or_default();
        changes.extend(changed_keys.into_iter().map(|key| (key, version)));
        tenant.terminals.insert(config_id.to_owned(), Terminal { profile, version, epoch, changes });
    }

    pub fn remove_terminal(&mut self, id: TenantId, config_id: &str) -> Option<Terminal> {
        let terminal = self.tenants.get_mut(&id)?.terminals.remove(config_id)?;
        self.credentials.client_ids.remove(&terminal.profile.client_id);
        if let Some(hashbrown::hash_map::Entry::Occupied(users)) =
            terminal.profile.access_id.map(|it| self.credentials.access_ids.entry(it))
        {
            users.replace_entry_with(|_, (tenant, count)| (count > 1).then(|| (tenant, count - 1)));
        }
        Some(terminal)
    }

    /// Sets or, with `None`, removes a restaurant.
    pub fn set_restaurant(&mut self, id: TenantId, name: &str, restaurant: Option<Restaurant>) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        if let Some(old) = tenant.restaurants.remove(name) {
            self.credentials.api_keys.remove(&old.api_key);
        }
        if let Some(restaurant) = restaurant {
            self.credentials.api_keys.insert(restaurant.api_key, (id, name.to_owned()));
            tenant.restaurants.insert(name.to_owned(), restaurant);
        }
    }
}

impl Credentials {
    pub fn forget(&mut self, tenant: &Tenant) {
        for profile in tenant.terminals.values().map(|terminal| &terminal.profile) {
            self.client_ids.remove(&profile.client_id);
            if let Some(access_id) = &profile.access_id {
                self.access_ids.remove(access_id);
            }
        }
        for credential in tenant.readers.values().flat_map(|reader| reader.profile.credentials()) {
            self.readers.remove(&credential);
        }
        for restaurant in tenant.restaurants.values() {
            self.api_keys.remove(&restaurant.api_key);
        }
    }
}

impl TerminalProfile {
    /// Whether the change to `next` takes away something that a token or a connection rests on.
    pub fn is_revoked_by(&self, next: &Self) -> bool {
        let loses_access = self.access_id.is_some() && self.access_id != next.access_id;
        !next.active
            || loses_access
            || (&self.terminal_id, &self.client_id, self.client_secret)
                != (&next.terminal_id, &next.client_id, next.client_secret)
    }
}
