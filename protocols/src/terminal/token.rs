//! A terminal's tokens: JWTs that the broker signs with HS256, and alone reads.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::ConfigId;
use crate::context::Context;
use crate::json;
use crate::model::{TenantId, Terminal, Timestamp};
use crate::session::Identity;

/// `{"alg":"HS256","typ":"JWT"}`. No other header is accepted, so a token cannot choose its algorithm.
pub(crate) const HS256_HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6IkpXVCJ9";
const INVALID: &str = "the token is not valid";
pub(super) const EXPIRED: &str = "the token has expired";

/// Neither kind of token stands in for the other.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Audience {
    Api,
    Ws,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claims<Id> {
    aud: Audience,
    jti: String,
    tenant: u32,
    config_id: Id,
    terminal_id: String,
    epoch: u64,
    iat: u64,
    exp: u64,
}

/// What a good token says.
pub(super) struct Pass {
    pub identity: Identity,
    pub epoch: u64,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

/// Gives a token for one of the caller's tenant's terminals, and its end.
pub(super) fn issue(
    cx: &mut Context<'_>,
    aud: Audience,
    (config_id, terminal): (&str, &Terminal),
    ttl: Duration,
) -> (String, Timestamp) {
    let (iat, terminal_id) = (cx.host.wall().0 / 1_000_000, terminal.profile.terminal_id.clone());
    let (tenant, exp) = (cx.identity().tenant.0, iat + ttl.as_secs());
    let claims = Claims {
        aud,
        jti: cx.random_uuid(),
        tenant,
        config_id: ConfigId(config_id),
        terminal_id,
        epoch: terminal.epoch,
        iat,
        exp,
    };
    let signed = format!("{HS256_HEADER}.{}", BASE64.encode(json::to_vec(&claims)));
    let signature = BASE64.encode(cx.host.sign(signed.as_bytes()).0);
    (format!("{signed}.{signature}"), Timestamp(exp * 1_000_000))
}

/// The reasons are fixed texts, because they are logged.
pub(super) fn verify(cx: &Context<'_>, token: &str, aud: Audience) -> Result<Pass, &'static str> {
    let payload = signed_payload(cx, token).ok_or(INVALID)?;
    let claims =
        json::object::<Claims<&RawValue>>(&payload).ok().filter(|claims| claims.aud == aud).ok_or(INVALID)?;
    let [issued_at, expires_at] =
        [claims.iat, claims.exp].map(|seconds| Timestamp(seconds.saturating_mul(1_000_000)));
    if cx.host.wall() >= expires_at {
        return Err(EXPIRED);
    }
    let config_id = json::scalar(claims.config_id).ok_or(INVALID)?;
    let is_current = |terminal: &Terminal| terminal.profile.active && terminal.epoch == claims.epoch;
    let tenant = cx.host.registry().tenant(TenantId(claims.tenant));
    let tenant = tenant.filter(|tenant| tenant.terminals.get(&*config_id).is_some_and(is_current));
    Ok(Pass {
        identity: Identity::of_client(tenant.ok_or("the token was revoked")?, &config_id),
        epoch: claims.epoch,
        issued_at,
        expires_at,
    })
}

/// Whether the broker issued it, whatever has become of it since.
pub(super) fn is_ours(cx: &Context<'_>, token: &str) -> bool {
    signed_payload(cx, token).is_some()
}

fn signed_payload(cx: &Context<'_>, token: &str) -> Option<Vec<u8>> {
    let (signed, signature) = token.rsplit_once('.')?;
    let payload = signed.strip_prefix(HS256_HEADER)?.strip_prefix('.')?;
    cx.host
        .is_signed(signed.as_bytes(), &BASE64.decode(signature).ok()?)
        .then(|| BASE64.decode(payload).ok())?
}
