//! Digests, checkpoints and `broker log state`.

use serde_json::{Value, json};

use super::tour::{SETTINGS, tour};
use super::{audit, churn, copy_of, files, state};
use crate::harness::{Broker, eventually, pluck};

fn live(broker: &Broker) -> Value {
    broker.admin("GET", "/state", "").expect(200)
}

fn await_checkpoints(broker: &Broker, count: usize) {
    eventually("there were checkpoints", || {
        broker.data.join("derived").is_dir() && files(&broker.data, ".checkpoint").len() >= count
    });
}

#[test]
fn after_all_protocols_the_digest_is_the_same_live_restarted_without_derived_and_from_a_copy() {
    let mut broker =
        Broker::start(&[&SETTINGS[..], &["log.checkpoint_bytes=4096", "log.block_bytes=4096"]].concat());
    tour(&broker);
    let before = live(&broker);
    await_checkpoints(&broker, 3);
    broker.crash_and_restart();
    assert_eq!(live(&broker), before);
    assert!(broker.terminate().success());
    std::fs::remove_dir_all(broker.data.join("derived")).unwrap();
    broker.start_again();
    assert_eq!(live(&broker), before);

    let audited = state(copy_of(&[broker.data.join("log")]).path(), &[]);
    assert_eq!([&audited["digest"], &audited["shards"]], [&before["digest"], &before["shards"]]);
    assert_eq!(pluck(&audited["balances"], "totalCredits"), ["12.5"]);
    audit(&broker.data, &["verify"]).unwrap();
}

#[test]
fn the_state_is_given_as_it_stood_at_a_time_or_at_positions() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    broker.admin("PUT", "/tenants/shop/terminals/1", json!({ "terminalId": "T" })).expect(200);
    broker
        .post(&tenant.service, "/terminal/requestTerminal", json!({ "configId": 1, "type": "PRINT" }))
        .expect(200);
    let (mut device, id) = (broker.device(&tenant, "d"), broker.publish(&tenant, "/queue/q", 1));
    device.sync();
    let (then, time) = (live(&broker), jiff::Timestamp::now().to_string());
    drop(device);
    broker.receive(&tenant, "/queue/q");
    broker.judge(&tenant, "ack", &[&id]);

    let earlier = state(&broker.data, &["--at", &time]);
    assert_eq!(earlier["digest"], then["digest"]);
    assert!(
        earlier["queues"]
            .as_array()
            .unwrap()
            .contains(&json!({ "tenant": "shop", "address": "/queue/q", "queued": 1, "inFlight": 0 }))
    );
    assert_eq!(
        [pluck(&earlier["presence"], "client"), pluck(&earlier["calls"], "state")],
        [["d"], ["queued"]]
    );
    let positions =
        pluck(&then["shards"], "position").iter().map(Value::to_string).collect::<Vec<_>>().join(",");
    assert_eq!(state(&broker.data, &["--positions", &positions]), earlier);
    assert_ne!(state(&broker.data, &[])["digest"], then["digest"]);
    assert_eq!(state(&broker.data, &["--at", "15m"])["tenants"], 0);
    assert!(
        audit(&broker.data, &["state", "--positions", "1,1,1"])
            .unwrap_err()
            .contains("no state at that position")
    );
}

#[test]
fn a_start_reads_only_what_follows_the_checkpoint() {
    let mut broker = Broker::start(&["shards=1", "log.segment_bytes=16384", "log.checkpoint_bytes=4096"]);
    let tenant = broker.tenant("shop");
    churn(&broker, &tenant, 40);
    let before = live(&broker);
    broker.kill();
    std::fs::write(&broker.segments()[1], "rot").unwrap();
    broker.start_again();
    assert_eq!(live(&broker), before);
    audit(&broker.data, &["verify"]).unwrap_err();
}

#[test]
fn a_state_too_large_to_copy_is_checkpointed_from_the_log() {
    let mut broker =
        Broker::start(&["shards=1", "log.segment_bytes=1000000", "log.checkpoint_bytes=6000000"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    (0..30_000)
        .for_each(|key| stomp.send(&format!("SEND\ndestination:/queue/q\nidempotency-key:{key}"), "1"));
    stomp.confirm("DISCONNECT", "");
    await_checkpoints(&broker, 1);
    let before = live(&broker);
    broker.kill();
    std::fs::write(&broker.segments()[1], "rot").unwrap();
    broker.start_again();
    assert_eq!((live(&broker), &before["shards"][0]["queued"]), (before.clone(), &json!(30_000)));
}

#[test]
fn a_checkpoint_that_is_damaged_or_of_another_history_is_ignored() {
    let mut broker = Broker::start(&["shards=1", "log.checkpoint_bytes=4096"]);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/queue/q", "old");
    broker.kill();
    let older = copy_of(&[broker.data.join("log")]);
    broker.start_again();
    (0..30).for_each(|number| drop(broker.publish(&tenant, "/queue/q", format!("{number:2000}"))));
    let before = live(&broker);
    broker.kill();

    let path = &files(&broker.data, ".checkpoint")[0];
    let mut bytes = std::fs::read(path).unwrap();
    bytes[100] ^= 1;
    let sound = copy_of(&[broker.data.join("derived")]);
    std::fs::write(path, bytes).unwrap();
    broker.start_again();
    assert_eq!(live(&broker), before);

    broker.kill();
    for (name, copy) in [("log", &older), ("derived", &sound)] {
        std::fs::remove_dir_all(broker.data.join(name)).unwrap();
        std::fs::rename(copy.path().join(name), broker.data.join(name)).unwrap();
    }
    broker.start_again();
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "body"), ["old"]);
}
