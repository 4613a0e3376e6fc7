//! Which devices get a connection, and what the others are told.

use serde_json::json;

use crate::harness::{Broker, pluck};

#[test]
fn a_wrong_key_gets_401() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    for token in
        ["wrong:d", &tenant.device, &format!("{}:d", tenant.service), &format!("d:{}", tenant.device)]
    {
        assert_eq!(broker.try_device(token).err(), Some((401, json!({ "error": "Invalid API key" }))));
    }
    assert_eq!(broker.upgrade("/ws/device", &[]).err().unwrap().0, 401);
    assert_eq!(broker.try_device(&tenant.device_token("a/b")).err().unwrap().0, 401);
}

#[test]
fn an_unknown_device_is_pending_until_it_is_approved_or_denied() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut device = broker.device(&tenant, "new");
    device.send("data", "early", json!({ "data_type": "order", "data": {} }));
    let error = device.dismissal();
    assert_eq!(
        (&error["status"], &error["payload"]),
        (&json!("pending"), &json!({ "error": "Device is pending approval" }))
    );
    assert_eq!(broker.admin("GET", "/tenants/shop/devices/new", "").expect(200)["status"], "pending");
    assert_eq!(
        (broker.peek(&tenant, "/queue/inbox/device"), broker.peek(&tenant, "/queue/presence")),
        (json!([]), json!([]))
    );

    broker.push(&tenant, "new", "[1]");
    broker.set_device(&tenant, "new", "approved");
    let mut device = broker.device(&tenant, "new");
    assert_eq!(device.expect("data")["status"], "approved");

    broker.set_device(&tenant, "new", "denied");
    let error = device.dismissal();
    assert_eq!([&error["status"], &error["payload"]["error"]], ["denied", "Device access has been denied"]);
    assert_eq!(
        broker.try_device(&tenant.device_token("new")).err(),
        Some((403, json!({ "error": "Device access denied" })))
    );
}

#[test]
fn a_removed_device_is_dismissed() {
    let broker = Broker::start(&[]);
    let mut device = broker.device(&broker.fleet(), "d");
    device.sync();
    broker.admin("DELETE", "/tenants/shop/devices/d", "").expect(204);
    assert_eq!(device.dismissal()["payload"]["error"], "Device not properly registered");
}

#[test]
fn licence_faults_close_live_connections_and_new_ones() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    for (license, error, reason) in [
        (
            json!({ "status": "active", "expiresOn": "2025-01-01" }),
            "license_expired",
            "License expired on 2025-01-01",
        ),
        (
            json!({ "expiresOn": "2025-01-02T01:30:00.25+02:00" }),
            "license_expired",
            "License expired on 2025-01-01",
        ),
        (json!({ "status": "suspended" }), "license_not_active", "status is suspended"),
        (json!({ "maxDevices": 0 }), "device_limit_reached", "Device limit reached"),
    ] {
        broker.set_license(&tenant, json!({ "expiresOn": "9999-12-31", "maxDevices": 1 }));
        let mut live = broker.device(&tenant, "d");
        live.sync();
        broker.set_license(&tenant, license);
        for mut device in [live, broker.device(&tenant, "d")] {
            assert_eq!(device.dismissal()["payload"], json!({ "error": error, "reason": reason }));
        }
    }
}

#[test]
fn a_silent_device_is_told_when_the_licence_ends() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    device.sync();
    let end = jiff::Timestamp::now() + jiff::SignedDuration::from_millis(300);
    broker.set_license(&tenant, json!({ "expiresOn": end.to_string() }));
    assert_eq!(device.dismissal()["payload"]["error"], "license_expired");
    assert!(jiff::Timestamp::now() >= end);
}

#[test]
fn the_earliest_approved_devices_keep_a_licence_that_is_full() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    ["z", "a", "z"].iter().for_each(|uuid| broker.set_device(&tenant, uuid, "approved"));
    broker.set_license(&tenant, json!({ "maxDevices": 1 }));
    broker.device(&tenant, "z").sync();
    assert_eq!(broker.device(&tenant, "a").dismissal()["payload"]["error"], "device_limit_reached");
    assert_eq!(
        broker.try_device(&tenant.device_token("new")).err(),
        Some((403, json!({ "error": "Device limit reached" })))
    );
    broker.set_device(&tenant, "z", "denied");
    broker.device(&tenant, "a").sync();
}

#[test]
fn pending_devices_are_capped() {
    let broker = Broker::start(&["tenant.max_pending_devices=1"]);
    let tenant = broker.tenant("shop");
    broker.device(&tenant, "a").dismissal();
    assert_eq!(broker.try_device(&tenant.device_token("b")).err().unwrap().0, 403);
    assert_eq!(pluck(&broker.admin("GET", "/tenants/shop/devices", "").expect(200)["items"], "uuid"), ["a"]);
}

#[test]
fn a_device_that_reconnects_too_fast_gets_429_and_others_do_not() {
    let broker = Broker::start(&["relay.connects_per_second=2"]);
    let tenant = broker.fleet();
    broker.set_device(&tenant, "calm", "approved");
    let refusal = (0..500).find_map(|_| broker.try_device(&tenant.device_token("d")).err());
    assert_eq!(refusal.unwrap().0, 429);
    broker.device(&tenant, "calm").sync();
}
