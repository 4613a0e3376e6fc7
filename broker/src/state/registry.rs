//! How the registry's events change it. Shard 0 and each core's copy run this same code.

use std::sync::Arc;

use tillwire_protocols::cashless::Catalogue;
use tillwire_protocols::model::{
    Device, DeviceStatus, Fingerprint, Key, License, Membership, Node, NodeId, ReaderProfile, Registry,
    Restaurant, Role, TenantId, TenantProfile, TerminalProfile, Timestamp, UserSettings,
};

use super::Stamp;
use crate::events::{
    Approval, DevicePut, DeviceRemoved, Event, KeyPut, KeyRemoved, KeyRole, RestaurantPut, RestaurantRemoved,
    TenantPut, TenantRemoved, TerminalPut, TerminalRemoved,
};

pub fn apply(registry: &mut Registry, stamp: Stamp, event: &Event<'_>) {
    match *event {
        Event::TenantPut(event) => {
            let license = License {
                status: event.license_status.to_owned(),
                expires_on: (!event.expires_on.is_empty()).then(|| event.expires_on.to_owned()),
                max_devices: (event.max_devices != u32::MAX).then_some(event.max_devices),
            };
            let profile = TenantProfile {
                presence: event.presence,
                license: (!license.status.is_empty()).then_some(license),
                sealed_jwt_secret: event.sealed_jwt_secret.to_vec(),
                sealed_token_rules: event.sealed_token_rules.to_vec(),
            };
            registry.put_tenant(TenantId(event.tenant), event.name, profile);
        }
        Event::TenantRemoved(event) => registry.remove_tenant(TenantId(event.tenant)),
        Event::KeyPut(event) => {
            let key = Key { role: event.role.into(), fingerprint: Fingerprint(event.fingerprint) };
            registry.set_key(TenantId(event.tenant), event.name, Some(key));
        }
        Event::KeyRemoved(event) => registry.set_key(TenantId(event.tenant), event.name, None),
        Event::DevicePut(event) => {
            let device = Device {
                status: event.status.into(),
                name: event.name.to_owned(),
                user_emails: event.user_emails.split_terminator('\n').map(str::to_owned).collect(),
                created_at: stamp.at,
                approval: stamp.position.0,
            };
            registry.set_device(TenantId(event.tenant), event.uuid, Some(device));
        }
        Event::DeviceRemoved(event) => registry.set_device(TenantId(event.tenant), event.uuid, None),
        Event::SettingsPut(event) => {
            let settings = UserSettings { sealed: event.sealed.into(), updated_at: stamp.at };
            registry.put_settings(TenantId(event.tenant), event.uuid, event.user_email, settings);
        }
        Event::TerminalPut(event) => {
            let changed_keys = serde_json::from_slice(event.changed_keys).unwrap_or_default();
            registry.put_terminal(
                (TenantId(event.tenant), event.config_id),
                profile(&event),
                changed_keys,
                stamp.position.0,
            );
        }
        Event::TerminalRemoved(event) => {
            drop(registry.remove_terminal(TenantId(event.tenant), event.config_id))
        }
        Event::RestaurantPut(event) => {
            let restaurant = Restaurant {
                name: event.name.to_owned(),
                pos_id: event.pos_id.to_owned(),
                api_key: Fingerprint(event.api_key),
            };
            registry.set_restaurant(TenantId(event.tenant), event.id, Some(restaurant));
        }
        Event::RestaurantRemoved(event) => registry.set_restaurant(TenantId(event.tenant), event.id, None),
        Event::ReaderPut(event) => {
            let profile = ReaderProfile {
                username: event.username.to_owned(),
                password: Fingerprint(event.password),
                reader_key: Fingerprint(event.reader_key),
                may_accredit: event.may_accredit,
                active: event.active,
                site_name: event.site_name.to_owned(),
                unit_name: event.unit_name.to_owned(),
            };
            registry.set_reader(TenantId(event.tenant), event.device_id, Some(profile), stamp.position.0);
        }
        Event::ReaderRemoved(event) => registry.set_reader(TenantId(event.tenant), event.device_id, None, 0),
        Event::CatalogueSet(event) => {
            if let Some(tenant) = registry.tenant_mut(TenantId(event.tenant)) {
                tenant.catalogue = Catalogue::parse(event.text).ok().map(Arc::new);
            }
        }
        Event::ImageSet(event) => {
            if let Some(tenant) = registry.tenant_mut(TenantId(event.tenant)) {
                tenant.images.remove(event.id);
                tenant.images.extend(
                    (!event.bytes.is_empty()).then(|| (event.id.to_owned(), event.bytes.to_vec().into())),
                );
            }
        }
        Event::MaintenanceSet(event) => registry.is_in_maintenance = event.on,
        Event::NodeInvited(event) => {
            registry.cluster.invites.retain(|_, until| *until >= stamp.at);
            registry.cluster.invites.insert(Fingerprint(event.invite), Timestamp(event.until));
        }
        Event::NodeJoined(event) => {
            let cluster = &mut registry.cluster;
            if event.is_founder {
                *cluster = Membership::default();
            }
            cluster.invites.remove(&Fingerprint(event.invite));
            cluster.last_node = NodeId(event.node);
            cluster.nodes.insert(
                NodeId(event.node),
                Node { peer: event.peer.to_owned(), claim: Fingerprint(event.claim) },
            );
        }
        Event::NodeRemoved(event) => drop(registry.cluster.nodes.remove(&NodeId(event.node))),
        _ => {}
    }
}

/// The tenant whose connections may lose their right to stay, once `event` is applied.
pub fn threatens(registry: &Registry, event: &Event<'_>) -> Option<TenantId> {
    let tenant = |id| registry.tenant(TenantId(id));
    let tenant = match *event {
        Event::TenantPut(TenantPut { tenant: id, .. })
        | Event::TenantRemoved(TenantRemoved { tenant: id, .. }) => tenant(id),
        Event::KeyPut(KeyPut { tenant: id, name, .. })
        | Event::KeyRemoved(KeyRemoved { tenant: id, name, .. }) => {
            tenant(id).filter(|tenant| tenant.keys.contains_key(name))
        }
        Event::DevicePut(DevicePut { status: Approval::APPROVED, .. }) => None,
        Event::DevicePut(DevicePut { tenant: id, uuid, .. })
        | Event::DeviceRemoved(DeviceRemoved { tenant: id, uuid, .. }) => tenant(id)
            .filter(|tenant| tenant.devices.get(uuid).is_some_and(|it| it.status == DeviceStatus::Approved)),
        Event::TerminalPut(event) => tenant(event.tenant).filter(|tenant| {
            tenant
                .terminals
                .get(event.config_id)
                .is_some_and(|old| old.profile.is_revoked_by(&profile(&event)))
        }),
        Event::RestaurantPut(RestaurantPut { tenant: id, id: restaurant, .. }) => {
            tenant(id).filter(|tenant| tenant.restaurants.contains_key(restaurant))
        }
        Event::TerminalRemoved(TerminalRemoved { tenant: id, .. })
        | Event::RestaurantRemoved(RestaurantRemoved { tenant: id, .. }) => tenant(id),
        _ => None,
    };
    tenant.map(|tenant| tenant.id)
}

fn profile(event: &TerminalPut<'_>) -> TerminalProfile {
    TerminalProfile {
        terminal_id: event.terminal_id.to_owned(),
        branch_id: event.branch_id.to_owned(),
        client_id: event.client_id.to_owned(),
        client_secret: Fingerprint(event.client_secret),
        access_id: event.access_id.try_into().ok().map(Fingerprint),
        active: event.active,
        sealed_config: event.sealed_config.to_vec(),
    }
}

impl From<KeyRole> for Role {
    fn from(role: KeyRole) -> Self {
        match role {
            KeyRole::SERVICE => Self::Service,
            KeyRole::DEVICE => Self::Device,
            _ => Self::Observer,
        }
    }
}

impl From<Role> for KeyRole {
    fn from(role: Role) -> Self {
        match role {
            Role::Service => Self::SERVICE,
            Role::Device => Self::DEVICE,
            Role::Observer => Self::OBSERVER,
        }
    }
}

impl From<Approval> for DeviceStatus {
    fn from(status: Approval) -> Self {
        match status {
            Approval::PENDING => Self::Pending,
            Approval::APPROVED => Self::Approved,
            _ => Self::Denied,
        }
    }
}

impl From<DeviceStatus> for Approval {
    fn from(status: DeviceStatus) -> Self {
        match status {
            DeviceStatus::Pending => Self::PENDING,
            DeviceStatus::Approved => Self::APPROVED,
            DeviceStatus::Denied => Self::DENIED,
        }
    }
}
