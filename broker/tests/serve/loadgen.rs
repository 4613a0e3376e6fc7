//! loadgen's scenarios, and its checker across crashes.

use std::net::TcpListener;
use std::ops::ControlFlow;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tillwire_loadgen::{Faults, Plan, Progress, Report, Scenario, Workload, run, unobserved};

use crate::harness::{ADMIN_TOKEN, Broker, PATIENCE, eventually};

/// How often the crash test kills the broker, unless the variable `KILL_ROUNDS` says otherwise.
const KILL_ROUNDS: u64 = 3;

fn small(scenario: Scenario) -> Workload {
    let subscribers = if scenario.is_topic() { 4 } else { 1 };
    let messages = (scenario != Scenario::Idle).then_some(150);
    Workload { queues: 3, subscribers, messages, carry_bytes: 65_536, ..Workload::new(scenario) }
}

fn run_clean(broker: &Broker, workloads: &[Workload]) -> Report {
    let plan = Plan { patience: PATIENCE, ..Plan::new(workloads) };
    let report = run(&broker.address.into(), ADMIN_TOKEN, &plan, &mut unobserved).unwrap();
    assert_eq!(report.faults, Faults::default(), "{report}");
    report
}

#[test]
fn every_scenario_passes_in_one_mixed_run() {
    use Scenario::*;
    let broker = Broker::start(&["NOTIFY_WS_RATE_PER_TENANT=0"]);
    let mut mix =
        [Pipelined, Fleet, Fanout, Idle, Backlog, Relay, Terminal, Till, Notify, Cashless].map(small);
    mix[1].rate = Some(1000);
    let report = run_clean(&broker, &mix);
    let delivered: Vec<_> = report.scenarios.iter().map(|figures| figures.messages).collect();
    assert_eq!(delivered, [150, 150, 600, 0, 150, 150, 150, 150, 600, 150]);
    assert_eq!(report.scenarios[3].checked, 6);
}

#[test]
fn the_log_shows_that_each_edge_client_acked_or_answered_every_message() {
    for (scenario, mark) in [
        (Scenario::Relay, r#""kind":"acked""#),
        (Scenario::Terminal, r#""kind":"acked""#),
        (Scenario::Till, r#""result":true"#),
        (Scenario::Cashless, r#""spent":{"normal":"1""#),
    ] {
        let broker = Broker::start(&[]);
        run_clean(&broker, &[small(scenario)]);
        assert_eq!(broker.replay_text(&[]).matches(mark).count(), 150, "{scenario}");
    }
}

#[test]
fn nothing_confirmed_is_lost_repeated_or_reordered_across_kills() {
    let rounds = std::env::var("KILL_ROUNDS").map_or(KILL_ROUNDS, |rounds| rounds.parse().unwrap());
    // No other test uses this loopback address, so none can take the port while the broker is down.
    let mut broker =
        Broker::start(&["listen=127.0.0.2:0", "log.segment_bytes=4000000", "log.checkpoint_bytes=4000000"]);
    broker.settings.push(format!("listen={}", broker.address));
    let workloads = [(Scenario::Pipelined, 8), (Scenario::Fleet, 20), (Scenario::Terminal, 4)]
        .map(|(scenario, queues)| Workload { queues, ..Workload::new(scenario) });
    let (warm_up, measured) = (Duration::ZERO, PATIENCE * (rounds as u32 + 1));
    let plan = Plan { warm_up, measured, patience: PATIENCE, reconnects: true, ..Plan::new(workloads) };

    let (target, latest, is_over) = (broker.address.into(), Mutex::new(None), AtomicBool::new(false));
    let mut observer = |progress: Progress| {
        *latest.lock().unwrap() = Some(progress);
        if is_over.load(Ordering::Relaxed) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(|| run(&target, ADMIN_TOKEN, &plan, &mut observer));
        let progress = || latest.lock().unwrap().map_or((0, 0), |it| (it.reconnects, it.deliveries));
        for round in 0..rounds {
            eventually("all were back", || {
                load.is_finished() || progress().0 >= round * plan.connections() as u64
            });
            let goal = progress().1 + rand::random_range(1..5000);
            eventually("messages flowed", || load.is_finished() || progress().1 >= goal);
            broker.kill();
            eventually("the kernel freed the port", || TcpListener::bind(broker.address).is_ok());
            broker.start_again();
        }
        is_over.store(true, Ordering::Relaxed);
        load.join().unwrap().unwrap()
    });
    println!("{report}");
    assert_eq!(report.faults, Faults::default());
    assert!(report.reconnects >= rounds * plan.connections() as u64);
}
