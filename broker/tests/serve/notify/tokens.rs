//! Access tokens, their keys, and refresh tokens.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use super::{FAR, Page, history, hs256, jwt, secret, site, token};
use crate::harness::{Answer, Broker, Listener, Tenant, eventually};

struct Signer {
    kid: &'static str,
    pair: EcdsaKeyPair,
}

impl Signer {
    fn new(kid: &'static str) -> Self {
        let document = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
        Self { kid, pair: EcdsaKeyPair::from_pkcs8(&ES256, document.as_ref(), &SystemRandom::new()).unwrap() }
    }

    fn jwks(&self) -> Value {
        let (x, y) = self.pair.public_key().as_ref()[1..].split_at(32);
        json!({ "keys": [{ "kty": "EC", "crv": "P-256", "kid": self.kid, "x": BASE64.encode(x), "y": BASE64.encode(y) }] })
    }

    fn token(&self, algorithm: &str) -> String {
        jwt(json!({ "alg": algorithm, "kid": self.kid }), &claims(json!({})), |signed| {
            self.pair.sign(&SystemRandom::new(), signed).unwrap().as_ref().to_vec()
        })
    }
}

fn claims(changes: Value) -> Value {
    let mut claims = json!({ "tenantId": "site", "userId": "ann", "exp": FAR });
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

fn set_rules(broker: &Broker, rules: Value) {
    broker.admin("PUT", "/tenants/site", rules).expect(200);
}

fn issue(broker: &Broker, tenant: &Tenant) -> Value {
    broker.call(&tenant.service, "POST", "/v1/auth/token", json!({ "userId": "ann" })).expect(200)
}

fn refresh(broker: &Broker, grant: &Value) -> Answer {
    broker.call("", "POST", "/v1/auth/refresh", json!({ "refreshToken": grant["refreshToken"] }))
}

#[test]
fn anything_but_a_good_auth_first_and_in_time_closes_with_4401() {
    let broker = Broker::start(&[]);
    let good = token(&site(&broker, "site"), "ann");
    site(&broker, "other");
    let own = |changes| hs256(&secret("site"), &claims(changes));
    for token in [
        "nonsense".to_owned(),
        jwt(json!({ "alg": "none" }), &claims(json!({})), |_| Vec::new()),
        hs256(&secret("other"), &claims(json!({}))),
        own(json!({ "tenantId": "other" })),
        own(json!({ "tenantId": "nobody" })),
        own(json!({ "exp": 1 })),
        own(json!({ "exp": null })),
        own(json!({ "nbf": FAR - 1 })),
        own(json!({ "userId": null })),
    ] {
        Page::present(&broker, &token).expect_refusal();
    }
    let mut hasty = Page::open(&broker);
    hasty.send(json!({ "type": "subscribe", "channel": "a", "token": good }));
    hasty.expect_refusal();
    assert_eq!(Page::present(&broker, &own(json!({ "userId": null, "sub": 7 }))).next()["userId"], "7");
    Page::connect(&broker, &own(json!({ "exp": 1e300 }))).subscribe("a");
    assert!(!broker.log_contains(&good) && !broker.log_contains("SECRET"));

    Page::open(&Broker::start(&["auth_timeout_seconds=0.05"])).expect_refusal();
}

#[test]
fn an_inline_key_fixes_its_algorithm_and_issuer_and_audience_are_checked() {
    let (broker, signer) = (Broker::start(&[]), Signer::new("1"));
    site(&broker, "site");
    set_rules(&broker, json!({ "jwks": signer.jwks() }));
    let mut page = Page::connect(&broker, &signer.token("ES256"));
    let as_secret = hs256(&signer.jwks().to_string(), &claims(json!({})));
    for token in [signer.token("RS256"), signer.token("HS256"), as_secret, Signer::new("1").token("ES256")] {
        Page::present(&broker, &token).expect_refusal();
    }

    set_rules(&broker, json!({ "issuer": "us", "audience": "pages" }));
    page.expect_refusal();
    let own = |changes| hs256(&secret("site"), &claims(changes));
    Page::connect(&broker, &own(json!({ "iss": "us", "aud": ["apps", "pages"] })));
    Page::present(&broker, &own(json!({ "iss": "them", "aud": "pages" }))).expect_refusal();
    Page::present(&broker, &own(json!({ "iss": "us", "aud": "apps" }))).expect_refusal();
}

#[test]
fn fetched_keys_are_cached_and_follow_a_rotation() {
    let settings = ["cores=1", "outbound.allow_loopback=true", "notify.jwks_min_interval_seconds=0.01"];
    let (broker, provider, [old, new]) =
        (Broker::start(&settings), Listener::http(), ["1", "2"].map(Signer::new));
    site(&broker, "site");
    provider.answer_with("200 OK", old.jwks());
    set_rules(&broker, json!({ "jwksUrl": provider.url }));
    assert!(history(&broker, &old.token("ES256"), "").is_empty());
    let mut early = Page::connect(&broker, &old.token("ES256"));
    assert_eq!(provider.count(), 1);

    provider.answer_with("200 OK", new.jwks());
    Page::connect(&broker, &new.token("ES256"));
    Page::present(&broker, &old.token("ES256")).expect_refusal();
    early.subscribe("a");

    provider.answer_with("500 Broken", "");
    Page::present(&broker, &old.token("ES256")).expect_refusal();
    Page::connect(&broker, &new.token("ES256"));
}

#[test]
fn keys_are_not_fetched_from_loopback_unless_that_is_allowed() {
    let (broker, provider, signer) = (Broker::start(&[]), Listener::http(), Signer::new("1"));
    site(&broker, "site");
    provider.answer_with("200 OK", signer.jwks());
    set_rules(&broker, json!({ "jwksUrl": provider.url }));
    Page::present(&broker, &signer.token("ES256")).expect_refusal();
    assert_eq!(provider.count(), 0);
}

#[test]
fn an_expired_token_is_told_and_a_refreshed_one_connects() {
    let broker = Broker::start(&["notify.token_ttl_seconds=3"]);
    let grant = issue(&broker, &broker.tenant("site"));
    let mut page = Page::connect(&broker, grant["accessToken"].as_str().unwrap());
    assert_eq!(
        page.next(),
        json!({ "type": "error", "code": "TOKEN_EXPIRED", "message": "Access token expired" })
    );
    assert!(jiff::Timestamp::now() >= grant["expiresAt"].as_str().unwrap().parse().unwrap());
    assert_eq!(page.socket.close_code(), 4401);
    let grant = refresh(&broker, &grant).expect(200);
    assert_eq!(Page::present(&broker, grant["accessToken"].as_str().unwrap()).next()["userId"], "ann");
}

#[test]
fn a_refresh_token_rotates_with_a_grace_even_across_a_crash() {
    let mut broker = Broker::start(&["notify.refresh_grace_seconds=600"]);
    let tenant = site(&broker, "site");
    let first = issue(&broker, &tenant);
    refresh(&broker, &first).expect(200);
    broker.crash_and_restart();
    let second = refresh(&broker, &first).expect(200);
    let third = refresh(&broker, &second).expect(200);
    refresh(&broker, &first).expect(401);

    broker.settings.push("notify.refresh_grace_seconds=0.01".to_owned());
    broker.crash_and_restart();
    eventually("the grace was over", || refresh(&broker, &second).status == 401);
    refresh(&broker, &json!({ "refreshToken": third["accessToken"] })).expect(401);
    Page::present(&broker, third["refreshToken"].as_str().unwrap()).expect_refusal();
    let fourth = refresh(&broker, &third).expect(200);
    assert!(
        ["accessToken", "refreshToken"]
            .iter()
            .all(|name| !broker.log_contains(third[name].as_str().unwrap()))
    );

    set_rules(&broker, json!({ "jwtSecret": secret("anew") }));
    refresh(&broker, &fourth).expect(401);
}

#[test]
fn a_refresh_token_ends_with_its_life() {
    let broker = Broker::start(&["notify.refresh_ttl_seconds=0.01"]);
    let grant = issue(&broker, &site(&broker, "site"));
    std::thread::sleep(std::time::Duration::from_millis(20));
    refresh(&broker, &grant).expect(401);
}
