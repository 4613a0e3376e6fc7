//! One workload's counts and latencies. Times are in nanoseconds since the run began.

use hdrhistogram::Histogram;

use crate::{Figures, Percentiles, Sample, Stall, Workload};

const MAX_LATENCY_NANOS: u64 = 3_600_000_000_000;
/// Silences from this length on are listed one by one.
const LISTED_STALL_NANOS: u64 = 50_000_000;
const MAX_LISTED_STALLS: usize = 10_000;
/// The latency curve reaches 99.999%, in this many steps for each nine.
const CURVE_STEPS_PER_NINE: u32 = 10;

pub struct Tally {
    /// These four cover the whole run, and the rest its measured part.
    pub receipts: u64,
    pub deliveries: u64,
    pub last_receipt_at: u64,
    pub last_delivery_at: u64,
    pub measured_from: Option<u64>,
    to_receipt: Histogram<u64>,
    to_delivery: Histogram<u64>,
    lateness: Histogram<u64>,
    /// The deliveries since the last sample. It is coarse, so that reading it delays no message.
    recent: Histogram<u64>,
    timeline: Vec<Sample>,
    longest_stall_nanos: u64,
    stalls: Vec<Stall>,
}

impl Tally {
    pub fn new() -> Self {
        let histogram =
            |digits| Histogram::new_with_max(MAX_LATENCY_NANOS, digits).expect("the bounds are valid");
        Self {
            receipts: 0,
            deliveries: 0,
            last_receipt_at: 0,
            last_delivery_at: 0,
            measured_from: None,
            to_receipt: histogram(3),
            to_delivery: histogram(3),
            lateness: histogram(2),
            recent: histogram(2),
            timeline: Vec::new(),
            longest_stall_nanos: 0,
            stalls: Vec::new(),
        }
    }

    #[inline]
    pub fn receipt(&mut self, sent_at: u64, now: u64) {
        if let Some(start) = self.measured_from {
            self.to_receipt.saturating_record(now.saturating_sub(sent_at));
            let silent_from = self.last_receipt_at.max(sent_at).max(start);
            let silence = now.saturating_sub(silent_from);
            self.longest_stall_nanos = self.longest_stall_nanos.max(silence);
            if silence >= LISTED_STALL_NANOS && self.stalls.len() < MAX_LISTED_STALLS {
                self.stalls.push(Stall {
                    at_seconds: (silent_from - start) as f64 / 1e9,
                    millis: silence as f64 / 1e6,
                });
            }
        }
        (self.receipts, self.last_receipt_at) = (self.receipts + 1, now);
    }

    #[inline]
    pub fn delivery(&mut self, sent_at: u64, now: u64) {
        if self.measured_from.is_some() {
            self.to_delivery.saturating_record(now.saturating_sub(sent_at));
            self.recent.saturating_record(now.saturating_sub(sent_at));
        }
        (self.deliveries, self.last_delivery_at) = (self.deliveries + 1, now);
    }

    /// Notes that `messages` came due, and how long ago the first of them did.
    pub fn lateness(&mut self, nanos: u64, messages: u64) {
        if self.measured_from.is_some() {
            self.lateness.saturating_record_n(nanos, messages);
        }
    }

    /// Ends a stretch of the timeline at `at_seconds` into the measuring.
    pub fn sample(&mut self, at_seconds: f64) {
        let seconds = at_seconds - self.timeline.last().map_or(0.0, |sample| sample.at_seconds);
        let messages_per_second = self.recent.len() as f64 / seconds;
        let send_to_delivery_micros = Percentiles::of_nanos(&self.recent);
        self.timeline.push(Sample { at_seconds, messages_per_second, send_to_delivery_micros });
        self.recent.reset();
    }

    pub fn figures(&self, workload: Workload, seconds: f64) -> Figures {
        let per_second = |count: u64| if seconds > 0.0 { count as f64 / seconds } else { 0.0 };
        let quantiles = (1..=5 * CURVE_STEPS_PER_NINE)
            .map(|step| 1.0 - 0.1_f64.powf(f64::from(step) / f64::from(CURVE_STEPS_PER_NINE)))
            .take_while(|quantile| (1.0 - quantile) * self.to_delivery.len() as f64 >= 1.0);
        let point = |quantile: f64| (quantile, self.to_delivery.value_at_quantile(quantile) as f64 / 1e3);
        Figures {
            seconds,
            messages: self.to_delivery.len(),
            messages_per_second: per_second(self.to_delivery.len()),
            receipts_per_second: per_second(self.to_receipt.len()),
            send_to_receipt_micros: Percentiles::of_nanos(&self.to_receipt),
            send_to_delivery_micros: Percentiles::of_nanos(&self.to_delivery),
            send_lateness_micros: Percentiles::of_nanos(&self.lateness),
            longest_stall_millis: self.longest_stall_nanos as f64 / 1e6,
            stalls: self.stalls.clone(),
            delivery_curve_micros: quantiles.map(point).collect(),
            timeline: self.timeline.clone(),
            ..Figures::empty(workload)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Scenario;

    const MILLI: u64 = 1_000_000;

    #[test]
    fn the_warm_up_and_the_drain_stay_out_of_the_figures() {
        let mut tally = Tally::new();
        tally.delivery(0, 9 * MILLI);
        tally.measured_from = Some(9 * MILLI);
        tally.delivery(9 * MILLI, 9 * MILLI + 2_000);
        tally.measured_from = None;
        tally.delivery(0, 20 * MILLI);
        let figures = tally.figures(Workload::new(Scenario::Pipelined), 1.0);
        assert_eq!((figures.messages, figures.send_to_delivery_micros.unwrap().max), (1, 2.0));
    }

    #[test]
    fn a_silence_is_a_stall_only_while_a_receipt_is_due() {
        let mut tally = Tally::new();
        tally.measured_from = Some(0);
        for (sent_at, now) in [(0, 1), (500, 501), (500, 580), (500, 581)] {
            tally.receipt(sent_at * MILLI, now * MILLI);
        }
        let figures = tally.figures(Workload::new(Scenario::Pipelined), 1.0);
        assert_eq!(figures.stalls, [Stall { at_seconds: 0.501, millis: 79.0 }]);
        assert_eq!(figures.longest_stall_millis, 79.0);
    }
}
