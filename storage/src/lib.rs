//! The sharded, hash-chained log: its format, group commit, reading, recovery, erasure and archiving.
//!
//! This crate knows records only as a kind, a time, opaque fields and an optional payload.
//! `docs/log.md` describes the bytes. The Rust items here serve the `broker` binary and are not a
//! supported interface.
#![doc(hidden)]

mod appender;
mod batch;
mod commit;
mod disk;
mod draft;
mod error;
mod log;
#[cfg(feature = "memory-disk")]
mod memory_disk;
mod packed;
mod position;
mod reader;
mod record;
mod recovery;
mod remnant;
mod replica;
mod rewrite;
mod scan;
mod segment;
mod writer;

pub use appender::{Appender, Files, is_out_of_descriptors};
pub use batch::{Batch, Hash, Head};
pub use disk::{Disk, DiskFile, OsDisk, Source};
pub use draft::Draft;
pub use error::{AtPath, Error, Flaw};
pub use log::{DirectoryLock, Log};
#[cfg(feature = "memory-disk")]
pub use memory_disk::{MemoryDisk, Mishap};
pub use position::{LogId, Position, ShardNumber};
pub use reader::Reader;
pub use record::{Payload, Record, RecordType, Salt};
pub use recovery::{Recovered, Tear};
pub use remnant::{Remnant, RemnantWriter};
pub use scan::{Scan, Tail};
pub use segment::{Form, Segment};
pub use writer::{Appended, Write, Writer, WriterOptions};
