//! A report in words: rows of a name and a value, for the terminal and the page alike.

use std::fmt;

use indicatif::HumanCount;

use super::{Figures, Percentiles, Report};
use crate::{Faults, Scenario};

pub type Rows = Vec<(&'static str, String)>;

/// A number with at least three significant digits, and commas between its thousands.
pub fn figure(value: f64) -> String {
    match value.abs() {
        0.0 => "0".to_owned(),
        100.0.. => {
            format!("{}{}", if value < 0.0 { "-" } else { "" }, HumanCount(value.abs().round() as u64))
        }
        10.0.. => format!("{value:.1}"),
        1.0.. => format!("{value:.2}"),
        _ => format!("{value:.3}"),
    }
}

impl Figures {
    pub(super) fn rows(&self) -> Rows {
        let scenario = self.workload.scenario;
        let (is_idle, is_backlog) = (scenario == Scenario::Idle, scenario == Scenario::Backlog);
        let rate = |value| format!("{} a second", figure(value));
        let latency = |micros: Option<Percentiles>| micros.map(|micros| micros.to_string());
        let count = |value: u64| (value > 0).then(|| HumanCount(value).to_string());
        let holder = if is_idle { "connection" } else { "message" };
        let rows = [
            ("filled", self.fill_per_second.map(rate)),
            (
                "delivered",
                (!is_idle).then(|| format!("{} over {:.1} s", rate(self.messages_per_second), self.seconds)),
            ),
            ("receipted", (!is_idle && !is_backlog).then(|| rate(self.receipts_per_second))),
            ("send to receipt", latency(self.send_to_receipt_micros)),
            ("send to delivery", latency(self.send_to_delivery_micros.filter(|_| !is_backlog))),
            ("loadgen's lateness", latency(self.send_lateness_micros)),
            ("due and never sent", count(self.unsent)),
            (
                "longest stall",
                self.send_to_receipt_micros.map(|_| format!("{:.1} ms", self.longest_stall_millis)),
            ),
            (
                "server's memory",
                self.server_bytes_each.map(|bytes| format!("{} B a {holder}", figure(bytes))),
            ),
            ("redelivered", count(self.redelivered)),
            ("check", Some(verdict(self.checked, self.faults))),
        ];
        rows.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

impl Report {
    pub(super) fn rows(&self) -> Rows {
        let percent = |share: f64| format!("{:.0}%", share * 100.0);
        let mut rows = Rows::new();
        if let Some(share) = self.server_cpu_share {
            let each = self
                .server_cpu_micros_per_message
                .map(|micros| format!(", {} µs a delivery", figure(micros)));
            rows.push(("server's CPU", format!("{} of a core{}", percent(share), each.unwrap_or_default())));
        }
        let caveat = if self.load_was_bottleneck {
            ": loadgen was the bottleneck, the server may be faster"
        } else {
            ""
        };
        rows.push(("loadgen was busy", format!("{} of the time{caveat}", percent(self.load_busy_share))));
        if self.reconnects > 0 {
            rows.push(("reconnects", HumanCount(self.reconnects).to_string()));
        }
        rows.push(("check", verdict(self.checked, self.faults)));
        rows
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sections = self.scenarios.iter().map(|figures| (figures.workload.to_string(), figures.rows()));
        for (title, rows) in sections.chain([("the whole run".to_owned(), self.rows())]) {
            writeln!(formatter, "{title}")?;
            rows.iter().try_for_each(|(name, value)| writeln!(formatter, "  {name:20}{value}"))?;
        }
        Ok(())
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, p999, max] =
            [self.p50, self.p90, self.p99, self.p999, self.max].map(|micros| figure(micros / 1000.0));
        write!(formatter, "p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max} ms")
    }
}

fn verdict(checked: u64, faults: Faults) -> String {
    format!(
        "{}: {} deliveries, {faults}",
        if faults.is_clean() { "passed" } else { "FAILED" },
        HumanCount(checked)
    )
}
