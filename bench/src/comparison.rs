//! The medians of each contender's runs, side by side.

use std::fmt;

use serde::Serialize;
use tillwire_loadgen::Report;

use crate::machine::{Cpus, Machine};
use crate::server::Contender;

#[derive(Serialize)]
pub struct Comparison {
    machine: Machine,
    cpus: Cpus,
    /// Tillwire's median rate over that of NATS.
    ratio: f64,
    tillwire: Results,
    nats: Results,
}

/// One contender's runs. Each figure is the median of that figure over them.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Results {
    name: &'static str,
    version: String,
    settings: &'static str,
    messages_per_second: f64,
    server_cpu_micros_per_message: f64,
    server_cpu_share: f64,
    load_cpu_share: f64,
    send_to_receipt_p99_micros: f64,
    send_to_delivery_p99_micros: f64,
    runs: Vec<Report>,
}

impl Comparison {
    pub fn new(machine: Machine, cpus: Cpus, tillwire: Results, nats: Results) -> Self {
        Self { machine, cpus, ratio: tillwire.messages_per_second / nats.messages_per_second, tillwire, nats }
    }
}

impl Results {
    pub fn new(contender: &dyn Contender, version: String, runs: Vec<Report>) -> Self {
        let median_of = |figure: &dyn Fn(&Report) -> f64| median(runs.iter().map(figure).collect());
        let server_share = |run: &Report| run.server_cpu_share.expect("every run names its server's process");
        Self {
            name: contender.name(),
            version,
            settings: contender.settings(),
            messages_per_second: median_of(&|run| run.messages_per_second),
            server_cpu_micros_per_message: median_of(&|run| {
                server_share(run) * 1e6 / run.messages_per_second
            }),
            server_cpu_share: median_of(&server_share),
            load_cpu_share: median_of(&|run| run.load_cpu_share),
            send_to_receipt_p99_micros: median_of(&|run| run.send_to_receipt_micros.p99 as f64),
            send_to_delivery_p99_micros: median_of(&|run| run.send_to_delivery_micros.p99 as f64),
            runs,
        }
    }

    fn rates(&self) -> impl Iterator<Item = f64> {
        self.runs.iter().map(|run| run.messages_per_second)
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let both = [&self.tillwire, &self.nats];
        let mut row = |title: &str, cell: fn(&Results) -> String| {
            writeln!(formatter, "{title:<30}{:>12}{:>18}", cell(&self.tillwire), cell(&self.nats))
        };
        row("", |side| side.name.to_owned())?;
        row("delivered and acked, msg/s", |side| format!("{:.0}", side.messages_per_second))?;
        row("  slowest run", |side| format!("{:.0}", side.rates().fold(f64::INFINITY, f64::min)))?;
        row("  fastest run", |side| format!("{:.0}", side.rates().fold(0.0, f64::max)))?;
        row("server CPU per message, µs", |side| format!("{:.2}", side.server_cpu_micros_per_message))?;
        row("server CPU, % of a core", |side| format!("{:.0}", side.server_cpu_share * 100.0))?;
        row("load CPU, % of a core", |side| format!("{:.0}", side.load_cpu_share * 100.0))?;
        row("send to receipt p99, ms", |side| format!("{:.1}", side.send_to_receipt_p99_micros / 1000.0))?;
        row("send to delivery p99, ms", |side| format!("{:.1}", side.send_to_delivery_p99_micros / 1000.0))?;
        row("messages checked, in all", |side| {
            side.runs.iter().map(|run| run.checked).sum::<u64>().to_string()
        })?;

        writeln!(formatter, "\nRatio: {:.2} ({} over {})", self.ratio, self.tillwire.name, self.nats.name)?;
        for side in both.iter().filter(|side| side.runs.iter().any(|run| run.load_was_bottleneck)) {
            writeln!(
                formatter,
                "The load was the bottleneck in a run of {}, which may be faster.",
                side.name
            )?;
        }
        let Report { queues, in_flight, body_bytes, seconds, .. } = &self.tillwire.runs[0];
        let runs = self.tillwire.runs.len();
        writeln!(formatter, "Workload: {queues} queues, {in_flight} in flight each, {body_bytes} B bodies")?;
        writeln!(formatter, "Medians of: {runs} × {seconds:.0} s, in turns")?;
        for side in both {
            writeln!(formatter, "{} {}: {}", side.name, side.version, side.settings)?;
        }
        let Cpus { server, load } = self.cpus;
        write!(formatter, "Machine: {}; server on CPU {server}, load on CPU {load}", self.machine)
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_between_the_middle_two() {
        assert_eq!(median(vec![7.0]), 7.0);
        assert_eq!(median(vec![90.0, 1.0, 5.0]), 5.0);
        assert_eq!(median(vec![90.0, 1.0, 5.0, 2.0]), 3.5);
    }
}
