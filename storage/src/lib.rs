//! The sharded, hash-chained log: its format, group commit, reading and recovery.
//!
//! This crate knows records only as a kind, a time, opaque fields and an optional payload.
//! `docs/log.md` describes the bytes. The Rust items here serve the `broker` binary and are not a
//! supported interface.
#![doc(hidden)]

mod batch;
mod disk;
mod error;
mod log;
#[cfg(feature = "memory-disk")]
mod memory_disk;
mod position;
mod reader;
mod record;
mod recovery;
mod scan;
mod writer;

pub use batch::Batch;
pub use disk::{Disk, DiskFile, OsDisk};
pub use error::{Error, Flaw};
pub use log::{DirectoryLock, Log};
#[cfg(feature = "memory-disk")]
pub use memory_disk::MemoryDisk;
pub use position::{LogId, Position, ShardNumber};
pub use reader::Reader;
pub use record::{Payload, Record, RecordType, Salt};
pub use recovery::{Recovered, Tear};
pub use scan::{Scan, Tail};
pub use writer::{Appended, Write, Writer, WriterOptions};
