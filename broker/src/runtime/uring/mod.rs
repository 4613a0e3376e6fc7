//! The io_uring driver, on glommio. One task per core runs the [`Core`]; small tasks accept sockets
//! and write the log. No task is ever cancelled, since glommio leaks those.

mod accept;
mod segments;
mod wakeups;

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::{TcpStream, UnixStream};
use glommio::{LocalExecutorBuilder, Placement};
use rustix::process::{Resource, getrlimit};
use tillwire_storage::Write;

use self::segments::Appenders;
use self::wakeups::{Token, Wakeup};
use super::Report;
use super::admission::Porter;
use super::station::{Kernel, Kit, Station};
use crate::engine::Core;

struct Uring {
    appenders: Appenders,
    /// A log write waits for the reactor's next visit to the kernel.
    has_unsubmitted: bool,
}

/// glommio panics where it cannot have a ring, so that is tried first.
pub fn probe() -> anyhow::Result<()> {
    const MIN_MEMLOCK_BYTES: u64 = 512 * 1024;
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    ensure!(version[..] >= [5, 8][..], "io_uring needs Linux 5.8 or later, and this is {release}");
    ensure!(
        getrlimit(Resource::Memlock).current.is_none_or(|limit| limit >= MIN_MEMLOCK_BYTES),
        "io_uring needs 512 KiB of locked memory; `ulimit -l` raises that limit"
    );
    let mut parameters = [0_u64; 15];
    // SAFETY: the kernel reads and fills a `struct io_uring_params`, which has these 120 bytes.
    let ring = unsafe { libc::syscall(libc::SYS_io_uring_setup, 1, parameters.as_mut_ptr()) };
    if ring < 0 {
        bail!(
            "io_uring is denied: {}. It needs `kernel.io_uring_disabled=0`, and in a container a seccomp \
             profile that allows it",
            io::Error::last_os_error()
        );
    }
    // SAFETY: the call above returned this descriptor, and nothing else has it.
    drop(unsafe { std::os::fd::OwnedFd::from_raw_fd(ring as i32) });
    Ok(())
}

pub fn run(kit: Kit) -> anyhow::Result<()> {
    let cpu = kit.cpu;
    let builder =
        LocalExecutorBuilder::new(Placement::Fixed(cpu)).io_memory(2 * 1024 * 1024).ring_depth(1024);
    let failure =
        |error| anyhow!("cannot start io_uring on CPU {cpu}: {error}. `runtime=epoll` does without");
    builder.make().map_err(failure)?.run(pump(kit))
}

async fn pump(kit: Kit) -> anyhow::Result<()> {
    let Kit { outfit, mailbox, listeners, services, log, segment_bytes, .. } = kit;
    let (mut core, reporter) = (Core::new(outfit), services.reporter.clone());
    let mut acceptors = accept::start(listeners, Porter::new(&services.admission))?;
    // SAFETY: `into_raw_fd` gives up the open socket, so the new stream is its only owner.
    let mut bell = unsafe { UnixStream::from_raw_fd(mailbox.bell.into_raw_fd()) };
    let appenders = Appenders::new(log, segment_bytes, reporter.clone());
    let mut station = Station::new(Uring { appenders, has_unsubmitted: false }, services);
    let mut events = vec![Wakeup::Ready(Token::Bell)];
    let _ = reporter.send(Report::Running);

    while !core.is_finished() {
        core.set_time(station.now());
        for event in events.drain(..) {
            match event {
                Wakeup::Ready(Token::Read(slot)) => core.handle_readable(slot),
                Wakeup::Ready(Token::Write(slot)) => station.handle_writable(&mut core, slot),
                Wakeup::Ready(Token::Bell) => {
                    while attempt(Token::Bell, |cx| Pin::new(&mut bell).poll_read(cx, &mut [0; 8]))
                        .is_ok_and(|n| n > 0)
                    {}
                    mailbox.letters.collect().for_each(|mail| core.handle_mail(&mut station, mail));
                }
                Wakeup::Synced(shard) => core.handle_synced(shard),
                Wakeup::Accepted(accepted) => {
                    let (stream, remote, door) = *accepted;
                    station.handle_accept(&mut core, stream, remote, &door);
                }
            }
        }
        if !core.is_serving() {
            acceptors.drain(..).for_each(accept::Acceptor::stop);
        }
        core.take_in(&mut station);
        if std::mem::take(&mut station.kernel.has_unsubmitted) {
            wakeups::visit_kernel().await;
        }
        core.give_out(&mut station);
        station.kernel.has_unsubmitted = false;
        wakeups::next(if core.is_finished() { Duration::ZERO } else { core.patience() }, &mut events).await;
    }
    Ok(())
}

impl Kernel for Uring {
    type Socket = TcpStream;

    fn adopt(&mut self, _: usize, _: &mut TcpStream) -> io::Result<()> {
        Ok(())
    }

    fn read(slot: usize, socket: &mut TcpStream, buffer: &mut [u8]) -> io::Result<usize> {
        attempt(Token::Read(slot), |cx| Pin::new(socket).poll_read(cx, buffer))
    }

    fn write(slot: usize, socket: &mut TcpStream, bytes: &[u8]) -> io::Result<usize> {
        attempt(Token::Write(slot), |cx| Pin::new(socket).poll_write(cx, bytes))
    }

    fn descriptor(socket: &TcpStream) -> BorrowedFd<'_> {
        // SAFETY: the stream owns the descriptor, and the borrow ends before the stream does.
        unsafe { BorrowedFd::borrow_raw(socket.as_raw_fd()) }
    }

    fn append(&mut self, write: Write) {
        self.appenders.append(write);
        self.has_unsubmitted = true;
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
