//! The result of a run, as JSON and as text.

use std::fmt;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::Faults;

/// `checked` and `faults` cover the whole run, and the other figures its measured part.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub queues: usize,
    pub in_flight: usize,
    pub body_bytes: usize,
    pub seconds: f64,
    /// Messages delivered intact for the first time, and acked.
    pub messages: u64,
    pub messages_per_second: f64,
    /// Above `messages_per_second` when a backlog grows.
    pub receipts_per_second: f64,
    pub send_to_receipt_micros: Percentiles,
    pub send_to_delivery_micros: Percentiles,
    /// The generator's CPU time, where 1 is a whole core.
    pub load_cpu_share: f64,
    pub load_was_bottleneck: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_cpu_share: Option<f64>,
    pub checked: u64,
    pub faults: Faults,
}

/// Latencies in microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p999: u64,
    pub max: u64,
}

impl Percentiles {
    pub(crate) fn of_nanos(histogram: &Histogram<u64>) -> Self {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| histogram.value_at_quantile(quantile) / 1000);
        Self { p50, p90, p99, p999, max }
    }
}

impl fmt::Display for Percentiles {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p90, p99, p999, max] =
            [self.p50, self.p90, self.p99, self.p999, self.max].map(|micros| micros as f64 / 1000.0);
        write!(formatter, "p50 {p50:.2}, p90 {p90:.2}, p99 {p99:.2}, p99.9 {p999:.2}, max {max:.2} ms")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { queues, in_flight, body_bytes, seconds, .. } = self;
        writeln!(
            formatter,
            "workload             {queues} queues, {in_flight} in flight each, {body_bytes} B bodies"
        )?;
        writeln!(
            formatter,
            "delivered and acked  {:.0} msg/s over {seconds:.1} s",
            self.messages_per_second
        )?;
        writeln!(formatter, "receipted            {:.0} msg/s", self.receipts_per_second)?;
        writeln!(formatter, "send to receipt      {}", self.send_to_receipt_micros)?;
        writeln!(formatter, "send to delivery     {}", self.send_to_delivery_micros)?;
        let caveat = if self.load_was_bottleneck {
            ": loadgen was the bottleneck, the server may be faster"
        } else {
            ""
        };
        writeln!(formatter, "loadgen's CPU        {:.0}% of a core{caveat}", self.load_cpu_share * 100.0)?;
        let verdict = if self.faults.is_clean() { "passed" } else { "FAILED" };
        write!(formatter, "check                {verdict}: {} messages, {}", self.checked, self.faults)
    }
}
