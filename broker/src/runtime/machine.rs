//! What the broker asks of the machine that it runs on.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};
use tillwire_protocols::model::Timestamp;

pub fn wall_clock() -> Timestamp {
    Timestamp(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64))
}

/// The CPU for each core. By default a container's CPU quota counts, as well as the affinity mask.
pub fn cpus(wanted: Option<u16>) -> anyhow::Result<Vec<usize>> {
    let mask = sched_getaffinity(None).context("cannot read the CPU affinity")?;
    let allowed: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| mask.is_set(cpu)).collect();
    ensure!(!allowed.is_empty(), "the CPU affinity is empty");
    let usable = std::thread::available_parallelism().map_or(allowed.len(), usize::from);
    let count = wanted.map_or(usable, usize::from);
    if count > allowed.len() {
        tracing::warn!("{count} cores share the {} CPUs that this process may use", allowed.len());
    }
    Ok(allowed.into_iter().cycle().take(count).collect())
}

/// Raises the limit on open files as far as it goes, and returns it.
pub fn raise_descriptor_limit() -> usize {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// The alignment that direct writes need in `directory`. Where the kernel does not say, 4096 is safe.
pub fn block_bytes(directory: &Path) -> usize {
    let reported = || {
        let file = rustix::fs::open(directory, OFlags::TMPFILE | OFlags::WRONLY, Mode::WUSR).ok()?;
        let status = rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok()?;
        let is_given = status.stx_mask & StatxFlags::DIOALIGN.bits() != 0 && status.stx_dio_offset_align > 0;
        is_given.then_some(status.stx_dio_offset_align as usize)
    };
    reported().unwrap_or(4096).next_multiple_of(512)
}

pub fn free_bytes(directory: &Path) -> Option<u64> {
    let status = rustix::fs::statvfs(directory).ok()?;
    (status.f_blocks > 0).then(|| status.f_bavail.saturating_mul(status.f_frsize))
}
