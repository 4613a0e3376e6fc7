//! A core's segments, on its ring: direct and synchronous, so that a commit is one call.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::rc::Rc;

use tillwire_storage::Files;

use super::ring::Ring;
use crate::runtime::stage::Stage;
use crate::runtime::waiting_for_room;

#[derive(Clone)]
pub struct Segments {
    pub ring: Rc<Ring>,
    stages: Rc<Stages>,
}

/// A write takes the huge one if it is free.
struct Stages {
    huge: Cell<Option<Stage>>,
    others: RefCell<Vec<Stage>>,
}

impl Segments {
    pub fn new(ring: Ring) -> Self {
        let stages = Stages { huge: Cell::new(Some(Stage::huge())), others: RefCell::default() };
        Self { ring: Rc::new(ring), stages: Rc::new(stages) }
    }
}

impl Files for Segments {
    type File = OwnedFd;

    async fn open(&self, path: &Path) -> io::Result<OwnedFd> {
        let flags = libc::O_WRONLY | libc::O_CREAT | libc::O_DSYNC;
        match self.ring.open(path, flags | libc::O_DIRECT).await {
            // The file system has no direct writes.
            Err(error) if error.kind() == ErrorKind::InvalidInput => self.ring.open(path, flags).await,
            file => file,
        }
    }

    async fn sync_directory(&self, path: &Path) -> io::Result<()> {
        self.ring.sync(&self.ring.open(path, libc::O_RDONLY | libc::O_DIRECTORY).await?).await
    }

    async fn allocate(&self, file: &OwnedFd, size: u64) -> io::Result<()> {
        self.ring.allocate(file, size).await
    }

    async fn write(&self, file: &OwnedFd, bytes: &[u8], offset: u64) -> io::Result<usize> {
        let Stages { huge, others } = &*self.stages;
        let stage = huge.take();
        let is_huge = stage.is_some();
        let stage = stage.or_else(|| others.borrow_mut().pop()).unwrap_or_default();
        let (written, stage) = self.ring.write(file, (bytes, offset), stage).await;
        if is_huge {
            huge.set(stage)
        } else {
            others.borrow_mut().extend(stage)
        }
        written
    }

    async fn close(&self, file: OwnedFd, size: u64) -> io::Result<()> {
        self.ring.truncate(&file, size).await
    }

    async fn pause(&self, cause: &io::Error, count: u32) {
        self.ring.sleep(waiting_for_room(cause, count)).await;
    }
}
