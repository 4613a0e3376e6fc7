//! The shape and length of a run.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::body;

/// Two sockets a queue stay within the usual limit of 1,024 open files.
const MAX_QUEUES: usize = 500;
const MAX_IN_FLIGHT: usize = 65_536;
const MAX_BODY_BYTES: usize = 16 << 20;
const MAX_BYTES_IN_FLIGHT: usize = 1 << 30;
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

/// Queues that each have one producer, which asks for receipts, and one consumer, which acks every message.
#[derive(Clone, Debug)]
pub struct Workload {
    pub extent: Extent,
    pub queues: usize,
    /// How many messages a producer has sent without a receipt yet.
    pub in_flight: usize,
    pub body_bytes: usize,
    /// How long the server may go without progress before the run ends.
    pub patience: Duration,
    /// The id of a server process on this machine, whose CPU time the report then includes.
    pub server_process: Option<u32>,
}

/// When the producers stop.
#[derive(Clone, Copy, Debug)]
pub enum Extent {
    /// After both periods. The figures cover the second one, and the checker covers everything.
    Timed { warm_up: Duration, measured: Duration },
    /// After this many messages each. The figures cover the whole run.
    MessagesPerQueue(u64),
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            extent: Extent::Timed { warm_up: Duration::from_secs(2), measured: Duration::from_secs(10) },
            queues: 16,
            in_flight: 64,
            body_bytes: 256,
            patience: Duration::from_secs(15),
            server_process: None,
        }
    }
}

impl Workload {
    pub fn validate(&self) -> Result<()> {
        for (name, value, min, max) in [
            ("the number of queues", self.queues, 1, MAX_QUEUES),
            ("the number of messages in flight", self.in_flight, 1, MAX_IN_FLIGHT),
            ("the body size in bytes", self.body_bytes, body::MIN_BYTES, MAX_BODY_BYTES),
        ] {
            ensure!((min..=max).contains(&value), "{name} must be from {min} to {max}, not {value}");
        }
        ensure!(
            self.queues * self.in_flight * self.body_bytes <= MAX_BYTES_IN_FLIGHT,
            "more than 1 GiB would be in flight: lower the queues, the messages in flight or the body size"
        );
        ensure!(
            !self.patience.is_zero() && self.patience <= MAX_DURATION,
            "patience must be above 0, up to a day"
        );
        match self.extent {
            Extent::Timed { warm_up, measured } => {
                ensure!(!measured.is_zero(), "the measured time must be above 0 seconds");
                ensure!(warm_up.saturating_add(measured) <= MAX_DURATION, "a run may last a day at most");
            }
            Extent::MessagesPerQueue(count) => ensure!(count > 0, "each queue needs at least one message"),
        }
        Ok(())
    }
}
