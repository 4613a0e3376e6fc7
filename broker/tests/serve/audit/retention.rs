//! Cutting the log by size and by age, and the archive.

use std::io::Read;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};
use tillwire_storage::DirectoryLock;

use super::erasure::erase;
use super::tour::{SETTINGS, tour};
use super::{audit, churn, copy_of, files, state, trace};
use crate::harness::{Broker, command, eventually, pluck};

const SMALL: [&str; 4] =
    ["shards=1", "log.segment_bytes=16384", "retention.max_bytes=50000", "retention.check_seconds=0.02"];

fn bytes(directory: &Path) -> u64 {
    files(directory, "").iter().map(|path| path.metadata().map_or(0, |it| it.len())).sum()
}

fn await_cut(broker: &Broker) {
    let log = broker.data.join("log");
    eventually("the log was cut", || {
        let before = files(&log, "");
        std::thread::sleep(std::time::Duration::from_millis(200));
        let _no_cut_is_under_way = DirectoryLock::share(&log).unwrap();
        files(&log, "") == before && bytes(&log) < 80_000
    });
}

fn live(broker: &Broker) -> Value {
    broker.admin("GET", "/state", "").expect(200)
}

#[test]
fn an_old_unacked_message_keeps_its_id_and_its_story_and_pins_nothing_else() {
    let mut broker = Broker::start(&SMALL);
    let tenant = broker.tenant("shop");
    let old = broker.publish(&tenant, "/queue/old", "OLD-BODY");
    let acked = churn(&broker, &tenant, 10).swap_remove(0);
    broker.receive(&tenant, "/queue/old");
    broker.judge(&tenant, "nack", &[&old]);
    let (story, lines) = (broker.story(&tenant, &old), trace(&broker.data, &old));
    churn(&broker, &tenant, 100);
    await_cut(&broker);
    broker.get(&tenant.service, &format!("/messages/{acked}")).expect(404);
    assert!(audit(&broker.data, &["trace", &acked]).unwrap_err().contains("retention"));
    assert!(audit(&broker.data, &["state", "--at", "1h"]).unwrap_err().contains("retention"));
    assert!(audit(&broker.data, &["verify"]).unwrap().contains("cut by retention"));
    assert_eq!((broker.story(&tenant, &old), trace(&broker.data, &old)), (story, lines));
    assert_eq!(
        pluck(&json!(broker.replay(&["--address", "/queue/old"])), "kind"),
        ["published", "sent", "returned"]
    );

    let before = live(&broker);
    broker.kill();
    let _ = std::fs::remove_dir_all(broker.data.join("derived"));
    broker.start_again();
    assert_eq!(live(&broker), before);
    let received = broker.receive(&tenant, "/queue/old");
    assert_eq!(
        [&received[0]["id"], &received[0]["body"], &received[0]["attempts"]],
        [&json!(old), &json!("OLD-BODY"), &json!(2)]
    );
    broker.judge(&tenant, "ack", &[&old]);
    eventually("its remnant was gone", || files(&broker.data, ".kept").is_empty());
    await_cut(&broker);
    audit(&broker.data, &["verify"]).unwrap();
    audit(&broker.data, &["replay"]).unwrap();
}

#[test]
fn by_age_even_a_quiet_log_is_cut_and_every_fact_of_the_state_stays() {
    let mut broker = Broker::start(&SETTINGS);
    let tenant = tour(&broker);
    let queues =
        ["/queue/orders", "/queue/dead", "/queue/device/d", "/queue/inbox/terminal", "/queue/inbox/device"];
    let view = |broker: &Broker| {
        (
            queues.map(|queue| broker.peek(&tenant, queue)),
            broker.call(&tenant.service, "GET", "/v1/notifications", "").json,
        )
    };
    let (before, seen) = (live(&broker), view(&broker));
    broker
        .settings
        .extend(["retention.max_age_seconds=0.1", "retention.check_seconds=0.02"].map(str::to_owned));
    broker.crash_and_restart();
    eventually("each shard had only its last segment", || broker.segments().len() == 3);
    broker.kill();
    assert!(!broker.replay(&[]).iter().any(|line| line["kind"] == "tenant_put"));
    let _ = std::fs::remove_dir_all(broker.data.join("derived"));
    assert_eq!(state(copy_of(&[broker.data.join("log")]).path(), &[])["digest"], before["digest"]);
    broker.start_again();
    assert_eq!((live(&broker), view(&broker)), (before, seen));
    audit(&broker.data, &["verify"]).unwrap();
}

#[test]
fn a_backlog_larger_than_the_limit_is_drained_in_order_while_it_is_being_cut() {
    let mut broker = Broker::start(&[&SMALL[..], &["log.cache_bytes=0"]].concat());
    let tenant = broker.tenant("shop");
    let mut producer = broker.stomp(&tenant);
    (0..1500).for_each(|number| drop(producer.publish("/queue/q", &format!("{number:300}"))));
    eventually("it was cut", || broker.segments().len() < 6);
    broker.crash_and_restart();
    let mut consumer = broker.stomp(&tenant);
    consumer.subscribe("/queue/q", "\nack:client-individual\nprefetch-count:1");
    for number in 0..1500 {
        let message = consumer.expect("MESSAGE");
        assert_eq!(message.text().trim(), number.to_string());
        consumer.send(&format!("ACK\nid:{}", message.header("ack").unwrap()), "");
    }
    await_cut(&broker);
    audit(&broker.data, &["verify"]).unwrap();
}

#[test]
fn the_audit_commands_read_the_archive_and_an_erasure_reaches_it() {
    let mut broker = Broker::start(&[&SMALL[..], &["retention.archive=archive"]].concat());
    let (tenant, archive, anchor) =
        (broker.tenant("shop"), broker.data.with_file_name("archive"), broker.data.with_file_name("anchor"));
    let [kept, erased] = ["KEPT", "PERSONAL"].map(|body| broker.publish(&tenant, "/queue/old", body));
    let (then, time) = (live(&broker), jiff::Timestamp::now().to_string());
    std::fs::write(&anchor, audit(&broker.data, &["anchor"]).unwrap()).unwrap();
    let ids = churn(&broker, &tenant, 100);
    await_cut(&broker);
    erase(&broker, &[&erased]).expect(200);
    churn(&broker, &tenant, 40);
    await_cut(&broker);
    broker.terminate();

    let unpacked: Vec<u8> = files(&archive, ".zst")
        .iter()
        .flat_map(|path| zstd::decode_all(&*std::fs::read(path).unwrap()).unwrap())
        .collect();
    let has = |text: &str| memchr::memmem::find(&unpacked, text.as_bytes()).is_some();
    assert!(
        has("KEPT")
            && !has("PERSONAL")
            && !broker.log_contains("PERSONAL")
            && bytes(&archive) < unpacked.len() as u64 / 2
    );
    assert!(broker.replay(&[]).iter().zip(0..).all(|(line, seq)| line["seq"] == seq));
    assert_eq!(pluck(&trace(&broker.data, &ids[0]), "kind"), ["published", "sent", "acked"]);
    assert_eq!(pluck(&trace(&broker.data, &kept), "body"), ["KEPT"]);
    assert_eq!(state(&broker.data, &["--at", &time])["digest"], then["digest"]);
    let verify = |more: &[&str]| {
        audit(&broker.data, &[&["verify", "--anchor", anchor.to_str().unwrap()], more].concat())
    };
    verify(&[]).unwrap();
    assert!(verify(&["--archive", "off"]).unwrap_err().contains("use a later one"));
    audit(&broker.data, &["verify", "--archive", "off"]).unwrap();

    let packed = files(&archive, ".zst");
    for path in [&packed[0], &packed[2], packed.last().unwrap()] {
        let mut bytes = std::fs::read(path).unwrap();
        std::fs::remove_file(path).unwrap();
        verify(&[]).unwrap_err();
        for _ in 0..2 {
            bytes[50] ^= 1;
            std::fs::write(path, &bytes).unwrap();
            assert!(verify(&[]).err().is_none_or(|fault| fault.contains(path.to_str().unwrap())));
        }
    }
    verify(&[]).unwrap();
}

#[test]
fn an_erasure_fails_while_the_archive_is_away_and_is_finished_when_it_is_back() {
    let mut broker = Broker::start(&[&SMALL[..], &["retention.archive=archive"]].concat());
    let (tenant, archive) = (broker.tenant("shop"), broker.data.with_file_name("archive"));
    let id = broker.publish(&tenant, "/queue/old", "PERSONAL");
    churn(&broker, &tenant, 60);
    await_cut(&broker);
    broker.settings.push("retention.max_bytes=off".to_owned());
    broker.crash_and_restart();
    std::fs::rename(&archive, archive.with_extension("away")).unwrap();
    assert!(erase(&broker, &[&id]).status >= 500);
    std::fs::rename(archive.with_extension("away"), &archive).unwrap();
    broker.crash_and_restart();
    eventually("it was done", || broker.replay(&[]).iter().any(|line| line["kind"] == "wiped"));
    assert_eq!(trace(&broker.data, &id)[0]["erased"], true);
}

#[test]
fn a_replay_that_a_cut_overtakes_says_so() {
    let mut broker = Broker::start(&["shards=1", "log.segment_bytes=16384"]);
    churn(&broker, &broker.tenant("shop"), 150);
    let mut replay = command(&["log", "replay", "--data"]);
    let mut replay = replay.arg(&broker.data).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It has begun, and soon waits for room in the pipe.
    replay.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    broker.settings.extend(SMALL.map(str::to_owned));
    broker.crash_and_restart();
    await_cut(&broker);
    let output = replay.wait_with_output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stderr).contains("ahead of this replay") && !output.status.success()
    );
}

#[test]
fn a_message_that_was_acked_after_its_cut_is_never_told_as_queued() {
    let broker = Broker::start(&SMALL);
    let tenant = broker.tenant("shop");
    let ids = ["a", "b", "c", "d"].map(|queue| broker.publish(&tenant, &format!("/queue/{queue}"), 1));
    churn(&broker, &tenant, 40);
    await_cut(&broker);
    broker.receive(&tenant, "/queue/a");
    broker.judge(&tenant, "ack", &[&ids[0]]);
    churn(&broker, &tenant, 40);
    await_cut(&broker);
    assert!(audit(&broker.data, &["trace", &ids[0]]).unwrap_err().contains("retention"));
    assert_eq!(broker.story(&tenant, &ids[1])["state"], "queued");
}

#[test]
fn a_restored_log_sets_the_archive_of_its_abandoned_future_aside_and_delivers_without_any() {
    let mut broker =
        Broker::start(&[&SMALL[..], &["retention.archive=archive", "log.cache_bytes=0"]].concat());
    let (tenant, archive) = (broker.tenant("shop"), broker.data.with_file_name("archive"));
    broker.kill();
    let backup = copy_of(&[broker.data.join("log"), broker.data.join("keys")]);
    broker.start_again();
    churn(&broker, &tenant, 60);
    await_cut(&broker);
    broker.kill();
    let abandoned = files(&archive, ".zst").len();
    std::fs::remove_dir_all(&broker.data).unwrap();
    std::fs::rename(backup.keep(), &broker.data).unwrap();
    broker.start_again();
    assert!(files(&archive, ".zst").is_empty() && files(&archive, "").len() >= abandoned);

    let [kept, erased] = ["KEPT", "PERSONAL"].map(|body| broker.publish(&tenant, "/queue/q", body));
    erase(&broker, &[&erased]).expect(200);
    churn(&broker, &tenant, 60);
    await_cut(&broker);
    assert!(!broker.log_contains("PERSONAL") && audit(&broker.data, &["verify"]).is_ok());
    broker.terminate();
    files(&archive, ".zst").iter().for_each(|path| std::fs::write(path, "rot").unwrap());
    broker.start_again();
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "id"), [kept]);
}

#[test]
fn a_changed_or_missing_base_or_remnant_is_named() {
    let mut broker = Broker::start(&SMALL);
    let tenant = broker.tenant("shop");
    broker.publish(&tenant, "/queue/old", "OLD-BODY");
    churn(&broker, &tenant, 60);
    await_cut(&broker);
    broker.terminate();
    for path in [".base", ".kept"].map(|suffix| files(&broker.data, suffix).pop().unwrap()) {
        let sound = std::fs::read(&path).unwrap();
        for index in (0..sound.len()).step_by(sound.len() / 40) {
            let mut bytes = sound.clone();
            bytes[index] ^= 4;
            std::fs::write(&path, bytes).unwrap();
            assert!(
                audit(&broker.data, &["verify"]).unwrap_err().contains(path.to_str().unwrap()),
                "{index}"
            );
        }
        let backup =
            command(&["backup", "--data"]).arg(&broker.data).arg(path.with_extension("copy")).output();
        assert!(String::from_utf8_lossy(&backup.unwrap().stderr).contains(path.to_str().unwrap()));
        std::fs::remove_dir_all(path.with_extension("copy")).unwrap();
        std::fs::remove_file(&path).unwrap();
        audit(&broker.data, &["verify"]).unwrap_err();
        std::fs::write(&path, sound).unwrap();
    }
    let stray = broker.data.join(format!("log/shard-0000/{:020}-{:016}.kept", 0, 0));
    std::fs::copy(&files(&broker.data, ".kept")[0], &stray).unwrap();
    assert!(audit(&broker.data, &["verify"]).unwrap_err().contains("does not name this file"));
    broker.segments().iter().for_each(|path| std::fs::remove_file(path).unwrap());
    let start = command(&["serve", "--listen", "127.0.0.1:0", "--data"]).arg(&broker.data).output().unwrap();
    assert!(start.status.code() == Some(1) && String::from_utf8_lossy(&start.stderr).contains("damaged"));
}
