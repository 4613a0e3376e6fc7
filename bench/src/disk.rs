//! What the disk does by itself, and how much a log takes of it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use hdrhistogram::Histogram;
use tillwire_loadgen::Percentiles;

const BLOCK_BYTES: usize = 4096;
const BLOCKS: usize = 256;
const SYNCS: usize = 1000;
const SCAN_BYTES: u64 = 1 << 20;

/// Overwrites blocks that are already on disk, so that a sync has no metadata to write.
pub struct Probe {
    file: File,
    syncs: Vec<Sync>,
}

#[derive(Clone, Copy)]
pub struct Sync {
    pub at_unix_seconds: f64,
    pub took: Duration,
}

impl Probe {
    pub fn new(directory: &Path) -> Result<Self> {
        let file = tempfile::tempfile_in(directory)
            .with_context(|| format!("cannot write in {}", directory.display()))?;
        for block in 0..BLOCKS {
            file.write_all_at(&[1; BLOCK_BYTES], (block * BLOCK_BYTES) as u64)?;
        }
        file.sync_all()?;
        Ok(Self { file, syncs: Vec::new() })
    }

    /// Writes one block and syncs it.
    pub fn sync(&mut self) -> Result<()> {
        let block: [u8; BLOCK_BYTES] = rand::random();
        let (at_unix_seconds, started) = (SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64(), Instant::now());
        self.file.write_all_at(&block, (self.syncs.len() % BLOCKS * BLOCK_BYTES) as u64)?;
        self.file.sync_data()?;
        self.syncs.push(Sync { at_unix_seconds, took: started.elapsed() });
        Ok(())
    }

    pub fn syncs(&self) -> &[Sync] {
        &self.syncs
    }

    pub fn percentiles(&self) -> Result<Percentiles> {
        let mut histogram = Histogram::new(3)?;
        self.syncs.iter().try_for_each(|sync| histogram.record(sync.took.as_nanos() as u64))?;
        Percentiles::of_nanos(&histogram).context("the disk was never synced")
    }
}

pub fn sync_micros(directory: &Path) -> Result<Percentiles> {
    let mut probe = Probe::new(directory)?;
    (0..SYNCS).try_for_each(|_| probe.sync())?;
    probe.percentiles()
}

/// The bytes in the segments of the one-shard broker that ran in `directory`, less the space that is
/// allocated ahead of its writes.
pub fn log_bytes(directory: &Path) -> Result<u64> {
    let mut bytes = 0;
    for entry in fs::read_dir(directory.join("data/log/shard-0000"))? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "seg") {
            bytes += length_without_trailing_zeros(&File::open(path)?)?;
        }
    }
    Ok(bytes)
}

fn length_without_trailing_zeros(file: &File) -> Result<u64> {
    let mut end = file.metadata()?.len();
    while end > 0 {
        let start = end.saturating_sub(SCAN_BYTES);
        let mut piece = vec![0; (end - start) as usize];
        file.read_exact_at(&mut piece, start)?;
        if let Some(last) = piece.iter().rposition(|byte| *byte != 0) {
            return Ok(start + last as u64 + 1);
        }
        end = start;
    }
    Ok(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_that_is_only_allocated_does_not_count() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(3 * SCAN_BYTES).unwrap();
        assert_eq!(length_without_trailing_zeros(&file).unwrap(), 0);
        file.write_all_at(b"a\0b", 100).unwrap();
        assert_eq!(length_without_trailing_zeros(&file).unwrap(), 103);
    }
}
