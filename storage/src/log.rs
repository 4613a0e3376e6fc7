//! The log's directory: its manifest, its archive, and the locks on it.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::batch::FORMAT_VERSION;
use crate::disk::Disk;
use crate::draft::Draft;
use crate::error::{AtPath, Error};
use crate::position::{LogId, Position, ShardNumber};

const MANIFEST: &str = "manifest";
const ARCHIVE_POINTER: &str = "archive-path";

/// A handle on a log directory. It holds no file open.
#[derive(Clone)]
pub struct Log {
    pub(crate) disk: Arc<dyn Disk>,
    root: PathBuf,
    archive: Option<PathBuf>,
    id: LogId,
    shard_count: u16,
    pub(crate) hides_uncommitted: bool,
}

impl Log {
    /// Opens the log at `root`, or returns `None` where none was ever written.
    pub fn open(disk: Arc<dyn Disk>, root: &Path) -> Result<Option<Self>, Error> {
        let path = root.join(MANIFEST);
        let file = match disk.open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let names = disk.list(root).unwrap_or_default();
                let filled = |name: &String| disk.list(&root.join(name)).is_ok_and(|files| !files.is_empty());
                return match names.iter().any(|name| name.starts_with("shard-") && filled(name)) {
                    true => Err(unusable(root, "it has segments but no manifest; restore that file".into())),
                    false => Ok(None),
                };
            }
            other => other.at(&path)?,
        };
        let mut text = [0; 256];
        let length = file.read_at(&mut text, 0).at(&path)?;
        let (id, shard_count) =
            parse_manifest(&String::from_utf8_lossy(&text[..length])).map_err(|why| unusable(&path, why))?;
        Ok(Some(Self {
            disk,
            root: root.to_owned(),
            archive: None,
            id,
            shard_count,
            hides_uncommitted: false,
        }))
    }

    /// Makes an empty log. The manifest comes last, so an interrupted creation can be repeated.
    pub fn create(disk: Arc<dyn Disk>, root: &Path, id: LogId, shard_count: u16) -> Result<Self, Error> {
        let log =
            Self { disk, root: root.to_owned(), archive: None, id, shard_count, hides_uncommitted: false };
        log.disk.create_directory(root).at(root)?;
        for shard in log.shards() {
            let directory = log.shard_directory(shard);
            log.disk.create_directory(&directory).at(&directory)?;
        }
        log.write_manifest(root).map(|()| log)
    }

    /// Makes `root` a log with this one's identity.
    pub fn write_manifest(&self, root: &Path) -> Result<(), Error> {
        let (id, path) = (u128::from_be_bytes(self.id.0), root.join(MANIFEST));
        let manifest = format!("format={FORMAT_VERSION}\nid={id:032x}\nshards={}\n", self.shard_count);
        Draft::install(self.disk(), &path, manifest.as_bytes()).at(&path)
    }

    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn id(&self) -> LogId {
        self.id
    }

    pub fn shard_count(&self) -> u16 {
        self.shard_count
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardNumber> + use<> {
        (0..self.shard_count).map(ShardNumber)
    }

    pub fn shard_directory(&self, shard: ShardNumber) -> PathBuf {
        self.root.join(format!("shard-{:04}", shard.0))
    }

    /// Reads and archives with this directory. Each log has a folder of its own there.
    pub fn with_archive(self, archive: Option<&Path>) -> Self {
        let archive = archive.map(|archive| archive.join(format!("{:032x}", u128::from_be_bytes(self.id.0))));
        Self { archive, ..self }
    }

    /// As [`Self::with_archive`], and leaves word of it for [`Self::named_archive`].
    pub fn name_archive(self, archive: Option<&Path>) -> Result<Self, Error> {
        let pointer = self.root.join(ARCHIVE_POINTER);
        let archive = archive
            .map(|path| self.disk.create_directory(path).and_then(|()| std::path::absolute(path)).at(path));
        let archive = archive.transpose()?;
        match &archive {
            _ if archive == self.named_archive() => {}
            Some(archive) => {
                Draft::install(self.disk(), &pointer, archive.as_os_str().as_bytes()).at(&pointer)?
            }
            None => self.disk.remove(&pointer).at(&pointer)?,
        }
        Ok(self.with_archive(archive.as_deref()))
    }

    /// The archive that the broker last used.
    pub fn named_archive(&self) -> Option<PathBuf> {
        let file = self.disk.open(&self.root.join(ARCHIVE_POINTER)).ok()?;
        Some(OsString::from_vec(file.read_exactly(0, file.size().ok()?.min(4096)).ok()?).into())
    }

    pub fn archive_directory(&self, shard: ShardNumber) -> Option<PathBuf> {
        Some(self.archive.as_ref()?.join(format!("shard-{:04}", shard.0)))
    }

    /// Where a shard's files end now, with the space that they have reserved.
    pub fn extent(&self, shard: ShardNumber) -> Result<Position, Error> {
        let Some(last) = self.segments(shard)?.pop() else { return Ok(Position(0)) };
        let end = Position(last.start.0 + last.open(self).and_then(|file| file.size()).at(&last.path)?);
        Ok(self.horizon(shard)?.map_or(end, |horizon| horizon.min(end)))
    }
}

/// Keeps others out of a directory. The kernel releases it however the process ends.
pub struct DirectoryLock {
    _directory: File,
}

impl DirectoryLock {
    /// Locks the directory itself: unlike a lock file, it cannot be deleted under a running broker.
    pub fn acquire(path: &Path) -> Result<Self, Error> {
        let directory = File::open(path).at(path)?;
        match directory.try_lock() {
            Ok(()) => Ok(Self { _directory: directory }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked { path: path.to_owned() }),
            Err(TryLockError::Error(error)) => Err(error).at(path),
        }
    }

    /// Waits for a lock that others may share, and that keeps [`Self::acquire`] out.
    pub fn share(path: &Path) -> Result<Self, Error> {
        let directory = File::open(path).at(path)?;
        directory.lock_shared().at(path)?;
        Ok(Self { _directory: directory })
    }
}

fn parse_manifest(text: &str) -> Result<(LogId, u16), String> {
    let field = |name: &str| {
        let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
        value.ok_or_else(|| format!("it has no `{name}` line"))
    };
    let format = field("format")?;
    if format.parse() != Ok(FORMAT_VERSION) {
        return Err(format!("it has format {format:?}, and this release reads format {FORMAT_VERSION}"));
    }
    let id = u128::from_str_radix(field("id")?, 16).map_err(|_| "its id is not hexadecimal")?;
    let shards =
        field("shards")?.parse().ok().filter(|&count| count > 0).ok_or("its shard count is wrong")?;
    Ok((LogId(id.to_be_bytes()), shards))
}

fn unusable(path: &Path, reason: String) -> Error {
    Error::Unusable { path: path.to_owned(), reason }
}
