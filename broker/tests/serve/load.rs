//! Many messages, and many clients.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};
use tillwire_loadgen::{Plan, Scenario, Workload, run, unobserved};

use crate::harness::{ADMIN_TOKEN, Broker, Stomp, eventually, pluck};

#[test]
fn the_pipelined_workload_loses_repeats_and_reorders_nothing() {
    let broker = Broker::start(&["log.segment_bytes=1000000"]);
    let workload = Workload { messages: Some(32_000), ..Workload::new(Scenario::Pipelined) };
    let report = run(&broker.address.into(), ADMIN_TOKEN, &Plan::new([workload]), &mut unobserved).unwrap();
    assert!(report.faults.is_clean(), "{:?}", report.faults);
}

#[test]
fn retention_under_load_keeps_a_live_message_and_no_memory_or_descriptor_per_segment() {
    let limits = ["log.segment_bytes=4096", "log.checkpoint_bytes=65536", "retention.max_bytes=500000"];
    let broker = Broker::start(&[&limits[..], &["shards=1", "log.cache_bytes=0"]].concat());
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/old", "still wanted");
    let (mut stomp, body) = (broker.stomp(&tenant), "x".repeat(4096));
    let mut write_segments = |count| {
        (0..count).for_each(|_| drop(stomp.publish("/topic/t", &body)));
        eventually("it was cut", || broker.segments().len() < 200);
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", broker.child.id())).unwrap().count();
        (broker.resident_bytes(), descriptors)
    };
    let (early, late) = (write_segments(1000), write_segments(3000));
    assert!(late.0 < early.0 + 3000 * 1024 && late.1 < early.1 + 20, "{early:?}, and then {late:?}");
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/old"), "id"), [id]);
}

/// As many of 6,000 clients as the limit on open files allows.
#[test]
fn a_storm_of_reconnects_gets_no_valid_client_refused() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let each = (maximum.unwrap_or(u64::MAX).min(12_000) / 2 / 20) as usize;
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let connect = || {
        let mut stomp = Stomp::open(&broker);
        stomp.login("shop", &tenant.service, "");
        stomp
    };
    let mut clients: Vec<Stomp> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..20).map(|_| scope.spawn(|| (0..each).map(|_| connect()).collect::<Vec<_>>())).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    clients.iter_mut().for_each(|stomp| drop(stomp.expect("CONNECTED")));
    drop(clients);
    eventually("all had left", || {
        broker.admin("GET", "/connections?limit=1", "").expect(200)["items"][0].is_null()
    });
}

#[test]
fn beyond_the_limit_new_connections_are_refused_and_old_ones_go_on() {
    let broker = Broker::start(&["max_connections=8"]);
    let mut stomp = broker.stomp(&broker.tenant("shop"));
    let crowd: Vec<_> = (0..40).map(|_| broker.tcp()).collect();
    let is_refused =
        |stream: &&std::net::TcpStream| stream.set_nonblocking(true).is_ok() && stream.peek(&mut [0]).is_ok();
    eventually("the surplus was refused", || crowd.iter().filter(is_refused).count() >= 33);
    stomp.publish("/queue/q", "still here");
}

#[test]
fn with_few_descriptors_the_log_and_old_connections_go_on() {
    let broker = Broker::start_under("ulimit -n 400; exec", &["log.segment_bytes=4096"]);
    let tenant = broker.tenant("shop");
    let mut stomp = broker.stomp(&tenant);
    let log_in = |_| {
        let mut stomp = Stomp { socket: broker.upgrade("/webs", &[]).ok()? };
        stomp.login("shop", &tenant.service, "");
        stomp.expect("CONNECTED");
        Some(stomp)
    };
    let crowd: Vec<_> = (0..400).map_while(log_in).collect();
    assert!((1..400).contains(&crowd.len()));
    let segments = broker.segments().len();
    (0..20).for_each(|_| drop(stomp.publish("/queue/q", &"x".repeat(5000))));
    assert!(broker.segments().len() >= segments + 19);
}

#[test]
fn the_log_waits_for_a_descriptor_when_there_is_none() {
    let broker = Broker::start(&["log.segment_bytes=4096", "shards=1"]);
    let mut stomp = broker.stomp(&broker.tenant("shop"));
    stomp.publish("/queue/q", &"x".repeat(5000));
    let set_limit = |current| {
        let limit = Rlimit { current, maximum: getrlimit(Resource::Nofile).maximum };
        prlimit(Some(Pid::from_child(&broker.child)), Resource::Nofile, limit).unwrap().current
    };
    let (usual, segments) = (set_limit(Some(3)), broker.segments().len());
    stomp.send("SEND\ndestination:/queue/q\nreceipt:1", "needs a new segment");
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(broker.segments().len(), segments);
    set_limit(usual);
    stomp.expect("RECEIPT");
}
