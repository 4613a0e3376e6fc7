//! What clients and operators get of a cluster.

use serde_json::json;

use super::Cluster;
use crate::audit::audit;
use crate::audit::tour::{SETTINGS, tour};
use crate::harness::{ADMIN_TOKEN, Stomp, command, eventually, pluck};

#[test]
fn every_protocol_works_through_any_node_and_the_replicas_agree() {
    let cluster = Cluster::start(&SETTINGS);
    let tenant = tour(&cluster.nodes[1]);
    let (mut stomp, body) = (cluster.nodes[0].stomp(&tenant), "€".repeat(3_000_000));
    for queue in ["/queue/a", "/queue/b", "/queue/c", "/queue/d"] {
        stomp.publish(queue, &body);
        assert!(cluster.nodes[2].receive(&tenant, queue)[0]["body"] == body);
    }
    cluster.assert_replicas_agree();
}

#[test]
fn a_node_that_is_behind_on_some_shards_is_replayed_but_not_backed_up() {
    let mut cluster = Cluster::start(&[]);
    let (tenant, data) = (cluster.nodes[0].tenant("shop"), cluster.nodes[0].data.clone());
    let notes = [0, 1].map(|shard| data.join(format!("log/shard-000{shard}/committed")));
    let earlier = notes.clone().map(|note| std::fs::read(note).unwrap());
    for _ in 0..16 {
        let mut stomp = cluster.nodes[0].stomp(&tenant);
        (0..12).for_each(|queue| _ = stomp.publish(&format!("/queue/{queue}"), "1"));
    }
    let back_up = |name: &str| {
        command(&["backup", "--data"]).args([&data, &data.with_file_name(name)]).output().unwrap()
    };
    let clients = |data: &std::path::Path| -> Vec<_> {
        let text = audit(data, &["replay"]).unwrap();
        let lines = text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let sent = lines.filter(|it| it["address"].as_str().is_some_and(|it| it.starts_with("/queue/")));
        sent.filter(|it| it["direction"] == "in").map(|it| it["client"].is_string()).collect()
    };
    assert!(back_up("whole").status.success());
    assert_eq!(clients(&data.with_file_name("whole")), [true; 16 * 12]);

    cluster.nodes[0].kill();
    notes.iter().zip(earlier).for_each(|(note, bytes)| std::fs::write(note, bytes).unwrap());
    assert!(clients(&data).contains(&false));
    let refusal = String::from_utf8(back_up("torn").stderr).unwrap();
    assert!(refusal.contains("this node is behind on shard"), "{refusal}");
}

#[test]
fn keys_seats_and_limits_hold_across_nodes() {
    let cluster = Cluster::start(&["queue.max_messages=2"]);
    let ([first, second, third], tenant) =
        ([0, 1, 2].map(|node| &cluster.nodes[node]), cluster.nodes[0].fleet());
    cluster.nodes[1].set_device(&tenant, "one", "approved");
    let mut earlier = second.device(&tenant, "one");
    earlier.sync();
    let mut later = third.device(&tenant, "one");
    earlier.socket.close_code();
    let id = first.push(&tenant, "one", "[1]");
    assert_eq!(later.expect("data")["message_id"], id);

    let send = |node: usize, key: &str| {
        let message = json!({ "to": "/queue/q", "body": 1, "idempotencyKey": key });
        cluster.nodes[node].post(&tenant.service, "/messages", message)
    };
    assert_eq!(send(0, "a").expect(202)["id"], send(1, "a").json["id"]);
    assert_eq!([send(2, "b").status, send(1, "c").status], [202, 429]);

    let mut backend = third.stomp(&tenant);
    second.admin("DELETE", &format!("/tenants/{}/keys/service", tenant.name), "").expect(204);
    assert_eq!([0, 1, 2].map(|node| send(node, "d").status), [401; 3]);
    backend.expect("ERROR");
}

#[test]
fn a_node_without_a_majority_confirms_nothing_and_says_so() {
    let mut cluster = Cluster::start(&[]);
    let tenant = cluster.nodes[0].tenant("shop");
    let mut stomp = cluster.nodes[0].stomp(&tenant);
    cluster.nodes[1..].iter_mut().for_each(|node| node.kill());
    let alone = &cluster.nodes[0];
    stomp.send("SEND\ndestination:/queue/q\nreceipt:never", "1");
    stomp.expect("ERROR");
    eventually("it gave up", || alone.call("", "GET", "/readyz", "").text.contains("no majority"));
    let refusal =
        alone.post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": 2 })).expect(503);
    assert!(refusal["detail"].as_str().unwrap().contains("no majority"));
    assert_eq!(alone.upgrade("/webs", &[]).err().unwrap().0, 503);
    assert_eq!(alone.call("", "GET", "/healthz", "").status, 200);
    assert_eq!(pluck(&cluster.status(0)["shards"], "leader"), [json!(null), json!(null), json!(null)]);
    assert!(alone.call(ADMIN_TOKEN, "GET", "/metrics", "").text.contains("tillwire_leader{shard=\"0\"} 0\n"));

    cluster.nodes[1].start_again();
    eventually("it was back", || cluster.nodes[0].call("", "GET", "/readyz", "").status == 200);
    let mut stomp = Stomp::open(&cluster.nodes[0]);
    stomp.login(&tenant.name, &tenant.service, "");
    stomp.expect("CONNECTED");
}

#[test]
fn an_erasure_is_done_only_when_every_replica_has_wiped() {
    let mut cluster = Cluster::start(&["cluster.election_seconds=0.3"]);
    let tenant = cluster.nodes[0].tenant("shop");
    let id = cluster.nodes[0].publish(&tenant, "/queue/q", "card 4111");
    eventually("all had it", || cluster.nodes.iter().all(|node| node.log_contains("card 4111")));
    cluster.nodes[2].terminate();
    let erase = || json!({ "ids": [id], "reason": "asked" });
    eventually("it named the missing node", || {
        cluster.nodes[1].admin("POST", "/erase", erase()).text.contains("a node has not carried it out")
    });
    assert_eq!([0, 1, 2].map(|node| cluster.nodes[node].log_contains("card 4111")), [false, false, true]);
    cluster.nodes[2].start_again();
    eventually("it was wiped unasked", || {
        cluster.nodes[0].replay(&[]).iter().any(|line| line["kind"] == "wiped")
    });
    assert!(!cluster.nodes[2].log_contains("card 4111"));
    cluster.assert_replicas_agree();
}

#[test]
fn the_metrics_and_the_command_line_show_leaders_and_lag() {
    let mut cluster = Cluster::start(&[]);
    let (tenant, run) = (cluster.nodes[0].tenant("shop"), |cluster: &Cluster, words: &[&str]| {
        let url = cluster.nodes[0].address.to_string();
        let output = command(&["cluster"]).args(words).args(["--url", &url]).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    });
    (0..12).for_each(|queue| _ = cluster.nodes[0].publish(&tenant, &format!("/queue/{queue}"), 1));
    let sum = |cluster: &Cluster, node: usize, (path, name): (&str, &str)| -> u64 {
        let text = cluster.nodes[node].call(ADMIN_TOKEN, "GET", path, "").text;
        text.lines().filter_map(|line| line.strip_prefix(name)?.split_once("} ")?.1.parse::<u64>().ok()).sum()
    };
    assert_eq!([0, 1, 2].map(|node| sum(&cluster, node, ("/metrics", "tillwire_leading{"))), [1; 3]);
    assert_eq!(
        (0..3).map(|node| sum(&cluster, node, ("/metrics", "tillwire_queued_messages{"))).sum::<u64>(),
        12
    );
    assert_eq!(sum(&cluster, 2, ("/metrics?of=cluster", "tillwire_queued_messages{")), 12);

    cluster.nodes[2].terminate();
    eventually("it showed a lag", || sum(&cluster, 0, ("/metrics", "tillwire_lag_batches{")) > 0);
    let table = run(&cluster, &["status"]);
    assert!(
        table.contains("SHARD  LEADER  TERM  LAG")
            && table.lines().any(|it| it.starts_with('3') && it.ends_with("false")),
        "{table}"
    );
    assert!(run(&cluster, &["remove", "2"]).contains("no majority without it"));
    assert!(run(&cluster, &["remove", "9"]).contains("there is no node"));
    assert!(run(&cluster, &["invite"]).starts_with("tillwire1-"));
}
