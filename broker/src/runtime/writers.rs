//! The epoll driver, for hosts without io_uring. epoll cannot wait for a disk, so threads write a core's
//! shards, with blocking calls.

use std::cell::RefCell;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{self, Sender};

use futures_lite::future::block_on;
use hashbrown::HashMap;
use rustix::fs::FallocateFlags;
use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{Appender, Files, Write};

use super::stage::Stage;
use super::station::{Appenders, Kit};
use super::{pump, spawn, waiting_for_room};
use crate::engine::Mail;

/// Further shards of a core share these.
const MAX_THREADS: usize = 8;

struct Writers {
    threads: Vec<Sender<Write>>,
    core_count: u16,
}

struct Blocking;

thread_local! {
    static STAGE: RefCell<Stage> = RefCell::new(Stage::huge());
}

pub fn run(kit: Kit) -> anyhow::Result<()> {
    // These come first, so that they are not pinned too.
    let writers = Writers::start(&kit)?;
    pump::run(kit, writers)
}

impl Writers {
    fn start(&Kit { ref outfit, ref log, segment_bytes, ref services, .. }: &Kit) -> anyhow::Result<Self> {
        let start = |number| {
            let (sender, writes) = mpsc::channel::<Write>();
            let (core, log, post) = (outfit.index, log.clone(), services.post.clone());
            let work = move || {
                let mut appenders = HashMap::new();
                writes.iter().try_for_each(|write| {
                    let new = || Appender::new(Blocking, &log, segment_bytes);
                    block_on(appenders.entry(write.shard).or_insert_with(new).append(&write))?;
                    post.post(core, Mail::Synced(ShardIndex(write.shard.0)));
                    Ok(())
                })
            };
            spawn(format!("writer-{}-{number}", core.0), &services.reporter, work).map(|()| sender)
        };
        let threads = (0..outfit.own_shards().min(MAX_THREADS)).map(start).collect::<Result<_, _>>()?;
        Ok(Self { threads, core_count: outfit.core_count })
    }
}

impl Appenders for Writers {
    /// A thread that has stopped has reported why, and the process is ending.
    fn append(&mut self, write: Write) {
        let _ = self.threads[usize::from(write.shard.0 / self.core_count) % self.threads.len()].send(write);
    }
}

impl Files for Blocking {
    type File = File;

    async fn open(&self, path: &Path) -> io::Result<File> {
        let open = |flags| {
            OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .custom_flags(flags)
                .open(path)
        };
        match open(libc::O_DSYNC | libc::O_DIRECT) {
            // The file system has no direct writes.
            Err(error) if error.kind() == ErrorKind::InvalidInput => open(libc::O_DSYNC),
            file => file,
        }
    }

    async fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    async fn allocate(&self, file: &File, size: u64) -> io::Result<()> {
        Ok(rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, size))?)
    }

    async fn write(&self, file: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
        STAGE.with_borrow_mut(|stage| {
            let copy = stage.hold(bytes);
            file.write_all_at(copy, offset).map(|()| copy.len())
        })
    }

    async fn close(&self, file: File, size: u64) -> io::Result<()> {
        file.set_len(size)
    }

    async fn pause(&self, cause: &io::Error, count: u32) {
        std::thread::sleep(waiting_for_room(cause, count));
    }
}
