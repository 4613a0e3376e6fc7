//! Changes to the registry, which shard 0 decides on.

use tillwire_protocols::json;
use tillwire_protocols::model::{
    Amendment, DeviceStatus, Frame, Outcome, ReaderProfile, Refusal, TenantProfile,
};

use super::{Amended, Effect, Sender, Shard};
use crate::events::{
    CatalogueSet, DevicePut, DeviceRemoved, ImageSet, KeyPut, KeyRemoved, MaintenanceSet, ReaderPut,
    ReaderRemoved, RestaurantPut, RestaurantRemoved, SettingsPut, TenantPut, TenantRemoved, TerminalPut,
    TerminalRemoved,
};
use crate::state::Stamp;

/// Settings live in memory on every core, so a device cannot add them without end.
const MAX_USERS_PER_DEVICE: usize = 100;

/// The record, if there is a change, and whether the secret in the amendment is now in force.
type Change = (Option<Stamp>, bool);

impl Shard {
    /// The outcome counts one if the amendment's secret was taken.
    pub(super) fn amend(&mut self, sender: &mut Sender<'_>, amendment: Amendment, reply: Option<Frame<'_>>) {
        let result = self.change(sender, amendment);
        let stamp = result.ok().and_then(|(stamp, _)| stamp);
        let change = stamp.and_then(|stamp| Some((stamp, self.journal.record(stamp.position, stamp.size)?)));
        let outcome =
            self.conclude(sender, result.map(|(_, taken)| Some(Outcome::Count(taken.into()))), &reply);
        let answer = sender.ticket.zip(outcome).map(|(ticket, outcome)| (sender.connection, ticket, outcome));
        self.journal.emit(Effect::Amended(Box::new(Amended { change, answer })));
    }

    fn change(&mut self, sender: &mut Sender<'_>, amendment: Amendment) -> Result<Change, Refusal> {
        let actor = self.actor(sender).0;
        if let Amendment::PutTenant { profile, generated } = amendment {
            return Ok(self.put_tenant(sender.tenant_name, actor, profile, generated));
        }
        if let Amendment::SetMaintenance { on } = amendment {
            return Ok((Some(self.log(MaintenanceSet { actor, on })), false));
        }
        if let Amendment::Cluster(change) = amendment {
            return Ok((self.change_members(actor, change)?, false));
        }
        let registry = &self.state.registry;
        let found = registry.tenant(sender.tenant).ok_or(Refusal::NotFound)?;
        let tenant = found.id.0;
        let stamp = match &amendment {
            Amendment::PutTenant { .. } | Amendment::SetMaintenance { .. } | Amendment::Cluster(_) => {
                unreachable!("they are handled above")
            }
            Amendment::RemoveTenant => self.log(TenantRemoved { tenant, actor }),
            &Amendment::PutKey { ref name, role, fingerprint, generated } => {
                let kept = found.keys.get(name).filter(|_| generated).map(|key| key.fingerprint);
                let fingerprint = kept.unwrap_or(fingerprint);
                if registry
                    .grant(&fingerprint)
                    .is_some_and(|other| (other.tenant.id, other.name) != (found.id, name))
                {
                    return Err(Refusal::SecretInUse);
                }
                let stamp =
                    self.log(KeyPut { tenant, actor, role: role.into(), fingerprint: fingerprint.0, name });
                return Ok((Some(stamp), kept.is_none()));
            }
            Amendment::RemoveKey { name } if found.keys.contains_key(name) => {
                self.log(KeyRemoved { tenant, actor, name })
            }
            Amendment::PutDevice { uuid, status, name, user_emails } => {
                let kept = found
                    .devices
                    .get(uuid)
                    .filter(|_| user_emails.is_none())
                    .map(|device| &device.user_emails);
                let emails = user_emails.iter().flatten().chain(kept.into_iter().flatten());
                let user_emails: &String = &emails.flat_map(|email| [email, "\n"]).collect();
                self.log(DevicePut { tenant, actor, status: (*status).into(), uuid, name, user_emails })
            }
            Amendment::RemoveDevice { uuid } if found.devices.contains_key(uuid) => {
                self.log(DeviceRemoved { tenant, actor, uuid })
            }
            Amendment::PutTerminal { config_id, profile, changed_keys, based_on } => {
                if found.terminals.get(config_id).map(|terminal| terminal.version) != *based_on {
                    return Err(Refusal::Outdated);
                }
                let id_is_taken = registry
                    .oauth_client(&profile.client_id)
                    .is_some_and(|(other, id)| (other.id, id) != (found.id, config_id));
                if id_is_taken
                    || profile
                        .access_id
                        .and_then(|id| registry.access_holder(&id))
                        .is_some_and(|other| other.id != found.id)
                {
                    return Err(Refusal::SecretInUse);
                }
                self.log(TerminalPut {
                    tenant,
                    actor,
                    active: profile.active,
                    client_secret: profile.client_secret.0,
                    access_id: profile.access_id.as_ref().map_or(&[], |id| &id.0),
                    config_id,
                    terminal_id: &profile.terminal_id,
                    branch_id: &profile.branch_id,
                    client_id: &profile.client_id,
                    changed_keys: &json::to_vec(changed_keys),
                    sealed_config: &profile.sealed_config,
                })
            }
            Amendment::RemoveTerminal { config_id } if found.terminals.contains_key(config_id) => {
                self.log(TerminalRemoved { tenant, actor, config_id })
            }
            Amendment::PutRestaurant { id, restaurant, generated } => {
                let kept = found.restaurants.get(id).filter(|_| *generated).map(|old| old.api_key);
                let api_key = kept.unwrap_or(restaurant.api_key);
                if registry
                    .api_key_holder(&api_key)
                    .is_some_and(|(other, holder)| (other.id, holder) != (found.id, id))
                {
                    return Err(Refusal::SecretInUse);
                }
                let event = RestaurantPut {
                    tenant,
                    actor,
                    api_key: api_key.0,
                    id,
                    name: &restaurant.name,
                    pos_id: &restaurant.pos_id,
                };
                return Ok((Some(self.log(event)), kept.is_none()));
            }
            Amendment::RemoveRestaurant { id } if found.restaurants.contains_key(id) => {
                self.log(RestaurantRemoved { tenant, actor, id })
            }
            Amendment::SetReader { device_id, profile: Some(profile), based_on } => {
                if found.readers.get(device_id).map(|reader| reader.version) != *based_on {
                    return Err(Refusal::Outdated);
                }
                let is_taken = |credential| {
                    registry
                        .reader_with(credential)
                        .is_some_and(|(other, id)| (other.id, id) != (found.id, device_id))
                };
                if profile.credentials().iter().any(is_taken) {
                    return Err(Refusal::SecretInUse);
                }
                let ReaderProfile {
                    username,
                    password,
                    reader_key,
                    may_accredit,
                    active,
                    site_name,
                    unit_name,
                } = profile;
                let (password, reader_key, may_accredit, active) =
                    (password.0, reader_key.0, *may_accredit, *active);
                self.log(ReaderPut {
                    tenant,
                    actor,
                    may_accredit,
                    active,
                    password,
                    reader_key,
                    device_id,
                    username,
                    site_name,
                    unit_name,
                })
            }
            Amendment::SetReader { device_id, .. } if found.readers.contains_key(device_id) => {
                self.log(ReaderRemoved { tenant, actor, device_id })
            }
            Amendment::SetCatalogue { text } if !text.is_empty() || found.catalogue.is_some() => {
                self.log(CatalogueSet { tenant, actor, text })
            }
            Amendment::SetImage { id, bytes } if !bytes.is_empty() || found.images.contains_key(id) => {
                self.log(ImageSet { tenant, actor, id, bytes })
            }
            Amendment::SetReader { .. }
            | Amendment::SetCatalogue { .. }
            | Amendment::SetImage { .. }
            | Amendment::RemoveKey { .. }
            | Amendment::RemoveDevice { .. }
            | Amendment::RemoveTerminal { .. }
            | Amendment::RemoveRestaurant { .. } => return Err(Refusal::NotFound),
            Amendment::Enrol { uuid } if found.devices.contains_key(uuid) => return Ok((None, false)),
            Amendment::Enrol { .. } if found.pending_devices >= self.policy.max_pending_devices => {
                return Err(Refusal::TooManyPending);
            }
            Amendment::Enrol { uuid } => self.log(DevicePut {
                tenant,
                actor,
                status: DeviceStatus::Pending.into(),
                uuid,
                name: "",
                user_emails: "",
            }),
            Amendment::PutSettings { .. } if self.is_disk_low => return Err(Refusal::DiskFull),
            Amendment::PutSettings { uuid, user_email, sealed } => {
                let emails = &found.devices.get(uuid).ok_or(Refusal::NotFound)?.user_emails;
                if emails.len() >= MAX_USERS_PER_DEVICE && !emails.contains(user_email) {
                    return Err(Refusal::TooManyUsers);
                }
                self.log(SettingsPut { tenant, actor, uuid, user_email, sealed })
            }
        };
        Ok((Some(stamp), false))
    }

    fn put_tenant(&mut self, name: &str, actor: u64, mut profile: TenantProfile, generated: bool) -> Change {
        let existing = self.state.registry.tenant_named(name);
        let kept = existing.filter(|_| generated).map(|tenant| tenant.profile.sealed_jwt_secret.clone());
        let is_taken = kept.is_none();
        profile.sealed_jwt_secret = kept.unwrap_or(profile.sealed_jwt_secret);
        let license = profile.license.as_ref();
        let stamp = self.log(TenantPut {
            tenant: existing.map_or(self.state.registry.next_tenant_id(), |tenant| tenant.id).0,
            actor,
            presence: profile.presence,
            max_devices: license.and_then(|license| license.max_devices).unwrap_or(u32::MAX),
            name,
            license_status: license.map_or("", |license| &license.status),
            expires_on: license.and_then(|license| license.expires_on.as_deref()).unwrap_or_default(),
            sealed_jwt_secret: &profile.sealed_jwt_secret,
            sealed_token_rules: &profile.sealed_token_rules,
        });
        (Some(stamp), is_taken)
    }
}
