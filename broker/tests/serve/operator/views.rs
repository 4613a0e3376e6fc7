use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, Broker, eventually, pluck};

fn get(broker: &Broker, path: &str) -> Value {
    broker.admin("GET", path, "").expect(200)
}

#[test]
fn queues_are_listed_in_pages_with_depth_and_age_and_their_parts_added_up() {
    let broker = Broker::start(&[]);
    let (tenant, other) = (broker.tenant("shop"), broker.tenant("other"));
    broker.publish(&other, "/queue/a0", 0);
    let ids = ["/queue/a1", "/queue/a1", "/queue/a1", "/queue/a2", "/queue/b"]
        .map(|to| broker.publish(&tenant, to, 1));
    let mut consumer = broker.stomp(&tenant);
    consumer.subscribe("/queue/a1", "\nack:client\nprefetch-count:1");

    let page = get(&broker, "/tenants/shop/queues?limit=1&prefix=/queue/a");
    let second_at = broker.story(&tenant, &ids[1])["history"][0]["at"].take();
    let first =
        json!({ "address": "/queue/a1", "queued": 2, "inFlight": 1, "consumers": 1, "oldestAt": second_at });
    assert_eq!(page, json!({ "items": [first], "nextCursor": "/queue/a1" }));
    let page = get(&broker, "/tenants/shop/queues?limit=1&prefix=/queue/a&cursor=/queue/a1");
    assert_eq!(
        (pluck(&page["items"], "address"), &page["nextCursor"]),
        (vec![json!("/queue/a2")], &Value::Null)
    );

    let fleeting: Value =
        (0..12).map(|it| json!({ "to": format!("/queue/x{it}"), "body": 1, "ttlSeconds": 0.01 })).collect();
    broker.post(&tenant.service, "/messages", fleeting).expect(202);
    eventually("all had died", || {
        pluck(&get(&broker, "/tenants/shop/queues?prefix=/queue/dead")["items"], "queued") == [12]
    });
    broker.admin("GET", "/tenants/nobody/queues", "").expect(404);
}

#[test]
fn the_operator_uses_a_tenants_backend_api_under_their_own_name() {
    let broker = Broker::start(&[]);
    let (tenant, other) = (broker.tenant("shop"), broker.tenant("other"));
    let sent =
        broker.admin("POST", "/tenants/shop/messages", r#"{"to": "/queue/q", "body": [1.50]}"#).expect(202);
    let id = sent["id"].as_str().unwrap();
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "source"), ["admin"]);
    assert_eq!(broker.peek(&other, "/queue/q"), json!([]));
    broker.admin("GET", &format!("/tenants/other/messages/{id}"), "").expect(404);
    broker.admin("POST", "/tenants/nobody/purge", json!({ "from": "/queue/q" })).expect(404);
    broker.call(&tenant.service, "GET", "/admin/v1/tenants/shop/peek?from=/queue/q", "").expect(401);

    let whole = broker.admin("GET", &format!("/messages/{id}"), "");
    assert!(whole.text.contains(r#""body":[1.50]"#), "{}", whole.text);
    assert_eq!(
        (&whole.json["tenant"], &whole.json["history"][0]["protocol"]),
        (&json!("shop"), &json!("admin"))
    );
    assert!(broker.story(&tenant, id).get("body").is_none());
    broker.receive(&tenant, "/queue/q");
    assert!(get(&broker, "/tail").to_string().contains("[1.50]"));
    broker.admin("POST", "/erase", json!({ "ids": [id], "reason": "asked for" })).expect(200);
    assert!(!get(&broker, "/tail").to_string().contains("[1.50]"));
    let erased = get(&broker, &format!("/messages/{id}"));
    assert_eq!((erased.get("body"), &erased["state"]), (None, &json!("purged")));
}

#[test]
fn the_tail_gives_each_record_once_across_segments_and_says_when_it_skips() {
    let broker = Broker::start(&["log.segment_bytes=8192"]);
    let (tenant, other) = (broker.tenant("shop"), broker.tenant("other"));
    let mut cursor = String::new();
    let mut tail = |limit: usize| {
        let page = get(
            &broker,
            &format!("/tail?tenant=shop&kinds=published&prefix=/queue/a&limit={limit}&cursor={cursor}"),
        );
        cursor = page["nextCursor"].as_str().unwrap().to_owned();
        (pluck(&page["items"], "id"), page["skipped"] == true)
    };
    assert_eq!(tail(100), (vec![], false));
    for round in 0..4 {
        broker.publish(&other, "/queue/a", 0);
        broker.publish(&tenant, "/queue/b", 0);
        let ids: Vec<_> = (0..15)
            .map(|it| json!(broker.publish(&tenant, &format!("/queue/a{it}"), "x".repeat(900))))
            .collect();
        let expected = if round == 2 { (ids[10..].to_vec(), true) } else { (ids, false) };
        assert_eq!(tail(if round == 2 { 5 } else { 100 }), expected);
        assert_eq!(tail(100), (vec![], false));
    }
    broker.admin("GET", "/tail?cursor=1-1", "").expect(400);
    assert_eq!(get(&broker, "/tail?cursor=7-1.7-1.7-1")["skipped"], true);
}

#[test]
fn no_text_of_a_tenants_and_no_size_of_a_body_upsets_a_view() {
    let broker = Broker::start(&["shards=1"]);
    let (tenant, name) = (broker.tenant("shop"), "$serde_json::private::RawValue");
    let head = format!("SEND\ndestination:/queue/q\n{}:x", name.replace(':', "\\c"));
    let id = broker.stomp(&tenant).confirm(&head, &json!({ name: "x" }).to_string()).id();
    assert_eq!(pluck(&get(&broker, "/tail?kinds=published")["items"], "id"), [json!(id)]);
    let story =
        ureq::get(format!("http://{}/admin/v1/messages/{id}", broker.address)).config().proxy(None).build();
    let mut story = story.header("authorization", format!("Bearer {ADMIN_TOKEN}")).call().unwrap();
    assert!(story.body_mut().read_to_string().unwrap().contains(name));

    let mut consumer = broker.stomp(&tenant);
    consumer.publish("/queue/large", &"x".repeat(4_000_000));
    let cursor = get(&broker, "/tail")["nextCursor"].take();
    consumer.subscribe("/queue/large", "\nack:client");
    for _ in 0..10 {
        let id = consumer.expect("MESSAGE").id();
        consumer.send(&format!("NACK\nid:{id}"), "");
    }
    let page = get(&broker, &format!("/tail?kinds=sent&cursor={}", cursor.as_str().unwrap()));
    assert_eq!((pluck(&page["items"], "bytes"), &page["skipped"]), (vec![json!(4_000_000); 9], &json!(true)));
}

#[test]
fn the_console_needs_no_token_and_may_load_nothing_from_elsewhere() {
    let broker = Broker::start(&[]);
    let page = ureq::get(format!("http://{}/", broker.address)).config().proxy(None).build().call().unwrap();
    let policy = page.headers()["content-security-policy"].to_str().unwrap();
    assert!(policy.starts_with("default-src 'none'; script-src 'self';"), "{policy}");
    assert_eq!(broker.call("", "GET", "/console/main.js", "").content_type, "text/javascript; charset=utf-8");
    ["/console/mod.rs", "/console/%2e%2e/lib.rs"]
        .iter()
        .for_each(|path| drop(broker.call("", "GET", path, "").expect(404)));
}
