//! What survives `kill -9`, a clean stop, and damage. The `power_cuts` test covers unsynced writes.

use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::harness::{Broker, command, pluck};

#[test]
fn a_push_to_an_offline_device_arrives_until_it_is_acked_and_never_after() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let bodies =
        [r#"[{"total": 15000.50, "id":12345678901234567890}]"#, r#"[ {"z":1,"a":"€\u00e9"} ]"#, "[]"];
    let ids = bodies.map(|body| broker.push(&tenant, "d", body));

    for first_unacked in 0..3 {
        broker.crash_and_restart();
        let mut device = broker.device(&tenant, "d");
        for (id, body) in ids.iter().zip(bodies).skip(first_unacked) {
            let text = device.next_text();
            assert!(text.contains(id) && text.ends_with(&format!(r#""payload":{body}}}"#)), "{text}");
        }
        device.ack(&ids[first_unacked]);
        device.sync();
        broker.kill();
        broker.start_again();
    }
    let mut device = broker.device(&tenant, "d");
    let last = broker.push(&tenant, "d", "[0]");
    assert_eq!(device.expect("data")["message_id"], last);

    let story = broker.story(&tenant, &ids[1]);
    assert_eq!(pluck(&story["history"], "event"), ["queued", "sent", "returned", "sent", "acked"]);
    assert_eq!(
        pluck(&story["history"], "client"),
        [json!("service:service"), json!("d"), json!(null), json!("d"), json!("d")]
    );
    assert_eq!(
        [&story["to"], &story["state"], &story["history"][2]["reason"]],
        ["/queue/device/d", "acked", "restart"]
    );
    let lines = broker.replay(&["--address", "/queue/device/d"]);
    let told = lines.iter().filter(|line| line["id"] == ids[1] && line["direction"].is_string());
    let told: Vec<_> = told
        .map(|line| {
            (line["kind"].as_str().unwrap(), line["direction"].as_str().unwrap(), line["body"].is_array())
        })
        .collect();
    assert_eq!(
        told,
        [("published", "in", true), ("sent", "out", true), ("sent", "out", true), ("acked", "in", false)]
    );
}

#[test]
fn a_crash_leaves_no_device_online() {
    let mut broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let mut device = broker.device(&tenant, "d");
    device.sync();
    (0..2).for_each(|_| broker.crash_and_restart());
    let events = broker.peek(&tenant, "/queue/presence");
    assert_eq!(
        (pluck(&events, "kind"), &events[1]["body"]["reason"]),
        (vec![json!("online"), json!("offline")], &json!("the broker stopped unexpectedly"))
    );
    assert_eq!(broker.admin("GET", "/connections", "").expect(200)["items"], json!([]));
}

#[test]
fn a_backlog_over_many_segments_comes_from_disk_on_any_number_of_cores() {
    let mut broker = Broker::start(&["log.segment_bytes=65536", "log.batch_bytes=16384"]);
    let tenant = broker.tenant("shop");
    let mut producer = broker.stomp(&tenant);
    let first = producer.publish("/queue/q0", "first");
    (0..6000).for_each(|n| {
        producer.send(&format!("SEND\ndestination:/queue/q{}", n % 3), &format!("{:0500}", n / 3))
    });
    producer.confirm("DISCONNECT", "");
    assert!(broker.segments().len() > 20);
    for (queue, cores) in [1, 4, 2].into_iter().enumerate() {
        broker.settings.extend([format!("cores={cores}"), "shards=auto".to_owned()]);
        broker.crash_and_restart();
        let mut consumer = broker.stomp(&tenant);
        consumer.subscribe(&format!("/queue/q{queue}"), "");
        let bodies = consumer.bodies(2000 + usize::from(queue == 0));
        assert!(bodies.iter().filter_map(|body| body.parse::<u32>().ok()).eq(0..2000));
        consumer.confirm("DISCONNECT", "");
    }
    assert_eq!(pluck(&broker.story(&tenant, &first)["history"], "event"), ["queued", "sent", "written"]);
    assert_eq!(pluck(&broker.admin("GET", "/state", "").expect(200)["shards"], "queued"), [0, 0, 0]);
}

#[test]
fn a_flipped_bit_is_named_and_nothing_is_cut() {
    let mut broker = Broker::start(&["shards=1"]);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/queue/q", "needle");
    assert!(broker.terminate().success());
    let segment = &broker.segments()[0];
    let offset = memchr::memmem::find(&std::fs::read(segment).unwrap(), b"needle").unwrap();
    std::fs::OpenOptions::new().write(true).open(segment).unwrap().write_at(b"o", offset as u64).unwrap();
    let damaged = std::fs::read(segment).unwrap();
    for arguments in [&["serve", "--listen", "127.0.0.1:0", "--data"][..], &["log", "replay", "--data"]] {
        let output = command(arguments).arg(&broker.data).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(error.contains(&format!("{} is damaged at offset ", segment.display())), "{error}");
    }
    assert_eq!(std::fs::read(segment).unwrap(), damaged);
}

#[test]
fn a_log_does_not_start_without_its_own_master_key() {
    let mut broker = Broker::start(&[]);
    broker.kill();
    let path = broker.data.join("keys/master.key");
    let start = || {
        String::from_utf8(
            command(&["serve", "--listen", "127.0.0.1:0", "--data"])
                .arg(&broker.data)
                .output()
                .unwrap()
                .stderr,
        )
        .unwrap()
    };
    std::fs::write(&path, "0".repeat(64)).unwrap();
    assert!(start().contains("master.key belongs to another log"));
    std::fs::remove_file(&path).unwrap();
    assert!(start().contains("master.key is missing") && !path.exists());
    assert!(!broker.replay(&[]).is_empty());
}
