//! The stored format: its golden files, and its description.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::json;
use tillwire_broker::events::Event;
use tillwire_storage::{Head, Log, OsDisk, Scan};

use super::tour::{SETTINGS, tour};
use super::{audit, copy_of, files, state};
use crate::harness::{Broker, eventually, pluck};

fn golden() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/format-1")
}

fn kinds(data: &Path, archive: &Path) -> BTreeSet<u8> {
    let log = Log::open(Arc::new(OsDisk), &data.join("log")).unwrap().unwrap().with_archive(Some(archive));
    let mut kinds = BTreeSet::new();
    for shard in log.shards() {
        let mut scan = Scan::new(&log, shard, Head::default()).unwrap();
        while let Some(batch) = scan.next_batch().unwrap() {
            kinds.extend(batch.records().map(|(_, record)| record.record_type.kind));
        }
    }
    kinds
}

/// All that an auditor can get out of a log.
fn views(data: &Path, archive: &Path) -> [(&'static str, String); 3] {
    let run = |command| audit(data, &[command, "--archive", archive.to_str().unwrap()]).unwrap();
    [("replay.jsonl", run("replay")), ("state.json", run("state")), ("anchor.json", run("anchor"))]
}

/// With `WRITE_GOLDEN` set, its log replaces the golden files. A released format's log never changes.
#[test]
fn the_tour_writes_every_kind_of_record_and_of_file() {
    let mut broker =
        Broker::start(&[&SETTINGS[..], &["log.block_bytes=512", "retention.archive=archive"]].concat());
    let (tenant, archive) = (tour(&broker), broker.data.with_file_name("archive"));
    broker
        .admin("PUT", "/tenants/shop/keys/golden", json!({ "role": "service", "secret": "golden" }))
        .expect(200);
    broker
        .settings
        .extend(["retention.max_age_seconds=0.1", "retention.check_seconds=0.02"].map(str::to_owned));
    broker.crash_and_restart();
    eventually("each shard had only its last segment", || broker.segments().len() == 3);
    broker.settings.push("retention.max_age_seconds=off".to_owned());
    broker.terminate();
    broker.start_again();
    broker.terminate();
    broker.settings.push("cluster.peer=127.0.0.1:0".to_owned());
    broker.start_again();
    let token = broker.admin("POST", "/cluster/invites", "").expect(200)["token"].take();
    let mut second =
        Broker::start(&["cluster.peer=127.0.0.1:0", &format!("cluster.token={}", token.as_str().unwrap())]);
    eventually("it was removed", || {
        [204, 404].contains(&broker.admin("DELETE", "/cluster/nodes/2", "").status)
    });
    second.child.wait().unwrap();
    eventually("it led every shard", || broker.call("", "GET", "/readyz", "").status == 200);
    broker.publish(&tenant, "/queue/orders", json!({ "total": 2 }));
    broker.terminate();
    assert_eq!(kinds(&broker.data, &archive), Event::LAYOUTS.iter().map(|(kind, ..)| *kind).collect());
    assert!([".base", ".kept"].iter().all(|suffix| !files(&broker.data, suffix).is_empty()));

    if std::env::var_os("WRITE_GOLDEN").is_some() {
        std::fs::remove_file(broker.data.join("log/archive-path")).unwrap();
        let copy = copy_of(&[broker.data.join("log"), broker.data.join("keys"), archive.clone()]);
        views(&broker.data, &archive)
            .iter()
            .for_each(|(name, text)| std::fs::write(copy.path().join(name), text).unwrap());
        let _ = std::fs::remove_dir_all(golden());
        std::fs::rename(copy.keep(), golden()).unwrap();
    }
}

#[test]
fn the_golden_files_of_format_1_read_as_they_did_and_a_broker_serves_them() {
    let (golden, archive) = (golden(), golden().join("archive"));
    assert_eq!(kinds(&golden, &archive).len(), 59);
    for (name, text) in views(&golden, &archive) {
        assert!(text == std::fs::read_to_string(golden.join(name)).unwrap(), "{name} differs");
    }
    audit(
        &golden,
        &[
            "verify",
            "--archive",
            archive.to_str().unwrap(),
            "--anchor",
            golden.join("anchor.json").to_str().unwrap(),
        ],
    )
    .unwrap();

    let mut broker = Broker::start(&[]);
    broker.kill();
    std::fs::remove_dir_all(&broker.data).unwrap();
    std::fs::rename(copy_of(&[golden.join("log"), golden.join("keys")]).keep(), &broker.data).unwrap();
    broker.start_again();
    let orders = broker.get("golden", "/peek?from=/queue/orders").expect(200);
    assert_eq!(pluck(&orders["messages"], "body"), [json!({ "total": 1 }), json!({ "total": 2 })]);
    assert_eq!(
        broker.call_as("Basic YXBpOnRlc3Q=", "GET", "/api/tag-info/v4", "").expect(200)["data"]["totalCredits"],
        "12.5"
    );
    assert_eq!(state(&broker.data, &[])["tenants"], 2);
    audit(&broker.data, &["verify"]).unwrap();
}

#[test]
fn the_manual_lists_every_kind_of_record_as_it_is() {
    let row = |(kind, name, fields): &(u8, &str, &[(&str, &str)])| {
        let short =
            |text: &str| text.replace("&'a str", "text").replace("&'a [u8]", "bytes").replace("[u8; ", "[");
        let fields: Vec<_> =
            fields.iter().map(|(field, kind)| format!("{field} `{}`", short(kind))).collect();
        format!("| {kind} | {name} | {} |\n", fields.join(", "))
    };
    let table: String = Event::LAYOUTS.iter().map(row).collect();
    assert!(
        include_str!("../../../../docs/records.md").contains(&table),
        "docs/records.md should have:\n{table}"
    );
}
