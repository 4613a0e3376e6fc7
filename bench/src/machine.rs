//! The hardware that a result belongs to, and the two CPUs that a run uses.

use std::path::Path;
use std::{fmt, fs, io};

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Machine {
    processor: String,
    cpus: u32,
    memory_bytes: u64,
    kernel: String,
    file_system: String,
    device: String,
}

impl Machine {
    /// Refuses a `data` directory in memory, where a sync costs nothing.
    pub fn inspect(data: &Path) -> Result<Self> {
        let data = data.canonicalize().with_context(|| format!("cannot use --dir {}", data.display()))?;
        let mounts = read("/proc/mounts")?;
        let (device, file_system) = disk_of(&data, &mounts)?;
        let memory_kibibytes = field(&read("/proc/meminfo")?, "MemTotal")
            .and_then(|value| value.strip_suffix(" kB")?.parse::<u64>().ok())
            .context("/proc/meminfo has no MemTotal")?;
        Ok(Self {
            processor: field(&read("/proc/cpuinfo")?, "model name")
                .unwrap_or(std::env::consts::ARCH)
                .to_owned(),
            cpus: sched_getaffinity(None)?.count(),
            memory_bytes: memory_kibibytes * 1024,
            kernel: read("/proc/sys/kernel/osrelease")?.trim().to_owned(),
            file_system: file_system.to_owned(),
            device: device.to_owned(),
        })
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { processor, cpus, memory_bytes, kernel, file_system, device } = self;
        let memory = *memory_bytes as f64 / f64::from(1 << 30);
        write!(
            formatter,
            "{processor}, {cpus} CPUs, {memory:.0} GiB, Linux {kernel}, {file_system} on {device}"
        )
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Cpus {
    pub server: usize,
    pub load: usize,
}

impl Cpus {
    /// Picks two CPUs that this process may use, on different physical cores where there are two.
    pub fn choose() -> Result<Self> {
        let mask = sched_getaffinity(None)?;
        let mut allowed = (0..CpuSet::MAX_CPU).filter(|cpu| mask.is_set(*cpu));
        let (server, first_other) = allowed
            .next_back()
            .zip(allowed.clone().next())
            .context("this needs two CPUs, one for the server and one for the load")?;
        let core =
            |cpu| read(&format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list")).ok();
        Ok(Self { server, load: allowed.find(|cpu| core(*cpu) != core(server)).unwrap_or(first_other) })
    }

    pub fn pin_load(self) -> Result<()> {
        pin(self.load).with_context(|| format!("cannot pin the load to CPU {}", self.load))
    }
}

pub fn pin(cpu: usize) -> io::Result<()> {
    confine(&[cpu])
}

/// Keeps the calling thread, and whatever it starts, on these.
pub fn confine(cpus: &[usize]) -> io::Result<()> {
    let mut mask = CpuSet::new();
    cpus.iter().for_each(|&cpu| mask.set(cpu));
    Ok(sched_setaffinity(None, &mask)?)
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path}"))
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name)
        .map(|(_, value)| value.trim())
}

/// Returns the device and the file system of the deepest, latest mount above `path`.
fn disk_of<'a>(path: &Path, mounts: &'a str) -> Result<(&'a str, &'a str)> {
    let above = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ');
        let (device, point, file_system) =
            (fields.next()?, fields.next()?.replace("\\040", " "), fields.next()?);
        path.starts_with(&point).then_some((point.len(), device, file_system))
    });
    let (_, device, file_system) = above
        .max_by_key(|(depth, ..)| *depth)
        .with_context(|| format!("no mount holds {}", path.display()))?;
    ensure!(
        !matches!(file_system, "tmpfs" | "ramfs" | "devtmpfs"),
        "{} is in memory ({file_system}): give --dir a directory on a disk",
        path.display()
    );
    Ok((device, file_system))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTS: &str =
        "/dev/vda / ext4 rw 0 0\ntmpfs /tmp tmpfs rw 0 0\n/dev/vdb /tmp/fast\\040disk xfs rw 0 0\n";

    #[test]
    fn a_directory_is_on_the_deepest_mount_above_it() {
        assert_eq!(disk_of(Path::new("/tmp/fast disk/data"), MOUNTS).unwrap(), ("/dev/vdb", "xfs"));
        assert_eq!(disk_of(Path::new("/tmpfiles"), MOUNTS).unwrap(), ("/dev/vda", "ext4"));
    }

    #[test]
    fn a_directory_in_memory_is_refused() {
        let error = disk_of(Path::new("/tmp/data"), MOUNTS).unwrap_err();
        assert!(error.to_string().contains("is in memory"));
    }
}
