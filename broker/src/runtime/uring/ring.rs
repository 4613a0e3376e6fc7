//! File calls on an io_uring, as futures. They have no waker: their owner polls them again after
//! [`Ring::collect`] has found something.

use std::cell::RefCell;
use std::ffi::CString;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::task::Poll;
use std::time::Duration;

use io_uring::squeue::Entry;
use io_uring::types::{Fd, Timespec};
use io_uring::{IoUring, Probe, opcode};
use slab::Slab;

use crate::runtime::stage::Stage;

pub struct Ring {
    ring: RefCell<IoUring>,
    /// One entry for each call that is out, and then its result.
    results: RefCell<Slab<Option<i32>>>,
    can_truncate: bool,
}

impl Ring {
    /// `calls` is how many may be out at once.
    pub fn new(calls: usize) -> io::Result<Self> {
        let (ring, mut probe) = (IoUring::new(calls.next_power_of_two() as u32)?, Probe::new());
        ring.submitter().register_probe(&mut probe)?;
        let can_truncate = probe.is_supported(opcode::Ftruncate::CODE);
        Ok(Self { ring: ring.into(), results: RefCell::default(), can_truncate })
    }

    /// Takes the results that have come, and says whether there were any.
    pub fn collect(&self) -> bool {
        let (mut ring, mut results) = (self.ring.borrow_mut(), self.results.borrow_mut());
        ring.completion().map(|done| results[done.user_data() as usize] = Some(done.result())).count() > 0
    }

    pub async fn open(&self, path: &Path, flags: i32) -> io::Result<OwnedFd> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let open = opcode::OpenAt::new(Fd(libc::AT_FDCWD), path.as_ptr());
        let entry = open.flags(flags | libc::O_CLOEXEC).mode(0o600).build();
        // SAFETY: the entry points only into the string's allocation, which goes with it.
        let descriptor = unsafe { self.call(entry, path) }.await.0?;
        // SAFETY: the kernel has just opened it, and nothing else has it.
        Ok(unsafe { OwnedFd::from_raw_fd(descriptor as RawFd) })
    }

    /// Writes as many of `bytes` as the stage takes, and gives the stage back.
    pub async fn write(
        &self,
        file: &OwnedFd,
        (bytes, offset): (&[u8], u64),
        mut stage: Stage,
    ) -> (io::Result<usize>, Option<Stage>) {
        let copy = stage.hold(bytes);
        let write = opcode::Write::new(Fd(file.as_raw_fd()), copy.as_ptr(), copy.len() as u32);
        // SAFETY: the entry points only into the stage's allocation, which goes with it.
        unsafe { self.call(write.offset(offset).build(), stage) }.await
    }

    pub async fn sync(&self, file: &OwnedFd) -> io::Result<()> {
        // SAFETY: the entry points to no memory.
        unsafe { self.call(opcode::Fsync::new(Fd(file.as_raw_fd())).build(), ()) }.await.0.map(drop)
    }

    pub async fn allocate(&self, file: &OwnedFd, size: u64) -> io::Result<()> {
        // SAFETY: the entry points to no memory.
        unsafe { self.call(opcode::Fallocate::new(Fd(file.as_raw_fd()), size).build(), ()) }.await.0.map(drop)
    }

    /// Before Linux 6.9 this blocks.
    pub async fn truncate(&self, file: &OwnedFd, size: u64) -> io::Result<()> {
        if !self.can_truncate {
            return Ok(rustix::io::retry_on_intr(|| rustix::fs::ftruncate(file, size))?);
        }
        // SAFETY: the entry points to no memory.
        unsafe { self.call(opcode::Ftruncate::new(Fd(file.as_raw_fd()), size).build(), ()) }.await.0.map(drop)
    }

    pub async fn sleep(&self, span: Duration) {
        let span = Box::new(Timespec::from(span));
        // SAFETY: the entry points only into the box, which goes with it. Its usual result is ETIME.
        let _ = unsafe { self.call(opcode::Timeout::new(&raw const *span).build(), span) }.await;
    }

    /// # Safety
    ///
    /// All that `entry` points to is on the heap and owned by `memory`. That is given back only with the
    /// result, and leaked if none comes or the future is dropped, so it outlives the kernel's use.
    async unsafe fn call<T>(&self, entry: Entry, memory: T) -> (io::Result<usize>, Option<T>) {
        let memory = std::mem::ManuallyDrop::new(memory);
        let key = self.results.borrow_mut().insert(None);
        // SAFETY: see above.
        let pushed = unsafe { self.ring.borrow_mut().submission().push(&entry.user_data(key as u64)) };
        pushed.expect("each entry is submitted before the next, and a failure stops the broker");
        if let Err(error) = self.submit() {
            return (Err(error), None);
        }
        let result = poll_fn(|_| self.results.borrow()[key].map_or(Poll::Pending, Poll::Ready)).await;
        self.results.borrow_mut().remove(key);
        let result = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        (result, Some(std::mem::ManuallyDrop::into_inner(memory)))
    }

    /// Its error has no kind, so that no caller takes it for the call's own and tries again.
    fn submit(&self) -> io::Result<()> {
        loop {
            match self.ring.borrow().submit() {
                Ok(1..) => return Ok(()),
                Err(error) if !matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) => {
                    return Err(io::Error::other(format!("io_uring refuses a call: {error}")));
                }
                _ => std::thread::yield_now(),
            }
        }
    }
}

/// It is readable when [`Ring::collect`] has something.
impl AsRawFd for Ring {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.borrow().as_raw_fd()
    }
}
