//! The relay's REST calls, for backends and for devices.

use serde_json::{Value, json};

use crate::harness::{Broker, Tenant, eventually, pluck};

fn upload(broker: &Broker, tenant: &Tenant, guids: &[&str]) {
    let documents: Vec<_> =
        guids.iter().map(|guid| json!({ "type": "order", "document_guid": guid, "data": {} })).collect();
    let answer = broker
        .post(&tenant.device_token("d"), "/device/upload", json!({ "documents": documents }))
        .expect(200);
    assert_eq!(answer["data"]["accepted"], guids.len());
}

fn pull(broker: &Broker, tenant: &Tenant, query: &str) -> Value {
    let mut answer = broker.get(&tenant.service, &format!("/pull{query}")).expect(200);
    assert!(
        answer["success"] == true && answer["status_message"].is_string() && answer["timestamp"].is_string()
    );
    assert_eq!(answer["data"]["count"], answer["data"]["items"].as_array().unwrap().len());
    answer["data"].take()
}

#[test]
fn a_pull_is_acked_by_ids_by_guids_or_whole_and_only_under_its_token() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.fleet();
    upload(&broker, &tenant, &["a", "b", "b", "c", "b"]);
    let (first, second) = (pull(&broker, &tenant, "?limit=4"), pull(&broker, &tenant, ""));
    assert_eq!(pluck(&first["items"], "document_guid"), ["a", "b", "b", "c"]);
    broker.crash_and_restart();
    let ack =
        |body: Value| broker.post(&tenant.service, "/pull/ack", body).expect(200)["data"]["acked"].take();
    let (token, id) = (&first["fetch_token"], &first["items"][0]["id"]);
    assert_eq!(ack(json!({ "fetch_token": second["fetch_token"], "message_ids": [id] })), 0);
    assert_eq!(ack(json!({ "fetch_token": token, "message_ids": [] })), 0);
    assert_eq!(ack(json!({ "fetch_token": token, "message_ids": [id] })), 1);
    assert_eq!(ack(json!({ "fetch_token": token, "document_guids": ["b"] })), 2);
    assert_eq!(ack(json!({ "fetch_token": token })), 1);
    assert_eq!(broker.story(&tenant, second["items"][0]["id"].as_str().unwrap())["state"], "sent");
}

#[test]
fn pulled_items_return_unless_acked_or_pulled_with_auto() {
    let broker = Broker::start(&["relay.lease_seconds=0.2"]);
    let tenant = broker.fleet();
    upload(&broker, &tenant, &["a"]);
    let id = pull(&broker, &tenant, "")["items"][0]["id"].take();
    eventually("it came back", || pull(&broker, &tenant, "?ack=auto")["items"][0]["id"] == id);
    broker.await_state(&tenant, id.as_str().unwrap(), "written");
}

#[test]
fn a_device_pulls_and_acks_its_mailbox_and_a_connection_takes_over_the_rest() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let ids = ["[1.50]", "[2]", "[3]"].map(|data| broker.push(&tenant, "d", data));
    let token = tenant.device_token("d");
    let pulled = broker.get(&token, "/device/pull?limit=2");
    assert!(pulled.text.contains(&format!(r#"{{"message_id":"{}","items":[1.50]}}"#, ids[0])));
    assert_eq!(pulled.json["data"]["count"], 2);
    assert_eq!(broker.judge(&tenant, "ack", &[&ids[0]]), 0);
    assert_eq!(
        broker.post(&token, "/device/ack", json!({ "message_ids": [ids[0], ids[2]] })).expect(200)["data"],
        json!({ "acked": 1 })
    );
    let mut device = broker.device(&tenant, "d");
    assert_eq!([(); 2].map(|()| device.expect("data")["payload"][0].take()), [2, 3]);
}

#[test]
fn each_uploaded_document_gets_its_own_result() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let documents = json!([
        { "type": "cash", "document_guid": "a", "data": { "sum": 1 } },
        { "type": "poem", "document_guid": "b", "data": {} },
        { "type": "order" },
        7,
        { "type": "settings", "data": { "user_email": "ann@example.com", "options": { "pin": "cashier-pin" } } },
    ]);
    let data = broker
        .post(&tenant.device_token("d"), "/device/upload", json!({ "documents": documents }))
        .expect(200)["data"]
        .take();
    assert_eq!(
        (&data["accepted"], &data["results"][0]),
        (&json!(2), &json!({ "document_guid": "a", "type": "cash", "queued": true }))
    );
    assert_eq!(pluck(&data["results"], "queued"), [true, false, false, false, true]);
    assert_eq!(data["results"][2]["error"], "Missing or invalid data in payload");
    assert_eq!(pluck(&pull(&broker, &tenant, "")["items"], "data"), [json!({ "sum": 1 })]);
    assert!(!broker.log_contains("cashier-pin"));
}

#[test]
fn the_status_tells_whether_a_device_may_transfer() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let token = tenant.device_token("d");
    let check = |status: &str, error: Value, reason: Value| {
        let can_transfer = status == "approved" && error.is_null();
        let expected = json!({ "device_uuid": "d", "status": status, "can_transfer": can_transfer, "license_error": error, "license_error_reason": reason });
        assert_eq!(broker.get(&token, "/device/status").expect(200)["data"], expected);
        let body = json!({ "documents": [], "message_ids": [] });
        for answer in [
            broker.get(&token, "/device/pull"),
            broker.post(&token, "/device/ack", &body),
            broker.post(&token, "/device/upload", &body),
        ] {
            assert_eq!(answer.expect(if can_transfer { 200 } else { 403 })["success"], can_transfer);
        }
    };
    check("pending", Value::Null, Value::Null);
    for status in ["denied", "approved"] {
        broker.set_device(&tenant, "d", status);
        check(status, Value::Null, Value::Null);
    }
    broker.set_license(&tenant, json!({ "status": "suspended" }));
    check("approved", json!("license_not_active"), json!("status is suspended"));
}

#[test]
fn errors_come_in_the_vendors_envelope() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let key = &tenant.service;
    for (answer, status) in [
        (broker.post(key, "/push", json!({ "device_uuid": "d", "data": {} })), 400),
        (broker.post(key, "/push", json!({ "data": [] })), 400),
        (broker.post(key, "/push", json!({ "device_uuid": "unknown", "data": [] })), 404),
        (broker.post("wrong", "/push", "{}"), 401),
        (broker.post(&tenant.device_token("d"), "/push", "{}"), 401),
        (broker.get(&format!("{key}:d"), "/device/pull"), 401),
        (broker.get(key, "/pull?limit=101"), 400),
        (broker.get(key, "/pull?limit=0"), 400),
        (broker.post(key, "/pull/ack", json!({ "fetch_token": "?" })), 400),
    ] {
        let body = answer.expect(status);
        assert!(
            body["success"] == false && body["status_message"].is_string() && body["timestamp"].is_string(),
            "{body}"
        );
    }
}
