//! From the backend to a device, and the life of its connection.

use std::io::Read;

use serde_json::json;
use tungstenite::Message;

use crate::harness::{Broker, eventually, pluck};

#[test]
fn a_device_always_gets_an_array() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    broker.publish(&tenant, "/queue/device/d", json!({ "one": 1 }));
    broker.stomp(&tenant).publish("/queue/device/d", "\u{feff} [2]\n");
    assert_eq!(
        [(); 2].map(|()| device.expect("data")["payload"].take()),
        [json!([{ "one": 1 }]), json!([2])]
    );
}

#[test]
fn a_repeated_message_uuid_replaces_only_what_is_still_queued() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let push = |n: u32| {
        let answer = broker
            .post(&tenant.service, "/push", json!({ "device_uuid": "d", "message_uuid": "m", "data": [n] }))
            .expect(200);
        assert_eq!(
            (&answer["success"], &answer["data"]["queued"], &answer["data"]["message_uuid"]),
            (&json!(true), &json!(true), &json!("m"))
        );
        answer["data"]["queue_id"].as_str().unwrap().to_owned()
    };
    let (first, second) = (push(1), push(2));
    let mut device = broker.device(&tenant, "d");
    assert_eq!(device.expect("data")["payload"], json!([2]));
    push(3);
    assert_eq!(device.expect("data")["payload"], json!([3]));
    assert_eq!([&first, &second].map(|id| broker.story(&tenant, id)["state"].take()), ["replaced", "sent"]);
}

#[test]
fn unacked_messages_come_again_in_order_and_the_oldest_dies_at_the_limit() {
    let broker = Broker::start(&["relay.ack_timeout_seconds=0.1", "queue.redelivery_limit=2"]);
    let tenant = broker.fleet();
    let ids = ["[1]", "[2]"].map(|data| broker.push(&tenant, "d", data));
    let mut device = broker.device(&tenant, "d");
    assert_eq!([(); 5].map(|()| device.expect("data")["payload"][0].take()), [1, 2, 1, 2, 2]);
    assert_eq!(broker.story(&tenant, &ids[0])["state"], "dead");
}

#[test]
fn a_second_connection_replaces_the_first_and_stays_online() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let id = broker.push(&tenant, "d", "[1]");
    let mut old = broker.device(&tenant, "d");
    old.expect("data");
    let mut new = broker.device(&tenant, "d");
    assert_eq!(new.expect("data")["message_id"], id);
    assert_eq!(old.socket.close_code(), 1000);
    drop(old);
    broker.push(&tenant, "d", "[2]");
    assert_eq!(new.expect("data")["payload"], json!([2]));
    assert_eq!(pluck(&broker.admin("GET", "/connections", "").expect(200)["items"], "client"), ["d"]);
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/presence"), "kind"), ["online", "online"]);

    new.socket.inner.close(None).unwrap();
    let offline = &broker.receive(&tenant, "/queue/presence")[0];
    assert_eq!(
        [&offline["kind"], &offline["source"], &offline["body"]["reason"]],
        ["offline", "d", "closed by the client"]
    );
}

#[test]
fn presence_is_only_for_tenants_that_ask() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    broker.admin("PUT", "/tenants/shop", "{}").expect(200);
    broker.device(&tenant, "d").sync();
    assert_eq!(broker.peek(&tenant, "/queue/presence"), json!([]));
}

#[test]
fn a_device_that_answers_pings_stays_and_one_that_does_not_is_closed() {
    let broker = Broker::start(&["ws_ping_interval_seconds=0.1", "relay.pong_timeout_seconds=1.5"]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    (0..20).for_each(|_| assert!(matches!(device.socket.inner.read().unwrap(), Message::Ping(_))));
    device.sync();
    device.socket.inner.get_mut().read_to_end(&mut Vec::new()).unwrap();
    assert!(broker.has_logged("disconnected", "the device stopped answering"));
}

#[test]
fn a_message_beyond_the_size_limit_closes_with_1009() {
    let broker = Broker::start(&["ws_max_message_size=300"]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    device.send("data", "large", json!({ "data_type": "order", "data": ["x".repeat(300)] }));
    assert_eq!(device.socket.close_code(), 1009);
    eventually("the reason was logged", || {
        broker.has_logged("disconnected", "the message is too large (ws_max_message_size)")
    });
}

#[test]
fn a_late_ack_reaches_a_dead_letter() {
    let broker = Broker::start(&["relay.ack_timeout_seconds=0.05", "queue.redelivery_limit=1"]);
    let tenant = broker.fleet();
    let (id, mut device) = (broker.push(&tenant, "d", "[1]"), broker.device(&tenant, "d"));
    device.expect("data");
    broker.await_state(&tenant, &id, "dead");
    device.ack(&id);
    device.sync();
    assert_eq!(broker.peek(&tenant, "/queue/dead"), json!([]));
}

#[test]
fn a_clean_close_is_no_failed_delivery_and_a_full_mailbox_takes_a_replacement() {
    let broker = Broker::start(&["queue.redelivery_limit=1", "queue.max_messages=1"]);
    let tenant = broker.fleet();
    let push = |n: u32| {
        broker
            .post(&tenant.service, "/push", json!({ "device_uuid": "d", "message_uuid": "m", "data": [n] }))
            .expect(200)
    };
    push(1);
    let mut device = broker.device(&tenant, "d");
    device.expect("data");
    device.socket.inner.close(None).unwrap();
    device.socket.close_code();
    push(2);
    assert_eq!(
        (pluck(&broker.peek(&tenant, "/queue/device/d"), "body"), broker.peek(&tenant, "/queue/dead")),
        (vec![json!([2])], json!([]))
    );
}
