//! Reading the log as an auditor does: without keys, without writing, and beside a running broker.

mod anchor;
mod backup;
mod formats;
mod kinds;
mod line;
mod replay;
mod state;
mod tail;
mod trace;
mod verify;

pub use anchor::Anchor;
pub use backup::back_up;
pub use formats::{Format, printable};
pub use replay::{Selection, replay};
pub use state::{Until, state};
pub use tail::{Tail, tail};
pub use trace::trace;
pub(crate) use verify::check_remnants;
pub use verify::verify;
