//! The workloads that can be compared, and the figure that each is about.

use anyhow::{Result, bail};
use tillwire_loadgen::{Scenario, Workload};

use crate::measures::Measure;

const KIB: usize = 1 << 10;

#[derive(Clone)]
pub struct Case {
    pub name: &'static str,
    pub group: &'static str,
    pub title: &'static str,
    /// The first is the one that is measured.
    pub workloads: Vec<Workload>,
    /// What the same server process goes through first.
    pub prelude: Option<Workload>,
    /// The first is the one in the chart.
    pub measures: &'static [Measure],
    /// The case that its figures are set against.
    pub baseline: Option<&'static str>,
    pub is_for_peers: bool,
}

/// The cases that have one of `names` as their name or group, and their baselines. The flag says whether
/// a case was asked for.
pub fn select(names: &[String]) -> Result<Vec<(Case, bool)>> {
    let all = all();
    let is_called = |case: &Case, name: &String| [case.name, case.group, "all"].contains(&name.as_str());
    if let Some(name) = names.iter().find(|name| !all.iter().any(|case| is_called(case, name))) {
        bail!("{name:?} is no workload. These are:\n{}", listing());
    }
    let is_asked = |case: &Case| names.iter().any(|name| is_called(case, name));
    let is_baseline =
        |case: &Case| all.iter().any(|other| is_asked(other) && other.baseline == Some(case.name));
    Ok(all
        .iter()
        .filter(|case| is_asked(case) || is_baseline(case))
        .map(|case| (case.clone(), is_asked(case)))
        .collect())
}

pub fn listing() -> String {
    all().iter().map(|case| format!("  {:7}{:17}{}\n", case.group, case.name, case.title)).collect()
}

fn all() -> Vec<Case> {
    use Measure::{CpuEach, FillRate, LogBytes, MemoryEach, P50, P99, Rate};
    use Scenario::{Backlog, Cashless, Fanout, Fleet, Idle, Notify, Pipelined, Relay, Terminal, Till};
    const THROUGHPUT: &[Measure] = &[Rate, CpuEach, P99, LogBytes];
    const COST: &[Measure] = &[CpuEach, Rate, P99, LogBytes];

    let of = Workload::new;
    let own = |group, name, title, workload| Case {
        name,
        group,
        title,
        workloads: vec![workload],
        prelude: None,
        measures: COST,
        baseline: None,
        is_for_peers: false,
    };
    let table = |name, title, workload, measures| Case {
        measures,
        is_for_peers: true,
        ..own("table", name, title, workload)
    };
    let beside = |baseline, case| Case { baseline: Some(baseline), ..case };
    let edge = |name, title, scenario| beside("pipelined", own("edge", name, title, of(scenario)));
    let crowded = |name, title, queues| Case {
        workloads: vec![of(Pipelined), Workload { queues, ..of(Idle) }],
        ..own("scale", name, title, of(Pipelined))
    };
    let after = |name, title, messages| Case {
        prelude: Some(Workload { messages: Some(messages), ..of(Pipelined) }),
        ..own("scale", name, title, of(Pipelined))
    };
    let carrying = |queues, carry_bytes| Workload { queues, carry_bytes, ..of(Idle) };
    vec![
        table("pipelined", "16 queues, 64 in flight each", of(Pipelined), THROUGHPUT),
        table("fleet", "500 queues, 1 in flight each", of(Fleet), THROUGHPUT),
        table(
            "latency",
            "2,000 a second over 16 queues",
            Workload { rate: Some(2000), ..of(Pipelined) },
            &[P50, P99, Rate, CpuEach],
        ),
        table("fanout", "One topic, 1,000 subscribers, 32 in flight", of(Fanout), COST),
        beside("fanout", own("table", "notify", "One notify channel, 1,000 pages, 32 in flight", of(Notify))),
        table("idle", "5,000 idle, subscribed connections", of(Idle), &[MemoryEach]),
        Case {
            // A server's caches fill once, whatever the number of connections, so they are filled before.
            prelude: Some(carrying(8, 8 * KIB * KIB)),
            ..table(
                "idle-carried",
                "5,000 idle connections that have carried 64 KiB",
                carrying(5000, 64 * KIB),
                &[MemoryEach],
            )
        },
        edge("relay", "The pipelined pattern to relay devices", Relay),
        edge("terminal", "The pipelined pattern to terminals", Terminal),
        edge("till", "The pipelined pattern to tills", Till),
        own("edge", "cashless", "16 readers, a sale of three calls at a time", of(Cashless)),
        Case {
            measures: &[MemoryEach, Rate, FillRate, CpuEach],
            ..beside(
                "pipelined",
                own(
                    "scale",
                    "backlog",
                    "10 million messages wait, and drain",
                    Workload { messages: Some(10_000_000), ..of(Backlog) },
                ),
            )
        },
        beside(
            "pipelined",
            own(
                "scale",
                "pipelined-x10",
                "160 queues, 64 in flight each",
                Workload { queues: 160, ..of(Pipelined) },
            ),
        ),
        beside(
            "fleet",
            own(
                "scale",
                "fleet-x10",
                "5,000 queues, 1 in flight each",
                Workload { queues: 5000, ..of(Fleet) },
            ),
        ),
        crowded("connections", "Pipelined, beside 1,000 idle connections", 1000),
        beside(
            "connections",
            crowded("connections-x10", "Pipelined, beside 10,000 idle connections", 10_000),
        ),
        after("log-size", "Pipelined, after 1 million messages", 1_000_000),
        beside("log-size", after("log-size-x10", "Pipelined, after 10 million messages", 10_000_000)),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workload_brings_its_baseline_along() {
        let chosen = select(&["till".to_owned(), "fleet".to_owned()]).unwrap();
        let names: Vec<_> = chosen.iter().map(|(case, is_asked)| (case.name, *is_asked)).collect();
        assert_eq!(names, [("pipelined", false), ("fleet", true), ("till", true)]);
    }

    #[test]
    fn an_unknown_name_gets_the_list() {
        let error = select(&["flet".to_owned()]).err().unwrap().to_string();
        assert!(error.contains("\"flet\" is no workload") && error.contains("fleet-x10"), "{error}");
    }
}
