//! What the broker asks of the machine that it runs on.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use rustix::fs::{AtFlags, Mode, OFlags, StatxFlags};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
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

pub fn pin(cpu: usize) -> anyhow::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    sched_setaffinity(None, &set).with_context(|| format!("cannot pin a core to CPU {cpu}"))
}

/// The memory that this process may use: the machine's, or less by a cgroup or by `ulimit`.
pub fn fit_memory() -> u64 {
    let [addresses, data] = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
    #[cfg(target_env = "gnu")]
    if addresses.is_some() {
        // SAFETY: it only sets a number of the allocator's. Each further arena would reserve 64 MiB of
        // the addresses.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
    let system = rustix::system::sysinfo();
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let read = |path| std::fs::read_to_string(path).ok()?.trim().parse().ok();
    let limits = memory_limit_files(&groups).filter_map(read).chain(addresses).chain(data);
    limits.fold(u64::from(system.mem_unit).saturating_mul(system.totalram as _), u64::min)
}

/// Each group above this process's own limits it too. In a container the root is its own.
fn memory_limit_files(groups: &str) -> impl Iterator<Item = PathBuf> {
    let files = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, name) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        Some(
            Path::new(group)
                .ancestors()
                .map(|group| Path::new(root).join(group).join(name))
                .collect::<Vec<_>>(),
        )
    };
    groups.lines().filter_map(files).flatten()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_limits_of_both_cgroup_versions_are_found_up_to_the_root() {
        let files: Vec<_> = memory_limit_files("5:cpu:/x\n4:memory:/\n0::/a.slice/b.service\n").collect();
        let expected = [
            "memory/memory.limit_in_bytes",
            "a.slice/b.service/memory.max",
            "a.slice/memory.max",
            "memory.max",
        ];
        assert_eq!(files, expected.map(|file| Path::new("/sys/fs/cgroup").join(file)));
    }
}
