//! Traffic on every protocol, which writes every kind of record and leaves something in each part of the state.

use serde_json::{Value, json};

use crate::harness::{Broker, Listener, Socket, Stomp, Tenant, eventually};

pub const SETTINGS: [&str; 4] = [
    "outbound.allow_loopback=true",
    "queue.idle_seconds=0.05",
    "call.keep_seconds=0.01",
    "log.segment_bytes=16384",
];

fn exchange(socket: &mut Socket, message: Value) -> Value {
    socket.send(&message.to_string());
    serde_json::from_str(socket.next().to_text().unwrap()).unwrap()
}

pub fn till(broker: &Broker) -> Socket {
    let mut till = broker.upgrade("/api/v2/pos/ws", &[]).unwrap();
    let login = json!({ "type": "auth-request", "posId": "pos", "apiKey": "key" });
    assert_eq!(exchange(&mut till, login)["authorized"], true);
    till
}

/// At its end nobody is connected, and no timer is due for minutes.
pub fn tour(broker: &Broker) -> Tenant {
    let tenant = broker.fleet();
    let put =
        |path: &str, body: Value| broker.admin("PUT", &format!("/tenants/shop{path}"), body).expect(200);
    let config = json!({ "decimalPlacesCredits": 2 });
    for (path, body) in [
        ("/keys/spare", json!({ "role": "service" })),
        ("/devices/spare", json!({ "status": "denied" })),
        ("/terminals/spare", json!({ "terminalId": "S" })),
        ("/restaurants/spare", json!({ "posId": "spare" })),
        ("/readers/spare", json!({ "username": "spare" })),
    ] {
        put(path, body);
        broker.admin("DELETE", &format!("/tenants/shop{path}"), "").expect(204);
    }
    for volume in [1, 2] {
        put(
            "/terminals/1",
            json!({ "terminalId": "T1", "accessId": "access", "config": { "volume": volume } }),
        );
    }
    put("/restaurants/bistro", json!({ "posId": "pos", "apiKey": "key" }));
    put(
        "/readers/BAR1",
        json!({ "username": "api", "password": "test", "readerKey": "reader", "mayAccredit": true }),
    );
    put("/cashless", json!({ "config": config }));
    put("/cashless/images/logo", json!("image"));
    broker.admin("PUT", "/maintenance", json!({ "on": false })).expect(200);
    broker.publish(&broker.tenant("gone"), "/queue/q", 1);
    broker.admin("DELETE", "/tenants/gone", "").expect(204);
    broker.get("wrong", "/pull").expect(401);

    backend(broker, &tenant);
    fleet(broker, &tenant);
    calls(broker, &tenant);
    browsers_and_readers(broker, &tenant);
    eventually("all was quiet", || {
        let (lines, state) = (broker.replay(&[]), super::state(&broker.data, &[]));
        let is_busy = |queue: &Value| queue["queued"] != 0 || queue["inFlight"] != 0;
        ["call_forgotten", "callback_ended"].iter().all(|kind| lines.iter().any(|line| line["kind"] == *kind))
            && state["presence"] == json!([])
            && state["queues"].as_array().unwrap().iter().all(is_busy)
    });
    tenant
}

fn backend(broker: &Broker, tenant: &Tenant) {
    let keyed = json!({ "to": "/queue/orders", "body": { "total": 1 }, "idempotencyKey": "k" });
    (0..2).for_each(|_| drop(broker.post(&tenant.service, "/messages", &keyed).expect(202)));
    broker.publish(tenant, "/queue/purged", 1);
    broker.call(&tenant.service, "POST", "/api/v1/purge", json!({ "from": "/queue/purged" })).expect(200);
    let erased = broker.publish(tenant, "/queue/orders", "personal");
    broker.admin("POST", "/erase", json!({ "ids": [erased], "reason": "asked" })).expect(200);

    let mut stomp = broker.stomp(tenant);
    let dead = [1, 2].map(|number| stomp.publish("/queue/work", &number.to_string()));
    stomp.subscribe("/queue/work", "\nack:client-individual");
    stomp.bodies(2);
    dead.iter().for_each(|id| drop(stomp.confirm(&format!("NACK\nid:{id}\nrequeue:false"), "")));
    stomp.confirm("UNSUBSCRIBE\nid:/queue/work", "");
    stomp.confirm("DISCONNECT", "");
    assert_eq!(broker.judge(tenant, "requeue", &[&dead[0]]), 1);
    broker.receive(tenant, "/queue/work");
}

fn fleet(broker: &Broker, tenant: &Tenant) {
    broker
        .post(&tenant.service, "/push", json!({ "device_uuid": "d", "message_uuid": "m", "data": [1] }))
        .expect(200);
    let mut device = broker.device(tenant, "d");
    device.expect("data");
    device.upload("data", "1", json!({ "data_type": "cash", "data": {} }));
    device.upload(
        "data",
        "2",
        json!({ "data_type": "settings", "user_email": "a@example.com", "options": {} }),
    );

    let mut terminal = Stomp::open(broker);
    terminal.send("CONNECT\naccept-version:1.2\nhost:x", "");
    terminal.expect("CONNECTED");
    terminal.send(
        "SUBSCRIBE\nid:0\ndestination:/queue/terminal/1\nconfig_id:1\nterminal_id:T1\naccess_id:access",
        "",
    );
    terminal.expect("MESSAGE");
    terminal.confirm("SEND\ndestination:/app/transaction", r#"{"specificTId":"1","amount":9.5}"#);
    terminal.confirm("DISCONNECT", "");
}

fn calls(broker: &Broker, tenant: &Tenant) {
    let (mut socket, request) =
        (till(broker), json!({ "type": "method-call-request", "uuid": "u", "method": "m", "args": [] }));
    socket.send(&request.to_string());
    eventually("the call was answered", || {
        broker.post(&tenant.service, "/pos/bistro/reply", json!({ "uuid": "u", "result": 1 })).status == 200
    });
    socket.next();
    eventually("the reply was sent again", || {
        exchange(&mut socket, request.clone());
        broker.replay(&["--address", "/queue/pos/bistro"]).iter().any(|line| line["kind"] == "requeued")
    });
    std::thread::scope(|scope| {
        let call = scope.spawn(|| {
            broker.post(
                &tenant.service,
                "/pos/bistro/call",
                json!({ "method": "getBill", "args": [], "uuid": "b" }),
            )
        });
        while !socket.next().to_text().unwrap().contains("getBill") {}
        let mut second = till(broker);
        second.send(&json!({ "type": "method-call-response", "uuid": "b", "result": 2 }).to_string());
        call.join().unwrap().expect(200);
    });
}

fn browsers_and_readers(broker: &Broker, tenant: &Tenant) {
    let grant =
        broker.call(&tenant.service, "POST", "/v1/auth/token", json!({ "userId": "ann" })).expect(200);
    broker.call("", "POST", "/v1/auth/refresh", json!({ "refreshToken": grant["refreshToken"] })).expect(200);
    let mut page = broker.upgrade("/ws", &[]).unwrap();
    exchange(&mut page, json!({ "type": "auth", "token": grant["accessToken"] }));
    exchange(&mut page, json!({ "type": "subscribe", "channel": "news" }));
    broker
        .call(&tenant.service, "POST", "/v1/notifications", json!({ "channel": "news", "payload": {} }))
        .expect(202);

    let (listener, as_till) =
        (Listener::http(), |path: &str, body| broker.call_as("Basic YXBpOnRlc3Q=", "POST", path, body));
    as_till(
        "/api/accredit/v4/00000000-0000-4000-8000-000000000001/async",
        json!({ "normalCredits": "12.5" }),
    )
    .expect(200);
    as_till("/api/events/v4", json!({ "url": listener.url })).expect(204);
    broker.call("reader", "PUT", "/api/reader/v4/tag", json!({ "tagNr": "04AA" })).expect(204);
    listener.next();
}
