//! Counts, latencies and CPU time over the measured part of a run.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use rustix::time::{ClockId, clock_gettime};

use crate::{Faults, Percentiles, Report, Workload};

const MAX_LATENCY_NANOS: u64 = 3_600_000_000_000;
/// Above this share of a core, the generator has too little slack to be sure that the server set the pace.
const BOTTLENECK_SHARE: f64 = 0.9;

pub struct Meter {
    origin: Instant,
    server_process: Option<u32>,
    start: Option<Reading>,
    end: Option<Reading>,
    to_receipt: Histogram<u64>,
    to_delivery: Histogram<u64>,
}

#[derive(Clone, Copy)]
struct Reading {
    wall: Duration,
    load_cpu: Duration,
    server_cpu: Option<Duration>,
}

impl Meter {
    pub fn new(server_process: Option<u32>) -> Self {
        let histogram = || Histogram::new_with_max(MAX_LATENCY_NANOS, 3).expect("the bounds are valid");
        let (to_receipt, to_delivery) = (histogram(), histogram());
        Self { origin: Instant::now(), server_process, start: None, end: None, to_receipt, to_delivery }
    }

    /// The time since the run began.
    pub fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    /// Starts measuring, unless it has started.
    pub fn start(&mut self) -> Result<()> {
        if self.start.is_none() {
            self.start = Some(self.read()?);
        }
        Ok(())
    }

    /// Stops measuring, unless it has stopped.
    pub fn stop(&mut self) -> Result<()> {
        if self.end.is_none() {
            self.end = Some(self.read()?);
        }
        Ok(())
    }

    pub fn receipt(&mut self, latency_nanos: u64) {
        if self.is_measuring() {
            self.to_receipt.saturating_record(latency_nanos);
        }
    }

    pub fn delivery(&mut self, latency_nanos: u64) {
        if self.is_measuring() {
            self.to_delivery.saturating_record(latency_nanos);
        }
    }

    pub fn report(&self, workload: &Workload, checked: u64, faults: Faults) -> Report {
        let (start, end) =
            self.start.zip(self.end).expect("a finished run has started and stopped the meter");
        let seconds = (end.wall - start.wall).as_secs_f64();
        let share = |from: Duration, to: Duration| to.saturating_sub(from).as_secs_f64() / seconds;
        let load_cpu_share = share(start.load_cpu, end.load_cpu);
        Report {
            queues: workload.queues,
            in_flight: workload.in_flight,
            body_bytes: workload.body_bytes,
            seconds,
            messages: self.to_delivery.len(),
            messages_per_second: self.to_delivery.len() as f64 / seconds,
            receipts_per_second: self.to_receipt.len() as f64 / seconds,
            send_to_receipt_micros: Percentiles::of_nanos(&self.to_receipt),
            send_to_delivery_micros: Percentiles::of_nanos(&self.to_delivery),
            load_cpu_share,
            load_was_bottleneck: load_cpu_share >= BOTTLENECK_SHARE,
            server_cpu_share: start.server_cpu.zip(end.server_cpu).map(|(from, to)| share(from, to)),
            checked,
            faults,
        }
    }

    fn is_measuring(&self) -> bool {
        self.start.is_some() && self.end.is_none()
    }

    fn read(&self) -> Result<Reading> {
        Ok(Reading {
            wall: self.now(),
            load_cpu: clock_gettime(ClockId::ThreadCPUTime).try_into()?,
            server_cpu: self.server_process.map(process_cpu).transpose()?,
        })
    }
}

/// User and system time of all threads of a process.
fn process_cpu(process: u32) -> Result<Duration> {
    let path = format!("/proc/{process}/stat");
    let stat = std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let ticks = cpu_ticks(&stat).with_context(|| format!("{path} has no CPU times"))?;
    Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
}

/// Adds fields 14 and 15. Field 2, the name, is in brackets and may hold anything.
fn cpu_ticks(stat: &str) -> Option<u64> {
    let mut fields =
        stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(|field| field.parse::<u64>().ok());
    Some(fields.next()?? + fields.next()??)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_found_behind_an_awkward_process_name() {
        assert_eq!(cpu_ticks("7 (a) b) S 1 7 7 0 -1 4194560 90 0 0 0 120 34 5 6 20 0"), Some(154));
    }

    #[test]
    fn the_warm_up_and_the_drain_stay_out_of_the_figures() {
        let mut meter = Meter::new(None);
        meter.delivery(9_000_000);
        meter.start().unwrap();
        meter.delivery(2_000);
        meter.stop().unwrap();
        meter.delivery(9_000_000);
        let report = meter.report(&Workload::default(), 3, Faults::default());
        assert_eq!((report.messages, report.send_to_delivery_micros.max), (1, 2));
    }
}
