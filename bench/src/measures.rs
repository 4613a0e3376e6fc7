//! The figures that a comparison takes from a run.

use serde::Serialize;
use tillwire_loadgen::Report;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Run {
    /// Tillwire's log over the messages sent, with their deliveries and acks.
    pub log_bytes_per_message: Option<f64>,
    #[serde(flatten)]
    pub report: Report,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Measure {
    #[serde(rename = "deliveriesPerSecond")]
    Rate,
    #[serde(rename = "fillPerSecond")]
    FillRate,
    #[serde(rename = "serverCpuMicrosPerDelivery")]
    CpuEach,
    #[serde(rename = "sendToDeliveryP50Millis")]
    P50,
    #[serde(rename = "sendToDeliveryP99Millis")]
    P99,
    /// For each idle connection, or each message of a backlog.
    #[serde(rename = "serverBytesEach")]
    MemoryEach,
    #[serde(rename = "logBytesPerMessage")]
    LogBytes,
}

impl Measure {
    pub fn title(self) -> &'static str {
        match self {
            Self::Rate => "deliveries/s",
            Self::FillRate => "stored/s",
            Self::CpuEach => "µs CPU each",
            Self::P50 => "p50, ms",
            Self::P99 => "p99, ms",
            Self::MemoryEach => "bytes each",
            Self::LogBytes => "log B/message",
        }
    }

    pub fn is_better_high(self) -> bool {
        matches!(self, Self::Rate | Self::FillRate)
    }

    pub fn of(self, Run { report, log_bytes_per_message }: &Run) -> Option<f64> {
        let figures = &report.scenarios[0];
        match self {
            Self::Rate => Some(figures.messages_per_second),
            Self::FillRate => figures.fill_per_second,
            Self::CpuEach => report.server_cpu_micros_per_message,
            Self::P50 => figures.send_to_delivery_micros.map(|micros| micros.p50 / 1e3),
            Self::P99 => figures.send_to_delivery_micros.map(|micros| micros.p99 / 1e3),
            Self::MemoryEach => figures.server_bytes_each,
            Self::LogBytes => *log_bytes_per_message,
        }
    }
}
