//! What the log holds, what it never holds, and `broker log replay`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::json;

use crate::harness::{ADMIN_TOKEN, Broker, Device, Stomp, command};

#[test]
fn no_credential_enters_the_log_wherever_it_travels() {
    let broker = Broker::start(&["log.rejections_per_second=1000"]);
    let tenant = broker.fleet();
    let (service, device_key) = (&tenant.service, &tenant.device);
    let rules =
        json!({ "jwtSecret": "jwt-SECRET", "jwks": { "keys": [{ "kty": "oct", "k": "jwk-SECRET" }] } });
    broker.admin("PUT", "/tenants/shop", rules).expect(200);
    broker
        .admin("PUT", "/tenants/shop/keys/k", json!({ "role": "service", "secret": "supplied-SECRET" }))
        .expect(200);
    broker
        .admin("PUT", "/tenants/other/keys/k", json!({ "role": "SECRET", "secret": "refused-SECRET" }))
        .expect(404);

    let mut stomp = broker.stomp(&tenant);
    let head = format!(
        "SEND\ndestination:/queue/q\npasscode:SECRET\nAuthorization:Basic SECRET\nx-key:{service}\nx-auth:Bearer {service}\nx-admin:{ADMIN_TOKEN}\nx-other:{device_key}\nkept:visible-header"
    );
    stomp.confirm(&head, "visible-body");
    stomp.send(&format!("SUBSCRIBE\nid:0\nreceipt:{service}\ndestination:/queue/r"), "");
    stomp.error();
    for (login, passcode) in [(service.as_str(), "shop"), ("shop", "mistyped-SECRET"), ("other", service)] {
        let mut stranger = Stomp::open(&broker);
        stranger.login(login, passcode, "");
        stranger.error();
    }
    broker.get(service, &format!("/messages/{service}?key={service}")).expect(404);
    broker.post(service, "/messages", json!({ service: 1 })).expect(400);
    broker.get("wrong-SECRET", "/pull").expect(401);
    for token in
        [format!("d:{device_key}"), format!("{device_key}:{device_key}"), format!("{device_key}:{service}")]
    {
        assert_eq!(broker.try_device(&token).err().unwrap().0, 401);
    }

    let parameters = json!({ "db_password": "db-SECRET" });
    let bearer = format!("Bearer {}", tenant.device_token("d"));
    let socket =
        broker.upgrade("/ws/device?app_parameters=url-SECRET", &[("Authorization", &bearer)]).unwrap();
    let mut device = Device { socket };
    device.send("ping", "1", json!({ "app_parameters": parameters }));
    device.expect("pong");
    device.upload(
        "upload_cash",
        "2",
        json!({ "cash": { "note": "visible-cash" }, "app_parameters": parameters }),
    );
    device.upload(
        "data",
        "3",
        json!({ "data_type": "settings", "user_email": "a@example.com", "options": { "pin": "pin-SECRET" } }),
    );
    device.send("error", "4", json!({ "error": format!("failed with {bearer}") }));
    device.send("error", "5", json!({ "error": "failed at /ws/device?app_parameters=url-SECRET" }));
    device.send(
        "error",
        "6",
        format!(r#"{{"error":"\u00{:x}{}"}}"#, device_key.as_bytes()[0], &device_key[1..]),
    );
    device.upload("upload_cash", "7", r#"{"cash":{},"app\u005fparameters":"escaped-SECRET"}"#);
    device.send("ping", device_key, "{}");
    device.expect("error");
    device.socket.send(r#"{"type":"ping","payload":{"app_parameters":"cut-SECRET"#);
    device.expect("error");

    let first_keys = broker.greeting.lines().filter_map(|line| Some(line.split_once("_KEY=")?.1));
    let master = std::fs::read_to_string(broker.data.join("keys/master.key")).unwrap();
    for secret in ["SECRET", ADMIN_TOKEN, service, &device_key[1..], &tenant.observer, &master]
        .into_iter()
        .chain(first_keys)
    {
        assert!(!broker.log_contains(secret), "{secret}");
    }
    assert!(["visible-header", "visible-body", "visible-cash"].iter().all(|text| broker.log_contains(text)));
}

#[test]
fn replay_shows_each_frame_of_a_session_in_and_out() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = broker.fleet();
    let mut stomp = broker.stomp(&tenant);
    let id = stomp.publish("/queue/q", "{\n}");
    stomp.send("SUBSCRIBE\nid:0\ndestination:/queue/q\nack:client", "");
    stomp.expect("MESSAGE");
    stomp.send(&format!("ACK\nid:{id}\n\n\0BEGIN\ntransaction:t\n\n\0UNSUBSCRIBE\nid:0\n\n\0NONSENSE"), "");
    stomp.error();
    let mut device = broker.device(&tenant, "d");
    device.upload("data", "1", json!({ "data_type": "cash", "data": {} }));
    device.sync();

    let lines = broker.replay(&["--tenant", "shop"]);
    let told = |protocol: &str| {
        let name = |line: &serde_json::Value| {
            line.get("frame").unwrap_or(&line["kind"]).as_str().unwrap().to_owned()
        };
        let of_protocol = lines.iter().filter(|line| line["protocol"] == protocol);
        of_protocol
            .map(|line| format!("{} {}", line["direction"].as_str().unwrap_or("-"), name(line)))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let expected = "in connected, out CONNECTED, in published, out RECEIPT, in subscribed, out sent, in acked, in BEGIN, in unsubscribed, in invalid, - disconnected, out ERROR";
    assert_eq!(told("stomp"), expected);
    assert_eq!(told("relay"), "in connected, in subscribed, in published, out ack, in ping, out pong");
    let sent = lines.iter().find(|line| line["kind"] == "sent").unwrap();
    assert_eq!(
        [&sent["body"], &sent["encoding"], &sent["id"], &sent["address"]],
        ["{\n}", "text", &id, "/queue/q"]
    );
    assert!(
        broker
            .replay(&[])
            .iter()
            .zip(0..)
            .all(|(line, seq)| line["seq"] == seq && line["shard"] == 0 && line.get("tenant").is_some())
    );
}

#[test]
fn strangers_cannot_fill_the_log() {
    let broker = Broker::start(&["log.rejections_per_second=0"]);
    let before = broker.admin("GET", "/state", "").expect(200);
    for _ in 0..5 {
        broker.post("wrong", "/messages", "{}").expect(401);
        broker.call("wrong", "GET", "/admin/v1/state", "").expect(401);
        broker.call("wrong", "GET", "/nothing", "").expect(404);
        assert!(broker.try_device("wrong:d").is_err());
        let mut stomp = Stomp::open(&broker);
        stomp.login("default", "wrong", "");
        stomp.error();
    }
    assert_eq!(broker.admin("GET", "/state", "").expect(200), before);
}

#[test]
fn replay_selects_by_time_and_merges_the_shards_in_order() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let ids: Vec<_> = (0..9).map(|n| broker.publish(&tenant, &format!("/queue/q{n}"), n)).collect();
    let at =
        |index: usize| broker.story(&tenant, &ids[index])["history"][0]["at"].as_str().unwrap().to_owned();
    let with_offset =
        at(2).parse::<jiff::Timestamp>().unwrap().display_with_offset(jiff::tz::offset(-5)).to_string();
    let lines = broker.replay(&["--since", &with_offset, "--until", &at(7)]);
    assert!(
        lines
            .iter()
            .filter(|line| line["kind"] == "published")
            .map(|line| line["body"].as_u64().unwrap())
            .eq(2..7)
    );
    assert_eq!(command(&["log", "replay", "--since", "soon"]).output().unwrap().status.code(), Some(2));
}

#[test]
fn a_users_text_stays_text_in_a_table_and_in_csv() {
    let broker = Broker::start(&[]);
    broker.stomp(&broker.tenant("shop")).publish("/queue/q", "=1+1,\"x\"\n\u{1b}[2J");
    let table = broker.replay_text(&["--format", "table", "--address", "/queue/q"]);
    assert!(table.lines().count() == 3 && table.contains(r#"=1+1,"x"\n\u{1b}[2J"#), "{table}");
    let text = broker.replay_text(&["--format", "csv", "--address", "/queue/q"]);
    let rows: Vec<_> = csv::Reader::from_reader(text.as_bytes()).records().map(Result::unwrap).collect();
    assert_eq!((rows.len(), rows[1].iter().next_back()), (2, Some("'=1+1,\"x\"\n\u{1b}[2J")));
}

#[test]
fn replay_follows_a_running_broker_into_new_segments() {
    let broker = Broker::start(&["log.segment_bytes=4096"]);
    let tenant = broker.tenant("shop");
    let mut replay = command(&["log", "replay", "--follow", "--address", "/queue/q", "--data"]);
    let mut follower = replay.arg(&broker.data).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
    let seen = (0..6).all(|_| {
        let id = broker.publish(&tenant, "/queue/q", "x".repeat(3000));
        lines.any(|line| line.contains(&id))
    });
    follower.kill().unwrap();
    follower.wait().unwrap();
    assert!(seen);
}
