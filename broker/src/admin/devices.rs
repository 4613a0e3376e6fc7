//! A tenant's devices.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, Device, DeviceStatus};
use tillwire_protocols::{Context, relay};

use super::page::Page;
use super::{body, is_label, require, tenant};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Put {
    uuid: Option<String>,
    status: DeviceStatus,
    name: Option<String>,
    user_emails: Option<Vec<String>>,
    /// What `GET` answers can be sent back.
    #[serde(rename = "createdAt")]
    _created_at: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct View<'a> {
    uuid: &'a str,
    status: DeviceStatus,
    name: &'a str,
    user_emails: &'a BTreeSet<String>,
    created_at: String,
}

pub fn list(cx: &Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let (page, status) = (Page::of(request)?, request.query("status"));
    let is_known = matches!(status.as_deref(), None | Some("pending" | "approved" | "denied"));
    require(is_known, "`status` is pending, approved or denied")?;
    let devices = tenant(cx)?.devices.range::<str, _>(page.range());
    let wanted =
        devices.filter(|(_, device)| status.as_ref().is_none_or(|status| status == device.status.name()));
    Ok(page.answer(wanted.map(|(uuid, device)| view(uuid, device)), |view| view.uuid))
}

pub fn get(cx: &Context<'_>, uuid: &str) -> Result<Step, Problem> {
    let device =
        tenant(cx)?.devices.get(uuid).ok_or_else(|| Problem::new(404, "the tenant has no such device"))?;
    Ok(Response::json(200, &view(uuid, device)).into())
}

pub fn put(cx: &mut Context<'_>, request: &Request<'_>, uuid: &str) -> Result<Step, Problem> {
    tenant(cx)?;
    require(
        relay::is_valid_uuid(uuid),
        "a device's UUID has 1 to 128 visible ASCII characters, has no / or :, and is not . or ..",
    )?;
    let Put { uuid: repeated, status, name, user_emails, .. } = body(request)?;
    require(repeated.is_none_or(|repeated| repeated == uuid), "`uuid` differs from the path")?;
    let name = name.unwrap_or_default();
    require(is_label(&name, 256), "`name` has at most 256 bytes, and no control character")?;
    let normal = |emails: Vec<String>| {
        let emails = emails.iter().map(|email| relay::normal_email(email)).collect::<Option<Vec<_>>>();
        emails
            .filter(|emails| emails.len() <= 1000)
            .ok_or_else(|| Problem::new(400, "`userEmails` has up to 1000 addresses, each on one line"))
    };
    let (uuid, user_emails) = (uuid.to_owned(), user_emails.map(normal).transpose()?);
    let amendment = Amendment::PutDevice { uuid: uuid.clone(), status, name, user_emails };
    Ok(super::put(cx, "PUT /admin/v1/tenants/{tenant}/devices/{uuid}", amendment, move |cx, _| {
        get(cx, &uuid)
    }))
}

fn view<'a>(uuid: &'a str, device: &'a Device) -> View<'a> {
    let Device { status, name, user_emails, created_at, .. } = device;
    View { uuid, status: *status, name, user_emails, created_at: created_at.to_string() }
}
