//! A till calls the broker and the backend.

use serde_json::{Value, json};

use super::{API_KEY, Till, chain, response};
use crate::harness::{Answer, Broker, Tenant, pluck};

fn reply(broker: &Broker, tenant: &Tenant, body: Value) -> Answer {
    broker.post(&tenant.service, "/pos/bistro/reply", body)
}

#[test]
fn the_broker_answers_noop_and_who_am_i_under_any_uuid() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    till.call(Value::Null, "whoAmI");
    for uuid in ["", "1", "\"\n€"] {
        till.call(uuid, "whoAmI");
        assert_eq!(till.next(), response(uuid, "whoAmI", json!([{ "id": "bistro", "name": "Café" }])));
    }
    till.sync();
    assert_eq!(broker.peek(&tenant, "/queue/inbox/pos"), json!([]));
}

#[test]
fn other_calls_go_to_the_inbox_and_the_backend_answers_them_once() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    for uuid in [json!("u"), json!("u"), json!(null), json!("")] {
        till.call(uuid, "cancel:Payment");
    }
    till.sync();
    let inbox = broker.receive(&tenant, "/queue/inbox/pos");
    assert_eq!(pluck(&json!(pluck(&inbox, "body")), "uuid"), [json!("u"), json!(null), json!("")]);
    assert_eq!(
        [&inbox[0]["source"], &inbox[0]["kind"], &inbox[0]["body"]["method"]],
        ["bistro", "method-call-request", "cancel:Payment"]
    );

    reply(&broker, &tenant, json!({ "uuid": "u", "result": { "ok": true } })).expect(200);
    assert_eq!(till.next(), response("u", "cancel:Payment", json!({ "ok": true })));
    let error = json!({ "message": "No", "code": "NO_SUCH_METHOD" });
    reply(&broker, &tenant, json!({ "uuid": "", "error": error })).expect(200);
    assert_eq!(till.next()["error"], error);
    reply(&broker, &tenant, json!({ "uuid": "u", "result": 2 })).expect(409);
    reply(&broker, &tenant, json!({ "uuid": "unknown" })).expect(404);
    reply(&broker, &broker.tenant("other"), json!({ "uuid": "u" })).expect(404);
    assert_eq!(broker.judge(&tenant, "ack", &[inbox[0]["id"].as_str().unwrap()]), 1);
    assert_eq!(broker.judge(&tenant, "nack", &[inbox[2]["id"].as_str().unwrap()]), 1);

    till.call("u", "next");
    till.sync();
    assert_eq!(pluck(&json!(pluck(&broker.peek(&tenant, "/queue/inbox/pos"), "body")), "method"), ["next"]);
}

#[test]
fn a_repeated_call_gets_its_outcome_again_and_does_not_run_again() {
    let mut broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    till.call("u", "cancelPayment");
    till.call("u", "another");
    let complaint = till.next();
    assert_eq!([&complaint["method"], &complaint["args"][0]["code"]], ["error", "BAD_PARAMETER"]);
    reply(&broker, &tenant, json!({ "uuid": "u", "result": 1 })).expect(200);
    assert_eq!(till.next(), response("u", "cancelPayment", json!(1)));
    till.drain(&broker, &tenant);

    broker.crash_and_restart();
    let mut till = Till::connect(&broker);
    till.call("u", "cancelPayment");
    let answer = std::iter::repeat_with(|| till.next()).find(|message| message["method"] != "marker");
    assert_eq!(answer, Some(response("u", "cancelPayment", json!(1))));
    assert_eq!(broker.peek(&tenant, "/queue/inbox/pos"), json!([]));
}

#[test]
fn an_api_key_beside_a_call_is_not_stored() {
    let broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let call =
        json!({ "type": "method-call-request", "uuid": "u", "method": "m", "args": [], "apiKey": API_KEY });
    let mut till = Till::connect(&broker);
    till.send(call);
    assert_eq!(broker.receive(&tenant, "/queue/inbox/pos")[0]["body"]["method"], "m");
    assert!(!broker.log_contains(API_KEY));
}

#[test]
fn at_the_deadline_the_till_gets_an_error_and_the_backend_never_sees_the_call() {
    let broker = Broker::start(&["pos.reply_timeout_seconds=0.05"]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    till.call("u", "cancelPayment");
    let mut answer = till.next();
    assert_eq!(
        (answer["error"].take()["code"].take(), answer),
        (json!("TIME_LIMIT_EXPIRED"), response("u", "cancelPayment", Value::Null))
    );
    reply(&broker, &tenant, json!({ "uuid": "u" })).expect(409);
    assert_eq!(
        (broker.peek(&tenant, "/queue/inbox/pos"), broker.peek(&tenant, "/queue/dead")),
        (json!([]), json!([]))
    );
}

#[test]
fn the_answer_reaches_the_till_on_a_later_connection_after_a_crash() {
    let mut broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut till = Till::connect(&broker);
    till.call("u", "cancelPayment");
    till.sync();
    broker.crash_and_restart();
    reply(&broker, &tenant, json!({ "uuid": "u", "result": 1 })).expect(200);
    broker.crash_and_restart();
    assert_eq!(Till::connect(&broker).next(), response("u", "cancelPayment", json!(1)));
}
