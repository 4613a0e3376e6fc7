//! What both drivers put between a [`Core`] and their sockets: TLS, the count of connections, and the
//! ways to the other threads.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::BorrowedFd;
use std::sync::mpsc::Sender;
use std::time::Instant;

use socket2::SockRef;
use tillwire_protocols::model::Tick;
use tillwire_storage::{Log, Write};

use super::admission::Admission;
use super::listeners::{Door, Listener};
use super::post::{Mailbox, PostOffice};
use super::readers::ReaderLine;
use super::{Report, machine, tls};
use crate::engine::{Core, Driver, Mail, Now, Outfit};
use crate::shard::{Chore, CoreIndex, Errand, Job};

/// What one core's thread needs.
pub struct Kit {
    pub outfit: Outfit,
    pub mailbox: Mailbox,
    pub listeners: Vec<Listener>,
    pub services: Services,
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

/// The calls in which the drivers differ. After `WouldBlock`, a driver reports the slot when the call is
/// worth repeating.
pub trait Kernel {
    type Socket;

    fn adopt(&mut self, slot: usize, socket: &mut Self::Socket) -> io::Result<()>;
    fn read(slot: usize, socket: &mut Self::Socket, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(slot: usize, socket: &mut Self::Socket, bytes: &[u8]) -> io::Result<usize>;
    fn descriptor(socket: &Self::Socket) -> BorrowedFd<'_>;
    fn append(&mut self, write: Write);
}

pub struct Station<K: Kernel> {
    pub kernel: K,
    links: Vec<Option<Link<K>>>,
    services: Services,
    started: Instant,
    /// Where ciphertext is read to.
    scratch: Vec<u8>,
}

struct Link<K: Kernel> {
    socket: Plain<K>,
    tls: Option<Box<tls::Session>>,
    /// The sending side is shut down once TLS has written its last.
    is_finishing: bool,
}

struct Plain<K: Kernel>(usize, Option<K::Socket>);

impl<K: Kernel> Station<K> {
    pub fn new(kernel: K, services: Services) -> Self {
        Self { kernel, links: Vec::new(), services, started: Instant::now(), scratch: Vec::new() }
    }

    pub fn now(&self) -> Now {
        Now { tick: Tick(self.started.elapsed().as_millis() as u64), wall: machine::wall_clock() }
    }

    /// Takes a socket that has been counted.
    pub fn handle_accept(&mut self, core: &mut Core, mut socket: K::Socket, remote: SocketAddr, door: &Door) {
        let remote = SocketAddr::new(remote.ip().to_canonical(), remote.port());
        let tls = door.tls.as_ref().map(tls::Session::new).transpose();
        let admitted = tls.ok().and_then(|tls| Some((core.handle_accept(remote, door.transport)?, tls)));
        let Some((slot, tls)) = admitted else { return self.services.admission.leave() };
        if slot >= self.links.len() {
            self.links.resize_with(slot + 1, || None);
        }
        // Without its socket, the connection ends at its first read.
        let socket = Plain(slot, self.kernel.adopt(slot, &mut socket).ok().map(|()| socket));
        self.links[slot] = Some(Link { socket, tls: tls.map(Box::new), is_finishing: false });
    }

    pub fn handle_writable(&mut self, core: &mut Core, slot: usize) {
        if let Some(Some(link)) = self.links.get_mut(slot) {
            link.flush();
        }
        core.handle_writable(slot);
    }

    pub fn socket(&mut self, slot: usize) -> Option<&mut K::Socket> {
        self.links.get_mut(slot)?.as_mut()?.socket.1.as_mut()
    }
}

impl<K: Kernel> Link<K> {
    fn at(links: &mut [Option<Self>], slot: usize) -> &mut Self {
        links[slot].as_mut().expect("a slot has its socket until it is closed")
    }

    /// Writes what TLS has of its own. A failure shows again at the next read or write.
    fn flush(&mut self) {
        let flushed = self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.socket));
        if !flushed.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && std::mem::take(&mut self.is_finishing)
            && let Some(socket) = &self.socket.1
        {
            let _ = SockRef::from(&K::descriptor(socket)).shutdown(Shutdown::Write);
        }
    }
}

impl<K: Kernel> Driver for Station<K> {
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
        self.kernel.append(write);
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

impl<K: Kernel> io::Read for Plain<K> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        K::read(self.0, self.1.as_mut().ok_or(ErrorKind::NotConnected)?, buffer)
    }
}

impl<K: Kernel> io::Write for Plain<K> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        K::write(self.0, self.1.as_mut().ok_or(ErrorKind::NotConnected)?, bytes)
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
