//! OAuth, the WebSocket token, and what each opens.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use serde_json::{Value, json};

use super::{api_token, change, check_in, details, listen, next_json, oauth, present, shop, ws_token};
use crate::harness::{Broker, Stomp};

fn claims(token: &str) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

#[test]
fn oauth_takes_only_an_active_terminals_own_secret() {
    let broker = Broker::start(&[]);
    shop(&broker);
    let answer = oauth(&broker, "client-1:client-SECRET-1").expect(200);
    assert_eq!(answer["type"], "Bearer");
    assert!(
        answer["expiryDate"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap() > jiff::Timestamp::now()
    );
    oauth(&broker, "client%2D1:client%2DSECRET-1").expect(200);
    for wrong in ["client-1:client-SECRET-2", "client-1:", "client-1", "nobody:client-SECRET-1"] {
        oauth(&broker, wrong).expect(401);
    }
    change(&broker, json!({ "active": false }));
    oauth(&broker, "client-1:client-SECRET-1").expect(401);
}

#[test]
fn a_ws_token_is_a_jwt_for_thirty_minutes() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    for key in [api_token(&broker, 1), tenant.service] {
        let mut answer = broker.post(&key, "/terminal/ws-token", json!({ "configId": 1 })).expect(200);
        let claims = claims(answer["wsToken"].take().as_str().unwrap());
        let expected = json!({ "wsToken": null, "configId": 1, "terminalId": "T1", "queueDestination": "/queue/terminal/1", "expiresInSeconds": 1800 });
        assert_eq!(answer, expected);
        assert_eq!(
            (&claims["configId"], claims["exp"].as_u64().unwrap() - claims["iat"].as_u64().unwrap()),
            (&json!(1), 1800)
        );
    }
}

#[test]
fn a_token_opens_only_its_own_terminal_and_its_own_purpose() {
    let broker = Broker::start(&[]);
    let (tenant, other) = (shop(&broker), broker.tenant("other"));
    change(&broker, json!({ "config": { "tipping": { "enabled": true } } }));
    let (api, ws) = (api_token(&broker, 1), ws_token(&broker, 1));
    let info = json!({ "configId": 1, "terminalId": "T1", "branchId": "north", "config": { "tipping": { "enabled": true } } });
    assert_eq!(broker.get(&api, "/terminal/info").expect(200), info);
    assert_eq!(broker.get(&tenant.service, "/terminal/info?configId=1").expect(200), info);
    for (key, id, status) in
        [(&api, 2, 403), (&api, 99, 403), (&ws, 1, 401), (&other.service, 1, 404), (&tenant.observer, 1, 403)]
    {
        broker.post(key, "/terminal/ws-token", json!({ "configId": id })).expect(status);
        broker.get(key, &format!("/terminal/info?configId={id}")).expect(status);
    }
    broker.get(&api, "/peek?from=/queue/terminal/2").expect(401);
    assert_eq!(present(&broker, &api).error(), "the token is not valid");
}

#[test]
fn unsigned_altered_and_foreign_tokens_get_an_error_and_a_close() {
    let (broker, foreign) = (Broker::start(&[]), Broker::start(&[]));
    shop(&broker);
    shop(&foreign);
    let token = ws_token(&broker, 1);
    let [header, payload, signature] = token.split('.').collect::<Vec<_>>()[..] else { panic!("{token}") };
    let mut altered = claims(&token);
    altered["configId"] = json!(2);
    let none = BASE64.encode(r#"{"alg":"none"}"#);
    for wrong in [
        format!("{none}.{payload}."),
        format!("{none}.{payload}.{signature}"),
        format!("{header}.{payload}."),
        format!("{header}.{payload}"),
        format!("{header}.{}.{signature}", BASE64.encode(altered.to_string())),
        ws_token(&foreign, 1),
        String::new(),
    ] {
        assert_eq!(present(&broker, &wrong).error(), "the token is not valid", "{wrong}");
    }
    assert_eq!(present(&broker, &token).expect("CONNECTED").header("heart-beat"), Some("10000,10000"));
    let mut by_header = Stomp {
        socket: broker.upgrade("/websocket", &[("Authorization", &format!("Bearer {token}"))]).unwrap(),
    };
    by_header.send("CONNECT\naccept-version:1.2\nheart-beat:4000,4000", "");
    assert_eq!(by_header.expect("CONNECTED").header("heart-beat"), Some("10000,10000"));
    by_header.subscribe("/queue/terminal/1", "");
}

#[test]
fn a_silent_terminal_is_warned_and_gets_nothing_after_its_tokens_end() {
    let broker = Broker::start(&["terminal.token_ttl_seconds=3"]);
    let tenant = shop(&broker);
    let token = ws_token(&broker, 1);
    let mut terminal = present(&broker, &token);
    terminal.expect("CONNECTED");
    terminal.send("SUBSCRIBE\nid:0\ndestination:/queue/terminal/1", "");
    assert_eq!(next_json(&mut terminal), json!({ "action": "SESSION_TIMEOUT" }));
    assert_eq!(terminal.error(), "the token has expired");
    assert!(jiff::Timestamp::now().as_second() >= claims(&token)["exp"].as_i64().unwrap());
    assert_eq!(present(&broker, &token).error(), "the token has expired");

    broker.publish(&tenant, "/queue/terminal/1", json!({ "action": "FORCE_REFRESH" }));
    assert_eq!(next_json(&mut listen(&broker, 1))["action"], "FORCE_REFRESH");
}

#[test]
fn tokens_outlive_a_restart_and_not_a_revocation() {
    let mut broker = Broker::start(&[]);
    shop(&broker);
    let (api, ws) = (api_token(&broker, 1), ws_token(&broker, 1));
    change(&broker, json!({ "branchId": "east" }));
    broker.crash_and_restart();
    present(&broker, &ws).expect("CONNECTED");
    [false, true].iter().for_each(|active| change(&broker, json!({ "active": active })));
    assert_eq!(present(&broker, &ws).error(), "the token was revoked");
    broker.get(&api, "/terminal/info").expect(401);
    check_in(&mut listen(&broker, 1));
}

#[test]
fn credentials_that_name_no_tenant_are_unique_and_are_kept_when_left_out() {
    let broker = Broker::start(&[]);
    shop(&broker);
    broker.tenant("other");
    let put = |path: &str, body: Value| broker.admin("PUT", &format!("/tenants/{path}"), body);
    put("other/terminals/1", json!({ "terminalId": "X", "clientId": "client-1" })).expect(409);
    put("other/terminals/1", json!({ "terminalId": "X", "accessId": "access-SECRET-1" })).expect(409);
    put("shop/terminals/9", json!({ "terminalId": "X", "accessId": "access-SECRET-1" })).expect(200);

    let made = put("other/terminals/1", json!({ "terminalId": "X" })).expect(200);
    let again = put("other/terminals/1", json!({ "terminalId": "Y" })).expect(200);
    assert!(again["clientSecret"].is_null() && again["hasAccessId"] == false, "{again}");
    assert_eq!(put("other/terminals/1", again.clone()).expect(200), again);
    oauth(
        &broker,
        &format!("{}:{}", again["clientId"].as_str().unwrap(), made["clientSecret"].as_str().unwrap()),
    )
    .expect(200);
    assert_eq!(put("shop/terminals/2", json!({ "terminalId": "T2" })).expect(200)["hasAccessId"], true);

    broker.admin("DELETE", "/tenants/shop", "").expect(204);
    put("other/terminals/2", details(1, None)).expect(200);
}
