//! `broker log trace`, and finding things through the segments' indexes.

use std::process::Stdio;

use serde_json::json;

use super::{audit, churn, copy_of, files, trace};
use crate::harness::{Broker, command, eventually, pluck};

#[test]
fn a_trace_has_every_record_of_a_message_however_far_apart() {
    let broker = Broker::start(&["shards=1", "log.segment_bytes=16384"]);
    let tenant = broker.tenant("shop");
    let keyed = json!({ "to": "/queue/q", "body": "first\u{1b}[2J", "idempotencyKey": "k" });
    let id =
        &broker.post(&tenant.service, "/messages", &keyed).expect(202)["id"].as_str().unwrap().to_owned();
    let purged = broker.publish(&tenant, "/queue/p", 1);
    let steps: [&dyn Fn(); 5] = [
        &|| drop(broker.receive(&tenant, "/queue/q")),
        &|| drop(broker.judge(&tenant, "nack", &[id])),
        &|| drop(broker.judge(&tenant, "ack", &[id])),
        &|| drop(broker.post(&tenant.service, "/messages", &keyed)),
        &|| drop(broker.post(&tenant.service, "/purge", json!({ "from": "/queue/p" })).expect(200)),
    ];
    for step in steps {
        step();
        churn(&broker, &tenant, 8);
    }
    let copy = copy_of(&[broker.data.join("log")]);
    let lines = trace(copy.path(), id);
    assert_eq!(pluck(&lines, "kind"), ["published", "remembered", "sent", "returned", "acked", "duplicate"]);
    let mut replayed = broker.replay(&[]);
    replayed.retain(|line| line["id"] == **id);
    assert_eq!(pluck(&lines, "seq"), pluck(&json!(replayed), "seq"));
    assert_eq!(pluck(&trace(copy.path(), &purged), "kind"), ["published", "queue_purged"]);

    let table = audit(copy.path(), &["trace", id]).unwrap();
    assert!(
        table.starts_with(&format!("{id} from service:service to /queue/q: acked, deliveries: 1\n")),
        "{table}"
    );
    assert!(!table.contains('\u{1b}'));
    for unknown in ["0000000000000001", "0ff0000000000060", "000fffffffffffff"] {
        assert!(audit(copy.path(), &["trace", unknown]).unwrap_err().contains("has no message"));
    }
}

#[test]
fn a_trace_and_a_window_read_only_the_segments_that_their_index_names() {
    let mut broker = Broker::start(&["shards=1", "log.segment_bytes=16384"]);
    let tenant = broker.tenant("shop");
    let first = churn(&broker, &tenant, 30).swap_remove(0);
    let since = jiff::Timestamp::now().to_string();
    churn(&broker, &tenant, 10);
    let window = broker.replay(&["--since", &since]);
    assert!(
        broker.replay(&[]).ends_with(&window)
            && window.iter().filter(|line| line["kind"] == "acked").count() == 10
    );
    broker.kill();

    let path = &broker.segments()[3];
    let mut bytes = std::fs::read(path).unwrap();
    bytes[10_000] ^= 1;
    std::fs::write(path, bytes).unwrap();
    assert_eq!(pluck(&trace(&broker.data, &first), "kind"), ["published", "sent", "acked"]);
    assert_eq!(broker.replay(&["--since", &since]), window);
    audit(&broker.data, &["replay"]).unwrap_err();
}

/// The damaged batch has the index of a segment without notifications, so only the atlas gets past it.
#[test]
fn the_atlas_spares_reading_indexes_and_is_rebuilt_when_it_is_damaged() {
    let mut broker = Broker::start(&["shards=1", "log.segment_bytes=16384", "retention.check_seconds=0.02"]);
    let tenant = broker.tenant("shop");
    let (mut notified, mut waiting) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        notified.push(broker.publish(&tenant, "/topic/notify/news", json!({})));
        waiting.push(broker.publish(&tenant, "/queue/q", 1));
        churn(&broker, &tenant, 30);
        broker.judge(&tenant, "ack", &[&waiting[0]]);
    }
    broker.post(&tenant.service, "/purge", json!({ "from": "/queue/q" })).expect(200);
    churn(&broker, &tenant, 20);
    let (path, atlas) = (broker.segments().swap_remove(3), broker.data.join("derived/atlas"));
    let flip = || {
        let mut bytes = std::fs::read(&path).unwrap();
        bytes[200] ^= 1;
        std::fs::write(&path, bytes).unwrap();
    };
    let damages: [fn(&mut Vec<u8>); 4] = [
        |_| {},
        |bytes| bytes.fill(7),
        |bytes| bytes.truncate(bytes.len().min(700)),
        |bytes| bytes.iter_mut().skip(300).step_by(997).for_each(|byte| *byte ^= 1),
    ];
    for damage in damages {
        broker.kill();
        for file in files(&atlas, "") {
            let mut bytes = std::fs::read(&file).unwrap();
            damage(&mut bytes);
            std::fs::write(file, bytes).unwrap();
        }
        broker.start_again();
        eventually("the atlas was used", || {
            flip();
            let answer = broker.call(&tenant.service, "GET", "/v1/notifications", "");
            flip();
            answer.status == 200 && pluck(&answer.json["items"], "id") == notified
        });
        assert_eq!(broker.story(&tenant, &waiting[1])["state"], "purged");
    }
}

#[test]
fn a_closed_pipe_ends_a_command_quietly_and_changes_no_verdict() {
    let mut broker = Broker::start(&["shards=1"]);
    let id = churn(&broker, &broker.tenant("shop"), 50).swap_remove(0);
    let run = |broker: &Broker, arguments: &[&str]| {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = command(&["log"])
            .args(arguments)
            .arg("--data")
            .arg(&broker.data)
            .stdout(Stdio::from(writer))
            .output()
            .unwrap();
        (output.status.code().unwrap(), output.stderr.is_empty())
    };
    for arguments in [
        &["replay"][..],
        &["replay", "--follow", "--format", "csv"],
        &["trace", &id],
        &["state"],
        &["anchor"],
        &["verify"],
    ] {
        assert_eq!(run(&broker, arguments), (0, true), "{arguments:?}");
    }
    broker.kill();
    std::fs::write(&broker.segments()[0], "rot").unwrap();
    assert_eq!(run(&broker, &["verify"]), (1, false));
}
