//! Bytes to and from a server: its address, TLS, and WebSocket.

mod connection;
mod frames;
mod socket;
mod target;

pub use connection::{Connection, Upgrade};
pub use frames::{Framing, MESSAGE_END, Outgoing};
pub use target::Target;
