//! A tenant's payment terminals.

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Amendment, Client, TerminalProfile};
use tillwire_protocols::terminal::{ConfigId, branch_id, config};
use tillwire_protocols::{Context, json};

use super::page::Page;
use super::{body, check_name, check_secret, is_label, put_based, require, secret, tenant, with_presence};

const MAX_CONFIG_BYTES: usize = 256 * 1024;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Put {
    terminal_id: Box<RawValue>,
    branch_id: Option<Box<RawValue>>,
    client_id: Option<String>,
    client_secret: Option<String>,
    /// `null` removes it, and leaving it out keeps it.
    #[serde(default, deserialize_with = "given")]
    access_id: Option<Option<String>>,
    active: Option<bool>,
    config: Option<Box<RawValue>>,
    /// What `GET` answers can be sent back.
    config_id: Option<Box<RawValue>>,
    #[serde(rename = "hasAccessId")]
    _has_access_id: Option<bool>,
    #[serde(rename = "online")]
    _online: Option<bool>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct View<'a> {
    config_id: ConfigId<'a>,
    terminal_id: &'a str,
    branch_id: Option<&'a RawValue>,
    client_id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    client_secret: Option<String>,
    has_access_id: bool,
    active: bool,
    config: Option<Box<RawValue>>,
    online: bool,
}

pub fn list(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let page = Page::of(request)?;
    let ids = page.keys(&tenant(cx)?.terminals);
    Ok(with_presence(cx, Client::Terminal, ids, move |cx, found| {
        Ok(page
            .answer(found.iter().filter_map(|(id, online)| view(cx, id, *online)), |view| view.config_id.0))
    }))
}

pub fn get(cx: &mut Context<'_>, config_id: &str, client_secret: Option<String>) -> Result<Step, Problem> {
    let unknown = || Problem::new(404, "the tenant has no such terminal");
    tenant(cx)?.terminals.get(config_id).ok_or_else(unknown)?;
    Ok(with_presence(cx, Client::Terminal, vec![config_id.to_owned()], move |cx, found| {
        Ok(Response::json(
            200,
            &View { client_secret, ..view(cx, &found[0].0, found[0].1).ok_or_else(unknown)? },
        )
        .into())
    }))
}

pub fn put(cx: &mut Context<'_>, request: &Request<'_>, config_id: &str) -> Result<Step, Problem> {
    check_name(config_id)?;
    let put: Put = body(request)?;
    let is_id = |value: &RawValue| json::scalar(value).is_some_and(|id| !id.is_empty() && is_label(&id, 128));
    require(
        put.config_id.as_deref().is_none_or(|id| json::scalar(id).is_some_and(|id| id == config_id)),
        "`configId` differs from the path",
    )?;
    require(is_id(&put.terminal_id), "`terminalId` is a string of 1 to 128 bytes")?;
    require(
        put.branch_id.as_deref().is_none_or(is_id),
        "`branchId` is a number, or a string of 1 to 128 bytes",
    )?;
    let is_client_id = |id: &String| !id.is_empty() && is_label(id, 128) && !id.contains(':');
    require(put.client_id.as_ref().is_none_or(is_client_id), "`clientId` has 1 to 128 bytes, and no colon")?;
    check_secret("clientSecret", put.client_secret.as_ref())?;
    check_secret("accessId", put.access_id.as_ref().and_then(Option::as_ref))?;
    let is_config = |config: &RawValue| {
        config.get().len() <= MAX_CONFIG_BYTES && config::is_usable(config.get().as_bytes())
    };
    require(
        put.config.as_deref().is_none_or(is_config),
        "`config` is an object of at most 256 KiB, with up to 5,000 dotted keys of up to 256 bytes",
    )?;
    let config_id = config_id.to_owned();
    put_based(cx, "PUT /admin/v1/tenants/{tenant}/terminals/{configId}", move |cx| {
        let ((amendment, secret), config_id) = (plan(cx, &config_id, &put)?, config_id.clone());
        Ok((amendment, move |cx: &mut Context<'_>| get(cx, &config_id, secret)))
    })
}

/// Works out what is kept and what has changed. Gives the client secret too, if that is new.
fn plan(cx: &mut Context<'_>, config_id: &str, put: &Put) -> Result<(Amendment, Option<String>), Problem> {
    let existing = tenant(cx)?.terminals.get(config_id).cloned();
    let old = existing.as_ref().map(|terminal| &terminal.profile);
    let old_config = old.and_then(|old| cx.host.unseal(&old.sealed_config));
    let new_config =
        put.config.as_ref().map(|config| config.get().as_bytes()).or(old_config.as_deref()).unwrap_or(b"{}");
    let (secret, client_secret) = secret(cx, put.client_secret.as_ref(), old.map(|old| old.client_secret));
    let profile = TerminalProfile {
        terminal_id: json::scalar(&put.terminal_id).unwrap_or_default().into_owned(),
        branch_id: put.branch_id.as_ref().map_or("", |id| id.get()).to_owned(),
        client_id: put
            .client_id
            .clone()
            .or_else(|| Some(old?.client_id.clone()))
            .unwrap_or_else(|| cx.random_uuid()),
        client_secret,
        access_id: put
            .access_id
            .as_ref()
            .map_or_else(|| old?.access_id, |given| Some(cx.secret_fingerprint(given.as_ref()?))),
        active: put.active.unwrap_or(true),
        sealed_config: cx.host.seal(new_config),
    };
    let changed_keys =
        old_config.as_ref().map(|old| config::changed_keys(old, new_config)).unwrap_or_default();
    let based_on = existing.as_ref().map(|terminal| terminal.version);
    Ok((Amendment::PutTerminal { config_id: config_id.to_owned(), profile, changed_keys, based_on }, secret))
}

fn view<'a>(cx: &'a Context<'_>, config_id: &'a str, online: bool) -> Option<View<'a>> {
    let profile = &cx.tenant()?.terminals.get(config_id)?.profile;
    Some(View {
        config_id: ConfigId(config_id),
        terminal_id: &profile.terminal_id,
        branch_id: branch_id(profile),
        client_id: &profile.client_id,
        client_secret: None,
        has_access_id: profile.access_id.is_some(),
        active: profile.active,
        config: cx
            .host
            .unseal(&profile.sealed_config)
            .and_then(|config| json::value(&config).ok().map(ToOwned::to_owned)),
        online,
    })
}

fn given<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}
