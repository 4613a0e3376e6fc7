//! Tillwire's codecs and dialects, as state machines that know no socket, clock or file.
//!
//! A [`Connection`] takes bytes and [`Notice`](model::Notice)s, and gives bytes and, through its
//! [`Host`], commands. The Rust items here serve the `broker` binary and are not a supported interface.
#![doc(hidden)]

pub mod backend;
mod burst;
pub mod cashless;
mod connection;
mod context;
mod dialect;
pub mod echo;
mod host;
pub mod http;
pub mod json;
mod login;
mod mailbox;
pub mod model;
pub mod notify;
pub mod pos;
pub mod relay;
mod run;
mod secrets;
mod session;
pub mod sockjs;
pub mod stomp;
mod stream;
pub mod terminal;
mod unsettled;
pub mod websocket;
mod wire;
mod words;

pub use connection::{Connection, Interest};
pub use context::Context;
pub use host::{Destinations, Host, Limits, Router, Standing};
pub use mailbox::Mailbox;
pub use session::Identity;
