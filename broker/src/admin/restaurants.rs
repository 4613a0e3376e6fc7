//! A tenant's restaurants, and maintenance, which concerns their tills.

use serde::{Deserialize, Serialize};
use tillwire_protocols::Context;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, Client, Restaurant};

use super::page::Page;
use super::{body, check_name, check_secret, is_label, require, tenant, with_presence};
use crate::keyring::new_secret;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Put {
    pos_id: String,
    api_key: Option<String>,
    name: Option<String>,
    /// What `GET` answers can be sent back.
    id: Option<String>,
    #[serde(rename = "online")]
    _online: Option<bool>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct View<'a> {
    id: &'a str,
    name: &'a str,
    pos_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    api_key: Option<String>,
    online: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Maintenance {
    on: bool,
}

pub fn list(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    let ids = page.keys(&tenant(cx)?.restaurants);
    Ok(with_presence(cx, Client::Pos, ids, move |cx, found| {
        Ok(page.answer(found.iter().filter_map(|(id, online)| view(cx, id, *online)), |view| view.id))
    }))
}

pub fn get(cx: &mut Context<'_>, id: &str, api_key: Option<String>) -> Result<Step, Problem> {
    let unknown = || Problem::new(404, "the tenant has no such restaurant");
    tenant(cx)?.restaurants.get(id).ok_or_else(unknown)?;
    Ok(with_presence(cx, Client::Pos, vec![id.to_owned()], move |cx, found| {
        Ok(Response::json(200, &View { api_key, ..view(cx, &found[0].0, found[0].1).ok_or_else(unknown)? })
            .into())
    }))
}

pub fn put(cx: &mut Context<'_>, request: &Request<'_>, id: &str) -> Result<Step, Problem> {
    tenant(cx)?;
    check_name(id)?;
    let Put { pos_id, api_key, name, id: repeated, .. } = body(request)?;
    require(repeated.is_none_or(|repeated| repeated == id), "`id` differs from the path")?;
    require(
        !pos_id.is_empty() && is_label(&pos_id, 256),
        "`posId` has 1 to 256 bytes, and no control character",
    )?;
    let (id, name) = (id.to_owned(), name.unwrap_or_else(|| id.to_owned()));
    require(is_label(&name, 256), "`name` has at most 256 bytes, and no control character")?;
    check_secret("apiKey", api_key.as_ref())?;
    let generated = api_key.is_none();
    let secret = api_key.unwrap_or_else(|| new_secret(|bytes| cx.host.random(bytes)));
    let restaurant = Restaurant { name, pos_id, api_key: cx.secret_fingerprint(&secret) };
    let amendment = Amendment::PutRestaurant { id: id.clone(), restaurant, generated };
    Ok(super::put(cx, "PUT /admin/v1/tenants/{tenant}/restaurants/{id}", amendment, move |cx, is_taken| {
        get(cx, &id, is_taken.then_some(secret))
    }))
}

pub fn maintenance(cx: &Context<'_>) -> Step {
    Response::json(200, &Maintenance { on: cx.host.registry().is_in_maintenance }).into()
}

pub fn set_maintenance(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let Maintenance { on } = body(request)?;
    Ok(super::put(cx, "PUT /admin/v1/maintenance", Amendment::SetMaintenance { on }, |cx, _| {
        Ok(maintenance(cx))
    }))
}

fn view<'a>(cx: &'a Context<'_>, id: &'a str, online: bool) -> Option<View<'a>> {
    let Restaurant { name, pos_id, .. } = cx.tenant()?.restaurants.get(id)?;
    Some(View { id, name, pos_id, api_key: None, online })
}
