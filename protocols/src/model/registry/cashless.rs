//! Cashless readers, and the credentials that lead to them.

use serde::{Deserialize, Serialize};

use super::{Registry, Tenant};
use crate::model::{Fingerprint, TenantId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReaderProfile {
    pub username: String,
    pub password: Fingerprint,
    pub reader_key: Fingerprint,
    pub may_accredit: bool,
    pub active: bool,
    pub site_name: String,
    pub unit_name: String,
}

/// The numbers are positions in the registry's log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reader {
    pub profile: ReaderProfile,
    /// Its last change.
    pub version: u64,
    /// Its last change that took a right away. What was set up before that is void.
    pub epoch: u64,
}

/// A till's Basic credentials, or with no user name the reader's own key.
pub type ReaderCredential = (Option<String>, Fingerprint);

impl Registry {
    /// The tenant and the reader's id.
    pub fn reader_with(&self, credential: &ReaderCredential) -> Option<(&Tenant, &str)> {
        let (tenant, device_id) = self.credentials.readers.get(credential)?;
        Some((self.tenant(*tenant)?, device_id))
    }

    /// Sets or, with `None`, removes a reader.
    pub fn set_reader(
        &mut self,
        id: TenantId,
        device_id: &str,
        profile: Option<ReaderProfile>,
        version: u64,
    ) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        let old = tenant.readers.remove(device_id);
        for credential in old.iter().flat_map(|old| old.profile.credentials()) {
            self.credentials.readers.remove(&credential);
        }
        let Some(profile) = profile else { return };
        self.credentials
            .readers
            .extend(profile.credentials().map(|credential| (credential, (id, device_id.to_owned()))));
        let keeps_rights = |old: &ReaderProfile| {
            profile.active
                && old.credentials() == profile.credentials()
                && old.may_accredit <= profile.may_accredit
        };
        let epoch = old.filter(|old| keeps_rights(&old.profile)).map_or(version, |old| old.epoch);
        tenant.readers.insert(device_id.to_owned(), Reader { profile, version, epoch });
    }

    /// For what needs no index: the catalogue and the images.
    pub fn tenant_mut(&mut self, id: TenantId) -> Option<&mut Tenant> {
        self.tenants.get_mut(&id)
    }
}

impl ReaderProfile {
    pub fn credentials(&self) -> [ReaderCredential; 2] {
        [(Some(self.username.clone()), self.password), (None, self.reader_key)]
    }
}
