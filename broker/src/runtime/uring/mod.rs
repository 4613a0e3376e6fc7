//! The io_uring driver, on glommio. One task per core runs the [`Core`]; small tasks accept sockets
//! and write the log. No task is ever cancelled, since glommio leaks those.

mod accept;
mod segments;
mod wakeups;

use std::io::{self, ErrorKind};
use std::net::{Shutdown, TcpListener};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::sync::mpsc::Sender;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::{TcpStream, UnixStream};
use glommio::{LocalExecutorBuilder, Placement};
use rustix::process::{Resource, getrlimit};
use socket2::SockRef;
use tillwire_protocols::model::Tick;
use tillwire_storage::{Log, Write};

use self::segments::Appenders;
use self::wakeups::{Token, Wakeup};
use super::listeners::Admission;
use super::post::{Mailbox, PostOffice};
use super::readers::ReaderLine;
use super::{Report, machine};
use crate::engine::{Core, Driver, Mail, Now, Outfit, Transport};
use crate::shard::{Chore, CoreIndex, Errand, Job};

/// What one core's thread needs.
pub struct Kit {
    pub outfit: Outfit,
    pub mailbox: Mailbox,
    pub listeners: Vec<(TcpListener, Transport)>,
    pub post: PostOffice,
    pub readers: ReaderLine,
    pub errands: Sender<Errand>,
    pub chores: Sender<Chore>,
    pub admission: Admission,
    pub log: Log,
    pub segment_bytes: u64,
}

struct Uring {
    streams: Vec<Option<TcpStream>>,
    appenders: Appenders,
    post: PostOffice,
    readers: ReaderLine,
    errands: Sender<Errand>,
    chores: Sender<Chore>,
    admission: Admission,
    /// A log write waits for the reactor's next visit to the kernel.
    has_unsubmitted: bool,
}

/// glommio panics where it cannot have a ring, so that is tried first.
pub fn probe() -> anyhow::Result<()> {
    const MIN_MEMLOCK_BYTES: u64 = 512 * 1024;
    let mut parameters = [0_u64; 15];
    // SAFETY: the kernel reads and fills a `struct io_uring_params`, which has these 120 bytes.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    if ring < 0 {
        bail!(
            "io_uring is not available: {}. It needs Linux 5.8 or later, `kernel.io_uring_disabled=0`, and in a \
             container a seccomp profile that allows it",
            io::Error::last_os_error()
        );
    }
    // SAFETY: the call above returned this descriptor, and nothing else has it.
    drop(unsafe { std::os::fd::OwnedFd::from_raw_fd(ring as i32) });
    if getrlimit(Resource::Memlock).current.is_some_and(|limit| limit < MIN_MEMLOCK_BYTES) {
        bail!("io_uring needs 512 KiB of locked memory: raise `ulimit -l`");
    }
    Ok(())
}

pub fn run(kit: Kit, cpu: usize, reporter: &Sender<Report>) -> anyhow::Result<()> {
    let builder =
        LocalExecutorBuilder::new(Placement::Fixed(cpu)).io_memory(2 * 1024 * 1024).ring_depth(1024);
    let executor = builder.make().map_err(|error| anyhow!("cannot start a core on CPU {cpu}: {error}"))?;
    executor.run(pump(kit, reporter))?;
    let _ = reporter.send(Report::Finished);
    Ok(())
}

async fn pump(kit: Kit, reporter: &Sender<Report>) -> anyhow::Result<()> {
    let Kit { outfit, mailbox, listeners, post, readers, errands, chores, admission, log, segment_bytes } =
        kit;
    let mut core = Core::new(outfit);
    let mut acceptors = accept::start(listeners, &admission)?;
    // SAFETY: `into_raw_fd` gives up the open socket, so the new stream is its only owner.
    let mut bell = unsafe { UnixStream::from_raw_fd(mailbox.bell.into_raw_fd()) };
    let appenders = Appenders::new(log, segment_bytes, reporter.clone());
    let mut driver = Uring {
        streams: Vec::new(),
        appenders,
        post,
        readers,
        errands,
        chores,
        admission,
        has_unsubmitted: false,
    };
    let (started, mut events) = (Instant::now(), vec![Wakeup::Ready(Token::Bell)]);
    let _ = reporter.send(Report::Running);

    while !core.is_finished() {
        core.set_time(Now { tick: Tick(started.elapsed().as_millis() as u64), wall: machine::wall_clock() });
        for event in events.drain(..) {
            match event {
                Wakeup::Ready(Token::Read(slot)) => core.handle_readable(slot),
                Wakeup::Ready(Token::Write(slot)) => core.handle_writable(slot),
                Wakeup::Ready(Token::Bell) => {
                    while attempt(Token::Bell, |cx| Pin::new(&mut bell).poll_read(cx, &mut [0; 8]))
                        .is_ok_and(|n| n > 0)
                    {}
                    mailbox.letters.collect().for_each(|mail| core.handle_mail(&mut driver, mail));
                }
                Wakeup::Synced(shard) => core.handle_synced(shard),
                Wakeup::Accepted(stream, remote, transport) => {
                    driver.adopt(core.handle_accept(remote, transport), *stream)
                }
            }
        }
        if !core.is_serving() {
            acceptors.drain(..).for_each(accept::Acceptor::stop);
        }
        core.take_in(&mut driver);
        if std::mem::take(&mut driver.has_unsubmitted) {
            wakeups::visit_kernel().await;
        }
        core.give_out(&mut driver);
        driver.has_unsubmitted = false;
        wakeups::next(if core.is_finished() { Duration::ZERO } else { core.patience() }, &mut events).await;
    }
    Ok(())
}

impl Uring {
    fn adopt(&mut self, slot: Option<usize>, stream: TcpStream) {
        let Some(slot) = slot else { return self.admission.leave() };
        if slot >= self.streams.len() {
            self.streams.resize_with(slot + 1, || None);
        }
        self.streams[slot] = Some(stream);
    }

    fn stream(&mut self, slot: usize) -> Pin<&mut TcpStream> {
        Pin::new(self.streams[slot].as_mut().expect("a slot has its socket until it is closed"))
    }
}

impl Driver for Uring {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        attempt(Token::Read(slot), |cx| self.stream(slot).poll_read(cx, buffer))
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        attempt(Token::Write(slot), |cx| self.stream(slot).poll_write(cx, bytes))
    }

    fn finish(&mut self, slot: usize) {
        // SAFETY: the stream owns the descriptor, and outlives this call.
        let socket = unsafe { BorrowedFd::borrow_raw(self.stream(slot).as_raw_fd()) };
        let _ = SockRef::from(&socket).shutdown(Shutdown::Write);
    }

    fn close(&mut self, slot: usize) {
        self.streams[slot] = None;
        self.admission.leave();
    }

    fn append(&mut self, write: Write) {
        self.appenders.append(write);
        self.has_unsubmitted = true;
    }

    fn read_log(&mut self, job: Job) {
        self.readers.send(job);
    }

    fn hand_over(&mut self, chore: Chore) {
        let _ = self.chores.send(chore);
    }

    fn call_out(&mut self, errand: Errand) {
        let _ = self.errands.send(errand);
    }

    fn post(&mut self, to: CoreIndex, mail: Mail) {
        self.post.post(to, mail);
    }
}

/// Tries a call. If it would block, `token` comes up when it is worth repeating.
fn attempt(
    token: Token,
    call: impl FnOnce(&mut Context<'_>) -> Poll<io::Result<usize>>,
) -> io::Result<usize> {
    match call(&mut Context::from_waker(&token.waker())) {
        Poll::Ready(result) => result,
        Poll::Pending => Err(ErrorKind::WouldBlock.into()),
    }
}
