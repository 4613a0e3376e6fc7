//! Tenants, their keys, licences and clients. Shard 0 derives this from its log, and each core has a copy.

mod cashless;
mod clients;
mod members;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use hashbrown::HashMap;
use jiff::civil::Date;
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

pub use self::cashless::{Reader, ReaderProfile};
use self::clients::Credentials;
pub use self::clients::{Restaurant, Terminal, TerminalProfile};
pub use self::members::{Membership, Node};
use super::command::TenantProfile;
use super::id::{Fingerprint, TenantId};
use super::stored::sorted_map;
use super::time::Timestamp;
use crate::cashless::Catalogue;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Registry {
    #[serde(serialize_with = "sorted_map")]
    tenants: HashMap<TenantId, Tenant>,
    names: BTreeMap<String, TenantId>,
    #[serde(serialize_with = "sorted_map")]
    secrets: HashMap<Fingerprint, (TenantId, String)>,
    credentials: Credentials,
    last_tenant: TenantId,
    /// While this holds, tills get no connection.
    pub is_in_maintenance: bool,
    #[serde(default, skip_serializing_if = "Membership::is_unused")]
    pub cluster: Membership,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tenant {
    pub id: TenantId,
    pub name: String,
    pub profile: TenantProfile,
    pub keys: BTreeMap<String, Key>,
    pub devices: BTreeMap<String, Device>,
    pub settings: BTreeMap<String, UserSettings>,
    pub terminals: BTreeMap<String, Terminal>,
    pub restaurants: BTreeMap<String, Restaurant>,
    pub readers: BTreeMap<String, Reader>,
    pub catalogue: Option<Arc<Catalogue>>,
    pub images: BTreeMap<String, Bytes>,
    pub pending_devices: usize,
    /// The approved devices' `approval` numbers, rising.
    approvals: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Key {
    pub role: Role,
    pub fingerprint: Fingerprint,
}

/// What a secret opens.
#[derive(Clone, Copy)]
pub struct Grant<'a> {
    pub tenant: &'a Tenant,
    pub name: &'a str,
    pub key: Key,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Service,
    Device,
    Observer,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Device {
    pub status: DeviceStatus,
    pub name: String,
    /// The users whose settings it may read.
    pub user_emails: BTreeSet<String>,
    pub created_at: Timestamp,
    /// Orders the approved devices: under a lowered limit, the earliest keep their places.
    pub approval: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceStatus {
    Pending,
    Approved,
    Denied,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UserSettings {
    pub sealed: Arc<[u8]>,
    pub updated_at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct License {
    pub status: String,
    /// The last day, in UTC, on which it holds, or the moment at which it ends, as RFC 3339 in UTC.
    pub expires_on: Option<String>,
    pub max_devices: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LicenseFault {
    NotActive { status: String },
    Expired { on: String },
    DeviceLimit,
}

impl Registry {
    pub fn tenant(&self, id: TenantId) -> Option<&Tenant> {
        self.tenants.get(&id)
    }

    pub fn tenant_named(&self, name: &str) -> Option<&Tenant> {
        self.tenant(*self.names.get(name)?)
    }

    /// In the order of their names.
    pub fn tenants(&self) -> impl Iterator<Item = &Tenant> {
        self.names.values().filter_map(|id| self.tenants.get(id))
    }

    /// About how many things it holds.
    pub fn entries(&self) -> usize {
        let of_tenant = |it: &Tenant| {
            1 + it.keys.len()
                + it.devices.len()
                + it.settings.len()
                + it.terminals.len()
                + it.restaurants.len()
                + it.readers.len()
        };
        self.tenants.values().map(of_tenant).sum()
    }

    pub fn next_tenant_id(&self) -> TenantId {
        TenantId(self.last_tenant.0 + 1)
    }

    pub fn grant(&self, fingerprint: &Fingerprint) -> Option<Grant<'_>> {
        let (tenant, name) = self.secrets.get(fingerprint)?;
        let tenant = self.tenant(*tenant)?;
        Some(Grant { tenant, name, key: *tenant.keys.get(name)? })
    }

    pub fn put_tenant(&mut self, id: TenantId, name: &str, profile: TenantProfile) {
        self.last_tenant = self.last_tenant.max(id);
        self.names.insert(name.to_owned(), id);
        let fresh = || Tenant { id, name: name.to_owned(), ..Tenant::default() };
        self.tenants.entry(id).or_insert_with(fresh).profile = profile;
    }

    pub fn remove_tenant(&mut self, id: TenantId) {
        let Some(tenant) = self.tenants.remove(&id) else { return };
        self.names.remove(&tenant.name);
        self.credentials.forget(&tenant);
        for key in tenant.keys.values() {
            self.secrets.remove(&key.fingerprint);
        }
    }

    /// Sets or, with `None`, removes a key.
    pub fn set_key(&mut self, id: TenantId, name: &str, key: Option<Key>) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        if let Some(old) = tenant.keys.remove(name) {
            self.secrets.remove(&old.fingerprint);
        }
        if let Some(key) = key {
            tenant.keys.insert(name.to_owned(), key);
            self.secrets.insert(key.fingerprint, (id, name.to_owned()));
        }
    }

    /// Sets or, with `None`, removes a device. One that stays approved keeps its place in the licence.
    pub fn set_device(&mut self, id: TenantId, uuid: &str, mut device: Option<Device>) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        if let Some(old) = tenant.devices.remove(uuid) {
            match old.status {
                DeviceStatus::Pending => tenant.pending_devices -= 1,
                DeviceStatus::Approved => drop(tenant.approvals.remove(tenant.rank(&old))),
                DeviceStatus::Denied => {}
            }
            if let Some(device) = &mut device {
                device.created_at = old.created_at;
                if old.status == DeviceStatus::Approved {
                    device.approval = old.approval;
                }
            }
        }
        let Some(device) = device else { return };
        match device.status {
            DeviceStatus::Pending => tenant.pending_devices += 1,
            DeviceStatus::Approved => tenant.approvals.insert(tenant.rank(&device), device.approval),
            DeviceStatus::Denied => {}
        }
        tenant.devices.insert(uuid.to_owned(), device);
    }

    pub fn put_settings(&mut self, id: TenantId, uuid: &str, user_email: &str, settings: UserSettings) {
        let Some(tenant) = self.tenants.get_mut(&id) else { return };
        if let Some(device) = tenant.devices.get_mut(uuid) {
            device.user_emails.insert(user_email.to_owned());
        }
        tenant.settings.insert(user_email.to_owned(), settings);
    }
}

impl Tenant {
    /// Whether the approved devices use up the licence.
    pub fn is_full(&self) -> bool {
        self.max_devices().is_some_and(|max| self.approvals.len() >= max)
    }

    /// What keeps `device` from working, as far as the licence goes.
    pub fn license_fault(&self, device: &Device, now: Timestamp) -> Option<LicenseFault> {
        let license = self.profile.license.as_ref()?;
        if let Some(on) = license.expires_on.as_ref().filter(|_| now >= license.ends_at()) {
            return Some(LicenseFault::Expired { on: on.split('T').next().unwrap_or(on).to_owned() });
        }
        if !license.status.eq_ignore_ascii_case("active") {
            return Some(LicenseFault::NotActive { status: license.status.clone() });
        }
        let beyond = self.max_devices().is_some_and(|max| self.rank(device) >= max);
        (device.status == DeviceStatus::Approved && beyond).then_some(LicenseFault::DeviceLimit)
    }

    fn max_devices(&self) -> Option<usize> {
        Some(self.profile.license.as_ref()?.max_devices? as usize)
    }

    fn rank(&self, device: &Device) -> usize {
        self.approvals.partition_point(|&approval| approval < device.approval)
    }
}

impl License {
    /// The first moment at which it no longer holds.
    pub fn ends_at(&self) -> Timestamp {
        let end = || {
            let text = self.expires_on.as_ref()?;
            let day_after =
                || Offset::UTC.to_timestamp(text.parse::<Date>().ok()?.tomorrow().ok()?.into()).ok();
            let micros = text.parse::<jiff::Timestamp>().ok().or_else(day_after)?.as_microsecond();
            Some(Timestamp(micros.try_into().unwrap_or(0)))
        };
        end().unwrap_or(Timestamp::NEVER)
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Service => "service",
            Self::Device => "device",
            Self::Observer => "observer",
        }
    }
}

impl DeviceStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pending => "pending",
            Self::Approved => "approved",
            Self::Denied => "denied",
        }
    }
}
