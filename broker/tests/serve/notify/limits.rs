//! Heartbeats, limits and the ends of a connection.

use serde_json::json;

use super::{Page, notify, site, token, try_notify};
use crate::harness::{Broker, eventually, raw_exchange};

#[test]
fn two_missed_pongs_in_a_row_close_with_4408() {
    let broker = Broker::start(&["notify.ping_interval_seconds=0.6", "notify.pong_timeout_seconds=0.5"]);
    let mut page = Page::connect(&broker, &token(&site(&broker, "site"), "ann"));
    for answers in [false, true, false, false] {
        assert_eq!(page.next(), json!({ "type": "ping" }));
        if answers {
            page.send(json!({ "type": "pong" }));
        }
    }
    assert_eq!(page.socket.close_code(), 4408);
}

#[test]
fn pongs_that_answer_no_ping_do_not_grow_the_log() {
    let broker = Broker::start(&[]);
    let mut page = Page::connect(&broker, &token(&site(&broker, "site"), "ann"));
    (0..500).for_each(|_| page.send(json!({ "type": "pong" })));
    page.drain();
    assert!(broker.replay(&["--tenant", "site"]).len() < 50);
}

#[test]
fn a_connection_has_at_most_50_subscriptions() {
    let broker = Broker::start(&[]);
    let mut page = Page::connect(&broker, &token(&site(&broker, "site"), "ann"));
    (0..50).for_each(|n| drop(page.subscribe(&n.to_string())));
    page.send(json!({ "type": "subscribe", "channel": "50" }));
    assert_eq!(page.next()["code"], "SUBSCRIPTION_LIMIT");
    page.subscribe("49");
    page.send(json!({ "type": "unsubscribe", "channel": "0" }));
    page.subscribe("50");
}

#[test]
fn a_tenants_connections_are_counted_across_cores() {
    let broker = Broker::start(&["NOTIFY_WS_MAX_CONNECTIONS_PER_TENANT=8"]);
    let [full, other] = ["full", "other"].map(|name| token(&site(&broker, name), "ann"));
    let mut pages: Vec<_> = (0..8).map(|_| Page::connect(&broker, &full)).collect();
    let mut ninth = Page::present(&broker, &full);
    assert_eq!((ninth.next()["code"].take(), ninth.socket.close_code()), (json!("CONNECTION_LIMIT"), 1013));
    Page::connect(&broker, &other);
    pages.pop();
    eventually("a place was free", || Page::present(&broker, &full).next()["type"] == "auth_ok");
}

#[test]
fn a_message_has_at_most_64_kib_either_way() {
    let broker = Broker::start(&[]);
    let tenant = site(&broker, "site");
    let [mut page, mut bystander] = ["ann", "bob"].map(|user| Page::connect(&broker, &token(&tenant, user)));
    bystander.subscribe("a");
    let ping = r#"{"type":"ping"}"#;
    page.socket.send(&(ping.to_owned() + &" ".repeat(65_536 - ping.len())));
    assert_eq!(page.next()["type"], "pong");
    page.socket.send(&" ".repeat(65_537));
    assert_eq!((page.next()["code"].take(), page.socket.close_code()), (json!("MESSAGE_TOO_LARGE"), 1009));

    try_notify(&broker, &tenant, json!({ "channel": "a", "payload": "x".repeat(65_535) })).expect(413);
    notify(&broker, &tenant, "a", "x".repeat(65_534));
    assert_eq!(bystander.drain(), ["x".repeat(65_534)]);
}

#[test]
fn publishing_beyond_the_rate_gets_429_with_retry_after() {
    let broker = Broker::start(&["NOTIFY_WS_RATE_PER_TENANT=1"]);
    let [busy, calm] = ["busy", "calm"].map(|name| site(&broker, name));
    let body = r#"{"channel":"a","payload":1}"#;
    let head = format!("Host: x\r\nAuthorization: Bearer {}\r\nContent-Length: {}", busy.service, body.len());
    let request = format!("POST /v1/notifications HTTP/1.1\r\n{head}\r\n\r\n{body}");
    let answers = raw_exchange(&broker, &[request.repeat(20).as_bytes()]);
    assert!(answers.starts_with("HTTP/1.1 202") && answers.contains("HTTP/1.1 429"), "{answers}");
    assert!(answers.contains("Retry-After: 1\r\n"));
    assert_eq!(super::history(&broker, &busy.service, "").len(), answers.matches("HTTP/1.1 202").count());
    notify(&broker, &calm, "a", 1);
}

#[test]
fn frames_beyond_the_rate_are_delayed_with_a_warning_and_never_dropped() {
    let broker = Broker::start(&["NOTIFY_WS_RATE_PER_TENANT=20", "notify.max_subscriptions=100"]);
    let tenant = site(&broker, "site");
    let mut page = Page::connect(&broker, &token(&tenant, "ann"));
    let (mut confirmed, mut warnings) = (0, 0);
    (0..60).for_each(|n| page.send(json!({ "type": "subscribe", "channel": n.to_string() })));
    notify(&broker, &tenant, "elsewhere", 1);
    while confirmed < 60 {
        match page.next() {
            frame if frame == json!({ "type": "error", "code": "RATE_LIMITED" }) => warnings += 1,
            frame => {
                assert_eq!(frame, json!({ "type": "subscribe_ok", "channel": confirmed.to_string() }));
                confirmed += 1;
            }
        }
    }
    assert!(warnings > 0);
}

#[test]
fn a_shutdown_closes_with_1000() {
    let broker = Broker::start(&[]);
    let mut page = Page::connect(&broker, &token(&site(&broker, "site"), "ann"));
    broker.ask_to_stop();
    assert_eq!(page.socket.close_code(), 1000);
}
