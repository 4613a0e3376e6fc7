//! The backend calls a till.

use serde_json::{Value, json};

use super::{Till, call, call_and_leave, chain, outcome};
use crate::harness::{Broker, eventually, pluck};

#[test]
fn a_call_and_its_answer_are_relayed_byte_for_byte() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let (mut till, value) = (Till::connect(&broker), r#"[{"z": 255.50,"a":12345678901234567890}]"#);
    std::thread::scope(|scope| {
        for (field, other) in [("result", "error"), ("error", "result")] {
            let waiting = scope.spawn(|| {
                broker.post(
                    &tenant.service,
                    "/pos/bistro/call",
                    format!(r#"{{"method":"getBill","args":{value}}}"#),
                )
            });
            let text = till.socket.next().into_text().unwrap();
            let uuid = serde_json::from_str::<Value>(&text).unwrap()["uuid"].take();
            assert_eq!(
                text,
                format!(
                    r#"{{"type":"method-call-request","uuid":{uuid},"method":"getBill","args":{value}}}"#
                )
            );
            till.socket
                .send(&format!(r#"{{"type":"method-call-response","uuid":{uuid},"{field}":{value}}}"#));
            let answer = waiting.join().unwrap();
            assert!(
                answer.text.contains(&format!(r#""{field}":{value}"#))
                    && answer.text.contains(&format!(r#""{other}":null"#))
            );
            assert_eq!(answer.expect(200)["uuid"], uuid);
        }
    });
}

#[test]
fn a_call_waits_for_an_offline_till_and_is_never_delivered_after_its_deadline() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    call_and_leave(&broker, &tenant, &json!({ "method": "patient", "uuid": "patient" }));
    let answer = call(
        &broker,
        &tenant,
        json!({ "method": "hasty", "uuid": "hasty", "timeoutSeconds": 0.05, "retry": true }),
    );
    assert_eq!(answer.content_type, "application/problem+json");
    let problem = answer.expect(504);
    assert_eq!(
        [&problem["uuid"], &problem["sent"], &problem["error"]["code"]],
        [&json!("hasty"), &json!(false), &json!("TIME_LIMIT_EXPIRED")]
    );
    let id = problem["id"].as_str().unwrap();
    assert_eq!(
        (broker.judge(&tenant, "requeue", &[id]), broker.story(&tenant, id)["state"].take()),
        (json!(0), json!("expired"))
    );
    let mut till = Till::connect(&broker);
    assert_eq!(till.next()["method"], "patient");
    till.sync();
}

#[test]
fn a_call_that_was_sent_comes_again_only_with_retry_and_is_answered_on_any_connection() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut old = Till::connect(&broker);
    for (uuid, retry) in [("once", false), ("again", true)] {
        call_and_leave(&broker, &tenant, &json!({ "method": "m", "uuid": uuid, "retry": retry }));
        assert_eq!(old.next()["uuid"], uuid);
    }
    let mut new = Till::connect(&broker);
    assert_eq!(new.next()["uuid"], "again");
    assert_eq!(outcome(&broker, &tenant, "once").expect(200)["state"], "sent");
    for uuid in ["once", "again"] {
        new.answer(uuid, 1);
    }
    new.sync();
    let answered = outcome(&broker, &tenant, "once").expect(200);
    let story = broker.story(&tenant, answered["id"].as_str().unwrap());
    assert_eq!(
        (pluck(&story["history"], "event"), &answered["result"]),
        (["queued", "sent", "withheld", "answered", "acked"].map(Value::from).to_vec(), &json!(1))
    );
    assert!(Till::connect(&broker).drain(&broker, &tenant).is_empty());
}

#[test]
fn a_repeated_uuid_joins_the_call_before_and_after_its_outcome() {
    let mut broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let (mut till, body) =
        (Till::connect(&broker), json!({ "method": "paymentStart", "args": [], "uuid": "any string/€?" }));
    std::thread::scope(|scope| {
        let waiting = [(); 3]
            .map(|()| scope.spawn(|| call(&broker, &tenant, body.clone()).expect(200)["result"].take()));
        eventually("all had joined", || {
            broker.replay(&[]).iter().filter(|line| line["kind"] == "duplicate").count() == 2
        });
        let uuid = till.next()["uuid"].take();
        for result in ["first", "second"] {
            till.answer(uuid.clone(), result);
        }
        assert_eq!(waiting.map(|thread| thread.join().unwrap()), ["first"; 3]);
    });
    till.sync();
    broker.crash_and_restart();
    assert_eq!(call(&broker, &tenant, body).expect(200)["result"], "first");
    assert_eq!(outcome(&broker, &tenant, "any%20string%2F%E2%82%AC%3F").expect(200)["result"], "first");
    assert!(Till::connect(&broker).drain(&broker, &tenant).is_empty());
    assert_eq!(broker.peek(&tenant, "/queue/inbox/pos"), json!([]));
}

#[test]
fn an_answer_after_the_deadline_goes_to_the_inbox_marked_late() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    till.sync();
    assert_eq!(
        call(&broker, &tenant, json!({ "method": "m", "uuid": "u", "timeoutSeconds": 0.5 })).expect(504)["sent"],
        true
    );
    till.next();
    for _ in 0..2 {
        till.answer("u", "paid");
    }
    till.sync();
    let late = json!({ "type": "method-call-response", "uuid": "u", "result": "paid", "late": true });
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/inbox/pos"), "body"), [late]);
    assert_eq!(outcome(&broker, &tenant, "u").expect(200)["state"], "expired");
}

#[test]
fn a_message_in_the_tills_queue_is_a_call_with_a_null_uuid() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let id = broker.publish(
        &tenant,
        "/queue/pos/bistro",
        json!({ "method": "paymentClosed", "args": [1], "uuid": "forged" }),
    );
    let mut till = Till::connect(&broker);
    assert_eq!(
        till.next(),
        json!({ "type": "method-call-request", "uuid": null, "method": "paymentClosed", "args": [1] })
    );
    till.answer(Value::Null, "not needed");
    till.sync();
    broker.await_state(&tenant, &id, "written");
    for body in [json!([]), json!({ "args": [] }), json!({ "method": "m", "args": 1 })] {
        broker
            .post(&tenant.service, "/messages", json!({ "to": "/queue/pos/bistro", "body": body }))
            .expect(400);
        call(&broker, &tenant, body).expect(400);
    }
}

#[test]
fn no_other_restaurant_or_tenant_reaches_a_call() {
    let broker = Broker::start(&["shards=1"]);
    let (tenant, other) = (chain(&broker), broker.tenant("other"));
    call(&broker, &other, json!({ "method": "m" })).expect(404);
    for (path, key) in [("chain/restaurants/diner", "diner"), ("other/restaurants/bistro", "twin")] {
        broker
            .admin("PUT", &format!("/tenants/{path}"), json!({ "posId": "pos-1", "apiKey": key }))
            .expect(200);
    }
    call_and_leave(&broker, &tenant, &json!({ "method": "m", "uuid": "u" }));
    for key in ["diner", "twin"] {
        let mut till = Till::connect_with(&broker, key);
        till.answer("u", "forged");
        assert_eq!(till.next()["method"], "error");
    }
    outcome(&broker, &other, "u").expect(404);
    assert_eq!(outcome(&broker, &tenant, "u").expect(200)["state"], "queued");
}

#[test]
fn calls_are_bounded_and_outcomes_are_forgotten() {
    let broker = Broker::start(&["tenant.max_calls=2", "call.keep_seconds=2"]);
    let tenant = chain(&broker);
    let hasty =
        |uuid: &str| call(&broker, &tenant, json!({ "method": "m", "uuid": uuid, "timeoutSeconds": 0.01 }));
    call_and_leave(&broker, &tenant, &json!({ "method": "m", "uuid": "open" }));
    for uuid in ["a", "b"] {
        hasty(uuid).expect(504);
    }
    outcome(&broker, &tenant, "a").expect(404);
    eventually("it was forgotten", || outcome(&broker, &tenant, "b").status == 404);
    call_and_leave(&broker, &tenant, &json!({ "method": "m", "uuid": "also-open" }));
    hasty("c").expect(429);
}
