//! The API's calls. Those on jobs, tags and listeners become operations on the tenant's ledger.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::catalogue::{Catalogue, image_type};
use super::error::Error;
use super::ledger::{Action, JobKind, Operation, Reply, Work, is_callback_url};
use super::{accredit, purchase};
use crate::context::Context;
use crate::http::{Request, Response, Step};
use crate::json::{self, JsonError, Members};
use crate::model::{Command, Outcome, Reader};

const MAX_BODY_BYTES: usize = 256 * 1024;

pub(super) struct Caller {
    pub device_id: String,
    pub reader: Reader,
}

pub(super) fn catalogue(cx: &Context<'_>) -> Result<Arc<Catalogue>, Error> {
    cx.tenant()
        .and_then(|tenant| tenant.catalogue.clone())
        .ok_or_else(|| Error::not_active("The tenant has no catalogue"))
}

pub(super) fn data(data: &impl Serialize) -> Step {
    #[derive(Serialize)]
    struct Answer<T> {
        data: T,
    }
    Response::json(200, &Answer { data }).into()
}

/// The catalogue's configuration, with what is this reader's own.
pub(super) fn config(cx: &mut Context<'_>, _: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    let (catalogue, profile) = (catalogue(cx)?, &caller.reader.profile);
    let own =
        [("deviceId", &caller.device_id), ("siteName", &profile.site_name), ("unitName", &profile.unit_name)];
    let own: Vec<_> = own
        .into_iter()
        .map(|(name, text)| Ok((name, text.is_empty(), to_raw_value(text)?)))
        .collect::<Result<_, JsonError>>()?;
    let Members(mut members) = json::inner(&catalogue.config)?;
    for (name, is_unset, value) in &own {
        match members.iter_mut().find(|(key, _)| key == name) {
            Some(_) if *is_unset => {}
            Some((_, shared)) => *shared = value,
            None => members.push(((*name).to_owned(), value)),
        }
    }
    Ok(data(&Members(members)))
}

pub(super) fn image(cx: &mut Context<'_>, request: &Request<'_>, _: &Caller) -> Result<Step, Error> {
    let found = cx.tenant().and_then(|tenant| tenant.images.get(&*request.segments()[3]));
    let bytes = found.ok_or_else(|| Error::not_found("There is no such image"))?;
    Ok(Response::bytes(200, image_type(bytes), bytes.to_vec()).into())
}

pub(super) fn tag_info(cx: &mut Context<'_>, _: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    Ok(operate(cx, caller, Action::ReadTag, &[]))
}

pub(super) fn listener(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    caller: &Caller,
    registers: bool,
) -> Result<Step, Error> {
    #[derive(Deserialize)]
    struct Listener {
        url: String,
    }
    let Listener { url } = json::object(request.body)?;
    if !is_callback_url(&url) {
        return Err(Error::bad_request(
            "The url must be http or https, have at most 2048 bytes, and hold no password",
        ));
    }
    Ok(operate(cx, caller, if registers { Action::Listen { url } } else { Action::Unlisten { url } }, &[]))
}

/// A repeat is told that its job exists even if the cart no longer fits the catalogue, or its till would
/// charge again under a new id.
pub(super) fn start(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    caller: &Caller,
    kind: JobKind,
) -> Result<Step, Error> {
    let job_id = job(request).1.ok_or_else(|| Error::bad_request("The jobId must be a UUID"))?;
    Ok(match read_job(cx, request.body, caller, kind) {
        Ok((work, required_chip)) => {
            operate(cx, caller, Action::Start { job_id, work, required_chip }, request.body)
        }
        Err(flaw) => {
            ask(cx, caller, Action::Probe { job_id }, &[]);
            Step::after(|cx, outcomes| match reply(outcomes) {
                Reply::Error(error) => Step::logged(cx, error),
                _ => Step::logged(cx, flaw),
            })
        }
    })
}

fn read_job(
    cx: &Context<'_>,
    body: &[u8],
    caller: &Caller,
    kind: JobKind,
) -> Result<(Work, Option<String>), Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Chip {
        required_chip: Option<String>,
    }
    let catalogue = catalogue(cx)?;
    if body.len() > MAX_BODY_BYTES {
        return Err(Error::bad_request("The body is too large"));
    }
    let work = match kind {
        JobKind::Purchase => purchase::read(&catalogue, body)?,
        JobKind::Accredit if caller.reader.profile.may_accredit => accredit::read(&catalogue, body)?,
        JobKind::Accredit => return Err(Error::bad_request("This reader may not accredit")),
    };
    let chip = json::object::<Chip>(body)?.required_chip.filter(|chip| !chip.is_empty());
    Ok((work, chip.map(|chip| tag_number("requiredChip", &chip)).transpose()?))
}

pub(super) fn status(cx: &mut Context<'_>, request: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    let (kind, job_id) = job(request);
    Ok(operate(cx, caller, Action::Status { kind, job_id: job_id.unwrap_or_default() }, &[]))
}

pub(super) fn cancel(cx: &mut Context<'_>, request: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    let (kind, job_id) = job(request);
    Ok(operate(cx, caller, Action::Cancel { kind, job_id: job_id.unwrap_or_default() }, &[]))
}

pub(super) fn place_tag(cx: &mut Context<'_>, request: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Tap<'a> {
        tag_nr: String,
        valid: Option<bool>,
        #[serde(borrow)]
        tap_id: Option<&'a RawValue>,
    }
    let Tap { tag_nr, valid, tap_id } = json::object(request.body)?;
    let short = |id| {
        json::scalar(id)
            .filter(|id| id.len() <= 128)
            .ok_or_else(|| Error::bad_request("The tapId is a short string or a number"))
    };
    let tap_id = tap_id.map(short).transpose()?.map(Into::into);
    Ok(operate(
        cx,
        caller,
        Action::PlaceTag { tag_nr: tag_number("tagNr", &tag_nr)?, is_valid: valid.unwrap_or(true), tap_id },
        &[],
    ))
}

pub(super) fn remove_tag(cx: &mut Context<'_>, _: &Request<'_>, caller: &Caller) -> Result<Step, Error> {
    Ok(operate(cx, caller, Action::RemoveTag, &[]))
}

fn operate(cx: &mut Context<'_>, caller: &Caller, action: Action, request: &[u8]) -> Step {
    ask(cx, caller, action, request);
    Step::after(|_, outcomes| match reply(outcomes) {
        Reply::Nothing => Response::no_content().into(),
        Reply::Data(value) => data(&value),
        Reply::Error(error) => Response::from(error).into(),
    })
}

/// A tenant's whole ledger is on one shard, so that no two readers can spend one credit.
fn ask(cx: &mut Context<'_>, caller: &Caller, action: Action, request: &[u8]) {
    let shows_tag = matches!(action, Action::Start { .. } | Action::PlaceTag { .. } | Action::ReadTag);
    let fields = catalogue(cx)
        .ok()
        .filter(|_| shows_tag)
        .map(|catalogue| catalogue.fields.clone())
        .unwrap_or_default();
    let operation =
        Box::new(Operation { reader: caller.device_id.clone(), epoch: caller.reader.epoch, fields, action });
    cx.ask(super::home(cx), Command::Ledger { operation, request }, None);
}

fn reply(mut outcomes: Vec<Outcome>) -> Reply {
    match outcomes.pop() {
        Some(Outcome::Ledger(reply)) => *reply,
        Some(Outcome::Refused(refusal)) => Reply::Error(refusal.into()),
        _ => unreachable!("the ledger answers each operation"),
    }
}

/// The kind and the id in `/api/{kind}/v4/{jobId}/…`.
fn job(request: &Request<'_>) -> (JobKind, Option<String>) {
    let segments = request.segments();
    let kind = if segments[1] == "purchase" { JobKind::Purchase } else { JobKind::Accredit };
    (kind, uuid::Uuid::try_parse(&segments[3]).ok().map(|id| id.to_string()))
}

/// Readers write a hexadecimal number in either case and with any separator, and a tag must be one account on all of them.
fn tag_number(field: &str, text: &str) -> Result<String, Error> {
    let digits = text.replace([':', ' ', '-'], "");
    let is_hexadecimal = digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    let number = if is_hexadecimal { digits.to_ascii_uppercase() } else { text.to_owned() };
    let is_valid = (1..=64).contains(&number.len())
        && number.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_valid {
        Ok(number)
    } else {
        Err(Error::bad_request(format!("The {field} has 1 to 64 letters and digits")))
    }
}
