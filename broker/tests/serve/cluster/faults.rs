//! Leaders are killed, paused and cut off under load. `FAULT_ROUNDS` sets how often, and the time until
//! service is back is printed.

use std::ops::ControlFlow;
use std::process::{Child, Command};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;
use serde_json::{Value, json};
use tillwire_loadgen::{Faults, Plan, Progress, Scenario, Target, Workload, run};

use super::{Cluster, signal, start_node};
use crate::harness::{ADMIN_TOKEN, PATIENCE, eventually};

const IN_NAMESPACE: &str = "IS_IN_OWN_NETWORK";
const CREDITS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Pause,
    CutOff,
    Restart,
}

/// Ends the load, also when the test fails.
struct Stop<'a>(&'a AtomicBool);

/// A process that only keeps a network namespace alive.
struct Namespace(Child);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn nothing_is_lost_or_spent_twice_when_leaders_are_killed_paused_and_restarted() {
    withstand(&mut Cluster::start(&[]), &[Fault::Kill, Fault::Pause, Fault::Restart]);
}

/// The test starts itself again in a namespace of its own. There each node has one more, with a wire to
/// the clients' bridge and one to the peers'.
#[test]
#[ignore = "needs `unshare --map-root-user --net` and `ip`"]
fn nothing_is_lost_or_spent_twice_when_leaders_are_cut_off_too() {
    if std::env::var_os(IN_NAMESPACE).is_none() {
        let mut again = Command::new("unshare");
        again.args(["--map-root-user", "--net"]).arg(std::env::current_exe().unwrap()).env(IN_NAMESPACE, "1");
        return assert!(
            again.args(["--ignored", "--nocapture", "leaders_are_cut_off_too"]).status().unwrap().success()
        );
    }
    shell(
        "ip link set lo up; for net in 1 2; do ip link add name br$net up type bridge; done; ip address add 10.0.1.9/24 dev br1",
    );
    let namespaces = [1, 2, 3].map(|node| {
        let holder = Namespace(Command::new("unshare").args(["--net", "sleep", "3600"]).spawn().unwrap());
        let (pid, net_of) = (holder.0.id(), |pid: &str| std::fs::read_link(format!("/proc/{pid}/ns/net")).unwrap());
        eventually("it had its namespace", || net_of(&pid.to_string()) != net_of("self"));
        shell(&format!(
            "for net in 1 2; do ip link add name wire${{net}}{node} master br$net up type veth peer name eth$net netns {pid}
             nsenter -t {pid} -n sh -ec \"ip address add 10.0.$net.{node}/24 dev eth$net; ip link set eth$net up\"; done"
        ));
        holder
    });
    let place = |node: usize| {
        (
            format!("exec nsenter -t {} -n", namespaces[node].0.id()),
            [1, 2].map(|net| format!("10.0.{net}.{}", node + 1)),
        )
    };
    let (enter, [listen, peer]) = place(0);
    let mut cluster =
        Cluster { nodes: vec![start_node(&enter, [&listen, &peer], &[])], settings: Vec::new() };
    for (enter, [listen, peer]) in [1, 2].map(place) {
        cluster.join_under(&enter, [&listen, &peer]);
    }
    cluster.settle();
    withstand(&mut cluster, &[Fault::CutOff, Fault::Kill, Fault::Pause]);
}

fn shell(script: &str) {
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    assert!(
        Command::new("sh").env("PATH", path).args(["-ec", script]).status().unwrap().success(),
        "{script}"
    );
}

fn withstand(cluster: &mut Cluster, faults: &[Fault]) {
    let rounds = std::env::var("FAULT_ROUNDS").map_or(faults.len(), |rounds| rounds.parse().unwrap());
    let addresses: Vec<String> = cluster.nodes.iter().map(|node| node.address.to_string()).collect();
    let (target, till) = (Target::new(&addresses.join(","), None).unwrap(), Till::open(cluster, &addresses));
    let workloads = [(Scenario::Pipelined, 8), (Scenario::Fleet, 20), (Scenario::Terminal, 4)]
        .map(|(scenario, queues)| Workload { queues, ..Workload::new(scenario) });
    let (warm_up, measured) = (Duration::ZERO, 2 * PATIENCE * rounds as u32);
    let plan = Plan { warm_up, measured, patience: PATIENCE, reconnects: true, ..Plan::new(workloads) };
    let (deliveries, is_over) = (Mutex::new(0), AtomicBool::new(false));
    let mut observer = |progress: Progress| {
        *deliveries.lock().unwrap() = progress.deliveries;
        if is_over.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let (report, sales) = std::thread::scope(|scope| {
        let stop = Stop(&is_over);
        let load = scope.spawn(|| run(&target, ADMIN_TOKEN, &plan, &mut observer));
        let sales = scope.spawn(|| {
            (1..).take_while(|_| !is_over.load(Ordering::Relaxed)).map(|sale| till.sell(sale)).count()
        });
        for (round, &fault) in faults.iter().cycle().take(rounds).enumerate() {
            let goal = *deliveries.lock().unwrap() + rand::random_range(1000..5000);
            eventually("messages flowed", || load.is_finished() || *deliveries.lock().unwrap() >= goal);
            let victim = cluster.leader((round + round / 3) % 3);
            println!(
                "round {round}, {fault:?} of node {}: back in {:.2?}",
                victim + 1,
                suffer(cluster, victim, fault)
            );
            cluster.settle();
        }
        drop(stop);
        (load.join().unwrap().unwrap(), sales.join().unwrap() as u64)
    });
    println!("{report}{sales} sales");
    assert_eq!(report.faults, Faults::default());
    assert!(report.reconnects >= rounds as u64 && sales > 0);
    assert_eq!(till.tag(), (json!(sales + 1), json!((CREDITS - sales).to_string())));
    cluster.assert_replicas_agree();
}

/// Gives the time until both other nodes had every shard confirm something again.
fn suffer(cluster: &mut Cluster, victim: usize, fault: Fault) -> Duration {
    let (began, wire) =
        (Instant::now(), |state: &str| shell(&format!("ip link set wire2{} {state}", victim + 1)));
    match fault {
        Fault::Kill => cluster.nodes[victim].kill(),
        Fault::Pause => signal(&cluster.nodes[victim], Signal::STOP),
        Fault::CutOff => wire("nomaster"),
        Fault::Restart => assert!(cluster.nodes[victim].terminate().success()),
    }
    // The presence queue has a part on each shard, and purging it is logged on each.
    for (_, other) in cluster.nodes.iter().enumerate().filter(|(node, _)| *node != victim) {
        eventually("service was back", || {
            other.admin("POST", "/tenants/default/purge", json!({ "from": "/queue/presence" })).status == 200
        });
    }
    let outage = began.elapsed();
    let node = &mut cluster.nodes[victim];
    match fault {
        Fault::Kill => node.start_again(),
        Fault::Pause => signal(node, Signal::CONT),
        Fault::CutOff => {
            eventually("it said that it is cut off", || node.call("", "GET", "/readyz", "").status == 503);
            node.admin("POST", "/tenants/default/messages", json!({ "to": "/queue/q", "body": 1 }))
                .expect(503);
            wire("master br2");
        }
        Fault::Restart => {
            assert!(
                node.errors()
                    .lines()
                    .rev()
                    .take(20)
                    .any(|line| line.contains("no longer leading") && line.contains("successor"))
            );
            node.start_again();
        }
    }
    outage
}

/// A cashless till and its reader, which repeat each call at any node until it is answered.
struct Till<'a>(&'a [String]);

impl<'a> Till<'a> {
    fn open(cluster: &Cluster, addresses: &'a [String]) -> Self {
        let config =
            json!({ "decimalPlacesCredits": 0, "paymentTypes": [{ "id": "card", "type": "Cashless" }] });
        let catalogue =
            json!({ "config": config, "products": [{ "productKey": "any", "type": "CustomValueProduct" }] });
        cluster.nodes[0].admin("PUT", "/tenants/default/cashless", catalogue).expect(200);
        let reader = json!({ "username": "api", "password": "password", "readerKey": "reader-key", "mayAccredit": true });
        cluster.nodes[0].admin("PUT", "/tenants/default/readers/bar", reader).expect(200);
        let till = Self(addresses);
        till.work(("accredit", 0), json!({ "normalCredits": CREDITS.to_string() }));
        till
    }

    fn sell(&self, sale: u64) {
        let cart = json!({ "paymentType": "card", "cartItems": [{ "count": 1, "productKey": "any", "singlePrice": "1" }] });
        let result = self.work(("purchase", sale), cart);
        assert_eq!(result["totalCredits"], (CREDITS - sale).to_string(), "{result}");
    }

    fn tag(&self) -> (Value, Value) {
        self.call("PUT", "/reader/v4/tag", &json!({ "tagNr": "AA" }));
        let mut tag = self.call("GET", "/tag-info/v4", &Value::Null)["data"].take();
        (tag["sessionCounter"].take(), tag["totalCredits"].take())
    }

    fn work(&self, (kind, number): (&str, u64), body: Value) -> Value {
        let job = format!("/{kind}/v4/{number:08x}-0000-4000-8000-000000000000");
        self.call("POST", &format!("{job}/async"), &body);
        self.call("PUT", "/reader/v4/tag", &json!({ "tagNr": "AA", "tapId": number + 1 }));
        let mut status = self.call("GET", &format!("{job}/status"), &Value::Null)["data"].take();
        assert_eq!(status["status"], "Success", "{status}");
        self.call("DELETE", "/reader/v4/tag", &Value::Null);
        status["result"].take()
    }

    fn call(&self, method: &str, path: &str, body: &Value) -> Value {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        let (agent, mut answer) =
            (config.timeout_global(Some(Duration::from_secs(5))).build().new_agent(), Value::Null);
        let basic = format!("Basic {}", BASE64_STANDARD.encode("api:password"));
        eventually("a node answered the till", || {
            let uri = format!("http://{}/api{path}", self.0[rand::random_range(0..self.0.len())]);
            let authorization = if path.starts_with("/reader") { "Bearer reader-key" } else { &basic };
            let request =
                ureq::http::Request::builder().method(method).uri(uri).header("Authorization", authorization);
            let text = if body.is_null() { String::new() } else { body.to_string() };
            let Ok(mut response) = agent.run(request.body(text).unwrap()) else { return false };
            answer = serde_json::from_str(&response.body_mut().read_to_string().unwrap_or_default())
                .unwrap_or_default();
            assert!([200, 204, 409, 503].contains(&response.status().as_u16()), "{path}: {answer}");
            response.status() != 503
        });
        answer
    }
}
