//! The time, CPU and memory of the measured part of a run.

use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use rustix::time::{ClockId, clock_gettime};

use super::part::Part;
use super::server_process::ServerProcess;
use crate::{Figures, Plan, Report, Scenario};

const MIN_SAMPLE_INTERVAL: Duration = Duration::from_millis(100);
/// A timeline has about this many samples, if they are not too short then.
const SAMPLES: u32 = 600;
/// Above this share of its time, the generator has too little slack to be sure that the server set the pace.
const BOTTLENECK_SHARE: f64 = 0.9;
/// A fixed rate is not held if more than a hundredth of the sends are noticed later than this.
const BOTTLENECK_LATENESS_MICROS: f64 = 1000.0;

#[derive(Clone, Copy)]
pub struct Clock(Instant);

impl Clock {
    /// Nanoseconds since the run began.
    pub fn now(self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }
}

pub struct Meter {
    pub clock: Clock,
    server: Option<ServerProcess>,
    start: Option<Reading>,
    end: Option<Reading>,
    /// Time with nothing to do, and the part of it that was spent awake.
    waited_nanos: u64,
    spun_nanos: u64,
    /// When the last turn began that found nothing to do and did not sleep.
    spinning_since: Option<u64>,
    sample_interval_nanos: u64,
    sampled_at: u64,
    server_memory: Vec<(f64, u64)>,
    /// The server's memory before the first connection, and once it holds the backlog or the idle ones.
    memory_before: Option<u64>,
    memory_held: Option<u64>,
}

#[derive(Clone, Copy)]
struct Reading {
    at: u64,
    since_epoch: Duration,
    load_cpu: Duration,
    waited_nanos: u64,
    spun_nanos: u64,
    server_cpu: Option<Duration>,
}

impl Meter {
    pub fn new(plan: &Plan) -> Result<Self> {
        let server = plan.server_process.map(ServerProcess);
        Ok(Self {
            clock: Clock(Instant::now()),
            server,
            start: None,
            end: None,
            waited_nanos: 0,
            spun_nanos: 0,
            spinning_since: None,
            sample_interval_nanos: (plan.measured / SAMPLES).max(MIN_SAMPLE_INTERVAL).as_nanos() as u64,
            sampled_at: 0,
            server_memory: Vec::new(),
            memory_before: server.map(ServerProcess::resident_bytes).transpose()?,
            memory_held: None,
        })
    }

    pub fn start(&mut self, parts: &mut [Part]) -> Result<()> {
        self.sampled_at = self.start.insert(self.read()?).at;
        parts.iter_mut().for_each(|part| part.work.tally.measured_from = Some(self.sampled_at));
        Ok(())
    }

    pub fn stop(&mut self, parts: &mut [Part]) -> Result<()> {
        self.end = Some(self.read()?);
        parts.iter_mut().for_each(|part| part.work.tally.measured_from = None);
        Ok(())
    }

    pub fn note_memory_held(&mut self) -> Result<()> {
        self.memory_held = self.server.map(ServerProcess::resident_bytes).transpose()?;
        Ok(())
    }

    /// Notes a wait from `began` until now. Between two spins in a row the loop has done nothing either.
    pub fn note_wait(&mut self, began: u64, was_spinning: bool) {
        let now = self.clock.now();
        let nanos = now - self.spinning_since.filter(|_| was_spinning).unwrap_or(began);
        self.waited_nanos += nanos;
        self.spun_nanos += if was_spinning { nanos } else { 0 };
        self.spinning_since = was_spinning.then_some(now);
    }

    /// Notes that the loop has found work, which ends a spin.
    pub fn note_work(&mut self) {
        self.spinning_since = None;
    }

    /// Adds to the timelines, if it is time to.
    pub fn sample(&mut self, parts: &mut [Part]) -> Result<()> {
        let (now, Some(start), None) = (self.clock.now(), self.start, self.end) else { return Ok(()) };
        if now - self.sampled_at >= self.sample_interval_nanos {
            self.sampled_at = now;
            let at_seconds = (now - start.at) as f64 / 1e9;
            parts.iter_mut().for_each(|part| part.work.tally.sample(at_seconds));
            if let Some(server) = self.server {
                self.server_memory.push((at_seconds, server.resident_bytes()?));
            }
        }
        Ok(())
    }

    pub fn seconds(&self) -> f64 {
        let (start, end) = self.readings();
        (end.at - start.at).max(1) as f64 / 1e9
    }

    pub fn report(&self, mut scenarios: Vec<Figures>, reconnects: u64) -> Report {
        let ((start, end), seconds) = (self.readings(), self.seconds());
        let share = |from: u64, to: u64| (to - from) as f64 / 1e9 / seconds;
        let load_cpu_share = (end.load_cpu - start.load_cpu).as_secs_f64() / seconds;
        // The second figure is the higher one when other programs take the generator's core.
        let load_busy_share = (load_cpu_share - share(start.spun_nanos, end.spun_nanos))
            .max(1.0 - share(start.waited_nanos, end.waited_nanos))
            .clamp(0.0, 1.0);
        let mut lateness = scenarios.iter().filter_map(|figures| figures.send_lateness_micros);
        let was_late = lateness.any(|micros| micros.p99 > BOTTLENECK_LATENESS_MICROS);

        // With several workloads, nothing says which of them holds the memory.
        if let ([figures], Some(before), Some(held)) =
            (&mut scenarios[..], self.memory_before, self.memory_held)
        {
            let is_idle = figures.workload.scenario == Scenario::Idle;
            let count = if is_idle { figures.workload.queues as u64 } else { figures.sent };
            figures.server_bytes_each = Some((held as f64 - before as f64) / count.max(1) as f64);
        }
        let server_seconds = start.server_cpu.zip(end.server_cpu).map(|(from, to)| (to - from).as_secs_f64());
        let messages: u64 = scenarios.iter().map(|figures| figures.messages).sum();
        Report {
            started_at_unix_seconds: start.since_epoch.as_secs_f64(),
            seconds,
            load_cpu_share,
            load_busy_share,
            load_was_bottleneck: load_busy_share >= BOTTLENECK_SHARE || was_late,
            server_cpu_share: server_seconds.map(|cpu| cpu / seconds),
            server_cpu_micros_per_message: server_seconds
                .filter(|_| messages > 0)
                .map(|cpu| cpu * 1e6 / messages as f64),
            server_memory_bytes: self.server_memory.clone(),
            reconnects,
            checked: scenarios.iter().map(|figures| figures.checked).sum(),
            faults: scenarios.iter().map(|figures| figures.faults).sum(),
            scenarios,
        }
    }

    fn readings(&self) -> (Reading, Reading) {
        self.start.zip(self.end).expect("a finished run has started and stopped the meter")
    }

    fn read(&self) -> Result<Reading> {
        Ok(Reading {
            server_cpu: self.server.map(ServerProcess::cpu).transpose()?,
            at: self.clock.now(),
            since_epoch: SystemTime::UNIX_EPOCH.elapsed()?,
            load_cpu: clock_gettime(ClockId::ThreadCPUTime).try_into()?,
            waited_nanos: self.waited_nanos,
            spun_nanos: self.spun_nanos,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Percentiles, Workload};

    /// The verdict on a run of one second. Its times are in milliseconds.
    fn is_bottleneck(cpu: u64, waited: u64, spun: u64, lateness: Option<f64>) -> bool {
        let workload = Workload::new(Scenario::Pipelined);
        let mut meter = Meter::new(&Plan::new([workload])).unwrap();
        let start = Reading { at: 0, load_cpu: Duration::ZERO, ..meter.read().unwrap() };
        let [at, waited_nanos, spun_nanos] = [1000, waited, spun].map(|millis| millis * 1_000_000);
        let end = Reading { at, load_cpu: Duration::from_millis(cpu), waited_nanos, spun_nanos, ..start };
        (meter.start, meter.end) = (Some(start), Some(end));
        let send_lateness_micros =
            lateness.map(|millis| Percentiles { p50: 0.0, p90: 0.0, p99: millis * 1e3, p999: 0.0, max: 0.0 });
        meter
            .report(vec![Figures { send_lateness_micros, ..Figures::empty(workload) }], 0)
            .load_was_bottleneck
    }

    #[test]
    fn the_generator_is_the_bottleneck_when_it_is_busy_starved_or_late() {
        assert!(!is_bottleneck(500, 500, 0, None));
        assert!(is_bottleneck(950, 200, 0, None));
        assert!(is_bottleneck(500, 20, 0, None));
        assert!(is_bottleneck(100, 900, 0, Some(3.0)));
    }

    #[test]
    fn waiting_awake_for_a_scheduled_send_is_not_work() {
        assert!(!is_bottleneck(1000, 700, 700, Some(0.1)));
    }
}
