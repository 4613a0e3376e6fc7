//! Tenants and their licences.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, License, Tenant, TenantProfile};
use tillwire_protocols::notify::{KeySet, TokenRules};
use tillwire_protocols::{Context, json};

use super::page::Page;
use super::{act_for, body, check_name, is_label, require, tenant};
use crate::keyring::new_secret;

const MAX_RULES_BYTES: usize = 64 * 1024;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Put<'a> {
    /// What `GET` answers can be sent back.
    name: Option<String>,
    jwt_secret: Option<String>,
    jwks: Option<Box<RawValue>>,
    jwks_url: Option<String>,
    issuer: Option<String>,
    audience: Option<String>,
    presence: Option<bool>,
    #[serde(borrow)]
    license: Option<&'a RawValue>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Terms {
    status: Option<String>,
    expires_on: Option<String>,
    #[serde(default, deserialize_with = "json::count")]
    max_devices: Option<u32>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct View<'a> {
    name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    jwt_secret: Option<String>,
    #[serde(flatten)]
    rules: TokenRules,
    presence: bool,
    license: Option<Terms>,
}

pub fn list(cx: &Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    let tenants = cx.host.registry().tenants().filter(|tenant| tenant.name > page.cursor);
    Ok(page.answer(tenants.map(|tenant| view(cx, tenant)), |view| view.name))
}

pub fn get(cx: &Context<'_>, jwt_secret: Option<String>) -> Result<Step, Problem> {
    Ok(Response::json(200, &View { jwt_secret, ..view(cx, tenant(cx)?) }).into())
}

pub fn put(cx: &mut Context<'_>, request: &Request<'_>, name: &str) -> Result<Step, Problem> {
    check_name(name)?;
    require(
        !request.body.is_empty() || cx.tenant().is_none(),
        "an empty body would clear the tenant; send {} if that is meant",
    )?;
    let Put { name: repeated, jwt_secret, jwks, jwks_url, issuer, audience, presence, license } =
        body(request)?;
    require(repeated.is_none_or(|repeated| repeated == name), "`name` differs from the path")?;
    require(
        jwt_secret.as_ref().is_none_or(|secret| (1..=1024).contains(&secret.len())),
        "`jwtSecret` has 1 to 1024 bytes",
    )?;
    require(
        jwks.as_ref().is_none_or(|set| KeySet::parse(set.get().as_bytes()).is_some()),
        "`jwks` is an object with an array `keys`",
    )?;
    let is_web = |url: &String| {
        ["http://", "https://"].iter().any(|scheme| url.starts_with(scheme)) && is_label(url, 2048)
    };
    require(jwks_url.as_ref().is_none_or(is_web), "`jwksUrl` is an http or https URL")?;
    let rules = json::to_vec(&TokenRules { jwks, jwks_url, issuer, audience });
    require(rules.len() <= MAX_RULES_BYTES, "`jwks`, `issuer` and `audience` together have at most 64 KiB")?;
    let license =
        license.map(|terms| json::inner::<Terms>(terms).map_err(Problem::from)?.check()).transpose()?;

    let generated = jwt_secret.is_none();
    let secret = jwt_secret.unwrap_or_else(|| new_secret(|bytes| cx.host.random(bytes)));
    let (sealed_jwt_secret, sealed_token_rules) = (cx.host.seal(secret.as_bytes()), cx.host.seal(&rules));
    let profile =
        TenantProfile { presence: presence.unwrap_or(false), license, sealed_jwt_secret, sealed_token_rules };
    let name = name.to_owned();
    Ok(super::put(
        cx,
        "PUT /admin/v1/tenants/{tenant}",
        Amendment::PutTenant { profile, generated },
        move |cx, is_taken| {
            act_for(cx, &name);
            get(cx, is_taken.then_some(secret))
        },
    ))
}

impl Terms {
    fn check(self) -> Result<License, Problem> {
        let status = self.status.map_or_else(|| "active".to_owned(), |status| status.trim().to_owned());
        let is_word = status.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_- ".contains(&byte));
        require(
            is_word && (1..=64).contains(&status.len()),
            "a licence's `status` is a short word, such as active",
        )?;
        require(self.max_devices != Some(u32::MAX), "`maxDevices` is too large; leave it out for no limit")?;
        let normal = |text: &str| match text.len() {
            10 => text.parse::<jiff::civil::Date>().ok().map(|date| date.to_string()),
            _ => text.parse::<jiff::Timestamp>().ok().map(|moment| moment.to_string()),
        };
        let wrong =
            || Problem::new(400, "`expiresOn` is a date such as 2031-12-31, or a time with its offset");
        let expires_on = self.expires_on.map(|text| normal(&text).ok_or_else(wrong)).transpose()?;
        Ok(License { status, expires_on, max_devices: self.max_devices })
    }
}

fn view<'a>(cx: &Context<'_>, tenant: &'a Tenant) -> View<'a> {
    let license = tenant.profile.license.clone();
    View {
        name: &tenant.name,
        jwt_secret: None,
        rules: TokenRules::of(cx, tenant),
        presence: tenant.profile.presence,
        license: license.map(|it| Terms {
            status: Some(it.status),
            expires_on: it.expires_on,
            max_devices: it.max_devices,
        }),
    }
}
