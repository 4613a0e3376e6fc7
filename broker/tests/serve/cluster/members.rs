//! Founding, joining, leaving, and catching up.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;
use tillwire_broker::cluster::Token;
use tillwire_broker::events::Event;
use tillwire_storage::{Log, OsDisk, Position, Scan, ShardNumber};

use super::{Cluster, own_host};
use crate::audit::{audit, churn, copy_of, files};
use crate::harness::{Broker, command, eventually, pluck};

const RETENTION: [&str; 3] =
    ["log.segment_bytes=40000", "retention.max_bytes=200000", "retention.check_seconds=0.05"];

/// What a start that must fail says.
fn refusal(data: &Path, flags: &[&str]) -> String {
    let output =
        command(&["serve", "--listen", "127.0.0.1:0", "--data"]).arg(data).args(flags).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn bodies(node: &Broker, tenant: &crate::harness::Tenant) -> Vec<serde_json::Value> {
    pluck(&node.peek(tenant, "/queue/kept"), "body")
}

#[test]
fn a_single_node_founds_a_cluster_with_its_data_and_can_be_removed_from_it() {
    let mut single = Broker::start(&[&format!("listen={}:0", own_host()), "log.block_bytes=512"]);
    let tenant = single.tenant("shop");
    single.publish(&tenant, "/queue/kept", "from before");
    assert_eq!(single.admin("GET", "/cluster", "").expect(200)["nodes"], json!([]));
    single.admin("POST", "/cluster/invites", "").expect(409);
    single.settings.push(format!("cluster.peer={}:0", own_host()));
    single.crash_and_restart();
    single.admin("DELETE", "/cluster/nodes/1", "").expect(409);

    let mut cluster = Cluster { nodes: vec![single], settings: Vec::new() };
    (0..2).for_each(|_| cluster.join());
    cluster.settle();
    cluster.nodes[1].admin("DELETE", "/cluster/nodes/1", "").expect(204);
    eventually("it stopped", || cluster.nodes[0].child.try_wait().unwrap().is_some());
    cluster.nodes.remove(0);
    cluster.settle();
    assert_eq!(bodies(&cluster.nodes[1], &tenant), ["from before"]);
    cluster.assert_replicas_agree();
}

#[test]
fn a_node_whose_disk_is_wiped_is_replaced_past_retention_with_nothing_lost() {
    let mut cluster = Cluster::start(&RETENTION);
    let tenant = cluster.nodes[0].tenant("shop");
    cluster.nodes[0].publish(&tenant, "/queue/kept", "old");
    churn(&cluster.nodes[0], &tenant, 40);
    cluster.nodes[0].publish(&tenant, "/queue/kept", "new");
    // Each of the first three goes in turn, so that in the end only copies are left.
    for id in 1..=3 {
        drop(cluster.nodes.remove(0));
        eventually("it was removed", || {
            [204, 404].contains(&cluster.nodes[0].admin("DELETE", &format!("/cluster/nodes/{id}"), "").status)
        });
        cluster.join();
        cluster.settle();
    }
    assert!(cluster.nodes.iter().all(|node| node.errors().contains("copying the leader's base")));
    assert_eq!(bodies(&cluster.nodes[2], &tenant), ["old", "new"]);
    cluster.assert_replicas_agree();
}

#[test]
fn a_replica_that_is_damaged_or_emptied_is_copied_from_its_peers() {
    let mut cluster = Cluster::start(&[]);
    let tenant = cluster.nodes[0].tenant("shop");
    cluster.nodes[0].publish(&tenant, "/queue/kept", "one");
    cluster.assert_replicas_agree();
    let victim = &mut cluster.nodes[0];
    victim.terminate();
    let segment = victim.segments().into_iter().next().unwrap();
    let mut bytes = std::fs::read(&segment).unwrap();
    bytes[200] ^= 1;
    std::fs::write(&segment, bytes).unwrap();
    std::fs::remove_dir_all(victim.data.join("log/shard-0001")).unwrap();
    std::fs::File::options()
        .write(true)
        .open(victim.segments().pop().unwrap())
        .unwrap()
        .set_len(4096)
        .unwrap();
    assert_eq!(audit(&victim.data, &["verify"]).unwrap_err().matches("shard ").count(), 3);
    victim.start_again();
    cluster.settle();
    assert_eq!(cluster.nodes[0].errors().matches("this replica is damaged").count(), 3);
    assert_eq!(bodies(&cluster.nodes[0], &tenant), ["one"]);
    cluster.assert_replicas_agree();
}

#[test]
fn a_backup_or_a_last_survivor_founds_a_new_cluster_that_the_old_nodes_cannot_enter() {
    let mut old = Cluster::start(&[]);
    let tenant = old.nodes[0].tenant("shop");
    old.nodes[0].publish(&tenant, "/queue/kept", "one");
    old.assert_replicas_agree();
    let mut restored = Broker::start(&[]);
    restored.kill();
    std::fs::remove_dir_all(&restored.data).unwrap();
    assert!(
        command(&["backup", "--data"])
            .args([&old.nodes[1].data, &restored.data])
            .output()
            .unwrap()
            .status
            .success()
    );
    restored.start_again();
    assert_eq!(bodies(&restored, &tenant), ["one"]);

    let peer = old.status(0)["nodes"][0]["peer"].as_str().unwrap().to_owned();
    old.nodes.iter_mut().for_each(Broker::kill);
    let mut survivor = old.nodes.remove(0);
    std::fs::remove_dir_all(survivor.data.join("cluster")).unwrap();
    survivor.settings.push(format!("cluster.peer={peer}"));
    survivor.start_again();
    old.nodes[0].start_again();
    eventually("the old node was refused", || old.nodes[0].errors().contains("not valid for name"));
    let mut new = Cluster { nodes: vec![survivor], settings: Vec::new() };
    new.join();
    new.settle();
    assert_eq!(pluck(&new.status(1)["nodes"], "id"), [4, 5]);
    assert_eq!(bodies(&new.nodes[1], &tenant), ["one"]);
    new.assert_replicas_agree();
}

#[test]
fn a_survivor_that_lagged_on_one_shard_blames_no_later_client_for_what_lost_ones_did() {
    let mut node = Broker::start(&["cluster.peer=127.0.0.1:0"]);
    eventually("it led every shard", || node.call("", "GET", "/readyz", "").status == 200);
    let (early, late) = (node.tenant("early"), node.tenant("late"));
    node.terminate();
    let (shard, stale) = (node.data.join("log/shard-0001"), copy_of(&[node.data.join("log/shard-0001")]));
    // A session's record is on the shard that its port picks.
    let work = |node: &Broker, tenant| {
        for number in 0..60 {
            node.stomp(tenant).publish(&format!("/queue/q{number}"), "body");
        }
    };
    node.start_again();
    work(&node, &early);
    node.terminate();
    std::fs::remove_dir_all(&shard).unwrap();
    std::fs::rename(stale.path().join("shard-0001"), &shard).unwrap();
    std::fs::remove_dir_all(node.data.join("cluster")).unwrap();
    node.start_again();
    work(&node, &late);
    node.terminate();

    let lines = node.replay(&[]);
    let actors = |tenant: &str, kind: &str| {
        let meant = lines.iter().filter(|line| line["tenant"] == tenant && line["kind"] == kind);
        meant.map(|line| line["actor"].as_str().unwrap()).collect::<Vec<_>>()
    };
    let lost = actors("early", "published").into_iter().filter(|actor| actor.starts_with("001")).max();
    let first_new = actors("late", "connected").into_iter().filter(|actor| actor.starts_with("001")).min();
    assert!(lost.unwrap() < first_new.unwrap(), "{lost:?} and {first_new:?}");
    audit(&node.data, &["verify"]).unwrap();
}

#[test]
fn a_leader_whose_base_has_rotted_says_so_and_lets_another_serve_the_copy() {
    let mut cluster = Cluster::start(&RETENTION);
    let tenant = cluster.nodes[0].tenant("shop");
    cluster.nodes[0].publish(&tenant, "/queue/kept", "old");
    churn(&cluster.nodes[0], &tenant, 40);
    let holds_it =
        |path: &PathBuf| std::fs::read(path).is_ok_and(|it| it.windows(5).any(|it| it == b"\"old\""));
    let mut rotten = None;
    eventually("each node had kept the message past a cut", || {
        let kept: Option<Vec<_>> =
            cluster.nodes.iter().map(|node| files(&node.data, ".kept").into_iter().find(holds_it)).collect();
        rotten = kept;
        rotten.is_some()
    });
    let name = rotten.as_ref().unwrap()[0].parent().unwrap().file_name().unwrap().to_str().unwrap();
    let leader = cluster.leader(name["shard-".len()..].parse().unwrap());
    let path = &rotten.as_ref().unwrap()[leader];
    let mut bytes = std::fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path, bytes).unwrap();

    cluster.join();
    eventually("the new node voted", || cluster.status(3)["nodes"][3]["voter"] == true);
    assert!(cluster.nodes[leader].errors().contains("a follower needs what is damaged here"));
    assert!(files(&cluster.nodes[3].data, ".kept").iter().any(holds_it));
}

#[test]
fn a_token_lets_one_node_in_and_each_mistake_is_named() {
    let (mut cluster, scratch) = (Cluster::start(&[]), tempfile::tempdir().unwrap());
    let (data, taken) = (scratch.path(), cluster.status(0)["nodes"][2]["peer"].as_str().unwrap().to_owned());
    let used =
        cluster.nodes[1].settings.iter().find_map(|it| it.strip_prefix("cluster.token=")).unwrap().to_owned();
    assert!(!cluster.nodes[0].log_contains(&used) && !cluster.nodes[1].errors().contains(&used));
    let (fresh, any) = (cluster.invite(), "127.0.0.1:0");
    cluster.nodes[2].kill();
    for (flags, words) in [
        (&["--peer", any, "--join", &used][..], "the token is used"),
        (&["--peer", any, "--join", &fresh[..200]], "not a whole token"),
        (&["--join", &fresh], "--join needs --peer"),
        (&["--peer", "0.0.0.0:9881"], "that other machines can reach"),
    ] {
        assert!(refusal(data, flags).contains(words), "{words}");
    }
    eventually("the address was refused", || {
        refusal(data, &["--peer", &taken, "--join", &fresh]).contains("remove` it first")
    });
    assert!(refusal(&cluster.nodes[2].data, &["--peer", "127.0.0.1:1"]).contains("whose peer address is"));
    std::fs::remove_file(cluster.nodes[2].data.join("cluster/vote-0001.json")).unwrap();
    assert!(refusal(&cluster.nodes[2].data, &[]).contains("could vote twice"));
    let mut single = Broker::start(&[]);
    single.kill();
    assert!(
        refusal(&single.data, &["--peer", any, "--join", &fresh])
            .contains("only the first member brings its data")
    );
}

/// What a member answers the holder of a token who makes this claim.
fn apply(token: &str, claim: &[u8]) -> String {
    let Token { peers, credential } = Token::parse(token).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(credential.authority.clone().into()).unwrap();
    #[expect(deprecated, reason = "the broker has no other provider")]
    let config = ClientConfig::builder().with_root_certificates(roots);
    let config =
        config.with_client_auth_cert(vec![credential.certificate.clone().into()], credential.key().into());
    let tls = ClientConnection::new(config.unwrap().into(), "member.tillwire".try_into().unwrap()).unwrap();
    let mut stream = StreamOwned::new(tls, TcpStream::connect(&peers[0]).unwrap());
    let hello =
        json!({ "protocol": 1, "wish": { "join": { "peer": "elsewhere:1", "claim": claim } } }).to_string();
    stream.write_all(&[&(hello.len() as u32).to_le_bytes(), hello.as_bytes()].concat()).unwrap();
    let mut answer = Vec::new();
    let _ = stream.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer[4..]).into_owned()
}

#[test]
fn a_spent_token_opens_nothing_with_any_claim_that_the_log_shows_and_logs_nothing() {
    let cluster = Cluster::start(&[]);
    let token = cluster.invite();
    let welcome = apply(&token, &[7; 32]);
    assert!(welcome.starts_with(r#"{"welcome""#) && apply(&token, &[7; 32]) == welcome, "{welcome}");
    let joins = || cluster.nodes[0].replay(&[]).iter().filter(|line| line["call"] == "join").count();
    eventually("both were logged", || joins() == 4);

    let log = Log::open(Arc::new(OsDisk), &cluster.nodes[0].data.join("log")).unwrap().unwrap();
    let (mut scan, mut claims) = (Scan::from(&log, ShardNumber(0), Position(0)).unwrap(), Vec::new());
    while let Some(batch) = scan.next_batch().unwrap() {
        let claim = |(_, record)| {
            if let Ok(Event::NodeJoined(it)) = Event::decode(&record) { Some(it.claim) } else { None }
        };
        claims.extend(batch.records().filter_map(claim));
    }
    assert_eq!(claims.len(), 4);
    claims.iter().for_each(|claim| assert!(apply(&token, claim).contains("the token is used")));
    cluster.nodes[0].tenant("later");
    eventually("the log had moved on", || cluster.nodes[0].replay_text(&[]).contains("later"));
    assert_eq!(joins(), 4);
}

#[test]
fn the_peer_port_reads_nothing_of_a_stranger_and_a_crowd_of_them_keeps_no_member_out() {
    let mut cluster = Cluster::start(&[]);
    let peer = cluster.status(0)["nodes"][0]["peer"].as_str().unwrap().to_owned();
    let mut plain = TcpStream::connect(&peer).unwrap();
    plain.write_all(b"\x10\0\0\0{\"protocol\": 1 }").unwrap();
    let mut answer = Vec::new();
    let _ = plain.read_to_end(&mut answer);
    assert!(answer.first().is_none_or(|&record| record == 0x15), "{answer:?}");

    // OpenSSL without a certificate, and with one of its own making.
    let identity = crate::harness::Identity::new();
    for flags in
        [&[][..], &["--cert".as_ref(), identity.cert.as_os_str(), "--key".as_ref(), identity.key.as_os_str()]]
    {
        let mut curl = std::process::Command::new("curl");
        let output =
            curl.args(["-sSk", "--noproxy", "*", &format!("https://{peer}")]).args(flags).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert!(["alert", "reset", "Broken pipe"].iter().any(|word| error.contains(word)), "{error}");
    }
    assert!(!cluster.nodes[0].errors().contains("hello"));

    let _silent: Vec<_> = (0..200).map(|_| TcpStream::connect(&peer).unwrap()).collect();
    cluster.nodes[2].crash_and_restart();
    cluster.settle();
}
