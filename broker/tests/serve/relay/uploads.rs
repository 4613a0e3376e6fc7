//! From a device to the backend, and settings.

use serde_json::{Value, json};

use crate::harness::{Broker, Device, pluck};

fn settings_of(device: &mut Device, user: &str) -> Value {
    device.send("sync_settings", "sync-1", json!({ "user_email": user }));
    let mut answer = device.expect("data");
    assert_eq!([&answer["message_id"], &answer["payload"]["data_type"]], ["sync-1", "settings"]);
    device.ack("sync-1");
    answer["payload"]["data"].take()
}

#[test]
fn every_data_type_reaches_the_inbox_byte_for_byte() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    let (types, data) = (
        ["order", "cash", "client_image", "location", "catalog"],
        r#"{"z": 15000.50,"a":12345678901234567890}"#,
    );
    types
        .iter()
        .for_each(|kind| device.upload("data", kind, format!(r#"{{"data_type":"{kind}","data":{data}}}"#)));
    let pulled = broker.get(&tenant.service, "/pull");
    assert_eq!(pulled.text.matches(&format!(r#""data":{data}"#)).count(), 5);
    assert_eq!(pluck(&pulled.json["data"]["items"], "data_type"), types);
    assert_eq!(pluck(&pulled.json["data"]["items"], "device_uuid"), ["d"; 5]);
}

#[test]
fn the_android_clients_own_types_and_habits_work() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let order = |total: u32| json!({ "order": { "total": total }, "content": [1], "document_guid": "g" });
    let mut device = broker.device(&tenant, "d");
    device.upload("upload_order", "1", order(10));
    broker.crash_and_restart();
    let mut device = broker.device(&tenant, "d");
    device.upload("upload_order", "1", order(10));
    device.upload("upload_order", "2", order(20));
    for name in ["cash", "image", "location"] {
        device.upload(&format!("upload_{name}"), name, json!({ name: {}, "document_guid": name }));
    }
    let id = broker.push(&tenant, "d", "[]");
    device.expect("data");
    (0..2).for_each(|_| device.ack(&id));
    device.send("error", "e", json!({ "error": "could not print" }));
    device.send("pong", "p", "{}");
    device.sync();

    let items = broker.get(&tenant.service, "/pull").expect(200)["data"]["items"].take();
    assert_eq!(pluck(&items, "data_type"), ["order", "order", "cash", "client_image", "location"]);
    assert_eq!(pluck(&items, "document_guid"), ["g", "g", "cash", "image", "location"]);
    assert_eq!(pluck(&items, "data")[..2], [order(10), order(20)]);
    assert!(
        broker
            .replay(&[])
            .iter()
            .any(|line| line["body"]["error"] == "could not print" && line["direction"] == "in")
    );
}

#[test]
fn a_different_document_under_a_used_id_is_not_lost() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    (0..2).for_each(|n| device.upload("data", "same", json!({ "data_type": "cash", "data": [n] })));
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/inbox/device"), "body"), [json!([0]), json!([1])]);
}

#[test]
fn a_bad_message_gets_its_error_and_the_connection_goes_on() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    for text in [
        "",
        "{",
        "[]",
        r#"["data","1",{}]"#,
        r#"{"message_id":"1"}"#,
        r#"{"type":"data","payload":{}}"#,
        &"[".repeat(100_000),
    ] {
        device.socket.send(text);
        assert_eq!(device.expect("error")["payload"]["error"], "Invalid message format");
    }
    for (kind, payload, error) in [
        ("dance", json!({}), "Invalid message format"),
        ("data", json!([]), "Invalid payload format"),
        ("data", json!({ "data_type": "poem", "data": {} }), "Invalid payload format"),
        ("data", json!({ "data": {} }), "Missing data_type in payload"),
        ("data", json!({ "data_type": "order" }), "Missing or invalid data in payload"),
        ("data", json!({ "data_type": "order", "data": 5 }), "Missing or invalid data in payload"),
        ("data", json!({ "data_type": "settings", "options": {} }), "Missing or invalid data in payload"),
        ("upload_cash", json!({ "document_guid": "g" }), "Missing or invalid data in payload"),
        ("sync_settings", json!({}), "Invalid payload format"),
    ] {
        device.send(kind, "a\"\n€", payload);
        let answer = device.expect("error");
        assert_eq!(
            [&answer["payload"]["error"], &answer["message_id"], &answer["status"]],
            [error, "a\"\n€", "approved"]
        );
    }
    device.sync();
    assert_eq!(broker.peek(&tenant, "/queue/inbox/device"), json!([]));
}

#[test]
fn an_upload_to_a_full_inbox_is_not_acked() {
    let broker = Broker::start(&["queue.max_messages=1"]);
    let mut device = broker.device(&broker.fleet(), "d");
    device.upload("data", "1", json!({ "data_type": "cash", "data": [1] }));
    device.send("data", "2", json!({ "data_type": "cash", "data": [2] }));
    assert_eq!((device.expect("error")["message_id"].take(), device.socket.close_code()), (json!("2"), 1013));
}

#[test]
fn settings_sync_survives_a_crash_and_reaches_only_entitled_devices() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.fleet();
    broker.set_device(&tenant, "other", "approved");
    let (mut device, options) =
        (broker.device(&tenant, "d"), json!({ "write": true, "fiscalCashierPin": "4711" }));
    let missing = json!({ "user_email": "ann@example.com", "options": {}, "found": false });
    assert_eq!(settings_of(&mut device, "ann@example.com"), missing);
    device.upload(
        "data",
        "s",
        json!({ "data_type": "settings", "user_email": "Ann@example.com", "options": options }),
    );

    broker.crash_and_restart();
    let found = settings_of(&mut broker.device(&tenant, "d"), "ann@example.com");
    assert!(
        found["found"] == true && found["options"] == options && found["updated_at"].is_string(),
        "{found}"
    );
    let mut other = broker.device(&tenant, "other");
    assert_eq!(settings_of(&mut other, "ann@example.com"), missing);
    broker
        .admin(
            "PUT",
            "/tenants/shop/devices/other",
            json!({ "status": "approved", "userEmails": ["ann@example.com"] }),
        )
        .expect(200);
    assert_eq!(settings_of(&mut other, "ann@example.com"), found);
    assert_eq!(broker.peek(&tenant, "/queue/inbox/device"), json!([]));
}
