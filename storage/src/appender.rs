//! Writes one shard's batches to their segments, into space that is already allocated. Every driver runs
//! this, over its own kind of file.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::path::Path;

use crate::error::{AtPath, Error};
use crate::log::Log;
use crate::position::Position;
use crate::writer::Write;

/// A write into allocated space does not wait for the file to grow.
const ALLOCATION_BYTES: u64 = 8 * 1024 * 1024;
/// The first write to an allocated block must also sync the file's metadata, which doubles a small commit's
/// time. So a small batch that enters new blocks takes zeros along, and the next ones overwrite those.
const SMALL_BATCH_BYTES: usize = 16 * 1024;
const ZEROED_BYTES: u64 = 128 * 1024;

/// The calls on segments.
#[expect(async_fn_in_trait, reason = "no future leaves its thread")]
pub trait Files {
    type File;

    /// Opens a file, and creates it if it is missing.
    async fn open(&self, path: &Path) -> io::Result<Self::File>;
    async fn sync_directory(&self, path: &Path) -> io::Result<()>;
    async fn allocate(&self, file: &Self::File, size: u64) -> io::Result<()>;
    /// What it reports as written is durable.
    async fn write(&self, file: &Self::File, bytes: &[u8], offset: u64) -> io::Result<usize>;
    /// Cuts the file to `size`, without a sync.
    async fn close(&self, file: Self::File, size: u64) -> io::Result<()>;
    /// Waits a moment before a step is repeated for the `count`th time.
    async fn pause(&self, cause: &io::Error, count: u32);
}

pub struct Appender<F: Files> {
    files: F,
    log: Log,
    segment_bytes: u64,
    open: Option<Open<F::File>>,
}

struct Open<File> {
    start: Position,
    file: File,
    written: u64,
    /// Where the blocks end that have been written, if only with zeros.
    zeroed: u64,
    allocated: u64,
}

impl<F: Files> Appender<F> {
    pub fn new(files: F, log: &Log, segment_bytes: u64) -> Self {
        Self { files, log: log.clone(), segment_bytes, open: None }
    }

    /// Makes the batch durable. After an error nothing more may be confirmed, and nothing is repeated: a
    /// second sync could succeed without the data.
    pub async fn append(&mut self, write: &Write) -> Result<(), Error> {
        match self.try_append(write).await {
            Ok(()) => Ok(()),
            failed => failed.at(&self.log.segment_path(write.shard, write.segment)),
        }
    }

    async fn try_append(&mut self, write: &Write) -> io::Result<()> {
        self.open.take_if(|_| write.reopens);
        // Readers take zeros at a segment's end for unused space, so giving that back needs no sync.
        if let Some(full) = self.open.take_if(|open| open.start != write.segment) {
            self.files.close(full.file, full.written).await?;
        }
        let mut open = match self.open.take() {
            Some(open) => open,
            None => self.open_segment(write).await?,
        };
        let end = write.offset + write.bytes.len() as u64;
        if end > open.allocated {
            let generous = end.next_multiple_of(ALLOCATION_BYTES).min(self.segment_bytes).max(end);
            open.allocated = match self.allocate(&open.file, generous).await {
                Ok(()) => generous,
                Err(_) => self.patiently(|| self.allocate(&open.file, end)).await.map(|()| end)?,
            };
        }
        let mut bytes = Cow::Borrowed(&write.bytes[..]);
        let ahead = end.next_multiple_of(ZEROED_BYTES);
        if end > open.zeroed && ahead <= open.allocated && bytes.len() <= SMALL_BATCH_BYTES {
            bytes.to_mut().resize((ahead - write.offset) as usize, 0);
        }
        while open.written < end {
            let rest = &bytes[(open.written - write.offset) as usize..];
            match self.files.write(&open.file, rest, open.written).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                bytes => open.written += bytes as u64,
            }
        }
        (open.zeroed, open.written) = (open.zeroed.max(open.written), end);
        if write.closes_log {
            return self.files.close(open.file, end).await;
        }
        self.open = Some(open);
        Ok(())
    }

    async fn open_segment(&self, write: &Write) -> io::Result<Open<F::File>> {
        let (path, directory) =
            (self.log.segment_path(write.shard, write.segment), self.log.shard_directory(write.shard));
        let file = self.patiently(|| self.files.open(&path)).await?;
        let mut count = 0;
        while let Err(error) = self.files.sync_directory(&directory).await {
            // Only then has the sync not begun.
            if !is_out_of_descriptors(&error) {
                return Err(error);
            }
            count += 1;
            self.files.pause(&error, count).await;
        }
        Ok(Open { start: write.segment, file, written: write.offset, zeroed: 0, allocated: write.offset })
    }

    /// A file system that cannot allocate ahead grows the file as it is written.
    async fn allocate(&self, file: &F::File, size: u64) -> io::Result<()> {
        match self.files.allocate(file, size).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            result => result,
        }
    }

    /// Repeats a step that has written nothing yet, until there is room for it.
    async fn patiently<T, S: Future<Output = io::Result<T>>>(&self, step: impl Fn() -> S) -> io::Result<T> {
        let mut count = 0;
        loop {
            match step().await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
                        || is_out_of_descriptors(&error) =>
                {
                    count += 1;
                    self.files.pause(&error, count).await;
                }
                result => return result,
            }
        }
    }
}

pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
}
