//! The bytes of one record.
//!
//! ```text
//! kind u8 | version u8 | fields length u32 (bit 31: a payload follows) | time u64 | fields
//! payload length u32 | SHA-256(salt, payload) | salt | payload | CRC-32
//! ```
//!
//! The hash chain covers a record up to and including the SHA-256. Salt and payload can therefore be
//! overwritten without breaking the chain or moving any other record.

use ring::digest::SHA256;

use crate::position::{LogId, Position};

pub type Salt = [u8; 16];

pub(crate) const HEADER_BYTES: usize = 14;
const HAS_PAYLOAD: u32 = 1 << 31;
const DIGEST_BYTES: usize = 32;
const CRC_BYTES: usize = 4;

/// Says how to read a record's fields. A layout never changes: a new one gets a new version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordType {
    pub kind: u8,
    pub version: u8,
}

/// A payload to store: the concatenation of its parts.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    pub salt: Salt,
    pub parts: [&'a [u8]; 2],
}

/// A view of one stored record.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub record_type: RecordType,
    /// Microseconds since the Unix epoch.
    pub at_micros: u64,
    pub fields: &'a [u8],
    pub payload: Option<&'a [u8]>,
    bytes: &'a [u8],
}

impl Payload<'_> {
    /// See [`Record::unchained_bytes`].
    #[inline]
    pub(crate) fn unchained_bytes(&self) -> usize {
        size_of::<Salt>() + self.parts[0].len() + self.parts[1].len() + CRC_BYTES
    }
}

impl<'a> Record<'a> {
    /// Reads the record that `bytes` starts with. It checks lengths only.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let Extent::Exactly(size) = extent(bytes) else { return None };
        let bytes = bytes.get(..size)?;
        let (fields_end, has_payload) = fields_end(bytes)?;
        let payload_start = fields_end + 4 + DIGEST_BYTES + size_of::<Salt>();
        Some(Self {
            record_type: RecordType { kind: bytes[0], version: bytes[1] },
            at_micros: time(bytes)?,
            fields: &bytes[HEADER_BYTES..fields_end],
            payload: has_payload.then(|| &bytes[payload_start..size - CRC_BYTES]),
            bytes,
        })
    }

    pub fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// Whether this is an undamaged record with a payload, written at `position` of this log.
    ///
    /// The CRC starts from the log's identity and the position, so a record is checked without its
    /// batch, and bytes inside somebody's message cannot pass for one.
    pub fn is_intact(&self, log: LogId, position: Position) -> bool {
        let Some((covered, stored)) = self.bytes.split_last_chunk::<CRC_BYTES>() else { return false };
        self.payload.is_some() && checksum(log, position, covered) == u32::from_le_bytes(*stored)
    }

    /// Whether its salt and payload are zeros. No salt is drawn as zeros.
    pub fn is_erased(&self) -> bool {
        self.salted().is_some_and(|(_, salted)| salted.iter().all(|&byte| byte == 0))
    }

    /// Whether its payload, if it has one, is the one that the chain covers.
    pub fn matches_digest(&self) -> bool {
        self.salted().is_none_or(|(digest, salted)| ring::digest::digest(&SHA256, salted).as_ref() == digest)
    }

    fn salted(&self) -> Option<(&'a [u8], &'a [u8])> {
        let start = self.payload.map(|_| self.bytes.len() - self.unchained_bytes() - DIGEST_BYTES)?;
        Some(self.bytes[start..self.bytes.len() - CRC_BYTES].split_at(DIGEST_BYTES))
    }

    /// How many of the record's last bytes the hash chain leaves out.
    pub(crate) fn unchained_bytes(&self) -> usize {
        self.payload.map_or(0, |payload| size_of::<Salt>() + payload.len() + CRC_BYTES)
    }
}

/// A record's size, as far as its first bytes tell.
pub(crate) enum Extent {
    Exactly(usize),
    AtLeast(usize),
}

pub(crate) fn extent(bytes: &[u8]) -> Extent {
    match fields_end(bytes) {
        None => Extent::AtLeast(HEADER_BYTES),
        Some((end, false)) => Extent::Exactly(end),
        Some((end, true)) => match bytes.get(end..).and_then(<[u8]>::first_chunk) {
            None => Extent::AtLeast(end + 4),
            Some(length) => Extent::Exactly(
                end + 4 + DIGEST_BYTES + size_of::<Salt>() + u32::from_le_bytes(*length) as usize + CRC_BYTES,
            ),
        },
    }
}

/// Appends a record to `buffer`. `fields` appends the fields.
#[inline(always)]
pub(crate) fn encode(
    buffer: &mut Vec<u8>,
    (log, position): (LogId, Position),
    record_type: RecordType,
    at_micros: u64,
    fields: impl FnOnce(&mut Vec<u8>),
    payload: Option<Payload<'_>>,
) {
    let start = buffer.len();
    let mut header = [0; HEADER_BYTES];
    (header[0], header[1]) = (record_type.kind, record_type.version);
    header[6..].copy_from_slice(&at_micros.to_le_bytes());
    buffer.extend_from_slice(&header);
    fields(buffer);
    let flag = if payload.is_some() { HAS_PAYLOAD } else { 0 };
    let length = (buffer.len() - start - HEADER_BYTES) as u32 | flag;
    buffer[start + 2..start + 6].copy_from_slice(&length.to_le_bytes());
    if let Some(payload) = payload {
        encode_payload(buffer, start, (log, position), &payload);
    }
}

/// Completes the record at `start`.
fn encode_payload(
    buffer: &mut Vec<u8>,
    start: usize,
    (log, position): (LogId, Position),
    Payload { salt, parts }: &Payload<'_>,
) {
    buffer.extend_from_slice(&((parts[0].len() + parts[1].len()) as u32).to_le_bytes());
    let digest_start = buffer.len();
    buffer.extend_from_slice(&[0; DIGEST_BYTES]);
    buffer.extend_from_slice(salt);
    buffer.extend_from_slice(parts[0]);
    buffer.extend_from_slice(parts[1]);
    let (digest, salted) = buffer[digest_start..].split_at_mut(DIGEST_BYTES);
    digest.copy_from_slice(ring::digest::digest(&SHA256, salted).as_ref());
    let crc = checksum(log, position, &buffer[start..]);
    buffer.extend_from_slice(&crc.to_le_bytes());
}

/// Overwrites the salt and the payload of the record that `bytes` starts with, and mends its CRC.
pub(crate) fn erase(bytes: &mut [u8], log: LogId, position: Position) {
    let Some(record) = Record::parse(bytes).filter(|record| record.payload.is_some()) else { return };
    let (salt, end) = (record.bytes.len() - record.unchained_bytes(), record.bytes.len() - CRC_BYTES);
    bytes[salt..end].fill(0);
    let crc = checksum(log, position, &bytes[..end]);
    bytes[end..][..CRC_BYTES].copy_from_slice(&crc.to_le_bytes());
}

pub(crate) fn time(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(6..)?.first_chunk()?))
}

fn fields_end(bytes: &[u8]) -> Option<(usize, bool)> {
    let length = u32::from_le_bytes(*bytes.get(2..)?.first_chunk()?);
    Some((HEADER_BYTES + (length & !HAS_PAYLOAD) as usize, length & HAS_PAYLOAD != 0))
}

fn checksum(log: LogId, position: Position, bytes: &[u8]) -> u32 {
    let [a, b, c, d, ..] = log.0;
    let seed = u32::from_le_bytes([a, b, c, d]) ^ position.0 as u32;
    let mut crc = crc32fast::Hasher::new_with_initial(seed);
    crc.update(bytes);
    crc.finalize()
}
