//! Mail between threads: a channel per core, and a socket that wakes the core's reactor.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::Context;

use crate::engine::Mail;
use crate::shard::CoreIndex;

#[derive(Clone)]
pub struct PostOffice(Arc<[Address]>);

struct Address {
    sender: Sender<Mail>,
    bell: UnixStream,
    is_rung: Arc<AtomicBool>,
}

pub struct Mailbox {
    /// Readable when there is mail.
    pub bell: UnixStream,
    pub letters: Letters,
}

pub struct Letters {
    receiver: Receiver<Mail>,
    is_rung: Arc<AtomicBool>,
}

impl PostOffice {
    pub fn new(cores: usize) -> anyhow::Result<(Self, Vec<Mailbox>)> {
        let pair = |_| {
            let ((sender, receiver), is_rung) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
            let (bell, inner) = UnixStream::pair()?;
            inner.set_nonblocking(true)?;
            let letters = Letters { receiver, is_rung: is_rung.clone() };
            Ok((Address { sender, bell, is_rung }, Mailbox { bell: inner, letters }))
        };
        let pairs: std::io::Result<(Vec<_>, Vec<_>)> = (0..cores).map(pair).collect();
        let (addresses, mailboxes) = pairs.context("cannot connect the cores")?;
        Ok((Self(addresses.into()), mailboxes))
    }

    pub fn core_count(&self) -> u16 {
        self.0.len() as u16
    }

    /// Mail for a core that has finished is dropped. The bell rings once until it is answered, so its
    /// socket never fills.
    pub fn post(&self, to: CoreIndex, mail: Mail) {
        let address = &self.0[to.local(self.core_count()).index()];
        if address.sender.send(mail).is_ok() && !address.is_rung.swap(true, Ordering::SeqCst) {
            let _ = (&address.bell).write_all(&[0]);
        }
    }

    pub fn broadcast(&self, mail: impl Fn() -> Mail) {
        (0..self.core_count()).for_each(|core| self.post(CoreIndex(core.into()), mail()));
    }
}

impl Letters {
    /// Takes the mail, after the bell has been read. Whatever is posted from now on rings again.
    pub fn collect(&self) -> impl Iterator<Item = Mail> {
        self.is_rung.swap(false, Ordering::SeqCst);
        self.receiver.try_iter()
    }
}
