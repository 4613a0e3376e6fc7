//! Reading the log as an auditor does: without keys, without writing, and beside a running broker.

mod formats;
mod line;
mod replay;

pub use formats::Format;
pub use replay::{Selection, replay};
