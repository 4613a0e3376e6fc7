//! Cashless NFC readers: the v4 API that a till calls, and the reader's own reports of tags.

mod accredit;
mod amount;
mod calls;
mod catalogue;
mod error;
mod fields;
pub mod ledger;
mod purchase;

pub use catalogue::{Catalogue, image_type};
pub use fields::Definitions;

use self::calls::Caller;
use self::error::Error;
use self::ledger::JobKind;
use crate::context::Context;
use crate::http::{Request, Response, Step};
use crate::model::{Address, Class, ShardIndex};
use crate::session::Identity;

type Handler = fn(&mut Context<'_>, &Request<'_>, &Caller) -> Result<Step, Error>;

const RESOURCES: [&str; 11] = [
    "menu", "product", "config", "field", "image", "tag-info", "events", "purchase", "accredit", "reader",
    "v4",
];

/// Serves `/api/` followed by `path`, if that is in this API's part of it.
pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Option<Step> {
    let is_reader = *path.first().filter(|first| RESOURCES.contains(first))? == "reader";
    let found = find(path, request.method);
    cx.serve("cashless", found.map_or("", |(call, _)| call));
    let Some(caller) = authenticate(cx, request, is_reader) else {
        cx.reject("no valid reader credentials");
        let refusal = Response::bytes(401, "text/plain", Vec::new());
        return Some(if is_reader { refusal } else { refusal.asking_for_basic() }.into());
    };
    let result = match found {
        None => Err(Error::not_found("Nothing is served at this path")),
        // HEAD is no GET here, since a GET cancels a job.
        Some((call, _)) if !call.starts_with(&format!("{} ", request.method)) => {
            Err(Error::method_not_allowed(call))
        }
        Some(_) if !caller.reader.profile.active => Err(Error::not_active("This reader is deactivated")),
        Some((_, handler)) => handler(cx, request, &caller),
    };
    Some(result.unwrap_or_else(|error| Step::logged(cx, error)))
}

/// The shard that has the tenant's ledger.
pub fn home(cx: &Context<'_>) -> ShardIndex {
    cx.shard_of(Address { text: "/cashless", class: Class::Queue })
}

fn find(path: &[&str], method: &str) -> Option<(&'static str, Handler)> {
    Some(match path {
        ["menu", "v4"] => ("GET /api/menu/v4", |cx, _, _| Ok(calls::data(&calls::catalogue(cx)?.menu))),
        ["product", "v4"] => {
            ("GET /api/product/v4", |cx, _, _| Ok(calls::data(&calls::catalogue(cx)?.products_text)))
        }
        ["field", "v4"] => ("GET /api/field/v4", |cx, _, _| Ok(calls::data(&calls::catalogue(cx)?.fields))),
        ["config", "v4"] => ("GET /api/config/v4", calls::config),
        ["image", "v4", _] => ("GET /api/image/v4/{id}", calls::image),
        ["tag-info", "v4"] => ("GET /api/tag-info/v4", calls::tag_info),
        ["events", "v4"] | ["events", "v4", "register"] | ["v4", "events", "register"] => {
            ("POST /api/events/v4/register", |cx, request, caller| calls::listener(cx, request, caller, true))
        }
        ["events", "v4", "unregister"] | ["v4", "events", "unregister"] => {
            ("POST /api/events/v4/unregister", |cx, request, caller| {
                calls::listener(cx, request, caller, false)
            })
        }
        ["purchase", "v4", _, "async"] => ("POST /api/purchase/v4/{jobId}/async", |cx, request, caller| {
            calls::start(cx, request, caller, JobKind::Purchase)
        }),
        ["accredit", "v4", _, "async"] => ("POST /api/accredit/v4/{jobId}/async", |cx, request, caller| {
            calls::start(cx, request, caller, JobKind::Accredit)
        }),
        ["purchase" | "accredit", "v4", _, "status"] => ("GET /api/{kind}/v4/{jobId}/status", calls::status),
        ["purchase" | "accredit", "v4", _, "cancel"] => ("GET /api/{kind}/v4/{jobId}/cancel", calls::cancel),
        ["reader", "v4", "tag"] if method == "DELETE" => ("DELETE /api/reader/v4/tag", calls::remove_tag),
        ["reader", "v4", "tag"] => ("PUT /api/reader/v4/tag", calls::place_tag),
        _ => return None,
    })
}

/// A till has the reader's user name and password. Only the reader has its key, so no till can fake a tap.
fn authenticate(cx: &mut Context<'_>, request: &Request<'_>, is_reader: bool) -> Option<Caller> {
    let credential = match is_reader {
        true => (None, cx.login_fingerprint(request.bearer()?)),
        false => {
            request.basic().map(|(username, password)| (Some(username), cx.login_fingerprint(&password)))?
        }
    };
    let (tenant, device_id) = cx.host.registry().reader_with(&credential)?;
    let caller = Caller { device_id: device_id.to_owned(), reader: tenant.readers.get(device_id)?.clone() };
    cx.identify(Identity::of_client(
        tenant,
        &format!("{}:{device_id}", if is_reader { "reader" } else { "till" }),
    ));
    Some(caller)
}
