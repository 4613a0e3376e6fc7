//! Who a device is, and whether it may work.

use super::dialect::Relay;
use super::envelope::{Complaint, refused_upgrade};
use crate::context::Context;
use crate::http::{Fail, Problem, Request, Step};
use crate::mailbox::Mailbox;
use crate::model::{Amendment, Client, Command, DeviceStatus, LicenseFault, Role, ShardIndex};
use crate::session::Identity;
use crate::websocket::Handshake;

const INVALID_KEY: &str = "Invalid API key";

/// The registry's present word on the calling device.
pub(super) struct Standing {
    pub status: DeviceStatus,
    pub license_fault: Option<Complaint>,
}

/// `.` and `..` are refused because a browser resolves them in a path, so the console could not name the device.
pub fn is_valid_uuid(uuid: &str) -> bool {
    (1..=128).contains(&uuid.len())
        && !matches!(uuid, "." | "..")
        && uuid.bytes().all(|byte| byte.is_ascii_graphic() && !b"/:".contains(&byte))
}

pub fn upgrade(cx: &mut Context<'_>, request: &Request<'_>) -> Step {
    cx.serve("relay", "GET /ws/device");
    if let Err(problem) = authenticate(cx, request) {
        cx.reject("no valid key");
        return refused_upgrade(cx.host.wall(), problem).into();
    }
    let handshake = match Handshake::check(request, &[]) {
        Ok(handshake) => handshake,
        Err(response) => return Step::logged(cx, response),
    };
    let mailbox = Mailbox::own(cx, Client::Device);
    cx.ask(mailbox.shard, Command::Knock { seat: &mailbox.text }, None);
    let secret = credentials(request).map(|(secret, _)| secret.into()).unwrap_or_default();
    Step::then(refused_upgrade, |cx, _| {
        enrolled(cx, refused_upgrade, |cx| match Standing::of(cx) {
            Ok(Standing { status: DeviceStatus::Denied, .. }) => {
                Err(Problem::new(403, "Device access denied"))
            }
            _ => Ok(Step::upgrade(handshake, Relay::new(mailbox, secret))),
        })
    })
}

pub(super) fn authenticate(cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Problem> {
    let invalid = || Problem::new(401, INVALID_KEY);
    let (secret, uuid) = credentials(request).ok_or_else(invalid)?;
    let grant = cx.login_grant(secret).filter(|grant| grant.key.role == Role::Device).ok_or_else(invalid)?;
    // A key in the UUID's place would be logged as the device's name.
    if !is_valid_uuid(uuid) || cx.grant(uuid).is_some() || cx.host.is_admin_token(uuid) {
        return Err(Problem::new(401, "Invalid device UUID"));
    }
    cx.identify(Identity::named(grant, uuid.into()));
    Ok(())
}

/// Runs `next` once the calling device is in the registry. An unknown one is added as pending.
pub(super) fn enrolled(
    cx: &mut Context<'_>,
    fail: Fail,
    next: impl FnOnce(&mut Context<'_>) -> Result<Step, Problem> + 'static,
) -> Step {
    let refuse = move |cx: &mut Context<'_>, problem| Step::logged(cx, fail(cx.host.wall(), problem));
    let next = move |cx: &mut Context<'_>| next(cx).unwrap_or_else(|problem| refuse(cx, problem));
    let uuid = cx.identity().principal.to_string();
    match cx.tenant() {
        Some(tenant) if tenant.devices.contains_key(&uuid) => next(cx),
        Some(tenant) if tenant.is_full() => refuse(cx, Problem::new(403, "Device limit reached")),
        _ => {
            cx.ask(ShardIndex::REGISTRY, Command::Amend(Box::new(Amendment::Enrol { uuid })), None);
            Step::then(fail, |cx, _| next(cx))
        }
    }
}

impl Standing {
    pub fn of(cx: &Context<'_>) -> Result<Self, Complaint> {
        let tenant = cx.tenant().filter(|_| !cx.identity().is_revoked(cx.host.registry()));
        let tenant = tenant.ok_or(Complaint::new(INVALID_KEY))?;
        let device = tenant.devices.get(cx.identity().principal.as_str());
        let device = device.ok_or(Complaint::new("Device not properly registered"))?;
        let license_fault = tenant.license_fault(device, cx.host.wall()).map(|fault| match fault {
            LicenseFault::Expired { on } => {
                Complaint::because("license_expired", format!("License expired on {on}"))
            }
            LicenseFault::NotActive { status } => {
                Complaint::because("license_not_active", format!("status is {status}"))
            }
            LicenseFault::DeviceLimit => Complaint::because("device_limit_reached", "Device limit reached"),
        });
        Ok(Self { status: device.status, license_fault })
    }

    /// What keeps the calling device from having a connection, and the status to tell it.
    pub fn obstacle(cx: &Context<'_>) -> Option<(DeviceStatus, Complaint)> {
        match Self::of(cx) {
            Err(complaint) => Some((DeviceStatus::Denied, complaint)),
            Ok(Self { status, license_fault }) => match status {
                DeviceStatus::Pending => Some(Complaint::new("Device is pending approval")),
                DeviceStatus::Denied => Some(Complaint::new("Device access has been denied")),
                DeviceStatus::Approved => license_fault,
            }
            .map(|complaint| (status, complaint)),
        }
    }
}

/// A key may hold colons, and a UUID holds none.
fn credentials<'a>(request: &Request<'a>) -> Option<(&'a str, &'a str)> {
    request.bearer()?.rsplit_once(':')
}
