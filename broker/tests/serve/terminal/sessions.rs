//! What a terminal may do on its connection, and how that ends.

use serde_json::json;

use super::{api_token, change, check_in, connect, listen, next_json, present, shop, ws_token};
use crate::harness::{Broker, Stomp, eventually, pluck};

const LEGACY: &str =
    "SUBSCRIBE\nid:0\ndestination:/queue/terminal/1\nconfig_id:1\nterminal_id:T1\naccess_id:access-SECRET-1";

fn stranger(broker: &Broker) -> Stomp {
    let mut stomp = Stomp::open(broker);
    stomp.send("CONNECT\naccept-version:1.2", "");
    stomp.expect("CONNECTED");
    stomp
}

#[test]
fn a_terminal_subscribes_only_to_its_own_queue() {
    let broker = Broker::start(&[]);
    shop(&broker);
    for destination in [
        "/queue/terminal/2",
        "/queue/terminal/1/",
        "/queue/terminal/01",
        "/topic/admin/events",
        "/topic/#",
        "/queue/inbox/terminal",
        "/queue/q",
    ] {
        let mut terminal = connect(&broker, 1);
        terminal.send(&format!("SUBSCRIBE\nid:0\ndestination:{destination}"), "");
        assert_eq!(terminal.error(), "a terminal subscribes only to its own queue");
    }
}

#[test]
fn a_terminal_sends_only_to_the_five_destinations() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    for destination in [
        "/queue/terminal/2",
        "/queue/terminal/1",
        "/queue/q",
        "/topic/admin/events",
        "/app/other",
        "/app/check-in/x",
        "/app/register",
    ] {
        let mut terminal = connect(&broker, 1);
        terminal.send(&format!("SEND\ndestination:{destination}"), r#"{"action":"PRINT"}"#);
        assert_eq!(terminal.error(), "a terminal may not send to this destination");
    }
    assert_eq!(
        (broker.peek(&tenant, "/queue/terminal/2"), broker.peek(&tenant, "/queue/q")),
        (json!([]), json!([]))
    );
}

#[test]
fn a_terminal_registers_with_its_own_token_and_checks_in() {
    let broker = Broker::start(&["terminal.destination.check_in=/app/ping"]);
    shop(&broker);
    let token = ws_token(&broker, 1);
    let mut terminal = present(&broker, &token);
    terminal.send(&format!("SEND\ndestination:/app/register/{token}\nreceipt:1"), "");
    terminal.send("SEND\ndestination:/app/ping", "");
    terminal.send("SUBSCRIBE\nid:sub-1\ndestination:/queue/terminal/1\nack:client", "");
    for command in ["CONNECTED", "RECEIPT"] {
        terminal.expect(command);
    }
    let answer = terminal.expect("MESSAGE");
    assert_eq!((answer.text(), answer.header("subscription")), (r#"{"action":"CHECK_IN"}"#, Some("sub-1")));
    terminal.confirm(&format!("ACK\nid:{}", answer.header("ack").unwrap()), "");
    terminal.send(&format!("SEND\ndestination:/app/register/{}", ws_token(&broker, 2)), "");
    assert_eq!(terminal.error(), "a terminal registers only with its own token");
}

#[test]
fn a_terminal_is_online_until_it_disconnects_and_a_newer_connection_takes_over() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let online =
        || pluck(&broker.admin("GET", "/tenants/shop/terminals?limit=2", "").expect(200)["items"], "online");
    let (mut old, mut new) = (listen(&broker, 1), listen(&broker, 1));
    assert_eq!(old.error(), "replaced by a newer connection");
    drop(old);
    check_in(&mut new);
    assert_eq!(online(), [true, false]);
    new.confirm("DISCONNECT", "");
    assert_eq!(online(), [false, false]);
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/presence"), "kind"), ["online", "online", "offline"]);
}

#[test]
fn a_terminal_that_stops_beating_is_closed() {
    let broker = Broker::start(&["terminal.heartbeat_seconds=0.2"]);
    shop(&broker);
    let mut terminal = Stomp::open(&broker);
    terminal.send(
        &format!(
            "CONNECT\naccept-version:1.2\nheart-beat:1,1\nauthorization:Bearer {}",
            ws_token(&broker, 1)
        ),
        "",
    );
    terminal.expect("CONNECTED");
    assert_eq!(terminal.socket.next().into_data(), "\n");
    assert_eq!(terminal.error(), "the heart-beats stopped");
}

#[test]
fn revoking_a_terminal_kicks_it_and_queues_nothing() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let mut sibling = listen(&broker, 2);
    for (changes, reason) in [
        (json!({ "active": false }), "Terminal deactivated by admin"),
        (json!({ "clientSecret": "new" }), "Terminal credentials changed by admin"),
    ] {
        let mut terminal = listen(&broker, 1);
        change(&broker, changes);
        assert_eq!(next_json(&mut terminal), json!({ "action": "SESSION_KICK", "reason": reason }));
        terminal.socket.close_code();
        change(&broker, json!({}));
    }
    assert_eq!(broker.peek(&tenant, "/queue/terminal/1"), json!([]));
    let mut unsubscribed = connect(&broker, 1);
    broker.admin("DELETE", "/tenants/shop/terminals/1", "").expect(204);
    assert_eq!(unsubscribed.error(), "Terminal removed by admin");
    check_in(&mut sibling);
}

#[test]
fn a_legacy_terminal_authenticates_in_its_subscribe() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    broker.publish(&tenant, "/queue/terminal/1", json!({ "action": "SYNC_REQUEST" }));
    let mut terminal = stranger(&broker);
    terminal.send(&format!("{LEGACY}\nreceipt:1\n\n\0SEND\ndestination:/app/register/anything"), "");
    terminal.expect("RECEIPT");
    assert_eq!(next_json(&mut terminal)["action"], "SYNC_REQUEST");
    check_in(&mut terminal);
    change(&broker, json!({ "accessId": null }));
    assert_eq!(next_json(&mut terminal)["action"], "SESSION_KICK");
    for frame in [LEGACY.to_owned(), LEGACY.replace("access-SECRET-1", "")] {
        let mut terminal = stranger(&broker);
        terminal.send(&frame, "");
        terminal.error();
    }
}

#[test]
fn a_legacy_connection_can_do_nothing_until_it_has_authenticated() {
    let broker = Broker::start(&["auth_timeout_seconds=1", "log.rejections_per_second=0"]);
    shop(&broker);
    let before = broker.admin("GET", "/state", "").expect(200);
    for frame in [
        "SEND\ndestination:/app/check-in",
        "ACK\nid:0000000000000001",
        "BEGIN\ntransaction:t",
        "SUBSCRIBE\nid:0\ndestination:/queue/terminal/1",
        &LEGACY.replace("SECRET-1", "SECRET-2"),
        &LEGACY.replace("T1", "T2"),
        &LEGACY.replace("terminal/1", "terminal/2"),
        &LEGACY.replace("/queue/terminal/1", "/topic/admin/events"),
    ] {
        let mut terminal = stranger(&broker);
        terminal.send(frame, "");
        terminal.error();
    }
    assert!(stranger(&broker).error().contains("in time"));
    assert_eq!(broker.admin("GET", "/state", "").expect(200), before);
}

#[test]
fn legacy_auth_can_be_switched_off() {
    let broker = Broker::start(&["ws.migration.legacy-auth.enabled=false"]);
    shop(&broker);
    let mut terminal = Stomp::open(&broker);
    terminal.send("CONNECT\naccept-version:1.2", "");
    assert!(terminal.error().starts_with("CONNECT needs"));
    check_in(&mut listen(&broker, 1));
}

#[test]
fn no_token_secret_or_access_id_enters_the_log() {
    let broker = Broker::start(&["log.rejections_per_second=1000"]);
    shop(&broker);
    broker
        .admin(
            "PUT",
            "/tenants/shop/terminals/9",
            json!({ "terminalId": "T9", "config": { "gateway": "config-SECRET" } }),
        )
        .expect(200);
    let (api, ws, other) = (api_token(&broker, 1), ws_token(&broker, 1), ws_token(&broker, 2));
    let mut terminal = present(&broker, &ws);
    terminal.expect("CONNECTED");
    terminal.confirm(&format!("SEND\ndestination:/app/register/{ws}"), &ws);
    terminal.confirm(
        &format!("SEND\ndestination:/app/settings\nAuthorization:Bearer {ws}\naccess_id:access-SECRET-1"),
        r#"{"settings":{"a":"visible"}}"#,
    );
    terminal.send(&format!("SEND\ndestination:/app/register/{other}"), "");
    terminal.error();
    for frame in [
        LEGACY.to_owned(),
        LEGACY.replace("id:0", "id:access-SECRET-1"),
        LEGACY.replace("SECRET-1", "SECRET-x"),
    ] {
        let mut legacy = stranger(&broker);
        legacy.send(&format!("{frame}\n\n\0SEND\ndestination:/app/registr/{ws}"), "");
        legacy.error();
    }
    eventually("the report was logged", || broker.log_contains("visible"));
    for secret in [&api, &ws, &other].into_iter().flat_map(|token| token.split('.').skip(1)).chain(["SECRET"])
    {
        assert!(!broker.log_contains(secret), "{secret}");
    }
}
