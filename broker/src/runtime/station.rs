//! What stands between a [`Core`] and its sockets: TLS, the count of connections, and the
//! ways to the other threads.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::RawFd;
use std::sync::mpsc::Sender;
use std::time::Instant;

use mio::net::TcpStream;
use mio::{Interest, Poll, Token};
use tillwire_protocols::model::{ShardIndex, Tick};
use tillwire_storage::{Error, Log, Write};

use super::admission::Admission;
use super::listeners::{Door, Listener};
use super::peers::Mesh;
use super::post::{Mailbox, PostOffice};
use super::readers::ReaderLine;
use super::{Report, machine, tls};
use crate::engine::{Core, Driver, Mail, Now, Outfit};
use crate::shard::{Chore, CoreIndex, Errand, Job};

const LARGE_WRITE_BYTES: usize = 32 * 1024;

/// What one core's thread needs.
pub struct Kit {
    pub outfit: Outfit,
    pub mailbox: Mailbox,
    pub listeners: Vec<Listener>,
    pub services: Services,
    pub mesh: Option<Mesh>,
    pub log: Log,
    pub segment_bytes: u64,
    pub cpu: usize,
}

#[derive(Clone)]
pub struct Services {
    pub post: PostOffice,
    pub readers: ReaderLine,
    pub errands: Sender<Errand>,
    pub chores: Sender<Chore>,
    pub admission: Admission,
    pub reporter: Sender<Report>,
}

/// The writing of the log, in which the drivers differ.
pub trait Appenders {
    /// Its end comes from [`Self::poll_synced`], or as mail.
    fn append(&mut self, write: Write);

    /// What becomes readable when there is something to poll.
    fn descriptor(&self) -> Option<RawFd> {
        None
    }

    fn poll_synced(&mut self) -> Option<Result<ShardIndex, Error>> {
        None
    }
}

pub struct Station<A> {
    pub poll: Poll,
    pub appenders: A,
    links: Vec<Option<Link>>,
    services: Services,
    started: Instant,
    /// Where ciphertext is read to.
    scratch: Vec<u8>,
}

struct Link {
    socket: Plain,
    tls: Option<Box<tls::Session>>,
    /// The sending side is shut down once TLS has written its last.
    is_finishing: bool,
}

pub struct Plain {
    stream: TcpStream,
    /// The last read was short, and no input has been reported since. That spares the read that would block.
    is_drained: bool,
    /// The end of the input was reported with its last bytes, and is not reported again.
    is_ending: bool,
}

impl<A: Appenders> Station<A> {
    pub fn new(poll: Poll, appenders: A, services: Services) -> Self {
        Self { poll, appenders, links: Vec::new(), services, started: Instant::now(), scratch: Vec::new() }
    }

    pub fn now(&self) -> Now {
        Now { tick: Tick(self.started.elapsed().as_millis() as u64), wall: machine::wall_clock() }
    }

    /// Takes a socket that has been counted.
    pub fn handle_accept(&mut self, core: &mut Core, mut stream: TcpStream, remote: SocketAddr, door: &Door) {
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        let tls = door.tls.as_ref().map(tls::Session::new).transpose();
        let admitted = tls.ok().and_then(|tls| Some((core.handle_accept(remote, door.transport)?, tls)));
        let Some((slot, tls)) = admitted else { return self.services.admission.leave() };
        if slot >= self.links.len() {
            self.links.resize_with(slot + 1, || None);
        }
        let interest = Interest::READABLE | Interest::WRITABLE;
        // One that cannot be watched ends at its first read.
        let is_ending = self.poll.registry().register(&mut stream, Token(slot), interest).is_err();
        if is_ending {
            let _ = stream.shutdown(Shutdown::Both);
        }
        let socket = Plain { is_ending, ..Plain::new(stream) };
        self.links[slot] = Some(Link { socket, tls: tls.map(Box::new), is_finishing: false });
    }

    pub fn handle_writable(&mut self, core: &mut Core, slot: usize) {
        if let Some(Some(link)) = self.links.get_mut(slot) {
            link.flush();
        }
        core.handle_writable(slot);
    }

    pub fn handle_readable(&mut self, core: &mut Core, slot: usize, is_ending: bool) {
        if let Some(Some(Link { socket, .. })) = self.links.get_mut(slot) {
            socket.handle_readable(is_ending);
            core.handle_readable(slot);
        }
    }
}

impl Link {
    fn at(links: &mut [Option<Self>], slot: usize) -> &mut Self {
        links[slot].as_mut().expect("a slot has its socket until it is closed")
    }

    /// Writes what TLS has of its own. A failure shows again at the next read or write.
    fn flush(&mut self) {
        let flushed = self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.socket));
        if !flushed.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && std::mem::take(&mut self.is_finishing)
        {
            let _ = self.socket.stream.shutdown(Shutdown::Write);
        }
    }
}

impl<A: Appenders> Driver for Station<A> {
    fn read(&mut self, slot: usize, buffer: &mut [u8]) -> io::Result<usize> {
        match Link::at(&mut self.links, slot) {
            Link { socket, tls: Some(tls), .. } => tls.read(socket, &mut self.scratch, buffer),
            Link { socket, .. } => io::Read::read(socket, buffer),
        }
    }

    fn write(&mut self, slot: usize, bytes: &[u8]) -> io::Result<usize> {
        match Link::at(&mut self.links, slot) {
            Link { socket, tls: Some(tls), .. } => tls.write(socket, bytes),
            Link { socket, .. } => io::Write::write(socket, bytes),
        }
    }

    fn buffered_bytes(&self, slot: usize) -> usize {
        let tls = self.links.get(slot).and_then(|link| link.as_ref()?.tls.as_ref());
        tls.map_or(0, |tls| tls.buffered_bytes())
    }

    fn finish(&mut self, slot: usize) {
        let link = Link::at(&mut self.links, slot);
        link.tls.iter_mut().for_each(|tls| tls.close());
        link.is_finishing = true;
        link.flush();
    }

    fn close(&mut self, slot: usize) {
        self.links[slot] = None;
        self.services.admission.leave();
    }

    fn append(&mut self, write: Write) {
        let is_large = write.bytes.len() >= LARGE_WRITE_BYTES;
        self.appenders.append(write);
        // The thread that does the write may be waiting for this very CPU. A busy core would keep it from the
        // disk until all input is used up, and then wait for the disk with nothing to do.
        if is_large {
            std::thread::yield_now();
        }
    }

    fn read_log(&mut self, job: Job) {
        self.services.readers.send(job);
    }

    fn hand_over(&mut self, chore: Chore) {
        let _ = self.services.chores.send(chore);
    }

    fn call_out(&mut self, errand: Errand) {
        let _ = self.services.errands.send(errand);
    }

    fn post(&mut self, to: CoreIndex, mail: Mail) {
        self.services.post.post(to, mail);
    }
}

impl Plain {
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, is_drained: false, is_ending: false }
    }

    pub fn handle_readable(&mut self, is_ending: bool) {
        (self.is_drained, self.is_ending) = (false, self.is_ending || is_ending);
    }
}

impl io::Read for Plain {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_drained && !self.is_ending {
            return Err(ErrorKind::WouldBlock.into());
        }
        let result = self.stream.read(buffer);
        self.is_drained = result
            .as_ref()
            .map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |&count| count < buffer.len());
        result
    }
}

impl io::Write for Plain {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    /// TLS gives a record at a time, and a handshake's flight should be one packet.
    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        match parts {
            [only] => self.write(only),
            _ => self.write(&parts.iter().map(|part| &**part).collect::<Vec<_>>().concat()),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
