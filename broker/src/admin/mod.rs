//! The admin API.

mod cashless;
mod cluster;
mod devices;
mod erase;
mod inspect;
mod keys;
mod metrics;
mod page;
mod restaurants;
mod survey;
mod tenants;
mod terminals;

use serde::Deserialize;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{
    Amendment, Client, Command, Fingerprint, Frame, Outcome, Refusal, ShardIndex, Tenant,
};
use tillwire_protocols::{Context, Identity, Mailbox, backend, json};

pub use self::metrics::metrics;
use crate::keyring::new_secret;

const MAX_NAME_BYTES: usize = 64;

pub fn route(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Step {
    cx.serve("admin", "");
    if !request.bearer().is_some_and(|token| cx.is_admin_login(token)) {
        cx.reject("no valid admin token");
        return Problem::new(401, "send the admin token as `Authorization: Bearer <token>`").into();
    }
    let name = if let ["tenants", name, ..] = path { name } else { "" };
    act_for(cx, name);
    serve(cx, request, path).unwrap_or_else(Step::from)
}

fn serve(cx: &mut Context<'_>, request: &Request<'_>, path: &[&str]) -> Result<Step, Problem> {
    match (request.verb(), path) {
        ("GET", ["state"]) => Ok(inspect::state(cx)),
        ("POST", ["erase"]) => erase::erase(cx, request),
        (_, ["erase"]) => Ok(Response::method_not_allowed("POST").into()),
        ("GET", ["cluster"]) => Ok(cluster::status(cx)),
        ("POST", ["cluster", "invites"]) => cluster::invite(cx),
        (_, ["cluster", "invites"]) => Ok(Response::method_not_allowed("POST").into()),
        ("DELETE", ["cluster", "nodes", id]) => cluster::remove(cx, id),
        (_, ["cluster", "nodes", _]) => Ok(Response::method_not_allowed("DELETE").into()),
        ("GET", ["connections"]) => inspect::connections(cx, request),
        ("GET", ["tail"]) => survey::tail(cx, request),
        ("GET", ["messages", _]) => backend::story(cx, request),
        ("GET", ["tenants", _, "queues"]) => survey::queues(cx, request),
        ("GET", ["tenants", _, "cashless", "tags"]) => survey::tags(cx, request),
        ("GET", ["tenants", _, "cashless", "jobs"]) => survey::jobs(cx, request),
        ("GET", ["tenants"]) => tenants::list(cx, request),
        ("GET", ["tenants", _]) => tenants::get(cx, None),
        ("PUT", ["tenants", name]) => tenants::put(cx, request, name),
        ("DELETE", ["tenants", _]) => {
            remove(cx, "DELETE /admin/v1/tenants/{tenant}", Amendment::RemoveTenant)
        }
        ("GET", ["tenants", _, "keys"]) => keys::list(cx, request),
        ("GET", ["tenants", _, "keys", name]) => keys::get(cx, name, None),
        ("PUT", ["tenants", _, "keys", name]) => keys::put(cx, request, name),
        ("DELETE", ["tenants", _, "keys", name]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/keys/{name}",
            Amendment::RemoveKey { name: (*name).to_owned() },
        ),
        ("GET", ["tenants", _, "devices"]) => devices::list(cx, request),
        ("GET", ["tenants", _, "devices", uuid]) => devices::get(cx, uuid),
        ("PUT", ["tenants", _, "devices", uuid]) => devices::put(cx, request, uuid),
        ("DELETE", ["tenants", _, "devices", uuid]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/devices/{uuid}",
            Amendment::RemoveDevice { uuid: (*uuid).to_owned() },
        ),
        ("GET", ["tenants", _, "terminals"]) => terminals::list(cx, request),
        ("GET", ["tenants", _, "terminals", id]) => terminals::get(cx, id, None),
        ("PUT", ["tenants", _, "terminals", id]) => terminals::put(cx, request, id),
        ("DELETE", ["tenants", _, "terminals", id]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/terminals/{configId}",
            Amendment::RemoveTerminal { config_id: (*id).to_owned() },
        ),
        ("GET", ["tenants", _, "restaurants"]) => restaurants::list(cx, request),
        ("GET", ["tenants", _, "restaurants", id]) => restaurants::get(cx, id, None),
        ("PUT", ["tenants", _, "restaurants", id]) => restaurants::put(cx, request, id),
        ("DELETE", ["tenants", _, "restaurants", id]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/restaurants/{id}",
            Amendment::RemoveRestaurant { id: (*id).to_owned() },
        ),
        ("GET", ["tenants", _, "readers"]) => cashless::list_readers(cx, request),
        ("GET", ["tenants", _, "readers", id]) => cashless::get_reader(cx, id, [None, None]),
        ("PUT", ["tenants", _, "readers", id]) => cashless::put_reader(cx, request, id),
        ("DELETE", ["tenants", _, "readers", id]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/readers/{deviceId}",
            Amendment::SetReader { device_id: (*id).to_owned(), profile: None, based_on: None },
        ),
        ("GET", ["tenants", _, "cashless"]) => cashless::get_catalogue(cx),
        ("PUT", ["tenants", _, "cashless"]) => cashless::put_catalogue(cx, request),
        ("DELETE", ["tenants", _, "cashless"]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/cashless",
            Amendment::SetCatalogue { text: Vec::new() },
        ),
        ("GET", ["tenants", _, "cashless", "images"]) => cashless::list_images(cx, request),
        ("GET", ["tenants", _, "cashless", "images", id]) => cashless::get_image(cx, id),
        ("PUT", ["tenants", _, "cashless", "images", id]) => cashless::put_image(cx, request, id),
        ("DELETE", ["tenants", _, "cashless", "images", id]) => remove(
            cx,
            "DELETE /admin/v1/tenants/{tenant}/cashless/images/{id}",
            Amendment::SetImage { id: (*id).to_owned(), bytes: Vec::new() },
        ),
        (_, ["tenants", _, "cashless", "images" | "tags" | "jobs"]) => {
            Ok(Response::method_not_allowed("GET").into())
        }
        (_, ["tenants", _, "cashless"] | ["tenants", _, "cashless", "images", _]) => {
            Ok(Response::method_not_allowed("GET, PUT, DELETE").into())
        }
        ("GET", ["maintenance"]) => Ok(restaurants::maintenance(cx)),
        ("PUT", ["maintenance"]) => restaurants::set_maintenance(cx, request),
        (_, ["maintenance"]) => Ok(Response::method_not_allowed("GET, PUT").into()),
        (
            _,
            ["state" | "cluster" | "connections" | "tenants" | "tail"]
            | ["messages", _]
            | ["tenants", _, "queues" | "keys" | "devices" | "terminals" | "restaurants" | "readers"],
        ) => Ok(Response::method_not_allowed("GET").into()),
        (
            _,
            ["tenants", _] | ["tenants", _, "keys" | "devices" | "terminals" | "restaurants" | "readers", _],
        ) => Ok(Response::method_not_allowed("GET, PUT, DELETE").into()),
        (_, ["tenants", _, rest @ ..]) => {
            tenant(cx)?;
            backend::route_for_admin(cx, request, rest).ok_or_else(Problem::no_route)
        }
        _ => Err(Problem::no_route()),
    }
}

/// Makes the tenant of this name the one that the request is about.
fn act_for(cx: &mut Context<'_>, name: &str) {
    let tenant = cx.host.registry().tenant_named(name).map(|tenant| tenant.id).unwrap_or_default();
    cx.identify(Identity { tenant, tenant_name: name.into(), principal: "admin".into(), key: None });
}

fn tenant<'a>(cx: &'a Context<'_>) -> Result<&'a Tenant, Problem> {
    cx.tenant().ok_or_else(|| {
        Problem::new(404, format!("there is no tenant {:?}", cx.identity().tenant_name.as_str()))
    })
}

/// Changes the registry, and answers through `view` once every core knows. Its argument says whether
/// the amendment's secret is the one in force.
fn put(
    cx: &mut Context<'_>,
    call: &'static str,
    amendment: Amendment,
    view: impl FnOnce(&mut Context<'_>, bool) -> Result<Step, Problem> + 'static,
) -> Step {
    cx.serve("admin", call);
    cx.ask(ShardIndex::REGISTRY, Command::Amend(Box::new(amendment)), Some(Frame::new("200", "OK")));
    Step::then(Response::problem, |cx, outcome| view(cx, outcome.count() > 0).unwrap_or_else(Step::from))
}

/// A secret that is given, kept or made: its text if it is new, and its fingerprint.
fn secret(
    cx: &mut Context<'_>,
    given: Option<&String>,
    old: Option<Fingerprint>,
) -> (Option<String>, Fingerprint) {
    if let (None, Some(old)) = (given, old) {
        return (None, old);
    }
    let text = given.cloned().unwrap_or_else(|| new_secret(|bytes| cx.host.random(bytes)));
    let fingerprint = cx.secret_fingerprint(&text);
    (Some(text), fingerprint)
}

/// As [`put`], for an amendment that `plan` works out from this core's registry, where what is sealed can
/// be read. If another change gets in first, it is worked out again.
fn put_based<Plan, View>(cx: &mut Context<'_>, call: &'static str, plan: Plan) -> Result<Step, Problem>
where
    Plan: Fn(&mut Context<'_>) -> Result<(Amendment, View), Problem> + 'static,
    View: FnOnce(&mut Context<'_>) -> Result<Step, Problem> + 'static,
{
    let (amendment, view) = plan(cx)?;
    cx.serve("admin", call);
    cx.ask(ShardIndex::REGISTRY, Command::Amend(Box::new(amendment)), Some(Frame::new("200", "OK")));
    Ok(Step::after(move |cx, outcomes| {
        let next = match outcomes.first().and_then(Outcome::refusal) {
            Some(Refusal::Outdated) => put_based(cx, call, plan),
            Some(refusal) => Err(refusal.into()),
            None => view(cx),
        };
        next.unwrap_or_else(Step::from)
    }))
}

fn remove(cx: &mut Context<'_>, call: &'static str, amendment: Amendment) -> Result<Step, Problem> {
    tenant(cx)?;
    cx.serve("admin", call);
    cx.ask(ShardIndex::REGISTRY, Command::Amend(Box::new(amendment)), Some(Frame::new("204", "No Content")));
    Ok(Step::then(Response::problem, |_, _| Response::no_content().into()))
}

/// Finds out which of these clients are online, and then answers.
fn with_presence(
    cx: &mut Context<'_>,
    client: Client,
    ids: Vec<String>,
    answer: impl FnOnce(&Context<'_>, Vec<(String, bool)>) -> Result<Step, Problem> + 'static,
) -> Step {
    for id in &ids {
        let mailbox = Mailbox::of(cx, client, id);
        cx.ask(mailbox.shard, Command::IsSeated { mailbox: &mailbox.text }, None);
    }
    Step::after(|cx, outcomes| {
        answer(cx, ids.into_iter().zip(outcomes.iter().map(|outcome| outcome.count() > 0)).collect())
            .unwrap_or_else(Step::from)
    })
}

/// A header cannot carry a control character, and loses spaces at its ends.
fn check_secret(field: &str, secret: Option<&String>) -> Result<(), Problem> {
    let fits =
        secret.is_none_or(|secret| secret.trim() == secret && is_label(secret, 512) && !secret.is_empty());
    require(fits, &format!("`{field}` has 1 to 512 bytes, no control character, and no space at its ends"))
}

/// An empty body stands for an empty object.
fn body<'a, T: Deserialize<'a>>(request: &Request<'a>) -> Result<T, Problem> {
    Ok(json::object(if request.body.is_empty() { b"{}" } else { request.body })?)
}

fn check_name(name: &str) -> Result<(), Problem> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let is_valid = is_plain && (1..=MAX_NAME_BYTES).contains(&name.len()) && !matches!(name, "." | "..");
    require(is_valid, "a name has 1 to 64 letters, digits, dots, dashes or underscores, and is not . or ..")
}

fn require(holds: bool, rule: &str) -> Result<(), Problem> {
    if holds { Ok(()) } else { Err(Problem::new(400, rule)) }
}

/// Short text for one line.
fn is_label(text: &str, max_bytes: usize) -> bool {
    text.len() <= max_bytes && !text.chars().any(char::is_control)
}
