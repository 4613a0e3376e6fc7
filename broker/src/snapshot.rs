//! A shard's state as a signed file: a checkpoint in `derived/`, or a base in `log/`.
//!
//! ```text
//! state (CBOR) | trail (CBOR) | header (JSON) | signature | length of the header u32
//! ```

use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tillwire_protocols::json;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{AtPath, Draft, Error, Form, Hash, Head, Log, Position, Segment, ShardNumber, Source};

use crate::history::ReadError;
use crate::notary::{self, Notary, PublicKey};
use crate::state::{Hashing, State};

const FORMAT: u32 = 1;
const SIGNED_AS: &[u8] = b"Tillwire snapshot 1\n";
const END_BYTES: u64 = 64 + 4;

pub struct Snapshot {
    pub header: Header,
    pub state: State,
}

/// For a base, this is the signed record of the cut.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    pub format: u32,
    #[serde(with = "hex")]
    pub log: [u8; 16],
    pub shard: u16,
    pub head: Head,
    pub at: Timestamp,
    #[serde(with = "hex")]
    pub public_key: PublicKey,
    pub state_bytes: u64,
    #[serde(with = "hex")]
    pub state_hash: Hash,
    /// The archive has every segment from here to the cut.
    pub archived_from: Option<Position>,
    pub remnants: Vec<Listed>,
    /// Erased records that a remnant may hold, and whose erasure was logged before the cut.
    pub erased: Vec<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listed {
    pub start: Position,
    pub end: Position,
    pub oldest_subject: Position,
    #[serde(with = "hex")]
    pub hash: Hash,
    /// How many records were needed when it was written: in its own range, and from its oldest subject on.
    pub needed: [usize; 2],
}

/// A snapshot's state, which is hashed as it is read.
struct StateBytes<'a> {
    file: &'a dyn Source,
    offset: u64,
    end: u64,
    hash: Context,
}

impl Listed {
    pub fn file(&self, log: &Log, shard: ShardNumber) -> Segment {
        Segment {
            start: self.start,
            form: Form::Remnant,
            path: log.remnant_path(shard, self.start, &self.hash),
        }
    }
}

impl Header {
    pub fn of_base(log: &Log, shard: ShardNumber) -> Result<Option<Self>, ReadError> {
        with_base(log, shard, |file| Self::read(log, shard, file))
    }

    /// Checks the base's state against its hash, without keeping it.
    pub fn of_whole_base(log: &Log, shard: ShardNumber) -> Result<Option<Self>, ReadError> {
        with_base(log, shard, |file| {
            let header = Self::read(log, shard, file)?;
            StateBytes::new(file, &header).finish(&header).map(|()| header)
        })
    }

    /// The remnants that this base names.
    pub fn files(&self, log: &Log, shard: ShardNumber) -> Vec<Segment> {
        self.remnants.iter().map(|listed| listed.file(log, shard)).collect()
    }

    /// Removes the files that this base, the latest, has made needless.
    pub fn sweep(&self, log: &Log, shard: ShardNumber) -> Result<(), Error> {
        log.sweep(shard, &self.files(log, shard).iter().map(|file| &*file.path).collect())
    }

    /// Writes the file, fills in the rest of the header, and gives the state's size.
    pub fn write(mut self, log: &Log, state: &State, notary: &Notary, path: &Path) -> Result<u64, Error> {
        let mut write = || {
            let mut hashing = Hashing(Draft::create(log.disk(), path)?, Context::new(&SHA256));
            let mut out = BufWriter::with_capacity(64 * 1024, &mut hashing);
            ciborium::into_writer(state, &mut out)
                .and_then(|()| ciborium::into_writer(&state.trail, &mut out))
                .map_err(|error| {
                    if let ciborium::ser::Error::Io(error) = error { error } else { io::Error::other(error) }
                })?;
            out.into_inner()?;
            let Hashing(mut draft, hash) = hashing;
            (self.format, self.log, self.public_key) = (FORMAT, log.id().0, notary.public_key());
            self.state_bytes = draft.size();
            self.state_hash.copy_from_slice(hash.finish().as_ref());
            let text = json::to_vec(&self);
            let signature = notary.sign(&[SIGNED_AS, &text].concat());
            draft.write_all(&[&text[..], &signature, &(text.len() as u32).to_le_bytes()].concat())?;
            draft.commit(path).map(|()| self.state_bytes)
        };
        write().at(path)
    }

    fn read(log: &Log, shard: ShardNumber, file: &dyn Source) -> io::Result<Self> {
        let text_end = file.size()?.saturating_sub(END_BYTES);
        let end = file.read_exactly(text_end, END_BYTES)?;
        let length = u32::from_le_bytes(*end.last_chunk().expect("it has 68 bytes")).into();
        let start = text_end.saturating_sub(length);
        let text = file.read_exactly(start, length)?;
        let is_sound = |header: &Self| {
            let signature = end.first_chunk().expect("it has 68 bytes");
            header.state_bytes == start
                && notary::is_signed(&header.public_key, &[SIGNED_AS, &text].concat(), signature)
        };
        match serde_json::from_slice(&text).ok().filter(is_sound) {
            None => Err(unusable(format!("its header at offset {start} is damaged"))),
            Some(Self { format, .. }) if format != FORMAT => Err(io::Error::new(
                ErrorKind::Unsupported,
                format!("it has format {format}, of a later release"),
            )),
            Some(header) if (header.log, header.shard) == (log.id().0, shard.0) => Ok(header),
            Some(_) => Err(unusable("it belongs to another log or shard".to_owned())),
        }
    }
}

impl Snapshot {
    pub fn of_base(log: &Log, shard: ShardNumber) -> Result<Option<Self>, ReadError> {
        with_base(log, shard, |file| Self::read(log, shard, file))
    }

    pub fn read_if_present(log: &Log, shard: ShardNumber, path: &Path) -> Result<Option<Self>, Error> {
        match log.disk().open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            file => file.and_then(|file| Self::read(log, shard, &*file)).map(Some).at(path),
        }
    }

    /// The hash is checked first, so that damaged bytes never reach the decoder.
    fn read(log: &Log, shard: ShardNumber, file: &dyn Source) -> io::Result<Self> {
        let header = Header::read(log, shard, file)?;
        StateBytes::new(file, &header).finish(&header)?;
        let mut bytes = io::BufReader::with_capacity(256 * 1024, StateBytes::new(file, &header));
        let undecodable = |error| unusable(format!("its state cannot be read: {error}"));
        let mut state: State = ciborium::from_reader(&mut bytes).map_err(undecodable)?;
        state.trail = ciborium::from_reader(&mut bytes).map_err(undecodable)?;
        Ok(Self { header, state })
    }
}

impl<'a> StateBytes<'a> {
    fn new(file: &'a dyn Source, header: &Header) -> Self {
        Self { file, offset: 0, end: header.state_bytes, hash: Context::new(&SHA256) }
    }

    fn finish(mut self, header: &Header) -> io::Result<()> {
        let mut buffer = vec![0; self.end.min(256 * 1024) as usize];
        while let count @ 1.. = self.read(&mut buffer)? {
            self.hash.update(&buffer[..count]);
        }
        match self.hash.finish().as_ref() == header.state_hash {
            true => Ok(()),
            false => Err(unusable("its state, from offset 0, does not match its hash".to_owned())),
        }
    }
}

impl Read for StateBytes<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = buffer.len().min((self.end - self.offset) as usize);
        self.file.read_at(&mut buffer[..length], self.offset).inspect(|&count| self.offset += count as u64)
    }
}

pub fn checkpoint_path(derived: &Path, shard: ShardNumber) -> PathBuf {
    derived.join(format!("shard-{:04}.checkpoint", shard.0))
}

/// Retention may replace the base between its listing and its opening.
fn with_base<T>(
    log: &Log,
    shard: ShardNumber,
    read: impl Fn(&dyn Source) -> io::Result<T>,
) -> Result<Option<T>, ReadError> {
    loop {
        let cut @ Position(1..) = log.cut(shard)? else { return Ok(None) };
        let path = log.base_path(shard, cut);
        match log.disk().open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound && log.cut(shard)? != cut => {}
            file => return Ok(Some(file.and_then(|file| read(&*file)).at(&path)?)),
        }
    }
}

fn unusable(why: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}
