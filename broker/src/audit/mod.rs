//! Reading the log as an auditor does: without keys, without writing, and beside a running broker.

mod anchor;
mod backup;
mod formats;
mod kinds;
mod line;
mod replay;
mod state;
mod trace;
mod verify;

pub use anchor::Anchor;
pub use backup::back_up;
pub use formats::Format;
pub use replay::{Selection, replay};
pub use state::{Until, state};
pub use trace::trace;
pub use verify::verify;
