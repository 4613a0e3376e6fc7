//! A core's loop. Both drivers wait in epoll for their sockets, and differ in how they write the log.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Context;
use mio::net::{TcpListener, UnixStream};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::admission::Porter;
use super::listeners::{ACCEPT_BURST, ACCEPT_PAUSE, Door, Listener};
use super::peers::Mesh;
use super::station::{Appenders, Kit, Station};
use super::{Report, machine};
use crate::engine::Core;

const BELL: Token = Token(usize::MAX);
const DISK: Token = Token(usize::MAX - 1);
/// The listeners' tokens begin here. A socket's token is its slot.
const FIRST_LISTENER: usize = usize::MAX / 2;

struct Acceptor {
    listener: TcpListener,
    door: Door,
    /// When to accept, if anyone may be waiting.
    due: Option<Instant>,
}

pub fn run(kit: Kit, appenders: impl Appenders) -> anyhow::Result<()> {
    let Kit { outfit, mailbox, listeners, services, mut mesh, cpu, .. } = kit;
    machine::pin(cpu)?;
    let (poll, mut bell) = (Poll::new().context("cannot use epoll")?, UnixStream::from_std(mailbox.bell));
    poll.registry().register(&mut bell, BELL, Interest::READABLE)?;
    if let Some(descriptor) = appenders.descriptor() {
        poll.registry().register(&mut SourceFd(&descriptor), DISK, Interest::READABLE)?;
    }
    let watch = |(index, Listener { socket, door })| {
        let mut listener = TcpListener::from_std(socket);
        poll.registry().register(&mut listener, Token(FIRST_LISTENER + index), Interest::READABLE)?;
        Ok(Acceptor { listener, door, due: None })
    };
    let mut acceptors = listeners.into_iter().enumerate().map(watch).collect::<io::Result<Vec<_>>>()?;
    let (mut porter, reporter) = (Porter::new(&services.admission), services.reporter.clone());
    let (mut core, mut events) = (Core::new(outfit), Events::with_capacity(1024));
    let mut station = Station::new(poll, appenders, services);
    mesh.iter_mut().try_for_each(|mesh| mesh.watch_with(station.poll.registry()))?;
    let mut announce_at = Some(Instant::now() + mesh.as_ref().map_or(Duration::ZERO, Mesh::settling_time));

    loop {
        core.set_time(station.now());
        if announce_at.take_if(|at| core.is_ready() || Instant::now() >= *at).is_some() {
            let _ = reporter.send(Report::Running);
        }
        for event in &events {
            let is_ending = event.is_read_closed() || event.is_error();
            match event.token() {
                BELL => {
                    while bell.read(&mut [0; 8]).is_ok_and(|count| count == 8) {}
                    mailbox.letters.collect().for_each(|mail| core.handle_mail(&mut station, mail));
                }
                DISK => {}
                Token(token @ FIRST_LISTENER..) => {
                    acceptors[token - FIRST_LISTENER].due.get_or_insert_with(Instant::now);
                }
                Token(token @ Mesh::FIRST_TOKEN..) => {
                    mesh.iter_mut().for_each(|mesh| mesh.handle_readable(token, is_ending));
                }
                Token(slot) => {
                    if event.is_readable() || is_ending {
                        station.handle_readable(&mut core, slot, is_ending);
                    }
                    if event.is_writable() || event.is_error() {
                        station.handle_writable(&mut core, slot);
                    }
                }
            }
        }
        while let Some(shard) = station.appenders.poll_synced() {
            core.handle_synced(shard?);
        }
        acceptors.retain(|_| core.is_serving());
        acceptors.iter_mut().for_each(|acceptor| acceptor.accept(&mut porter, &mut station, &mut core));
        mesh.iter_mut().for_each(|mesh| core.listen(mesh));
        core.take_in(&mut station);
        mesh.iter_mut().try_for_each(|mesh| core.speak(&mut station, mesh))?;
        core.give_out(&mut station);
        mesh.iter_mut().try_for_each(|mesh| core.speak(&mut station, mesh))?;
        if core.is_finished() {
            return Ok(());
        }
        let pauses =
            acceptors.iter().filter_map(|it| Some(it.due?.saturating_duration_since(Instant::now())));
        match station.poll.poll(&mut events, Some(pauses.fold(core.patience(), Duration::min))) {
            Err(error) if error.kind() == ErrorKind::Interrupted => events.clear(),
            polled => polled.context("cannot wait for the sockets")?,
        }
    }
}

impl Acceptor {
    fn accept(&mut self, porter: &mut Porter, station: &mut Station<impl Appenders>, core: &mut Core) {
        if self.due.is_none_or(|due| due > Instant::now()) {
            return;
        }
        for _ in 0..ACCEPT_BURST {
            match self.listener.accept() {
                Ok((stream, remote)) if porter.admit(stream.as_fd(), &self.door) => {
                    station.handle_accept(core, stream, remote, &self.door);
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
