//! One replica's stream to another: frames of a length, a kind, and items in postcard's encoding.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use serde::Serialize;
use tillwire_protocols::model::{CoreIndex, Tick};

use super::wire::{Note, Status};
use super::{LinkId, Network};

const HEAD_BYTES: usize = 4 + 1;
/// A frame takes no further item once it is this large.
const FULL_FRAME_BYTES: usize = 256 * 1024;
/// A buffer that has grown beyond this is given back when it is empty.
const KEPT_BYTES: usize = 4 * 1024 * 1024;
/// Windows and credit bound what waits for a peer. This is for one that takes nothing, and still speaks.
const MAX_UNWRITTEN_BYTES: usize = 1024 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Notes = 1,
    Orders = 2,
    Effects = 3,
}

pub struct Link {
    pub since: Tick,
    pub heard_at: Tick,
    pub status: Status,
    /// While the peer is attached to this leader: the guest that each of its cores is.
    pub guests: Option<BTreeMap<CoreIndex, CoreIndex>>,
    pub offered_at: Option<Tick>,
    pub inbox: Vec<u8>,
    outbox: Vec<u8>,
    written: usize,
    /// Where the last frame starts, while it can grow.
    open: Option<(usize, Kind)>,
}

impl Link {
    pub fn new(now: Tick) -> Self {
        let (status, inbox, outbox) = Default::default();
        Self {
            since: now,
            heard_at: now,
            status,
            guests: None,
            offered_at: None,
            inbox,
            outbox,
            written: 0,
            open: None,
        }
    }

    pub fn say(&mut self, note: &Note<'_>) {
        self.send(Kind::Notes, note);
    }

    pub fn send(&mut self, kind: Kind, item: &impl Serialize) {
        let start = match self.open {
            Some((start, open)) if open == kind && self.outbox.len() - start < FULL_FRAME_BYTES => start,
            _ => {
                self.outbox.extend([0, 0, 0, 0, kind as u8]);
                self.outbox.len() - HEAD_BYTES
            }
        };
        postcard::to_io(item, &mut self.outbox).expect("a Vec takes any write");
        let length = u32::try_from(self.outbox.len() - start - HEAD_BYTES).expect("no item comes near 4 GiB");
        self.outbox[start..][..4].copy_from_slice(&length.to_le_bytes());
        self.open = Some((start, kind));
    }

    pub fn flush(&mut self, network: &mut impl Network, id: LinkId) -> io::Result<()> {
        self.open = None;
        while self.written < self.outbox.len() {
            match network.write(id, &self.outbox[self.written..]) {
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        if self.written >= self.outbox.len() - self.written {
            self.outbox.drain(..std::mem::take(&mut self.written));
            trim(&mut self.outbox);
        }
        match self.outbox.len() - self.written > MAX_UNWRITTEN_BYTES {
            true => Err(io::Error::other("it takes nothing")),
            false => Ok(()),
        }
    }
}

/// Splits the first frame off, if it is whole. The kind is `None` if there is no such.
pub fn next_frame<'a>(bytes: &mut &'a [u8]) -> Option<(Option<Kind>, &'a [u8])> {
    let (&[length @ .., code], rest) = bytes.split_first_chunk::<HEAD_BYTES>()?;
    let (items, rest) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
    *bytes = rest;
    Some(([Kind::Notes, Kind::Orders, Kind::Effects].into_iter().find(|&kind| kind as u8 == code), items))
}

pub fn trim(buffer: &mut Vec<u8>) {
    if buffer.is_empty() && buffer.capacity() > KEPT_BYTES {
        *buffer = Vec::new();
    }
}
