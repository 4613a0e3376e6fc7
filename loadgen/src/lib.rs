//! Load for a running broker, with a checker that shares no code with it.
//!
//! [`pipelined`] runs the workload against Tillwire. [`drive`] runs it against any server that has a
//! [`Dialect`]. The Rust items here serve the `loadgen` and `bench` binaries and the broker's tests,
//! and are not a supported interface.
#![doc(hidden)]

mod admin;
mod body;
mod checker;
mod connection;
mod dialect;
mod engine;
mod frames;
mod meter;
mod queue;
mod report;
mod stomp;
mod workload;

use std::net::SocketAddr;

pub use admin::is_ready;
pub use checker::Faults;
pub use connection::{Connection, Upgrade};
pub use dialect::{Dialect, Event, QueueNumber, Sequence};
pub use engine::drive;
pub use frames::{MessageKind, Outgoing};
pub use report::{Percentiles, Report};
pub use workload::{Extent, Workload};

/// Runs `workload` over STOMP in a tenant of its own, which it deletes afterwards.
///
/// An error means that the run could not finish. What the checker found is in [`Report::faults`].
pub fn pipelined(address: SocketAddr, admin_token: &str, workload: &Workload) -> anyhow::Result<Report> {
    workload.validate()?;
    let admin = admin::Admin::new(address, admin_token);
    let tenant = format!("loadgen-{:016x}", rand::random::<u64>());
    admin.create_tenant(&tenant)?;
    let outcome = admin
        .create_service_key(&tenant)
        .and_then(|key| drive(&mut stomp::Stomp::new(address, &tenant, &key), workload));
    let deletion = admin.delete_tenant(&tenant);
    match (outcome, deletion) {
        (outcome, Ok(())) => outcome,
        (Ok(_), Err(error)) => Err(error),
        (Err(error), Err(_)) => {
            Err(error.context(format!("the run failed and left the tenant {tenant} behind")))
        }
    }
}
