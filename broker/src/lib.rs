//! The Tillwire broker. `docs/architecture.md` is the map.
//!
//! The Rust items here serve the `broker` binary and its tests, and are not a supported interface.
#![doc(hidden)]

mod admin;
pub mod audit;
pub mod cli;
mod client;
pub mod cluster;
mod console;
mod demo;
pub mod engine;
pub mod events;
pub mod history;
pub mod keeper;
mod keyring;
mod notary;
mod openapi;
mod owed;
mod routes;
mod runtime;
pub mod settings;
pub mod shard;
mod snapshot;
pub mod state;
pub mod store;

pub use runtime::Stage;
