//! A browser's access token: a JWT that its tenant's secret or one of its public keys verifies.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::is_user_id;
use super::jwks::KeySet;
use crate::context::Context;
use crate::json;
use crate::model::{Tenant, Timestamp};
use crate::session::Identity;
use crate::terminal::HS256_HEADER;

const MAX_TOKEN_BYTES: usize = 16 * 1024;
/// An issuer's clock may be ahead of ours. There is no such allowance for `exp`.
const NOT_BEFORE_SLACK_SECONDS: f64 = 60.0;
pub(super) const EXPIRED: &str = "the token has expired";
const INVALID: &str = "the token is not valid";

/// What a tenant's tokens are checked against, beside its secret.
#[derive(Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TokenRules {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jwks_url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issuer: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audience: Option<String>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", bound(deserialize = "'de: 'a"))]
struct Claims<'a> {
    tenant_id: &'a RawValue,
    user_id: Option<&'a RawValue>,
    sub: Option<&'a RawValue>,
    exp: f64,
    nbf: Option<f64>,
    iss: Option<String>,
    aud: Option<Value>,
}

pub(super) struct Pass {
    pub identity: Identity,
    pub expires_at: Timestamp,
    /// Where its key came from, if that was fetched.
    pub key_url: Option<String>,
}

pub(super) enum Doubt {
    /// The reason is a fixed text, because it is logged.
    Refused(&'static str),
    /// The keys at this URL must be fetched first.
    NeedsKeys(String),
}

impl TokenRules {
    pub fn of(cx: &Context<'_>, tenant: &Tenant) -> Self {
        cx.host
            .unseal(&tenant.profile.sealed_token_rules)
            .and_then(|rules| json::object(&rules).ok())
            .unwrap_or_default()
    }
}

impl From<&'static str> for Doubt {
    fn from(reason: &'static str) -> Self {
        Self::Refused(reason)
    }
}

/// With `has_fetched`, the keys at hand are all there will be.
pub(super) fn verify(cx: &Context<'_>, token: &str, has_fetched: bool) -> Result<Pass, Doubt> {
    let (signed, signature) =
        token.rsplit_once('.').filter(|_| token.len() <= MAX_TOKEN_BYTES).ok_or(INVALID)?;
    let (header, payload) = signed.split_once('.').ok_or(INVALID)?;
    let [Ok(header), Ok(payload), Ok(signature)] =
        [header, payload, signature].map(|part| BASE64.decode(part))
    else {
        return Err(INVALID.into());
    };
    let header =
        json::object::<Header>(&header).ok().filter(|header| header.crit.is_none()).ok_or(INVALID)?;
    let claims: Claims<'_> = json::object(&payload).map_err(|_| "the token lacks tenantId or exp")?;
    let tenant = json::scalar(claims.tenant_id)
        .and_then(|name| cx.host.registry().tenant_named(&name))
        .ok_or(INVALID)?;
    let rules = TokenRules::of(cx, tenant);
    let is_audience = |wanted: &String| match &claims.aud {
        Some(Value::Array(all)) => all.iter().any(|one| one == wanted),
        one => one.as_ref().is_some_and(|one| one == wanted),
    };
    if (rules.issuer.is_some() && claims.iss != rules.issuer)
        || !rules.audience.as_ref().is_none_or(is_audience)
    {
        return Err("the token is of another issuer or audience".into());
    }
    let key_url =
        check_signature(cx, (tenant, &rules), &header, (signed.as_bytes(), &signature), has_fetched)?;
    let (now, expires_at) = (cx.host.wall(), Timestamp((claims.exp * 1e6) as u64));
    if claims.nbf.is_some_and(|start| start - NOT_BEFORE_SLACK_SECONDS > now.0 as f64 / 1e6) {
        return Err("the token is not valid yet".into());
    }
    if now >= expires_at {
        return Err(EXPIRED.into());
    }
    let user = claims.user_id.or(claims.sub).and_then(json::scalar).filter(|user| is_user_id(user));
    Ok(Pass {
        identity: Identity::of_client(tenant, &user.ok_or("the token lacks userId and sub")?),
        expires_at,
        key_url,
    })
}

/// Gives a token for the user that passes the tenant's own rules, and its end.
pub(super) fn issue(cx: &Context<'_>, tenant: &Tenant, user: &str, id: &str) -> (String, Timestamp) {
    let (iat, TokenRules { issuer, audience, .. }) =
        (cx.host.wall().0 / 1_000_000, TokenRules::of(cx, tenant));
    let exp = iat + cx.host.limits().notify_token_ttl.as_secs();
    let mut claims =
        json!({ "tenantId": tenant.name, "userId": user, "sub": user, "jti": id, "iat": iat, "exp": exp });
    for (name, value) in
        [("iss", issuer), ("aud", audience)].into_iter().filter_map(|(name, value)| Some((name, value?)))
    {
        claims[name] = value.into();
    }
    let signed = format!("{HS256_HEADER}.{}", BASE64.encode(claims.to_string()));
    let signature =
        BASE64.encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &secret(cx, tenant)), signed.as_bytes()));
    (format!("{signed}.{signature}"), Timestamp(exp * 1_000_000))
}

pub(super) fn secret(cx: &Context<'_>, tenant: &Tenant) -> Vec<u8> {
    cx.host.unseal(&tenant.profile.sealed_jwt_secret).expect("the master key was checked against the log")
}

/// HS256 uses only the secret and the others only public keys, so no public key can serve as a secret.
/// Gives the URL whose key verified it, if one did.
fn check_signature(
    cx: &Context<'_>,
    (tenant, rules): (&Tenant, &TokenRules),
    header: &Header,
    (signed, signature): (&[u8], &[u8]),
    has_fetched: bool,
) -> Result<Option<String>, Doubt> {
    let check = |keys: &KeySet| keys.verify((&header.alg, header.kid.as_deref()), signed, signature);
    let is_good = match &*header.alg {
        "HS256" => {
            hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, &secret(cx, tenant)), signed, signature).is_ok()
        }
        "ES256" | "RS256" => {
            let inline = rules.jwks.as_ref().and_then(|set| check(&KeySet::parse(set.get().as_bytes())?))
                == Some(true);
            if let Some(url) = rules.jwks_url.clone().filter(|_| !inline) {
                let cached = cx.host.key_set(&url).filter(|(_, is_fresh)| *is_fresh || has_fetched);
                return match cached.and_then(|(keys, _)| check(keys)) {
                    Some(true) => Ok(Some(url)),
                    _ if has_fetched => Err(INVALID.into()),
                    _ => Err(Doubt::NeedsKeys(url)),
                };
            }
            inline
        }
        _ => false,
    };
    if is_good { Ok(None) } else { Err(INVALID.into()) }
}
