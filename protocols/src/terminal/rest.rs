//! A terminal's way in: OAuth, the WebSocket token, and its own details.

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::token::{self, Audience};
use super::{ConfigId, branch_id};
use crate::backend;
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json;
use crate::model::{Client, Terminal};
use crate::session::Identity;

/// Basic `clientId:clientSecret`.
pub fn authenticate_client(cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Problem> {
    let find = |client_id: &str, secret: &str| {
        let (secret, (tenant, config_id)) =
            (cx.login_fingerprint(secret), cx.host.registry().oauth_client(client_id)?);
        let profile = &tenant.terminals.get(config_id)?.profile;
        (profile.client_secret == secret && profile.active).then(|| Identity::of_client(tenant, config_id))
    };
    let found = || {
        let (client_id, secret) = &request.basic()?;
        // OAuth libraries form-encode both parts first, and plain HTTP clients do not.
        let decoded =
            |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
        find(client_id, secret).or_else(|| find(&decoded(client_id), &decoded(secret)))
    };
    let wrong =
        || Problem::new(401, "send an active terminal's clientId and clientSecret as Basic credentials");
    cx.identify(found().ok_or_else(wrong)?);
    Ok(())
}

/// An OAuth token, or a service key.
pub fn authenticate(cx: &mut Context<'_>, request: &Request<'_>) -> Result<(), Problem> {
    let Some(bearer) = request.bearer().filter(|bearer| cx.login_grant(bearer).is_none()) else {
        return backend::authenticate(cx, request);
    };
    cx.identify(
        token::verify(cx, bearer, Audience::Api).map_err(|reason| Problem::new(401, reason))?.identity,
    );
    Ok(())
}

pub fn oauth_token(cx: &mut Context<'_>, _: &Request<'_>) -> Result<Step, Problem> {
    let (config_id, terminal) = subject(cx, None)?;
    let (token, end) =
        token::issue(cx, Audience::Api, (&config_id, &terminal), cx.host.limits().terminal_oauth_ttl);
    Ok(Step::logged(
        cx,
        Response::json(
            200,
            &json!({ "token": token, "type": "Bearer", "expiryDate": end.to_seconds_text() }),
        ),
    ))
}

pub fn ws_token(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wanted<'a> {
        #[serde(borrow)]
        config_id: &'a RawValue,
    }
    let Wanted { config_id } = json::object(request.body)?;
    let (config_id, terminal) = subject(cx, Some(&named(config_id)?))?;
    if !terminal.profile.active {
        return Err(Problem::new(403, "the terminal is not active"));
    }
    let ttl = cx.host.limits().terminal_token_ttl;
    let (token, _) = token::issue(cx, Audience::Ws, (&config_id, &terminal), ttl);
    let answer = json!({
        "wsToken": token,
        "configId": ConfigId(&config_id),
        "terminalId": terminal.profile.terminal_id,
        "queueDestination": Client::Terminal.mailbox(&config_id),
        "expiresInSeconds": ttl.as_secs(),
    });
    Ok(Step::logged(cx, Response::json(200, &answer)))
}

pub fn info(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Info<'a> {
        config_id: ConfigId<'a>,
        terminal_id: &'a str,
        branch_id: Option<&'a RawValue>,
        config: Option<&'a RawValue>,
    }
    let (config_id, Terminal { profile, .. }) = subject(cx, request.query("configId").as_deref())?;
    let config = cx.host.unseal(&profile.sealed_config).unwrap_or_default();
    let (terminal_id, config) = (&profile.terminal_id, json::value(&config).ok());
    Ok(Response::json(
        200,
        &Info { config_id: ConfigId(&config_id), terminal_id, branch_id: branch_id(&profile), config },
    )
    .into())
}

/// The calling terminal's `configId`, unless the caller is a backend.
pub(super) fn calling_terminal<'a>(cx: &'a Context<'_>) -> Option<&'a str> {
    cx.identity().key.is_none().then_some(&cx.identity().principal)
}

pub(super) fn named(config_id: &RawValue) -> Result<String, Problem> {
    Ok(json::scalar(config_id)
        .ok_or_else(|| Problem::new(400, "`configId` must be a number or a string"))?
        .into_owned())
}

pub(super) fn no_such_terminal() -> Problem {
    Problem::new(404, "the tenant has no such terminal")
}

/// The terminal that a call is about. A terminal may ask only about itself.
fn subject(cx: &Context<'_>, wanted: Option<&str>) -> Result<(String, Terminal), Problem> {
    let config_id = match (calling_terminal(cx), wanted) {
        (Some(own), Some(other)) if own != other => {
            return Err(Problem::new(403, "the token is for another terminal"));
        }
        (Some(config_id), _) | (None, Some(config_id)) => config_id,
        (None, None) => return Err(Problem::new(400, "name a terminal with `?configId=`")),
    };
    let terminal =
        cx.tenant().and_then(|tenant| tenant.terminals.get(config_id)).ok_or_else(no_such_terminal)?;
    Ok((config_id.to_owned(), terminal.clone()))
}
