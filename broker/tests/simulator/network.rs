//! Connections in memory. Each end gets its bytes in pieces, and a client that reads slowly blocks the broker.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::rc::Rc;

use rand::Rng;
use rand::rngs::StdRng;

const CAPACITY_BYTES: usize = 3000;

#[derive(Default)]
pub struct Pipe {
    pub to_broker: VecDeque<u8>,
    pub to_client: VecDeque<u8>,
    pub has_client_left: bool,
    pub has_broker_left: bool,
    /// Which calls of the broker's have blocked.
    awaits_input: bool,
    awaits_room: bool,
}

pub type Line = Rc<RefCell<Pipe>>;

/// One core's ends, by slot.
#[derive(Default)]
pub struct Sockets(pub BTreeMap<usize, Line>);

impl Sockets {
    pub fn read(&self, slot: usize, buffer: &mut [u8], random: &mut StdRng) -> io::Result<usize> {
        let pipe = &mut *self.0[&slot].borrow_mut();
        pipe.awaits_input = pipe.to_broker.is_empty() && !pipe.has_client_left;
        if pipe.awaits_input {
            return Err(ErrorKind::WouldBlock.into());
        }
        pipe.to_broker.read(&mut buffer[..piece(random)])
    }

    pub fn write(&self, slot: usize, bytes: &[u8], random: &mut StdRng) -> io::Result<usize> {
        let pipe = &mut *self.0[&slot].borrow_mut();
        let count = bytes.len().min(CAPACITY_BYTES - pipe.to_client.len()).min(piece(random));
        pipe.awaits_room = count == 0;
        match count {
            _ if pipe.has_client_left => return Err(ErrorKind::BrokenPipe.into()),
            0 => return Err(ErrorKind::WouldBlock.into()),
            _ => pipe.to_client.extend(&bytes[..count]),
        }
        Ok(count)
    }

    /// The slots whose blocked read, and whose blocked write, is now worth repeating.
    pub fn poll(&self) -> impl Iterator<Item = (usize, bool, bool)> {
        self.0.iter().map(|(&slot, line)| {
            let pipe = &mut *line.borrow_mut();
            let is_readable = pipe.awaits_input && (!pipe.to_broker.is_empty() || pipe.has_client_left);
            let is_writable =
                pipe.awaits_room && (pipe.to_client.len() < CAPACITY_BYTES || pipe.has_client_left);
            (pipe.awaits_input, pipe.awaits_room) =
                (pipe.awaits_input && !is_readable, pipe.awaits_room && !is_writable);
            (slot, is_readable, is_writable)
        })
    }
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.0.values().for_each(|line| line.borrow_mut().has_broker_left = true);
    }
}

fn piece(random: &mut StdRng) -> usize {
    let largest = if random.random_bool(0.1) { 40 } else { 6000 };
    random.random_range(1..=largest)
}
