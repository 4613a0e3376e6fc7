//! Issuing access tokens, and refreshing them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::{home, is_user_id, token};
use crate::context::Context;
use crate::http::{Problem, Request, Response, Step};
use crate::json;
use crate::model::{Command, Tenant, TenantId, Timestamp};
use crate::session::Identity;

/// The content of a refresh token. The shard knows only the newest generation of each family.
#[derive(Serialize, Deserialize)]
struct Refresh {
    tenant: TenantId,
    user: String,
    family: [u8; 16],
    generation: u32,
    until: Timestamp,
}

pub fn issue(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Wanted<'a> {
        #[serde(borrow)]
        user_id: &'a RawValue,
    }
    let user =
        json::scalar(json::object::<Wanted<'_>>(request.body)?.user_id).filter(|user| is_user_id(user));
    let user = user
        .ok_or_else(|| Problem::new(400, "`userId` has 1 to 256 bytes, and no control character"))?
        .into_owned();
    let mut family = [0; 16];
    cx.host.random(&mut family);
    let until = cx.host.wall() + cx.host.limits().notify_refresh_ttl;
    Ok(grant(cx, &Refresh { tenant: cx.identity().tenant, user, family, generation: 0, until }))
}

/// The token is the caller's only credential, so nothing is logged for it until that is checked.
pub fn refresh(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Wanted {
        refresh_token: String,
    }
    let (identity, old) =
        match json::object(request.body).map(|Wanted { refresh_token }| read(cx, &refresh_token)) {
            Ok(Some(found)) => found,
            Ok(None) => {
                cx.reject("no valid refresh token");
                return Ok(unusable().into());
            }
            Err(error) => return Ok(Problem::from(error).into()),
        };
    cx.identify(identity);
    let (ttl, grace) = (cx.host.limits().notify_refresh_ttl, cx.host.limits().notify_refresh_grace);
    cx.ask(home(cx), Command::Rotate { family: old.family, generation: old.generation, ttl, grace }, None);
    Ok(Step::after(move |cx, outcomes| match outcomes[0].count() {
        0 => unusable().into(),
        until => grant(cx, &Refresh { generation: old.generation + 1, until: Timestamp(until), ..old }),
    }))
}

fn grant(cx: &mut Context<'_>, refresh: &Refresh) -> Step {
    let id = cx.random_uuid();
    let Some(tenant) = cx.tenant() else { return unusable().into() };
    let (access_token, end) = token::issue(cx, tenant, &refresh.user, &id);
    let payload = BASE64.encode(json::to_vec(refresh));
    let refresh_token =
        format!("{payload}.{}", BASE64.encode(cx.host.sign(&signed_text(cx, tenant, &payload)).0));
    Step::logged(
        cx,
        Response::json(
            200,
            &json!({ "accessToken": access_token, "refreshToken": refresh_token, "expiresAt": end.to_seconds_text() }),
        ),
    )
}

fn read(cx: &Context<'_>, token: &str) -> Option<(Identity, Refresh)> {
    let (payload, signature) = token.split_once('.')?;
    let refresh: Refresh = json::object(&BASE64.decode(payload).ok()?).ok()?;
    let tenant = cx.host.registry().tenant(refresh.tenant)?;
    let is_good = cx.host.is_signed(&signed_text(cx, tenant, payload), &BASE64.decode(signature).ok()?)
        && cx.host.wall() < refresh.until;
    is_good.then(|| (Identity::of_client(tenant, &refresh.user), refresh))
}

/// It covers the tenant's secret, so that a new secret revokes refresh tokens too.
fn signed_text(cx: &Context<'_>, tenant: &Tenant, payload: &str) -> Vec<u8> {
    [b"refresh ", payload.as_bytes(), b" ", &token::secret(cx, tenant)].concat()
}

fn unusable() -> Problem {
    Problem::new(401, "the refresh token is wrong, expired or already used")
}
