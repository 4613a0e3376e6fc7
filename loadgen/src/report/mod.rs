//! The result of a run, as JSON, as text and as a page.

mod page;
mod plot;
mod text;

use hdrhistogram::Histogram;
pub use page::html;
use serde::Serialize;
pub use text::figure;

use crate::{Faults, Workload};

/// `reconnects`, `checked` and `faults` cover the whole run, and the other figures its measured part.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub started_at_unix_seconds: f64,
    pub seconds: f64,
    /// In the plan's order.
    pub scenarios: Vec<Figures>,
    /// The generator's CPU time, where 1 is a whole core.
    pub load_cpu_share: f64,
    /// The share of the time in which it had something to do.
    pub load_busy_share: f64,
    pub load_was_bottleneck: bool,
    pub server_cpu_share: Option<f64>,
    pub server_cpu_micros_per_message: Option<f64>,
    /// Its resident memory, each after the seconds at which it was read.
    pub server_memory_bytes: Vec<(f64, u64)>,
    /// Connections that were opened again.
    pub reconnects: u64,
    pub checked: u64,
    pub faults: Faults,
}

/// What one workload did. A latency is missing where nothing was timed.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    #[serde(flatten)]
    pub workload: Workload,
    pub seconds: f64,
    /// First, intact deliveries. A topic's message has one for each subscriber.
    #[serde(rename = "delivered")]
    pub messages: u64,
    pub messages_per_second: f64,
    /// For queues, it is above `messages_per_second` when a backlog grows.
    pub receipts_per_second: f64,
    pub send_to_receipt_micros: Option<Percentiles>,
    pub send_to_delivery_micros: Option<Percentiles>,
    /// How long after its time the generator came to a scheduled send.
    pub send_lateness_micros: Option<Percentiles>,
    /// The longest time in which a receipt was due and none came.
    pub longest_stall_millis: f64,
    pub stalls: Vec<Stall>,
    /// Quantiles of the time from send to delivery.
    pub delivery_curve_micros: Vec<(f64, f64)>,
    pub timeline: Vec<Sample>,
    /// From here on, the figures cover the whole run.
    pub sent: u64,
    /// Messages that a fixed rate called for, and that the window never had room for.
    pub unsent: u64,
    /// How fast a backlog was stored.
    pub fill_per_second: Option<f64>,
    /// How much the server's resident memory grew for each idle connection, or each message of a backlog.
    pub server_bytes_each: Option<f64>,
    /// The deliveries that were due.
    pub checked: u64,
    /// Deliveries that were allowed to come again, since a lost connection left their ack in doubt.
    pub redelivered: u64,
    pub faults: Faults,
}

impl Figures {
    pub(crate) fn empty(workload: Workload) -> Self {
        Self {
            workload,
            seconds: 0.0,
            messages: 0,
            messages_per_second: 0.0,
            receipts_per_second: 0.0,
            send_to_receipt_micros: None,
            send_to_delivery_micros: None,
            send_lateness_micros: None,
            longest_stall_millis: 0.0,
            stalls: Vec::new(),
            delivery_curve_micros: Vec::new(),
            timeline: Vec::new(),
            sent: 0,
            unsent: 0,
            fill_per_second: None,
            server_bytes_each: None,
            checked: 0,
            redelivered: 0,
            faults: Faults::default(),
        }
    }
}

/// The stretch of a run that ends `at_seconds` into its measured part.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    pub at_seconds: f64,
    pub messages_per_second: f64,
    pub send_to_delivery_micros: Option<Percentiles>,
}

/// 50 ms or more in which a receipt was due and none came, from `at_seconds` into the measured part.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Stall {
    pub at_seconds: f64,
    pub millis: f64,
}

/// Latencies in microseconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Percentiles {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Percentiles {
    pub fn of_nanos(histogram: &Histogram<u64>) -> Option<Self> {
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|quantile| histogram.value_at_quantile(quantile) as f64 / 1e3);
        (!histogram.is_empty()).then_some(Self { p50, p90, p99, p999, max })
    }
}
