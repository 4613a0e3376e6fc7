//! The tasks that write a core's shards: direct and synchronous, so that a commit is one call.

use std::cell::RefCell;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::mpsc::Sender;

use glommio::GlommioError;
use glommio::io::{Directory, DmaFile, OpenOptions};
use hashbrown::HashMap;
use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{Appender, Files, Log, ShardNumber, Write};

use super::wakeups::{self, Wakeup};
use crate::runtime::{Report, waiting_for_room};

pub struct Appenders(Rc<Shared>);

struct Shared {
    log: Log,
    segment_bytes: u64,
    reporter: Sender<Report>,
    /// A shard has one write at a time, which borrows its appender from here.
    idle: RefCell<HashMap<ShardNumber, Box<Appender<Direct>>>>,
}

struct Direct;

impl Appenders {
    pub fn new(log: Log, segment_bytes: u64, reporter: Sender<Report>) -> Self {
        Self(Rc::new(Shared { log, segment_bytes, reporter, idle: RefCell::default() }))
    }

    pub fn append(&self, write: Write) {
        let shared = self.0.clone();
        let idle = shared.idle.borrow_mut().remove(&write.shard);
        let mut appender =
            idle.unwrap_or_else(|| Box::new(Appender::new(Direct, &shared.log, shared.segment_bytes)));
        let task = async move {
            match appender.append(&write).await {
                Ok(()) => wakeups::push(Wakeup::Synced(ShardIndex(write.shard.0))),
                Err(error) => drop(shared.reporter.send(Report::Failed(error.into()))),
            }
            shared.idle.borrow_mut().insert(write.shard, appender);
        };
        glommio::spawn_local(task).detach();
    }
}

impl Files for Direct {
    type File = DmaFile;

    async fn open(&self, path: &Path) -> io::Result<DmaFile> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).mode(0o600).custom_flags(libc::O_DSYNC);
        options.dma_open(path).await.map_err(plain)
    }

    async fn sync_directory(&self, path: &Path) -> io::Result<()> {
        // glommio opens a directory only by an absolute path.
        let directory = Directory::open(std::path::absolute(path)?).await.map_err(plain)?;
        directory.sync().await.map_err(plain)?;
        directory.close().await.map_err(plain)
    }

    async fn allocate(&self, file: &DmaFile, size: u64) -> io::Result<()> {
        file.pre_allocate(size, false).await.map_err(plain)
    }

    async fn write(&self, file: &DmaFile, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let mut buffer = file.alloc_dma_buffer(bytes.len());
        buffer.as_bytes_mut().copy_from_slice(bytes);
        file.write_at(buffer, offset).await.map_err(plain)
    }

    async fn close(&self, file: DmaFile, size: u64) -> io::Result<()> {
        file.truncate(size).await.map_err(plain)?;
        file.close().await.map_err(plain)
    }

    async fn pause(&self, cause: &io::Error, count: u32) {
        glommio::timer::sleep(waiting_for_room(cause, count)).await;
    }
}

/// glommio's own conversion drops the error's number.
fn plain(error: GlommioError<()>) -> io::Error {
    error.raw_os_error().map_or_else(|| error.into(), io::Error::from_raw_os_error)
}
