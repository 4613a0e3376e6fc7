//! Live delivery, and who sees what.

use serde_json::json;

use super::{Page, history, notify, site, token, try_notify};
use crate::harness::{Broker, raw_exchange};

#[test]
fn a_notification_reaches_its_subscribers_with_its_payload_byte_for_byte() {
    let broker = Broker::start(&[]);
    let tenant = site(&broker, "site");
    let mut pages = ["ann", "bob"].map(|user| {
        let mut page = Page::present(&broker, &token(&tenant, user));
        assert_eq!(page.next(), json!({ "type": "auth_ok", "userId": user, "tenantId": "site" }));
        page.send(json!({ "type": "subscribe", "channel": "dashboard.metrics" }));
        assert_eq!(page.next(), json!({ "type": "subscribe_ok", "channel": "dashboard.metrics" }));
        page
    });
    let payload = r#"{"value": 1423.50, "text":"<b>\"€"}"#;
    let body = format!(r#"{{"channel":"dashboard.metrics","payload":{payload}}}"#);
    let id = &broker.call(&tenant.service, "POST", "/v1/notifications", body).expect(202)["notificationId"];
    for page in &mut pages {
        let text = page.socket.next().into_text().unwrap();
        let (start, end) = text.split_once(r#","timestamp":""#).unwrap();
        assert_eq!(
            start,
            format!(r#"{{"type":"notification","id":{id},"channel":"dashboard.metrics","payload":{payload}"#)
        );
        assert!(end.ends_with("Z\"}") && end[..24].parse::<jiff::Timestamp>().is_ok(), "{end}");
    }
    let sent =
        broker.replay(&[]).into_iter().find(|line| line["id"] == *id && line["direction"] == "out").unwrap();
    assert_eq!(sent["recipients"].as_array().unwrap().len(), 2);
}

#[test]
fn subscriptions_are_a_set() {
    let broker = Broker::start(&[]);
    let tenant = site(&broker, "site");
    let mut page = Page::connect(&broker, &token(&tenant, "ann"));
    for channel in ["a", "a", "b"] {
        page.subscribe(channel);
    }
    for channel in ["a", "b", "c"] {
        notify(&broker, &tenant, channel, channel);
    }
    assert_eq!(page.drain(), ["a", "b"]);
    for channel in ["a", "never"] {
        page.send(json!({ "type": "unsubscribe", "channel": channel }));
    }
    assert!(page.drain().is_empty());
    for channel in ["a", "b"] {
        notify(&broker, &tenant, channel, channel);
    }
    assert_eq!(page.drain(), ["b"]);
}

#[test]
fn no_tenant_or_user_sees_anothers_messages_live_replayed_or_in_history() {
    let mut broker = Broker::start(&["shards=1"]);
    let tenants = ["one", "two"].map(|name| site(&broker, name));
    let start = notify(&broker, &tenants[0], "elsewhere", 0);
    let readers: Vec<_> =
        tenants.iter().flat_map(|tenant| ["ann", "bob"].map(|user| (tenant, user))).collect();
    let mut live: Vec<_> =
        readers.iter().map(|(tenant, user)| Page::connect(&broker, &token(tenant, user))).collect();
    live.iter_mut().for_each(|page| drop(page.subscribe("news")));
    let mut backend = broker.stomp(&tenants[0]);
    backend.subscribe("/topic/notify/news", "");
    for (tenant, user) in &readers {
        let body = json!({ "channel": "news", "payload": format!("{} {user}", tenant.name), "userId": user });
        try_notify(&broker, tenant, body).expect(202);
    }
    tenants.iter().for_each(|tenant| drop(notify(&broker, tenant, "news", &*tenant.name)));
    let own = |(tenant, user): &(&crate::harness::Tenant, &str)| {
        [format!("{} {user}", tenant.name), tenant.name.clone()]
    };

    for (page, reader) in live.iter_mut().zip(&readers) {
        assert_eq!(page.drain(), own(reader));
    }
    assert_eq!(backend.expect("MESSAGE").text(), r#""one""#);
    for _ in 0..2 {
        for reader @ (tenant, user) in &readers {
            let mut page = Page::resume(&broker, &token(tenant, user), &start);
            assert_eq!(
                (page.subscribe("news"), page.drain()),
                (json!(true), own(reader).map(Into::into).into())
            );
            assert_eq!(history(&broker, &token(tenant, user), "channel=news&userId=ann"), own(reader));
        }
        assert_eq!(history(&broker, &tenants[1].service, ""), ["two"]);
        assert_eq!(history(&broker, &tenants[1].service, "userId=bob"), ["two bob", "two"]);
        broker.crash_and_restart();
    }
}

#[test]
fn only_a_service_key_publishes_and_a_bad_request_says_why() {
    let broker = Broker::start(&[]);
    let tenant = site(&broker, "site");
    let good = json!({ "channel": "a", "payload": {} });
    for (key, status) in [(&token(&tenant, "ann"), 401), (&tenant.observer, 403), (&tenant.device, 403)] {
        broker.call(key, "POST", "/v1/notifications", &good).expect(status);
        broker.call(key, "POST", "/v1/auth/token", json!({ "userId": "ann" })).expect(status);
    }
    for (body, word) in [
        (json!({ "channel": "a" }), "payload"),
        (json!({ "channel": "", "payload": 1 }), "channel"),
        (json!({ "channel": "a", "payload": 1, "userId": "" }), "userId"),
        (json!({ "channel": "a", "payload": 1, "userID": "ann" }), "userID"),
    ] {
        assert!(try_notify(&broker, &tenant, body).expect(400)["detail"].as_str().unwrap().contains(word));
    }
    let keyed = json!({ "channel": "a", "payload": 1, "idempotencyKey": "k" });
    assert_eq!(
        try_notify(&broker, &tenant, keyed.clone()).expect(202),
        try_notify(&broker, &tenant, keyed).expect(202)
    );
    try_notify(
        &broker,
        &tenant,
        json!({ "channel": "a", "payload": 2, "idempotencyKey": "k", "userId": "ann" }),
    )
    .expect(202);
    assert_eq!(history(&broker, &tenant.service, "userId=ann"), [1, 2]);
}

#[test]
fn an_unusable_frame_gets_an_error_and_the_connection_goes_on() {
    let broker = Broker::start(&[]);
    let mut page = Page::connect(&broker, &token(&site(&broker, "site"), "ann"));
    for (frame, code) in [
        ("no JSON", "INVALID_MESSAGE"),
        (r#"{"type":"dance"}"#, "INVALID_MESSAGE"),
        (r#"{"type":"subscribe","channel":7}"#, "INVALID_MESSAGE"),
        (r#"{"type":"subscribe"}"#, "INVALID_CHANNEL"),
        (r#"{"type":"unsubscribe","channel":"\n"}"#, "INVALID_CHANNEL"),
        (r#"{"type":"auth","token":"SECRET"}"#, "ALREADY_AUTHENTICATED"),
    ] {
        page.socket.send(frame);
        assert_eq!(page.next()["code"], code, "{frame}");
    }
    page.subscribe("a");
    assert!(!broker.log_contains("SECRET"));
}

#[test]
fn a_page_may_refresh_and_read_the_history_from_the_origins_that_are_set() {
    for (origins, allowed) in [
        ("*", Some("https://b.test")),
        ("https://a.test,https://b.test", Some("https://b.test")),
        ("https://a.test", None),
        ("none", None),
    ] {
        let broker = Broker::start(&[&format!("cors.origins={origins}")]);
        let ask = |line: &str| {
            let request =
                format!("{line} HTTP/1.1\r\nHost: x\r\nOrigin: https://b.test\r\nContent-Length: 0\r\n\r\n");
            let answer = raw_exchange(&broker, &[request.as_bytes()]);
            answer
                .lines()
                .find_map(|line| line.strip_prefix("Access-Control-Allow-Origin: "))
                .map(str::to_owned)
        };
        for line in [
            "OPTIONS /v1/notifications",
            "GET /v1/notifications",
            "OPTIONS /v1/auth/refresh",
            "POST /v1/auth/refresh",
        ] {
            assert_eq!(ask(line).as_deref(), allowed, "{origins}: {line}");
        }
        for line in ["POST /v1/notifications", "OPTIONS /v1/auth/token", "GET /admin/v1/tenants"] {
            assert_eq!(ask(line), None, "{origins}: {line}");
        }
    }
}
