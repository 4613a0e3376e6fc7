//! What the backend's REST calls take and give.

use serde_json::json;

use crate::harness::{Broker, pluck};

#[test]
fn a_body_arrives_byte_for_byte() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let body = r#"{"z": 15000.50, "a":12345678901234567890123,"z":"\u20ac€", "e":1E400}"#;
    broker.post(&tenant.service, "/messages", format!(r#"{{"to":"/queue/q","body":{body}}}"#)).expect(202);
    assert!(broker.get(&tenant.service, "/peek?from=/queue/q").text.contains(&format!(r#""body":{body},"#)));
    let mut stomp = broker.stomp(&tenant);
    stomp.subscribe("/queue/q", "");
    assert_eq!(stomp.bodies(1), [body]);
}

#[test]
fn a_body_that_is_not_json_comes_marked() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    stomp.confirm("SEND\ndestination:/queue/q\ncolour:a\\cb", "plain \"text\"");
    let batch = json!([{ "to": "/queue/q", "body": "/wA=", "encoding": "base64" }, { "to": "/queue/q", "body": null }]);
    broker.post(&tenant.service, "/messages", batch).expect(202);
    stomp.publish("/queue/q", " 12\r\n");
    let messages = broker.receive(&tenant, "/queue/q");
    assert_eq!(
        pluck(&messages, "body"),
        [json!("plain \"text\""), json!("/wA="), json!(null), json!(" 12\r\n")]
    );
    assert_eq!(pluck(&messages, "encoding"), ["text", "base64", "json", "text"]);
    assert_eq!(
        (&messages[0]["headers"], &messages[0]["source"]),
        (&json!({ "colour": "a:b" }), &json!("service:service"))
    );
}

#[test]
fn an_array_is_answered_in_its_order_and_checked_whole() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut batch: Vec<_> =
        (0..20).map(|n| json!({ "to": format!("/queue/q{}", n % 7), "body": n })).collect();
    let answers = broker.post(&tenant.service, "/messages", json!(batch)).expect(202);
    for (n, id) in pluck(&answers, "id").iter().enumerate() {
        assert_eq!(broker.story(&tenant, id.as_str().unwrap())["to"], batch[n]["to"]);
    }
    batch.push(json!({ "to": "/queue/dead", "body": 0 }));
    let refused = broker.post(&tenant.service, "/messages", json!(batch)).expect(403);
    assert!(refused["detail"].as_str().unwrap().starts_with("message 20:"));
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q0"), "body"), [0, 7, 14]);
    assert_eq!(broker.post(&tenant.service, "/messages", "[]").expect(202), json!([]));
}

#[test]
fn bad_calls_get_problem_documents() {
    let broker = Broker::start(&["ws_max_message_size=100"]);
    let tenant = broker.fleet();
    let large = format!(r#"{{"to":"/queue/q","body":"{}"}}"#, "x".repeat(99));
    for (path, body, status) in [
        ("/messages", "", 400),
        ("/messages", r#"{"to":"/queue/q"}"#, 400),
        ("/messages", r#"[["/queue/q",1,null,null,null]]"#, 400),
        ("/messages", r#"{"to":"q","body":1}"#, 400),
        ("/messages", r#"{"to":"/queue/q","body":1,"ttl":5}"#, 400),
        ("/messages", r#"{"to":"/queue/q","body":1,"ttlSeconds":-1}"#, 400),
        ("/messages", r#"{"to":"/queue/q","body":1,"idempotencyKey":""}"#, 400),
        ("/messages", r#"{"to":"/queue/device/d","body":"{","encoding":"text"}"#, 400),
        ("/messages", r#"{"to":"/queue/device/unknown","body":[]}"#, 404),
        ("/messages", r#"{"to":"/queue/inbox/device","body":1}"#, 403),
        ("/messages", r#"{"to":"/queue/presence","body":1}"#, 403),
        ("/messages", r#"{"to":"/topic/admin/events","body":1}"#, 403),
        ("/messages", &large, 413),
        ("/receive", r#"{"from":"/queue/device/d"}"#, 403),
        ("/receive", r#"{"from":"/topic/t"}"#, 400),
        ("/receive", r#"{"from":"/queue/q","max":0}"#, 400),
        ("/receive", r#"{"from":"/queue/q","waitSeconds":1e300}"#, 400),
        ("/receive", r#"{"from":"/queue/q","leaseSeconds":0}"#, 400),
        ("/ack", r#"{"ids":"x"}"#, 400),
        ("/peek", "{}", 405),
        ("/nothing", "{}", 404),
    ] {
        let answer = broker.post(&tenant.service, path, body);
        assert_eq!(
            (answer.status, answer.content_type.as_str()),
            (status, "application/problem+json"),
            "{body}"
        );
    }
    broker.post("wrong", "/messages", "{}").expect(401);
    broker.post(&tenant.device, "/messages", "{}").expect(403);
    broker.get(&tenant.observer, "/peek?from=/queue/q").expect(403);
    assert_eq!(broker.peek(&tenant, "/queue/q"), json!([]));
}

#[test]
fn a_made_up_id_names_no_message_even_inside_a_body() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/q", "\u{b}\u{1}".repeat(20));
    let position = u64::from_str_radix(&id, 16).unwrap();
    for other in
        (position - 40..position + 300).filter(|&other| other != position).chain([0, u64::MAX, 1 << 52])
    {
        broker.get(&tenant.service, &format!("/messages/{other:016x}")).expect(404);
    }
    broker.get(&tenant.service, "/messages/nonsense").expect(404);
    assert_eq!(broker.judge(&tenant, "ack", &["nonsense", "ffffffffffffffff", &id]), 0);
    assert_eq!(broker.story(&tenant, &id)["state"], "queued");
}
