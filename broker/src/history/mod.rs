//! What the log says about a message, read back from disk.

mod archive;
mod index;
pub mod notifications;
mod story;

pub use archive::{Archive, ReadError, Who, view};
pub use index::Index;
pub use story::tell;
