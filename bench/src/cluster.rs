//! Three Tillwire nodes beside three NATS servers, each trio sharing the same two CPUs with the load.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::{Result, ensure};
use tillwire_loadgen::{Report, Scenario, Workload, figure};

use crate::comparison::{Setup, median};
use crate::contenders::Clustered;
use crate::server::{Server, free_address, fresh_directory};

const NODES: u8 = 3;

pub fn measure(setup: Setup, contenders: [(&str, &dyn Clustered); 2], runs: u32) -> Result<String> {
    let mut reports: [Vec<Report>; 2] = Default::default();
    for round in 1..=runs {
        for ((title, contender), reports) in contenders.iter().zip(&mut reports) {
            let report = run(setup, *contender)?;
            eprintln!("Run {round} of {runs}, {title}: {} deliveries/s", figure(rate(&report)));
            reports.push(report);
        }
    }
    let mut text =
        format!("{:20}{:>15}{:>10}{:>10}  runs\n", "pipelined", "deliveries/s", "p50, ms", "p99, ms");
    let of = |reports: &[Report], value: fn(&Report) -> f64| median(reports.iter().map(value).collect());
    for ((title, _), reports) in contenders.iter().zip(&reports) {
        let latency = |pick: fn(&Report) -> f64| figure(of(reports, pick) / 1000.0);
        let (p50, p99) = (latency(|it| delivery(it).0), latency(|it| delivery(it).1));
        let each: Vec<_> = reports.iter().map(|report| figure(rate(report))).collect();
        writeln!(text, "{title:20}{:>15}{p50:>10}{p99:>10}  {}", figure(of(reports, rate)), each.join(", "))?;
    }
    writeln!(text, "{:20}{:>15}\n", "Their ratio", figure(of(&reports[0], rate) / of(&reports[1], rate)))?;
    for (title, contender) in contenders {
        writeln!(text, "{title} ({}): {}", contender.version()?, contender.settings())?;
    }
    let seconds = setup.measured.as_secs();
    writeln!(
        text,
        "Medians of {runs} × {seconds} s, in turns. {NODES} nodes, all on one disk; connections take turns on them"
    )?;
    Ok(text)
}

fn run(setup: Setup, contender: &dyn Clustered) -> Result<Report> {
    let (directory, [port, peer_port]) =
        (fresh_directory(setup.directory)?, [free_address()?.port(), free_address()?.port()]);
    let addresses: Vec<_> =
        (1..=NODES).map(|node| SocketAddr::from((Ipv4Addr::new(127, 0, 0, node), port))).collect();
    let mut server = Server::without_process(directory.path(), addresses[0])?;
    for node in 0..addresses.len() {
        let command = server
            .wait_for(|| contender.node(directory.path(), (&addresses, peer_port), node).transpose())??;
        server.add(command, &[setup.cpus.server, setup.cpus.load])?;
    }
    server.wait_for(|| contender.is_whole(&addresses).then_some(()))?;
    let plan = setup.plan(&[Workload::new(Scenario::Pipelined)]);
    let report = contender.load_all(&addresses, &plan).map_err(|error| server.explain(&error))?;
    ensure!(report.faults.is_clean(), "the check failed: {}", report.faults);
    Ok(report)
}

fn rate(report: &Report) -> f64 {
    report.scenarios[0].messages_per_second
}

fn delivery(report: &Report) -> (f64, f64) {
    report.scenarios[0]
        .send_to_delivery_micros
        .as_ref()
        .map_or((f64::NAN, f64::NAN), |micros| (micros.p50, micros.p99))
}
