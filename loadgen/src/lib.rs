//! Load for a running broker, with a checker that shares no code with it.
//!
//! [`run`] runs a plan against Tillwire. [`drive`] runs it against any server that has a [`Dialect`]. The
//! Rust items here serve the `loadgen` and `bench` binaries and the broker's tests, and are not a
//! supported interface.
#![doc(hidden)]

mod body;
mod checker;
mod dialects;
mod report;
mod run;
mod tenant;
mod wire;
mod workload;

use std::time::Duration;

use anyhow::Result;
pub use body::Stamp;
pub use checker::Faults;
pub use dialects::{
    Acks, Decoded, Dialect, Event, QueueNumber, Receiver, Sender, Sequence, Side, StompLogin, StompReceiver,
    StompSender,
};
pub use report::{Figures, Percentiles, Report, Sample, Stall, figure, html};
pub use run::{Observer, Phase, Progress, drive, raise_open_file_limit, unobserved};
use tenant::Tenant;
pub use tenant::is_ready;
pub use wire::{Connection, Framing, Outgoing, Target, Upgrade};
pub use workload::{Plan, Scenario, Workload};

/// Runs `plan` in a tenant of its own, which it deletes afterwards.
///
/// An error means that the run could not finish. What the checker found is in [`Report::faults`].
pub fn run(target: &Target, admin_token: &str, plan: &Plan, observer: Observer) -> Result<Report> {
    plan.validate()?;
    let tenant =
        Tenant::create(target, admin_token, if plan.reconnects { plan.patience } else { Duration::ZERO })?;
    let outcome = tenant.create_service_key().and_then(|()| {
        let dialect = |(index, workload): (usize, &Workload)| {
            Dialect::of_tillwire(&tenant, workload.scenario, format!("load{index}-"), plan.reconnects)
        };
        drive(plan, plan.workloads.iter().enumerate().map(dialect).collect::<Result<_>>()?, observer)
    });
    match (outcome, tenant.delete()) {
        (outcome, Ok(())) => outcome,
        (Ok(_), Err(error)) => Err(error),
        (Err(error), Err(_)) => {
            Err(error.context(format!("the run failed and left the tenant {} behind", tenant.name)))
        }
    }
}
