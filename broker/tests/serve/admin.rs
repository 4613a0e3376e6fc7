//! Tenants, keys, licences and devices.

use serde_json::json;

use crate::harness::{Broker, eventually, pluck};

#[test]
fn only_the_admin_token_opens_the_admin_api() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for key in ["", "wrong", &tenant.service] {
        for path in
            ["/admin/v1/tenants", "/admin/v1/state", "/admin/v1/connections", "/admin/v1/tenants/shop/keys"]
        {
            let answer = broker.call(key, "GET", path, "");
            assert_eq!((answer.status, answer.content_type.as_str()), (401, "application/problem+json"));
        }
    }
}

#[test]
fn a_generated_secret_is_shown_once_and_outlives_later_puts() {
    let broker = Broker::start(&[]);
    assert!(broker.admin("PUT", "/tenants/shop", "").expect(200)["jwtSecret"].is_string());
    let again = broker.admin("PUT", "/tenants/shop", json!({ "issuer": "me" })).expect(200);
    assert_eq!(again, json!({ "name": "shop", "issuer": "me", "presence": false, "license": null }));
    assert_eq!(broker.admin("PUT", "/tenants/shop", &again).expect(200), again);

    let first = broker.admin("PUT", "/tenants/shop/keys/k", json!({ "role": "device" })).expect(200);
    let second = broker.admin("PUT", "/tenants/shop/keys/k", json!({ "role": "service" })).expect(200);
    assert_eq!(second, json!({ "name": "k", "role": "service" }));
    assert_eq!(broker.admin("GET", "/tenants/shop/keys/k", "").expect(200), second);
    broker.get(first["secret"].as_str().unwrap(), "/pull").expect(200);
}

#[test]
fn a_supplied_secret_is_kept_and_must_be_unique_across_tenants() {
    let broker = Broker::start(&[]);
    let (one, _) = (broker.tenant("one"), broker.tenant("two"));
    let key = json!({ "role": "service", "secret": "fleet:key" });
    assert_eq!(broker.admin("PUT", "/tenants/one/keys/service", &key).expect(200)["secret"], "fleet:key");
    broker.admin("PUT", "/tenants/one/keys/service", &key).expect(200);
    broker.admin("PUT", "/tenants/two/keys/service", &key).expect(409);
    broker.admin("PUT", "/tenants/one/keys/other", &key).expect(409);
    broker.get("fleet:key", "/pull").expect(200);
    broker.get(&one.service, "/pull").expect(401);
}

#[test]
fn bad_requests_get_problem_documents_and_change_nothing() {
    let broker = Broker::start(&[]);
    broker.tenant("shop");
    let before = broker.admin("GET", "/state", "").expect(200);
    for (path, body, status) in [
        ("/tenants/a%20b", "{}", 400),
        ("/tenants/shop", "[]", 400),
        ("/tenants/shop", "", 400),
        ("/tenants/shop", r#"{"license":{"status":"active."}}"#, 400),
        ("/tenants/shop", r#"{"licence":{}}"#, 400),
        ("/tenants/shop", r#"{"license":["active",null,1]}"#, 400),
        ("/tenants/shop", r#"{"license":{"expiresOn":"2031-02-30"}}"#, 400),
        ("/tenants/shop", r#"{"license":{"maxDevices":-1}}"#, 400),
        ("/tenants/shop", r#"{"jwksUrl":"file:///x"}"#, 400),
        ("/tenants/shop/keys/k", r#"{"role":"root"}"#, 400),
        ("/tenants/shop/keys/k", r#"{"role":"service","secret":""}"#, 400),
        ("/tenants/shop/devices/a:b", r#"{"status":"approved"}"#, 400),
        ("/tenants/shop/devices/d", r#"{"status":"approved","userEmails":["a\nb"]}"#, 400),
        ("/tenants/nobody/keys/k", r#"{"role":"service"}"#, 404),
        ("/tenants", "{}", 405),
    ] {
        let answer = broker.admin("PUT", path, body);
        assert_eq!(answer.content_type, "application/problem+json");
        assert_eq!(answer.expect(status)["status"], status, "{path} {body}");
    }
    assert_eq!(broker.admin("GET", "/state", "").expect(200), before);
}

#[test]
fn a_licence_is_read_as_people_write_it_and_an_error_names_its_field() {
    let broker = Broker::start(&[]);
    let put = |license: &str| broker.admin("PUT", "/tenants/shop", format!(r#"{{"license":{license}}}"#));
    let expected = json!({ "status": "active", "expiresOn": null, "maxDevices": 20 });
    assert_eq!(put(r#"{"status":" active ","maxDevices":20.0}"#).expect(200)["license"], expected);
    assert!(put(r#"{"maxDevices":"20"}"#).expect(400)["detail"].as_str().unwrap().contains("`maxDevices`"));
}

#[test]
fn lists_come_in_pages() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for (uuid, status) in [("c", "approved"), ("a", "approved"), ("b", "pending")] {
        broker.set_device(&tenant, uuid, status);
    }
    let page = |query: &str| broker.admin("GET", &format!("/tenants/shop/devices?{query}"), "").expect(200);
    assert_eq!(pluck(&page("limit=2")["items"], "uuid"), ["a", "b"]);
    assert_eq!(page("limit=2")["nextCursor"], "b");
    assert_eq!(
        (pluck(&page("limit=2&cursor=b")["items"], "uuid"), &page("cursor=b")["nextCursor"]),
        (vec![json!("c")], &json!(null))
    );
    assert_eq!(pluck(&page("status=pending")["items"], "uuid"), ["b"]);
    assert_eq!(pluck(&broker.admin("GET", "/tenants", "").expect(200)["items"], "name"), ["default", "shop"]);

    let _clients =
        [broker.device(&tenant, "a"), broker.device(&tenant, "c")].map(|mut device| (device.sync(), device));
    let first = broker.admin("GET", "/connections?tenant=shop&limit=1", "").expect(200);
    let rest = broker
        .admin("GET", &format!("/connections?cursor={}", first["nextCursor"].as_str().unwrap()), "")
        .expect(200);
    let mut clients = [pluck(&first["items"], "client"), pluck(&rest["items"], "client")].concat();
    clients.sort_by_key(ToString::to_string);
    assert_eq!(clients, ["a", "c"]);
}

#[test]
fn revoking_a_key_ends_its_connections_and_its_long_polls() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let (mut backend, mut device) = (broker.stomp(&tenant), broker.device(&tenant, "d"));
    device.sync();
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| {
            broker.post(&tenant.service, "/receive", json!({ "from": "/queue/idle", "waitSeconds": 25 }))
        });
        eventually("the poll waited", || !broker.replay(&["--address", "/queue/idle"]).is_empty());
        broker.admin("DELETE", "/tenants/shop/keys/service", "").expect(204);
        poll.join().unwrap().expect(401);
    });
    assert_eq!(backend.error(), "the key was revoked");
    device.sync();
    broker
        .admin("PUT", "/tenants/shop/keys/device", json!({ "role": "device", "secret": "rotated" }))
        .expect(200);
    assert_eq!(device.dismissal()["payload"]["error"], "Invalid API key");
    broker.admin("DELETE", "/tenants/shop/keys/service", "").expect(404);
}

#[test]
fn a_tenant_made_again_starts_empty() {
    let mut broker = Broker::start(&[]);
    let old = broker.fleet();
    let mut consumer = broker.stomp(&old);
    consumer.subscribe("/queue/held", "\nack:client");
    let held = broker.publish(&old, "/queue/held", 1);
    consumer.expect("MESSAGE");
    broker.publish(&old, "/queue/waiting", 2);
    broker.admin("DELETE", "/tenants/shop", "").expect(204);
    assert_eq!(consumer.error(), "the key was revoked");

    let new = broker.tenant("shop");
    for _ in 0..2 {
        assert_eq!(broker.peek(&new, "/queue/waiting"), json!([]));
        broker.get(&new.service, &format!("/messages/{held}")).expect(404);
        broker.admin("GET", "/tenants/shop/devices/d", "").expect(404);
        assert_eq!(pluck(&broker.admin("GET", "/state", "").expect(200)["shards"], "queues"), [0, 0, 0]);
        broker.crash_and_restart();
    }
}
