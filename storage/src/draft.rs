//! A file that is written under another name, so that after a crash it is complete or absent.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::disk::{Disk, DiskFile, parent};

pub(crate) const SUFFIX: &str = ".draft";
const BUFFER_BYTES: usize = 1024 * 1024;
/// Syncing as it grows keeps the log's own syncs from waiting behind a large one.
const SYNC_BYTES: u64 = 8 * 1024 * 1024;

/// One that is dropped before [`Self::commit`] removes its file.
pub struct Draft<'a> {
    disk: &'a dyn Disk,
    path: PathBuf,
    file: Box<dyn DiskFile>,
    buffer: Vec<u8>,
    written: u64,
}

impl<'a> Draft<'a> {
    /// It lies beside `near`, which should be its final path.
    pub fn create(disk: &'a dyn Disk, near: &Path) -> io::Result<Self> {
        let mut path = near.as_os_str().to_owned();
        path.push(SUFFIX);
        let file = disk.open_writable(path.as_ref())?;
        file.truncate(0)?;
        Ok(Self { disk, path: path.into(), file, buffer: Vec::new(), written: 0 })
    }

    /// Copies a file, and makes the directory for it.
    pub fn copy(disk: &'a dyn Disk, from: &Path, to: &Path) -> io::Result<()> {
        disk.create_directory(parent(to))?;
        let mut draft = Self::create(disk, to)?;
        disk.open(from)?.each_part(&mut |part| draft.write_all(part))?;
        draft.commit(to)
    }

    /// Puts a whole file in place.
    pub fn install(disk: &'a dyn Disk, path: &Path, contents: &[u8]) -> io::Result<()> {
        let mut draft = Self::create(disk, path)?;
        draft.write_all(contents)?;
        draft.commit(path)
    }

    pub fn size(&self) -> u64 {
        self.written + self.buffer.len() as u64
    }

    pub fn commit(mut self, path: &Path) -> io::Result<()> {
        self.flush()?;
        self.file.sync()?;
        self.disk.rename(&self.path, path)?;
        self.disk.sync_directory(parent(path))
    }
}

impl Write for Draft<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.buffer.len() >= BUFFER_BYTES {
            self.flush()?;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.write_at(&self.buffer, self.written)?;
        if self.size() / SYNC_BYTES > self.written / SYNC_BYTES {
            self.file.sync()?;
        }
        self.written = self.size();
        self.buffer.clear();
        Ok(())
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // After a commit there is no such file.
        let _ = self.disk.remove(&self.path);
    }
}
