//! Writes batches to their segments: direct, synchronous, and into space that is already allocated.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use anyhow::Context;
use glommio::GlommioError;
use glommio::io::{Directory, DmaFile, OpenOptions};
use hashbrown::HashMap;
use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{Log, Position, ShardNumber, Write};

use super::wakeups::{self, Wakeup};
use crate::runtime::Report;
use crate::runtime::readers::is_out_of_descriptors;

/// A write into allocated space does not wait for the file to grow.
const ALLOCATION_BYTES: u64 = 8 * 1024 * 1024;

pub struct Appenders(Rc<Shared>);

struct Shared {
    log: Log,
    segment_bytes: u64,
    reporter: Sender<Report>,
    /// A shard has one write at a time, which borrows its segment from here.
    open: RefCell<HashMap<ShardNumber, Segment>>,
}

struct Segment {
    start: Position,
    file: DmaFile,
    written: u64,
    allocated: u64,
}

impl Appenders {
    pub fn new(log: Log, segment_bytes: u64, reporter: Sender<Report>) -> Self {
        Self(Rc::new(Shared { log, segment_bytes, reporter, open: RefCell::default() }))
    }

    pub fn append(&self, write: Write) {
        let shared = self.0.clone();
        let task = async move {
            let path = || shared.log.segment_path(write.shard, write.segment);
            match shared.append(&write).await.with_context(|| format!("cannot write {}", path().display())) {
                Ok(()) => wakeups::push(Wakeup::Synced(ShardIndex(write.shard.0))),
                Err(error) => drop(shared.reporter.send(Report::Failed(error))),
            }
        };
        glommio::spawn_local(task).detach();
    }
}

impl Shared {
    async fn append(&self, write: &Write) -> io::Result<()> {
        let earlier = self.open.borrow_mut().remove(&write.shard);
        let mut segment = match earlier {
            Some(segment) if segment.start == write.segment => segment,
            earlier => {
                if let Some(full) = earlier {
                    full.close().await?;
                }
                patiently(|| self.open_segment(write)).await?
            }
        };
        let end = write.offset + write.bytes.len() as u64;
        if end > segment.allocated {
            let generous = end.next_multiple_of(ALLOCATION_BYTES).min(self.segment_bytes).max(end);
            segment.allocated = match segment.allocate(generous).await {
                Ok(()) => generous,
                Err(_) => patiently(|| segment.allocate(end)).await.map(|()| end)?,
            };
        }
        let mut done = 0;
        while done < write.bytes.len() {
            let mut buffer = segment.file.alloc_dma_buffer(write.bytes.len() - done);
            buffer.as_bytes_mut().copy_from_slice(&write.bytes[done..]);
            match segment.file.write_at(buffer, write.offset + done as u64).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                bytes => done += bytes,
            }
        }
        segment.written = end;
        if write.closes_log {
            return segment.close().await;
        }
        self.open.borrow_mut().insert(write.shard, segment);
        Ok(())
    }

    async fn open_segment(&self, write: &Write) -> io::Result<Segment> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).mode(0o600).custom_flags(libc::O_DSYNC);
        let file =
            options.dma_open(self.log.segment_path(write.shard, write.segment)).await.map_err(plain)?;
        // glommio opens a directory only by an absolute path.
        let directory = Directory::open(std::path::absolute(self.log.shard_directory(write.shard))?)
            .await
            .map_err(plain)?;
        // A failed sync is never repeated: the second one could succeed without the data.
        directory.sync().await.map_err(|error| io::Error::other(error.to_string()))?;
        directory.close().await?;
        Ok(Segment { start: write.segment, file, written: write.offset, allocated: write.offset })
    }
}

impl Segment {
    /// A file system that cannot allocate ahead grows the file as it is written.
    async fn allocate(&self, size: u64) -> io::Result<()> {
        match self.file.pre_allocate(size, false).await.map_err(plain) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            result => result,
        }
    }

    /// Gives the unused space back. Readers take zeros at the end for that space, so this needs no sync.
    async fn close(self) -> io::Result<()> {
        self.file.truncate(self.written).await?;
        Ok(self.file.close().await?)
    }
}

/// glommio's own conversion drops the error's number.
fn plain(error: GlommioError<()>) -> io::Error {
    error.raw_os_error().map_or_else(|| error.into(), io::Error::from_raw_os_error)
}

/// Repeats a step that has written nothing yet, until there is room for it. The shard confirms nothing
/// meanwhile.
async fn patiently<T, F: Future<Output = io::Result<T>>>(step: impl Fn() -> F) -> io::Result<T> {
    let mut has_warned = false;
    loop {
        match step().await {
            Err(error)
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
                    || is_out_of_descriptors(&error) =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::error!("the log waits until it can grow: {error}");
                }
                glommio::timer::sleep(Duration::from_millis(100)).await;
            }
            result => return result,
        }
    }
}
