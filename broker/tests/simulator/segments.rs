//! The production appender's files, on the simulated disk. It can be interrupted between any two calls.

use std::io;
use std::path::Path;

use futures_lite::future::yield_now;
use tillwire_storage::{Disk, DiskFile, Files, MemoryDisk};

use crate::world::Bug;

pub struct Segments {
    pub disk: MemoryDisk,
    pub bug: Option<Bug>,
}

impl Files for Segments {
    type File = Box<dyn DiskFile>;

    async fn open(&self, path: &Path) -> io::Result<Self::File> {
        self.disk.open_writable(path)
    }

    async fn sync_directory(&self, path: &Path) -> io::Result<()> {
        yield_now().await;
        if self.bug == Some(Bug::NoDirectorySync) { Ok(()) } else { self.disk.sync_directory(path) }
    }

    async fn allocate(&self, file: &Self::File, size: u64) -> io::Result<()> {
        file.truncate(size.max(file.size()?))
    }

    async fn write(&self, file: &Self::File, bytes: &[u8], offset: u64) -> io::Result<usize> {
        file.write_at(bytes, offset)?;
        yield_now().await;
        match self.bug {
            Some(Bug::NoSync) => {}
            Some(Bug::FailedSyncRepeated) => file.sync().or_else(|_| file.sync())?,
            _ => file.sync()?,
        }
        Ok(bytes.len())
    }

    async fn close(&self, file: Self::File, size: u64) -> io::Result<()> {
        file.truncate(size)
    }

    async fn pause(&self, _: &io::Error, _: u32) {
        yield_now().await;
    }
}
