//! What the log says, read back from disk. It all blocks, so no core uses it.

mod archive;
mod atlas;
pub mod copies;
mod index;
mod mentions;
pub mod notifications;
mod rebuild;
pub mod search;
mod story;
mod views;

pub use archive::{Archive, REPLICA_DELAY, ReadError, Who};
pub use atlas::Atlas;
pub use index::{Index, Lead, Sieve};
pub use mentions::Mentions;
pub use rebuild::Rebuild;
pub use search::{Found, Latest};
pub use story::{tell, tell_each};
pub use views::{Views, view};
