//! Three real processes. The simulator has the many orders in which things can go wrong.

mod faults;
mod members;
mod service;

use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::audit::{audit, state};
use crate::harness::{Broker, eventually, pluck};

pub struct Cluster {
    pub nodes: Vec<Broker>,
    settings: Vec<String>,
}

/// A loopback address that no other test uses, so that none takes a node's port while it is down.
fn own_host() -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    format!("127.9.{}.{}", std::process::id() % 250, NEXT.fetch_add(1, Ordering::Relaxed))
}

/// It keeps its address when it starts again.
fn start_node(shell: &str, [listen, peer]: [&str; 2], settings: &[String]) -> Broker {
    let own = [format!("listen={listen}:0"), format!("cluster.peer={peer}:0")];
    let all: Vec<&str> = own.iter().chain(settings).map(String::as_str).collect();
    let mut node = Broker::start_under(&format!("exec 2>>errors; {shell}"), &all);
    node.settings.push(format!("listen={}", node.address));
    node
}

fn signal(node: &Broker, signal: Signal) {
    kill_process(Pid::from_child(&node.child), signal).unwrap();
}

impl Cluster {
    pub fn start(settings: &[&str]) -> Self {
        let (settings, host) = (Vec::from_iter(settings.iter().map(|&it| it.to_owned())), own_host());
        let mut cluster = Self { nodes: vec![start_node("exec", [&host; 2], &settings)], settings };
        (0..2).for_each(|_| cluster.join());
        cluster.settle();
        cluster
    }

    pub fn join(&mut self) {
        self.join_under("exec", [&own_host(); 2]);
    }

    fn join_under(&mut self, shell: &str, hosts: [&str; 2]) {
        let settings = [&self.settings[..], &[format!("cluster.token={}", self.invite())]].concat();
        self.nodes.push(start_node(shell, hosts, &settings));
    }

    fn invite(&self) -> String {
        let mut token = None;
        eventually("it gave a token", || {
            token =
                self.nodes[0].admin("POST", "/cluster/invites", "").json["token"].as_str().map(str::to_owned);
            token.is_some()
        });
        token.unwrap()
    }

    fn status(&self, node: usize) -> Value {
        self.nodes[node].admin("GET", "/cluster", "").json
    }

    /// Waits until each node votes and is ready, and each shard has the leader whose turn it is.
    pub fn settle(&self) {
        eventually("the cluster was whole", || {
            (0..self.nodes.len()).all(|node| {
                let status = self.status(node);
                let (Some(nodes), Some(shards)) = (status["nodes"].as_array(), status["shards"].as_array())
                else {
                    return false;
                };
                nodes.len() == self.nodes.len()
                    && nodes.iter().all(|it| it["voter"] == true && it["reachable"] == true)
                    && shards
                        .iter()
                        .zip(nodes.iter().cycle())
                        .all(|(shard, node)| shard["leader"] == node["id"])
                    && self.nodes[node].call("", "GET", "/readyz", "").status == 200
            })
        });
    }

    /// The leader of a shard, as a place in `nodes`.
    fn leader(&self, shard: usize) -> usize {
        let status = self.status(0);
        pluck(&status["nodes"], "id").iter().position(|id| *id == status["shards"][shard]["leader"]).unwrap()
    }

    /// Each replica verifies, against an anchor from another, and comes to the state that the leaders have.
    fn assert_replicas_agree(&self) {
        eventually("each replica had the leaders' state", || {
            let live = self.nodes[0].admin("GET", "/state", "").json;
            let mut stored = self.nodes.iter().map(|node| state(&node.data, &[]));
            stored.all(|state| {
                state["digest"] == live["digest"]
                    && pluck(&state["shards"], "position") == pluck(&live["shards"], "position")
            })
        });
        let anchor = self.nodes[0].data.with_file_name("anchor.json");
        std::fs::write(&anchor, audit(&self.nodes[0].data, &["anchor"]).unwrap()).unwrap();
        for node in &self.nodes {
            eventually("a replica extended the anchor", || {
                audit(&node.data, &["verify", "--anchor", anchor.to_str().unwrap()]).is_ok()
            });
        }
    }
}
