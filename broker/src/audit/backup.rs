//! `broker backup`: a copy of the keys and the log that a broker can start from.
//!
//! A record may name one on another shard, which was durable before it was written. So the copy has all
//! that each shard had at the start, and then every batch from before one moment after that. A replica may get
//! that record later, so there the copy waits, and is checked.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{AtPath, Batch, Disk, Draft, Log, Position, Scan, ShardNumber, Tail};

use super::verify::check_remnants;
use crate::history::{Latest, Mentions, REPLICA_DELAY, ReadError};
use crate::snapshot::Header;

/// Gives the bytes of the segments. The manifest comes last, so a broker refuses a copy that broke off.
pub fn back_up(
    log: &Log,
    (keys, target): (&Path, &Path),
    clock: fn() -> Timestamp,
    progress: &ProgressBar,
) -> anyhow::Result<u64> {
    let disk = log.disk();
    let is_unused = disk.list(target).unwrap_or_default().iter().all(|name| name == "lost+found");
    ensure!(is_unused, "{} is not empty; name a new directory", target.display());
    let names = disk.list(keys).at(keys).context("a broker cannot start from a copy without its keys")?;
    let ends = log.shards().map(|shard| end_of(log, shard)).collect::<Result<Vec<_>, _>>()?;
    let (moment, root, mut bytes) = (clock(), target.join("log"), 0);
    let horizons = log.shards().map(|shard| log.horizon(shard)).collect::<Result<Vec<_>, _>>()?;
    let is_replica = horizons.iter().any(Option::is_some);
    if is_replica {
        std::thread::sleep(REPLICA_DELAY);
    }
    let (mut mentions, mut copied) = (Mentions::default(), Vec::new());
    for (shard, end) in log.shards().zip(ends) {
        let directory = root.join(log.shard_directory(shard).file_name().unwrap_or_default());
        disk.create_directory(&directory).at(&directory)?;
        copied.push(copy_shard(log, shard, (end, moment), &directory, |batch| {
            bytes += batch.bytes().len() as u64;
            progress.inc(batch.bytes().len() as u64);
            if is_replica {
                mentions.add(batch);
            }
        })?);
    }
    for (shard, end) in log.shards().zip(copied) {
        ensure!(
            mentions.reach(shard) <= end,
            "this node is behind on shard {}; delete {}, and try again or on another node",
            shard.0,
            target.display()
        );
    }
    names.iter().try_for_each(|name| copy_file(disk, &keys.join(name), &target.join("keys")))?;
    log.write_manifest(&root)?;
    Ok(bytes)
}

fn end_of(log: &Log, shard: ShardNumber) -> Result<Position, ReadError> {
    let (mut scan, extent) =
        (Scan::from(log, shard, Latest::on_disk(log, shard)?.start)?, log.extent(shard)?);
    while scan.position() < extent && (scan.next_batch()?.is_some() || scan.tail()? == Tail::Grown) {}
    Ok(scan.position())
}

/// Gives where the copy ends.
fn copy_shard(
    log: &Log,
    shard: ShardNumber,
    (end, moment): (Position, Timestamp),
    directory: &Path,
    mut on_copied: impl FnMut(&Batch<'_>),
) -> anyhow::Result<Position> {
    let (disk, base) = (log.disk(), Header::of_whole_base(log, shard)?);
    if let Some(base) = &base {
        check_remnants(log, (base, base.files(log, shard)), &mut BTreeSet::new())?;
        let remnants = base.files(log, shard).into_iter().map(|file| file.path);
        remnants
            .chain([log.base_path(shard, base.head.position)])
            .try_for_each(|path| copy_file(disk, &path, directory))?;
    }
    let mut scan = Scan::new(log, shard, base.map(|base| base.head).unwrap_or_default())?;
    let mut open: Option<(Draft<'_>, PathBuf)> = None;
    loop {
        let position = scan.position();
        let begins_segment = scan.segments().binary_search_by_key(&position, |segment| segment.start).is_ok();
        let is_early =
            |batch: &Batch<'_>| batch.records().last().is_none_or(|(_, it)| it.at_micros < moment.0);
        let batch =
            if position < end { Some(scan.known_batch()?) } else { scan.next_batch()?.filter(is_early) };
        if let Some((draft, path)) = open.take_if(|_| begins_segment || batch.is_none()) {
            draft.commit(&path).at(&path)?;
        }
        let Some(batch) = batch else { return Ok(position) };
        let (draft, path) = match &mut open {
            Some(open) => open,
            None => {
                let path = directory.join(log.segment_path(shard, position).file_name().unwrap_or_default());
                open.insert((Draft::create(disk, &path).at(&path)?, path))
            }
        };
        draft.write_all(batch.bytes()).at(path)?;
        on_copied(&batch);
    }
}

fn copy_file(disk: &dyn Disk, from: &Path, directory: &Path) -> anyhow::Result<()> {
    let to = directory.join(from.file_name().unwrap_or_default());
    Draft::copy(disk, from, &to)
        .with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
}
