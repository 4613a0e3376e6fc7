//! Payment terminals. `rules.md` maps each rule of the protocol to its test.

mod commands;
mod reports;
mod sessions;
mod tokens;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::{Answer, Broker, Stomp, Tenant, check_rule_table};

#[test]
fn every_rule_has_its_test() {
    check_rule_table("terminal");
}

fn details(id: u32, branch: Option<&str>) -> Value {
    let (client, secret, access) =
        (format!("client-{id}"), format!("client-SECRET-{id}"), format!("access-SECRET-{id}"));
    json!({ "terminalId": format!("T{id}"), "branchId": branch, "clientId": client, "clientSecret": secret, "accessId": access })
}

/// A tenant whose terminals 1 and 2 share a branch, 3 has another, and 4 and 5 have none.
fn shop(broker: &Broker) -> Tenant {
    let tenant = broker.tenant("shop");
    for (id, branch) in (1..).zip([Some("north"), Some("north"), Some("south"), None, None]) {
        broker.admin("PUT", &format!("/tenants/shop/terminals/{id}"), details(id, branch)).expect(200);
    }
    tenant
}

/// Changes some of terminal 1's details.
fn change(broker: &Broker, changes: Value) {
    let mut body = details(1, Some("north"));
    body.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    broker.admin("PUT", "/tenants/shop/terminals/1", body).expect(200);
}

fn oauth(broker: &Broker, credentials: &str) -> Answer {
    broker.call_as(
        &format!("Basic {}", BASE64_STANDARD.encode(credentials)),
        "POST",
        "/api/v1/oauth/token",
        "",
    )
}

fn api_token(broker: &Broker, id: u32) -> String {
    oauth(broker, &format!("client-{id}:client-SECRET-{id}")).expect(200)["token"]
        .as_str()
        .unwrap()
        .to_owned()
}

fn ws_token(broker: &Broker, id: u32) -> String {
    let answer = broker.post(&api_token(broker, id), "/terminal/ws-token", json!({ "configId": id }));
    answer.expect(200)["wsToken"].as_str().unwrap().to_owned()
}

fn present(broker: &Broker, token: &str) -> Stomp {
    let mut stomp = Stomp::open(broker);
    stomp.send(
        &format!("CONNECT\naccept-version:1.2\nhost:x\nheart-beat:10000,10000\nAuthorization:Bearer {token}"),
        "",
    );
    stomp
}

fn connect(broker: &Broker, id: u32) -> Stomp {
    let mut stomp = present(broker, &ws_token(broker, id));
    stomp.expect("CONNECTED");
    stomp
}

/// A terminal that is connected and subscribed.
fn listen(broker: &Broker, id: u32) -> Stomp {
    let mut stomp = connect(broker, id);
    stomp.subscribe(&format!("/queue/terminal/{id}"), "\nack:auto");
    stomp
}

#[track_caller]
fn next_json(stomp: &mut Stomp) -> Value {
    serde_json::from_str(stomp.expect("MESSAGE").text()).unwrap()
}

/// Shows that nothing else is on its way.
#[track_caller]
fn check_in(stomp: &mut Stomp) {
    stomp.send("SEND\ndestination:/app/check-in", "");
    assert_eq!(next_json(stomp), json!({ "action": "CHECK_IN" }));
}

fn request(broker: &Broker, key: &str, body: Value) -> String {
    let answer = broker.post(key, "/terminal/requestTerminal", body).expect(200);
    assert!(answer["status"] == true && answer["message"].is_string(), "{answer}");
    answer["handle"].as_str().unwrap().to_owned()
}

fn status(broker: &Broker, key: &str, handle: &str) -> Answer {
    broker.post(key, "/terminal/requestStatus", json!({ "handle": handle }))
}

fn observe(broker: &Broker, tenant: &Tenant) -> Stomp {
    let mut observer = Stomp::open(broker);
    observer.login(&tenant.name, &tenant.observer, "accept-version:1.2\n");
    observer.expect("CONNECTED");
    observer.subscribe("/topic/admin/events", "");
    observer
}
