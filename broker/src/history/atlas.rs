//! Which segments concern an old message or a tenant's notifications, so that the broker need not read
//! the index of every later one. It is a sled database in `derived/`, made from those indexes, and a
//! search without it gives the same result.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, anyhow, ensure};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Hash, Log, Position, Scan, ShardNumber};

use super::index::{Sieve, Subject};
use super::search;
use crate::snapshot::Header;

const CACHE_BYTES: u64 = 4 * 1024 * 1024;
/// The keeper has other work, so one call reads no more indexes than this.
const MAX_SEGMENTS_PER_CALL: usize = 256;

/// The keeper writes it, and the history's thread reads it. It is empty until the keeper has checked it.
#[derive(Clone, Default)]
pub struct Atlas(Arc<RwLock<Option<sled::Db>>>);

/// The segments that are known, by where they end, and those of them that a search must read.
#[derive(Default)]
pub struct Route {
    known: Coverage,
    hits: BTreeSet<Position>,
}

/// A shard's entries are about the segments that end after `from`, and at `through` or before.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Coverage {
    from: Position,
    through: Position,
    /// Of the chain at `through`, which ties the entries to this log's history.
    hash: Hash,
    /// Over the entries. sled may drop what it cannot read, and a lost entry would hide a record.
    checksum: u64,
}

impl Atlas {
    pub fn path(derived: &Path) -> PathBuf {
        derived.join("atlas")
    }

    /// Adds the segments that are closed and durable, and says whether more are left. A database that
    /// fails is made anew.
    pub fn catch_up(&self, log: &Log, derived: &Path) -> anyhow::Result<bool> {
        let path = Self::path(derived);
        let attempt = || {
            let work = || {
                let database = self.database().map_or_else(|| open(&path, log), Ok)?;
                let extend = |has_more, shard| anyhow::Ok(extend(&database, log, shard)? || has_more);
                let has_more = log.shards().try_fold(false, extend)?;
                self.set(Some(database));
                Ok(has_more)
            };
            let result = catch_unwind(AssertUnwindSafe(work));
            result.unwrap_or_else(|_| Err(anyhow!("sled panicked"))).inspect_err(|_| self.set(None))
        };
        attempt().or_else(|error| {
            if error.is::<tillwire_storage::Error>() || error.is::<super::ReadError>() {
                return Err(error);
            }
            tracing::warn!("{} is rebuilt from the log: {error:#}", path.display());
            std::fs::remove_dir_all(&path).or_else(|_| std::fs::remove_file(&path)).ok();
            attempt()
        })
    }

    /// If the database fails, nothing is known.
    pub fn route(&self, shard: ShardNumber, sieve: &Sieve) -> Route {
        let (subjects, since) = match *sieve {
            Sieve::Message(message) => (vec![Subject::of_message(message), Subject::Purge], Timestamp(0)),
            Sieve::Notifications(tenant, since) => (vec![Subject::Notified(tenant.0)], since),
            Sieve::Time(_) => return Route::default(),
        };
        let look_up = || {
            let database = self.database()?;
            let mut route = Route { known: coverage(&database, shard).ok()?, hits: BTreeSet::new() };
            for entry in subjects.iter().flat_map(|&subject| database.scan_prefix(prefix(shard, subject))) {
                let (key, latest) = entry.ok()?;
                route.hits.extend((last_number(&latest) >= since.0).then(|| Position(last_number(&key))));
            }
            // The keeper may have removed entries meanwhile, but only after it had moved `from`.
            route.known.from = coverage(&database, shard).ok()?.from;
            Some(route)
        };
        catch_unwind(AssertUnwindSafe(look_up)).ok().flatten().unwrap_or_default()
    }

    fn database(&self) -> Option<sled::Db> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn set(&self, database: Option<sled::Db>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = database;
    }
}

impl Route {
    /// Whether the segment that ends here is sure to have nothing, unless it has the message itself.
    pub fn passes(&self, end: Position) -> bool {
        self.known.from < end && end <= self.known.through && !self.hits.contains(&end)
    }
}

fn open(path: &Path, log: &Log) -> anyhow::Result<sled::Db> {
    log.disk().create_directory(path)?;
    let database = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).flush_every_ms(None).open()?;
    for shard in log.shards() {
        let known = coverage(&database, shard)?;
        let add = |sum, entry: sled::Result<(sled::IVec, sled::IVec)>| {
            entry.map(|(key, value)| sum ^ mark(&key, &value))
        };
        ensure!(entries(&database, shard).try_fold(0, add)? == known.checksum, "entries are missing");
        let origin = search::origin(Header::of_base(log, shard)?.as_ref(), &log.segments(shard)?);
        if known.through > origin {
            let mut scan = Scan::from(log, shard, known.through)?;
            let hash = scan.next_batch().ok().flatten().map(|batch| batch.start().hash);
            ensure!(hash == Some(known.hash), "it does not match the log");
        }
    }
    Ok(database)
}

fn extend(database: &sled::Db, log: &Log, shard: ShardNumber) -> anyhow::Result<bool> {
    let (mut known, mut changes) = (coverage(database, shard)?, sled::Batch::default());
    let mut scan = Scan::from(log, shard, Position(0))?;
    let origin = search::origin(Header::of_base(log, shard)?.as_ref(), scan.segments());
    let starts = scan.segments().iter().map(|segment| segment.start);
    let mut ends: Vec<_> = starts.filter(|&start| start > known.through.max(origin)).collect();
    // The last segment's first batch may not be durable yet.
    ends.pop();
    if ends.is_empty() {
        return Ok(false);
    }
    if origin > known.from {
        for entry in entries(database, shard) {
            let (key, value) = entry?;
            if last_number(&key) <= origin.0 {
                known.checksum ^= mark(&key, &value);
                changes.remove(key);
            }
        }
        known.from = origin;
    }
    for &end in ends.iter().take(MAX_SEGMENTS_PER_CALL) {
        let (index, hash) = search::index_before(&mut scan, end)?;
        for (subject, latest) in index.subjects() {
            let (key, value) = ([prefix(shard, subject), end.0.to_be_bytes().into()].concat(), latest.0);
            known.checksum ^= mark(&key, &value.to_be_bytes());
            changes.insert(key, &value.to_be_bytes());
        }
        (known.through, known.hash) = (end, hash);
    }
    changes.insert(&shard.0.to_be_bytes(), postcard::to_stdvec(&known)?);
    database.apply_batch(changes)?;
    database.flush()?;
    Ok(ends.len() > MAX_SEGMENTS_PER_CALL)
}

fn coverage(database: &sled::Db, shard: ShardNumber) -> anyhow::Result<Coverage> {
    let stored = database.get(shard.0.to_be_bytes())?;
    stored.map_or(Ok(Coverage::default()), |bytes| postcard::from_bytes(&bytes).context("it is damaged"))
}

/// A key is the shard, the subject and the segment's end. A value is the time of its last such record.
fn entries(
    database: &sled::Db,
    shard: ShardNumber,
) -> impl Iterator<Item = sled::Result<(sled::IVec, sled::IVec)>> {
    let all = database.scan_prefix(shard.0.to_be_bytes());
    all.filter(|entry| !entry.as_ref().is_ok_and(|(key, _)| key.len() == size_of::<u16>()))
}

fn prefix(shard: ShardNumber, subject: Subject) -> Vec<u8> {
    let (tag, number) = match subject {
        Subject::Messages(region) => (0, region),
        Subject::Notified(tenant) => (1, tenant.into()),
        Subject::Purge => (2, 0),
    };
    [&shard.0.to_be_bytes()[..], &[tag], &u64::to_be_bytes(number)].concat()
}

fn last_number(bytes: &[u8]) -> u64 {
    bytes.last_chunk().copied().map_or(0, u64::from_be_bytes)
}

fn mark(key: &[u8], value: &[u8]) -> u64 {
    last_number(digest(&SHA256, &[key, value].concat()).as_ref())
}
