//! A broker process, and clients for it.

mod broker;
mod device;
mod listener;
mod rest;
mod rules;
mod socket;
mod stomp;
mod tls;

use std::time::{Duration, Instant};

pub use broker::{ADMIN_TOKEN, Broker, command, files_under};
pub use device::Device;
pub use listener::Listener;
pub use rest::{Answer, Tenant, pluck};
pub use rules::check_rule_table;
pub use socket::{Socket, raw_exchange};
pub use stomp::Stomp;
pub use tls::{Identity, Secure};

/// How long anything may take before a test fails. No test measures speed.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
