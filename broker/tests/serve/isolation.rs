//! No key reaches another tenant's messages, ids or devices.

use serde_json::json;

use crate::harness::{Broker, pluck};

/// One shard, so that both tenants' messages sit side by side.
#[test]
fn another_tenant_with_the_same_names_sees_and_changes_nothing() {
    let broker = Broker::start(&["shards=1"]);
    let (owner, other) = (broker.fleet(), broker.tenant("other"));
    broker.set_device(&owner, "private", "approved");
    broker.set_device(&other, "d", "approved");
    let mut listener = broker.stomp(&other);
    ["/topic/t", "/topic/#", "/topic/notify/n"].iter().for_each(|topic| listener.subscribe(topic, ""));

    let keyed = json!({ "to": "/queue/q", "body": "secret", "idempotencyKey": "k" });
    let leased =
        broker.post(&owner.service, "/messages", &keyed).expect(202)["id"].as_str().unwrap().to_owned();
    broker.receive(&owner, "/queue/q");
    let waiting = broker.publish(&owner, "/queue/q", "secret");
    let dead = broker.stomp(&owner).confirm("SEND\ndestination:/queue/x\nexpiration:0", "secret").id();
    let broadcast = broker.publish(&owner, "/topic/t", "secret");
    broker.publish(&owner, "/topic/notify/n", "secret");
    let mut device = broker.device(&owner, "d");
    let pushed = broker.push(&owner, "d", "[1]");
    device.expect("data");
    device.upload("data", "1", json!({ "data_type": "order", "data": {} }));
    device.upload(
        "data",
        "2",
        json!({ "data_type": "settings", "user_email": "a@example.com", "options": { "a": 1 } }),
    );
    let pulled = broker.get(&owner.service, "/pull").expect(200)["data"].take();
    broker.await_state(&owner, &dead, "expired");
    let ids = [&leased, &waiting, &dead, &broadcast, &pushed, pulled["items"][0]["id"].as_str().unwrap()];
    let before = ids.map(|id| broker.story(&owner, id));

    for address in [
        "/queue/q",
        "/queue/dead",
        "/queue/presence",
        "/queue/inbox/device",
        "/queue/device/d",
        "/queue/device/private",
    ] {
        assert_eq!(broker.peek(&other, address), json!([]));
        assert_eq!(broker.post(&other.service, "/purge", json!({ "from": address })).expect(200)["count"], 0);
        assert!(!broker.post(&other.service, "/receive", json!({ "from": address })).text.contains("\"id\""));
    }
    for verdict in ["ack", "nack", "requeue"] {
        assert_eq!(broker.judge(&other, verdict, &ids), 0);
    }
    let (mut stomp, mut twin) = (broker.stomp(&other), broker.device(&other, "d"));
    for id in ids {
        broker.get(&other.service, &format!("/messages/{id}")).expect(404);
        ["ACK", "NACK", "NACK\nrequeue:false"]
            .iter()
            .for_each(|command| drop(stomp.confirm(&format!("{command}\nid:{id}"), "")));
        twin.ack(id);
    }
    twin.send("sync_settings", "s", json!({ "user_email": "a@example.com" }));
    assert_eq!(twin.expect("data")["payload"]["data"]["found"], false);
    let token = other.device_token("d");
    assert_eq!(
        broker.post(&token, "/device/ack", json!({ "message_ids": ids })).expect(200)["data"]["acked"],
        0
    );
    assert_eq!(broker.get(&token, "/device/pull").expect(200)["data"]["count"], 0);
    assert_eq!(
        broker.get(&other.device_token("private"), "/device/status").expect(200)["data"]["status"],
        "pending"
    );
    assert_eq!(broker.get(&other.service, "/pull").expect(200)["data"]["count"], 0);
    let stolen = json!({ "fetch_token": pulled["fetch_token"] });
    assert_eq!(broker.post(&other.service, "/pull/ack", stolen).expect(200)["data"]["acked"], 0);
    assert_eq!(broker.post(&other.service, "/messages", &keyed).expect(202)["duplicate"], false);
    broker.push(&other, "d", "[2]");
    twin.expect("data");
    twin.upload("data", "1", json!({ "data_type": "order", "data": {} }));
    assert_eq!(pluck(&broker.peek(&other, "/queue/inbox/device"), "source"), ["d"]);

    device.sync();
    broker.publish(&other, "/topic/notify/n", "own");
    assert_eq!(listener.bodies(1), ["\"own\""]);
    assert_eq!(ids.map(|id| broker.story(&owner, id)), before);
}

#[test]
fn a_device_cannot_ack_what_is_not_in_its_own_mailbox() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = broker.fleet();
    broker.set_device(&tenant, "sibling", "approved");
    let ids = [broker.push(&tenant, "d", "[1]"), broker.publish(&tenant, "/queue/q", 1)];
    let mut device = broker.device(&tenant, "d");
    device.expect("data");
    broker.receive(&tenant, "/queue/q");
    let mut sibling = broker.device(&tenant, "sibling");
    ids.iter().for_each(|id| sibling.ack(id));
    sibling.sync();
    broker.post(&tenant.device_token("sibling"), "/device/ack", json!({ "message_ids": ids })).expect(200);
    broker.stomp(&tenant).confirm(&format!("ACK\nid:{}", ids[0]), "");
    assert_eq!(ids.map(|id| broker.story(&tenant, &id)["state"].take()), ["sent", "sent"]);
}
