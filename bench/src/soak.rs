//! `bench soak`: a long pipelined run with checkpoints and retention, beside a probe of the disk.

use std::fmt;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tillwire_loadgen::{Percentiles, Report, Scenario, Stall, Workload, figure};

use crate::comparison::Setup;
use crate::contenders::{Contender, Tillwire};
use crate::disk::{self, Probe, Sync};
use crate::machine::Machine;
use crate::server::{Server, free_address, fresh_directory};

const PROBE_INTERVAL: Duration = Duration::from_millis(10);
/// The probe's syncs from this length on count as the disk standing still.
const SLOW_SYNC: Duration = Duration::from_millis(10);
const STALL_LIMIT_MILLIS: f64 = 50.0;
const MEMORY_ROWS: usize = 10;
const STALLS_SHOWN: usize = 20;
const MIB: f64 = (1 << 20) as f64;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Soak {
    machine: Machine,
    settings: String,
    /// What retention has left at the end.
    log_bytes: u64,
    disk_sync_micros: Percentiles,
    /// The longest first.
    stalls: Vec<ExplainedStall>,
    pub report: Report,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct ExplainedStall {
    #[serde(flatten)]
    stall: Stall,
    /// How much of it the probe spent in slow syncs of its own.
    disk_millis: f64,
}

pub fn measure(
    machine: Machine,
    setup: Setup,
    broker: PathBuf,
    retained_bytes: u64,
    rate: Option<usize>,
) -> Result<Soak> {
    let tillwire = Tillwire::new(broker).with_setting(format!("retention.max_bytes={retained_bytes}"));
    let plan = setup.plan(&[Workload { rate, ..Workload::new(Scenario::Pipelined) }]);
    plan.validate()?;
    let directory = fresh_directory(setup.directory)?;
    let mut probe = Probe::new(directory.path())?;
    let mut server = Server::start(&tillwire, directory.path(), free_address()?, setup.cpus)?;
    let report = thread::scope(|scope| {
        let (running, has_ended) = mpsc::channel::<()>();
        let probe = &mut probe;
        let probing = scope.spawn(move || {
            while has_ended.recv_timeout(PROBE_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                probe.sync()?;
            }
            anyhow::Ok(())
        });
        let report = server.load(&tillwire, &plan);
        drop(running);
        probing.join().expect("the probe does not panic").and(report)
    })?;
    server.stop()?;

    let explain = |&stall| ExplainedStall {
        stall,
        disk_millis: disk_millis(stall, report.started_at_unix_seconds, probe.syncs()),
    };
    let mut stalls: Vec<_> = report.scenarios[0].stalls.iter().map(explain).collect();
    stalls.sort_by(|left, right| right.stall.millis.total_cmp(&left.stall.millis));
    let (log_bytes, disk_sync_micros) = (disk::log_bytes(directory.path())?, probe.percentiles()?);
    Ok(Soak { machine, settings: tillwire.settings(), log_bytes, disk_sync_micros, stalls, report })
}

fn disk_millis(stall: Stall, origin: f64, syncs: &[Sync]) -> f64 {
    let (from, to) = (stall.at_seconds, stall.at_seconds + stall.millis / 1e3);
    let overlap = |sync: &Sync| {
        let began = sync.at_unix_seconds - origin;
        (to.min(began + sync.took.as_secs_f64()) - from.max(began)).max(0.0)
    };
    syncs
        .iter()
        .filter(|sync| sync.took >= SLOW_SYNC)
        .map(overlap)
        .fold(0.0, |sum, seconds| sum + 1e3 * seconds)
}

impl fmt::Display for Soak {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { machine, settings, log_bytes, disk_sync_micros, stalls, report } = self;
        writeln!(formatter, "{report}\nThe server's resident memory, MiB")?;
        let samples = &report.server_memory_bytes;
        for stretch in samples.chunks(samples.len().div_ceil(MEMORY_ROWS).max(1)) {
            let mebibytes = || stretch.iter().map(|(_, bytes)| *bytes as f64 / MIB);
            let (low, high) = (mebibytes().fold(f64::MAX, f64::min), mebibytes().fold(0.0, f64::max));
            writeln!(formatter, "  until {:6.1} s  {low:7.1} to {high:.1}", stretch[stretch.len() - 1].0)?;
        }
        let own = stalls.iter().filter(|it| it.stall.millis - it.disk_millis > STALL_LIMIT_MILLIS).count();
        writeln!(
            formatter,
            "\nStalls over 50 ms: {}. Without the time that the disk stood still: {own}",
            stalls.len()
        )?;
        for ExplainedStall { stall: Stall { at_seconds, millis }, disk_millis } in
            stalls.iter().take(STALLS_SHOWN)
        {
            writeln!(formatter, "  at {at_seconds:6.1} s  {millis:6.0} ms, the disk {disk_millis:.0} ms")?;
        }
        writeln!(formatter, "The probe's sync of 4 KiB, beside the broker: {disk_sync_micros}")?;
        let (kept, sent) = (figure(*log_bytes as f64 / MIB), figure(report.scenarios[0].sent as f64));
        writeln!(
            formatter,
            "The log has {kept} MiB left after {sent} messages.\nTillwire: {settings}\nMachine: {machine}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_disk_is_blamed_only_for_slow_syncs_within_the_stall() {
        let syncs = [(100.5, 200), (100.98, 50), (101.04, 1), (101.09, 500)]
            .map(|(at_unix_seconds, millis)| Sync { at_unix_seconds, took: Duration::from_millis(millis) });
        assert_eq!(disk_millis(Stall { at_seconds: 1.0, millis: 100.0 }, 100.0, &syncs).round(), 40.0);
    }
}
