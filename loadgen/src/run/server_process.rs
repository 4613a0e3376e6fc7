//! What Linux tells of a server's process.

use std::time::Duration;

use anyhow::{Context, Result};

#[derive(Clone, Copy)]
pub struct ServerProcess(pub u32);

impl ServerProcess {
    /// User and system time of all its threads.
    pub fn cpu(self) -> Result<Duration> {
        let ticks = cpu_ticks(&self.read("stat")?).context("the server's process has no CPU times")?;
        Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
    }

    pub fn resident_bytes(self) -> Result<u64> {
        let pages = self.read("statm")?.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok());
        Ok(pages.context("the server's process has no memory size")? * rustix::param::page_size() as u64)
    }

    fn read(self, file: &str) -> Result<String> {
        let path = format!("/proc/{}/{file}", self.0);
        std::fs::read_to_string(&path).with_context(|| format!("cannot read {path}, the server's process"))
    }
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
}
