//! A tenant's keys. Only a keyed hash of each secret is kept.

use serde::{Deserialize, Serialize};
use tillwire_protocols::Context;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, Role};

use super::page::Page;
use super::{body, check_name, check_secret, require, tenant};
use crate::keyring::new_secret;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Put {
    name: Option<String>,
    role: Role,
    secret: Option<String>,
}

#[derive(Serialize)]
struct View<'a> {
    name: &'a str,
    role: Role,
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

pub fn list(cx: &Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    let keys = tenant(cx)?.keys.range::<str, _>(page.range());
    Ok(page.answer(keys.map(|(name, key)| View { name, role: key.role, secret: None }), |view| view.name))
}

pub fn get(cx: &Context<'_>, name: &str, secret: Option<String>) -> Result<Step, Problem> {
    let key = tenant(cx)?.keys.get(name).ok_or_else(|| Problem::new(404, "the tenant has no such key"))?;
    Ok(Response::json(200, &View { name, role: key.role, secret }).into())
}

pub fn put(cx: &mut Context<'_>, request: &Request<'_>, name: &str) -> Result<Step, Problem> {
    tenant(cx)?;
    check_name(name)?;
    let Put { name: repeated, role, secret } = body(request)?;
    require(repeated.is_none_or(|repeated| repeated == name), "`name` differs from the path")?;
    check_secret("secret", secret.as_ref())?;
    let generated = secret.is_none();
    let secret = secret.unwrap_or_else(|| new_secret(|bytes| cx.host.random(bytes)));
    let name = name.to_owned();
    let amendment = Amendment::PutKey {
        name: name.clone(),
        role,
        fingerprint: cx.secret_fingerprint(&secret),
        generated,
    };
    Ok(super::put(cx, "PUT /admin/v1/tenants/{tenant}/keys/{name}", amendment, move |cx, is_taken| {
        get(cx, &name, is_taken.then_some(secret))
    }))
}
