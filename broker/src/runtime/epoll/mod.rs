//! The epoll driver, on mio, for hosts without io_uring. A core's thread polls its sockets. epoll cannot
//! wait for a disk, so the log's writes block on threads of their own.

mod segments;

use std::io::{self, ErrorKind, Read, Write as _};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::Context;
use mio::net::{TcpListener, TcpStream, UnixStream};
use mio::{Events, Interest, Poll, Token};
use tillwire_storage::Write;

use self::segments::Writers;
use super::admission::Porter;
use super::listeners::{ACCEPT_BURST, ACCEPT_PAUSE, Door, Listener};
use super::station::{Kernel, Kit, Station};
use super::{Report, machine};
use crate::engine::Core;

const BELL: Token = Token(usize::MAX);
/// The listeners' tokens begin here. A socket's token is its slot.
const FIRST_LISTENER: usize = usize::MAX / 2;

struct Epoll {
    poll: Poll,
    writers: Writers,
}

struct Socket {
    stream: TcpStream,
    /// The last read was short, and no input has been reported since. That spares the read that would block.
    is_drained: bool,
    /// The end of the input was reported with its last bytes, and is not reported again.
    is_ending: bool,
}

struct Acceptor {
    listener: TcpListener,
    door: Door,
    /// When to accept, if anyone may be waiting.
    due: Option<Instant>,
}

pub fn run(kit: Kit) -> anyhow::Result<()> {
    let Kit { outfit, mailbox, listeners, services, log, segment_bytes, cpu } = kit;
    // These come first, so that they are not pinned too.
    let writers = Writers::start(&outfit, (&log, segment_bytes), &services)?;
    machine::pin(cpu)?;
    let (poll, mut bell) = (Poll::new().context("cannot use epoll")?, UnixStream::from_std(mailbox.bell));
    poll.registry().register(&mut bell, BELL, Interest::READABLE)?;
    let watch = |(index, Listener { socket, door })| {
        let mut listener = TcpListener::from_std(socket);
        poll.registry().register(&mut listener, Token(FIRST_LISTENER + index), Interest::READABLE)?;
        Ok(Acceptor { listener, door, due: None })
    };
    let mut acceptors = listeners.into_iter().enumerate().map(watch).collect::<io::Result<Vec<_>>>()?;
    let (mut porter, reporter) = (Porter::new(&services.admission), services.reporter.clone());
    let (mut core, mut events) = (Core::new(outfit), Events::with_capacity(1024));
    let mut station = Station::new(Epoll { poll, writers }, services);
    let _ = reporter.send(Report::Running);

    loop {
        core.set_time(station.now());
        for event in &events {
            match event.token() {
                BELL => {
                    while bell.read(&mut [0; 8]).is_ok_and(|count| count == 8) {}
                    mailbox.letters.collect().for_each(|mail| core.handle_mail(&mut station, mail));
                }
                Token(token @ FIRST_LISTENER..) => {
                    acceptors[token - FIRST_LISTENER].due.get_or_insert_with(Instant::now);
                }
                Token(slot) => {
                    let is_ending = event.is_read_closed() || event.is_error();
                    if let Some(socket) = station.socket(slot).filter(|_| event.is_readable() || is_ending) {
                        (socket.is_drained, socket.is_ending) = (false, socket.is_ending || is_ending);
                        core.handle_readable(slot);
                    }
                    if event.is_writable() || event.is_error() {
                        station.handle_writable(&mut core, slot);
                    }
                }
            }
        }
        acceptors.retain(|_| core.is_serving());
        acceptors.iter_mut().for_each(|acceptor| acceptor.accept(&mut porter, &mut station, &mut core));
        core.take_in(&mut station);
        core.give_out(&mut station);
        if core.is_finished() {
            return Ok(());
        }
        let pauses =
            acceptors.iter().filter_map(|it| Some(it.due?.saturating_duration_since(Instant::now())));
        match station.kernel.poll.poll(&mut events, Some(pauses.fold(core.patience(), Duration::min))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => events.clear(),
            polled => polled.context("cannot wait for the sockets")?,
        }
    }
}

impl Acceptor {
    fn accept(&mut self, porter: &mut Porter, station: &mut Station<Epoll>, core: &mut Core) {
        if self.due.is_none_or(|due| due > Instant::now()) {
            return;
        }
        for _ in 0..ACCEPT_BURST {
            match self.listener.accept() {
                Ok((stream, remote)) if porter.admit(stream.as_fd(), &self.door) => {
                    let socket = Socket { stream, is_drained: false, is_ending: false };
                    station.handle_accept(core, socket, remote, &self.door);
                }
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return self.due = None,
                Err(error) => {
                    porter.handle_failure(&error);
                    return self.due = Some(Instant::now() + ACCEPT_PAUSE);
                }
            }
        }
    }
}

impl Kernel for Epoll {
    type Socket = Socket;

    fn adopt(&mut self, slot: usize, socket: &mut Socket) -> io::Result<()> {
        self.poll.registry().register(
            &mut socket.stream,
            Token(slot),
            Interest::READABLE | Interest::WRITABLE,
        )
    }

    fn read(_: usize, socket: &mut Socket, buffer: &mut [u8]) -> io::Result<usize> {
        if socket.is_drained && !socket.is_ending {
            return Err(ErrorKind::WouldBlock.into());
        }
        socket.stream.read(buffer).inspect(|&count| socket.is_drained = count < buffer.len())
    }

    fn write(_: usize, socket: &mut Socket, bytes: &[u8]) -> io::Result<usize> {
        socket.stream.write(bytes)
    }

    fn descriptor(socket: &Socket) -> BorrowedFd<'_> {
        socket.stream.as_fd()
    }

    fn append(&mut self, write: Write) {
        self.writers.append(write);
    }
}
