//! How a till's connection begins, lives and ends.

use serde_json::{Value, json};

use super::{API_KEY, Till, chain, response};
use crate::harness::Broker;

#[track_caller]
fn refusal(mut till: Till) -> Value {
    let mut answer = till.next();
    assert!(
        answer["type"] == "auth-response"
            && answer["authorized"] == false
            && answer["error"]["message"].is_string(),
        "{answer}"
    );
    assert_eq!(till.socket.close_code(), 4401);
    answer["error"]["code"].take()
}

#[test]
fn a_wrong_key_or_pos_id_is_told_and_closed_with_4401() {
    let broker = Broker::start(&[]);
    chain(&broker);
    for (pos_id, api_key, code) in [
        (json!("pos-1"), json!("wrong"), "UNAUTHORIZED"),
        (json!("pos-1"), json!(null), "UNAUTHORIZED"),
        (json!("pos-2"), json!(API_KEY), "POS_UNKNOWN"),
        (json!(null), json!(API_KEY), "POS_UNKNOWN"),
    ] {
        let mut till = Till::open(&broker);
        till.send(json!({ "type": "auth-request", "posId": pos_id, "apiKey": api_key }));
        assert_eq!(refusal(till), code);
    }
}

#[test]
fn anything_but_an_auth_request_in_time_closes_the_connection() {
    let broker = Broker::start(&["auth_timeout_seconds=1"]);
    let tenant = chain(&broker);
    for first in ["not JSON", r#"{"type":"method-call-request","uuid":"1","method":"cancel","args":[]}"#] {
        let mut till = Till::open(&broker);
        till.socket.send(first);
        assert_eq!(refusal(till), "UNAUTHORIZED");
    }
    assert_eq!(refusal(Till::open(&broker)), "TIME_LIMIT_EXPIRED");
    assert_eq!(broker.peek(&tenant, "/queue/inbox/pos"), json!([]));
}

#[test]
fn a_till_that_is_still_writing_gets_its_4401() {
    let broker = Broker::start(&["linger_seconds=20"]);
    let mut till = Till::open(&broker);
    till.send(json!({ "type": "auth-request", "posId": "pos-1", "apiKey": "wrong" }));
    (0..50).for_each(|_| till.answer(Value::Null, "x".repeat(100_000)));
    assert_eq!(refusal(till), "UNAUTHORIZED");
}

#[test]
fn a_restaurants_second_connection_closes_the_first_with_4409() {
    let broker = Broker::start(&["linger_seconds=20"]);
    chain(&broker);
    broker
        .admin("PUT", "/tenants/chain/restaurants/diner", json!({ "posId": "pos-1", "apiKey": "diner" }))
        .expect(200);
    let (mut old, mut diner, mut new) =
        (Till::connect(&broker), Till::connect_with(&broker, "diner"), Till::connect(&broker));
    (0..50).for_each(|_| old.answer(Value::Null, "x".repeat(100_000)));
    assert_eq!(old.socket.close_code(), 4409);
    drop(old);
    new.sync();
    diner.sync();
    assert_eq!(
        broker.admin("GET", "/tenants/chain/restaurants/bistro", "").expect(200),
        json!({ "id": "bistro", "name": "Café", "posId": "pos-1", "online": true })
    );
}

#[test]
fn revoking_the_key_closes_with_4401() {
    let broker = Broker::start(&[]);
    chain(&broker);
    let put = |path: &str, body: Value| broker.admin("PUT", &format!("/tenants/{path}"), body);
    let mut till = Till::connect(&broker);
    put("chain/restaurants/bistro", json!({ "posId": "pos-1", "name": "Renamed" })).expect(200);
    till.sync();
    put("default/restaurants/x", json!({ "posId": "p", "apiKey": API_KEY })).expect(409);
    put("chain/restaurants/bistro", json!({ "posId": "pos-1", "apiKey": "new" })).expect(200);
    assert_eq!(till.socket.close_code(), 4401);
    let mut till = Till::connect_with(&broker, "new");
    broker.admin("DELETE", "/tenants/chain/restaurants/bistro", "").expect(204);
    assert_eq!(till.socket.close_code(), 4401);
}

#[test]
fn maintenance_closes_with_4503_and_answers_upgrades_with_503() {
    let mut broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let (mut till, mut unknown, mut backend) =
        (Till::connect(&broker), Till::open(&broker), broker.stomp(&tenant));
    assert_eq!(broker.admin("PUT", "/maintenance", json!({ "on": true })).expect(200), json!({ "on": true }));
    assert_eq!([till.socket.close_code(), unknown.socket.close_code()], [4503; 2]);
    backend.publish("/queue/q", "goes on");
    broker.crash_and_restart();
    assert_eq!(broker.upgrade("/api/v2/pos/ws", &[]).err().unwrap().0, 503);
    broker.admin("PUT", "/maintenance", json!({ "on": false })).expect(200);
    Till::connect(&broker).sync();
}

#[test]
fn a_shutdown_closes_with_1001_and_tells_a_waiting_backend() {
    let mut broker = Broker::start(&["linger_seconds=0.1"]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    std::thread::scope(|scope| {
        let waiting =
            scope.spawn(|| super::call(&broker, &tenant, json!({ "method": "getBill", "uuid": "u" })));
        till.next();
        broker.ask_to_stop();
        assert_eq!((till.socket.close_code(), waiting.join().unwrap().status), (1001, 503));
    });
    assert!(broker.child.wait().unwrap().success());
}

#[test]
fn a_quiet_till_is_called_with_noop_and_a_dead_one_is_closed() {
    let broker = Broker::start(&["pos.keepalive_seconds=0.1", "pos.read_timeout_seconds=1.5"]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    for _ in 0..20 {
        let call = till.next();
        assert_eq!(
            [&call["type"], &call["method"], &call["args"]],
            [&json!("method-call-request"), &json!("noop"), &json!([])]
        );
        till.answer(call["uuid"].as_str().unwrap(), Value::Null);
    }
    assert!(std::iter::repeat_with(|| till.socket.next()).any(|message| message.is_close()));
    assert!(broker.has_logged("disconnected", "the till stopped answering"));
    assert_eq!(broker.peek(&tenant, "/queue/inbox/pos"), json!([]));
}

#[test]
fn an_unusable_message_is_answered_with_a_call_of_error() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    let again = json!({ "type": "auth-request", "posId": "pos-1", "apiKey": API_KEY }).to_string();
    for (text, code, uuid) in [
        ("{", "BAD_PAYLOAD", None),
        (&again[1..], "BAD_PAYLOAD", None),
        (r#"["method-call-request"]"#, "BAD_PAYLOAD", None),
        (r#"{"type":"dance","uuid":"u"}"#, "BAD_PAYLOAD", Some("u")),
        (r#"{"type":"method-call-request","uuid":"u","args":[]}"#, "BAD_PAYLOAD", Some("u")),
        (r#"{"type":"method-call-request","uuid":7,"method":"m","args":[]}"#, "BAD_PARAMETER", None),
        (r#"{"type":"method-call-request","uuid":null,"method":"m","args":{}}"#, "BAD_PARAMETER", None),
        (r#"{"type":"method-call-response","uuid":"unknown"}"#, "BAD_PARAMETER", Some("unknown")),
        (&again, "ALREADY_AUTHORIZED", None),
    ] {
        till.socket.send(text);
        let call = till.next();
        assert_eq!(
            [&call["type"], &call["uuid"], &call["method"]],
            [&json!("method-call-request"), &Value::Null, &json!("error")]
        );
        assert_eq!((&call["args"][0]["code"], &call["args"][1]), (&json!(code), &json!(uuid)), "{text}");
    }
    for (method, args, code) in [("m", json!("x"), "BAD_PARAMETER"), ("", json!([]), "NO_SUCH_METHOD")] {
        till.send(json!({ "type": "method-call-request", "uuid": "u", "method": method, "args": args }));
        let mut answer = till.next();
        assert_eq!(
            (answer["error"].take()["code"].take(), answer),
            (json!(code), response("u", method, Value::Null))
        );
    }
    till.sync();
    assert!(broker.peek(&tenant, "/queue/inbox/pos") == json!([]) && !broker.log_contains("SECRET"));
}

#[test]
fn an_oversize_message_gets_its_error_and_disturbs_nobody() {
    let broker = Broker::start(&["ws_max_message_size=1000"]);
    chain(&broker);
    broker
        .admin("PUT", "/tenants/chain/restaurants/diner", json!({ "posId": "pos-1", "apiKey": "diner" }))
        .expect(200);
    let (mut till, mut diner) = (Till::connect(&broker), Till::connect_with(&broker, "diner"));
    till.answer("u", "x".repeat(1000));
    assert_eq!(
        (till.next()["args"][0]["code"].take(), till.socket.close_code()),
        (json!("BAD_PAYLOAD"), 1009)
    );
    diner.sync();
}
