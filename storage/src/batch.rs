//! The bytes of one batch: a header, records, and zeros up to a whole number of blocks.

use std::ops::Range;

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

use crate::error::Flaw;
use crate::log::Log;
use crate::position::{LogId, Position, ShardNumber};
use crate::record::Record;

pub(crate) const FORMAT_VERSION: u16 = 1;
pub(crate) const HEADER_BYTES: usize = 96;
/// Every batch starts and ends at a multiple of this.
pub(crate) const SECTOR_BYTES: usize = 512;
const MAGIC: [u8; 4] = *b"TWLB";
/// The magic and the CRC come first. The CRC and the chain cover what follows them.
const COVERED_FROM: usize = 8;
const CLOSES_LOG: u16 = 1;

pub type Hash = [u8; 32];

/// A place between two batches: what the next must carry. The hash covers all that is before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub position: Position,
    pub sequence: u64,
    #[serde(with = "hex")]
    pub hash: Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// The mark of a clean shutdown.
    pub closes_log: bool,
    pub shard: ShardNumber,
    pub shard_count: u16,
    pub log: LogId,
    /// The Raft term. Zero in a log that was never replicated.
    pub term: u64,
    pub sequence: u64,
    pub position: Position,
    pub records_bytes: u32,
    pub total_bytes: u32,
    pub previous: Hash,
}

/// A batch whose checksum holds and whose records fill it exactly.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub(crate) header: Header,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Batch<'a> {
    /// Checks bytes that claim to be one batch of this shard.
    pub fn checked(bytes: &'a [u8], log: &Log, shard: ShardNumber) -> Result<Self, Flaw> {
        let header = Header::parse(bytes)?;
        match header.total_bytes as usize == bytes.len() {
            true if header.is_of(log, shard) => Self::check(header, bytes),
            true => Err(Flaw::Foreign),
            false => Err(Flaw::Truncated),
        }
    }

    /// Bytes that were checked or sealed before.
    pub fn trusted(bytes: &'a [u8]) -> Self {
        Self { header: Header::parse(bytes).expect("it was a batch before"), bytes }
    }

    /// A batch without records that continues `head`.
    pub fn blank((log, shard): (&Log, ShardNumber), head: Head, term: u64, block_bytes: usize) -> Vec<u8> {
        let header = Header {
            closes_log: false,
            shard,
            shard_count: log.shard_count(),
            log: log.id(),
            term,
            sequence: head.sequence,
            position: head.position,
            records_bytes: 0,
            total_bytes: block_bytes as u32,
            previous: head.hash,
        };
        let mut bytes = vec![0; block_bytes];
        header.seal(&mut bytes);
        bytes
    }

    pub fn term(&self) -> u64 {
        self.header.term
    }

    /// The head that the next batch continues. It hashes this one.
    pub fn next_head(&self) -> Head {
        Head { position: self.end(), sequence: self.header.sequence + 1, hash: self.hash() }
    }

    pub fn position(&self) -> Position {
        self.header.position
    }

    pub fn end(&self) -> Position {
        self.header.position + self.bytes.len()
    }

    /// The head that it continues.
    pub fn start(&self) -> Head {
        Head { position: self.header.position, sequence: self.header.sequence, hash: self.header.previous }
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub fn closes_log(&self) -> bool {
        self.header.closes_log
    }

    /// The chain does not cover the padding, so nothing may hide there.
    pub fn has_blank_padding(&self) -> bool {
        self.bytes[HEADER_BYTES + self.header.records_bytes as usize..].iter().fold(0, |all, byte| all | byte)
            == 0
    }

    pub fn records(&self) -> impl Iterator<Item = (Position, Record<'a>)> + use<'a> {
        let mut position = self.header.position + HEADER_BYTES;
        let mut rest = &self.bytes[HEADER_BYTES..][..self.header.records_bytes as usize];
        std::iter::from_fn(move || {
            let record = Record::parse(rest)?;
            let start = position;
            position = position + record.bytes().len();
            rest = &rest[record.bytes().len()..];
            Some((start, record))
        })
    }

    /// Checks `bytes`, which are as long as `header` says.
    pub(crate) fn check(header: Header, bytes: &'a [u8]) -> Result<Self, Flaw> {
        if crc32fast::hash(&bytes[COVERED_FROM..]).to_le_bytes() != bytes[4..COVERED_FROM] {
            return Err(Flaw::Checksum);
        }
        let version = u16::from_le_bytes([bytes[8], bytes[9]]);
        if version != FORMAT_VERSION {
            return Err(Flaw::Version(version));
        }
        let batch = Self { header, bytes };
        let walked: usize = batch.records().map(|(_, record)| record.bytes().len()).sum();
        if walked == header.records_bytes as usize { Ok(batch) } else { Err(Flaw::Record) }
    }

    /// The hash that the next batch carries: of everything but magic, CRCs, salts, payloads and padding.
    pub(crate) fn hash(&self) -> Hash {
        let gap = |(position, record): (Position, Record<'_>)| {
            let end = (position - self.header.position) as usize + record.bytes().len();
            record.payload.map(|_| end - record.unchained_bytes()..end)
        };
        hash_around(
            &self.bytes[..HEADER_BYTES + self.header.records_bytes as usize],
            self.records().filter_map(gap),
        )
    }
}

/// The chain's hash of a batch without its padding. `gaps` are what it leaves out of the records.
pub(crate) fn hash_around(bytes: &[u8], gaps: impl Iterator<Item = Range<usize>>) -> Hash {
    // Short pieces are joined first, since each call costs about as much as a block.
    let (mut hash, mut joined, mut filled) = (Context::new(&SHA256), [0; 4096], 0);
    let mut from = COVERED_FROM;
    for gap in gaps.chain(std::iter::once(bytes.len()..bytes.len())) {
        let piece = &bytes[std::mem::replace(&mut from, gap.end)..gap.start];
        if let Some(room) = joined.get_mut(filled..filled + piece.len()) {
            room.copy_from_slice(piece);
            filled += piece.len();
        } else {
            hash.update(&joined[..std::mem::take(&mut filled)]);
            hash.update(piece);
        }
    }
    hash.update(&joined[..filled]);
    finish(hash)
}

pub(crate) fn finish(hash: Context) -> Hash {
    hash.finish().as_ref().try_into().expect("SHA-256 has 32 bytes")
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let mut fields = Fields(bytes.get(..HEADER_BYTES).ok_or(Flaw::NoBatch)?);
        if fields.take() != MAGIC {
            return Err(Flaw::NoBatch);
        }
        let _crc_and_version: [u8; 6] = fields.take();
        let header = Self {
            closes_log: u16::from_le_bytes(fields.take()) & CLOSES_LOG != 0,
            shard: ShardNumber(u16::from_le_bytes(fields.take())),
            shard_count: u16::from_le_bytes(fields.take()),
            log: LogId(fields.take()),
            term: u64::from_le_bytes(fields.take()),
            sequence: u64::from_le_bytes(fields.take()),
            position: Position(u64::from_le_bytes(fields.take())),
            records_bytes: u32::from_le_bytes(fields.take()),
            total_bytes: u32::from_le_bytes(fields.take()),
            previous: fields.take(),
        };
        let total = header.total_bytes as usize;
        let fits =
            total.is_multiple_of(SECTOR_BYTES) && HEADER_BYTES + header.records_bytes as usize <= total;
        if fits { Ok(header) } else { Err(Flaw::Checksum) }
    }

    pub fn is_of(&self, log: &Log, shard: ShardNumber) -> bool {
        (self.log, self.shard, self.shard_count) == (log.id(), shard, log.shard_count())
    }

    /// Writes the header and the CRC into a batch that is otherwise complete.
    pub fn seal(&self, batch: &mut [u8]) {
        let flags = if self.closes_log { CLOSES_LOG } else { 0 };
        let fields: [&[u8]; 13] = [
            &MAGIC,
            &[0; 4],
            &FORMAT_VERSION.to_le_bytes(),
            &flags.to_le_bytes(),
            &self.shard.0.to_le_bytes(),
            &self.shard_count.to_le_bytes(),
            &self.log.0,
            &self.term.to_le_bytes(),
            &self.sequence.to_le_bytes(),
            &self.position.0.to_le_bytes(),
            &self.records_bytes.to_le_bytes(),
            &self.total_bytes.to_le_bytes(),
            &self.previous,
        ];
        let mut offset = 0;
        for field in fields {
            batch[offset..offset + field.len()].copy_from_slice(field);
            offset += field.len();
        }
        let crc = crc32fast::hash(&batch[COVERED_FROM..]);
        batch[4..COVERED_FROM].copy_from_slice(&crc.to_le_bytes());
    }
}

struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> [u8; N] {
        let (field, rest) = self.0.split_first_chunk().expect("the fields add up to the header");
        self.0 = rest;
        *field
    }
}
