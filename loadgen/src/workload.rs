//! The shape and length of a run.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::body;

const MAX_WORKLOADS: usize = 64;
const MAX_CONNECTIONS: usize = 1_000_000;
const MAX_IN_FLIGHT: usize = 65_536;
const MAX_BODY_BYTES: usize = 16 << 20;
const MAX_BYTES_IN_FLIGHT: usize = 1 << 30;
const MAX_RATE: usize = 100_000_000;
const MAX_MESSAGES: usize = 1 << 40;
const MAX_DURATION: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scenario {
    /// 16 STOMP queues with 64 in flight each, receipts and acks
    Pipelined,
    /// 500 STOMP queues with 1 in flight each
    Fleet,
    /// One STOMP topic with 1,000 subscribers and 32 in flight
    Fanout,
    /// 5,000 STOMP connections that are subscribed and silent
    Idle,
    /// Fills 16 STOMP queues with a million messages, and measures their draining
    Backlog,
    /// The pipelined pattern to 16 relay devices, which ack
    Relay,
    /// The pipelined pattern to 16 payment terminals, which ack
    Terminal,
    /// The pipelined pattern to 16 restaurant tills, which answer
    Till,
    /// One notify channel with 1,000 pages and 32 in flight
    Notify,
    /// 16 cashless readers, each with one sale at a time
    Cashless,
}

impl Scenario {
    /// Whether a message goes to whoever is subscribed, and is not kept for them.
    pub fn is_topic(self) -> bool {
        matches!(self, Self::Fanout | Self::Notify)
    }

    fn can_reconnect(self) -> bool {
        matches!(self, Self::Pipelined | Self::Fleet | Self::Backlog | Self::Terminal)
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.to_possible_value().expect("no scenario is hidden").get_name())
    }
}

/// Queues or topics that each have one producer, which asks for receipts, and their consumers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Workload {
    pub scenario: Scenario,
    /// Queues, topics, channels, clients or idle connections.
    pub queues: usize,
    /// The consumers of each. Only a topic has more than one.
    pub subscribers: usize,
    /// How many messages a producer may have sent without a receipt yet.
    pub in_flight: usize,
    pub body_bytes: usize,
    /// Messages a second over all queues. Without it, each receipt sets off the next message.
    pub rate: Option<usize>,
    /// How many messages to send over all queues. Without it, they are sent for the plan's time.
    pub messages: Option<usize>,
    /// What each idle connection sends and gets back before it falls silent.
    pub carry_bytes: usize,
}

impl Workload {
    pub fn new(scenario: Scenario) -> Self {
        let (queues, subscribers, in_flight) = match scenario {
            Scenario::Fleet => (500, 1, 1),
            Scenario::Fanout | Scenario::Notify => (1, 1000, 32),
            Scenario::Idle => (5000, 1, 1),
            Scenario::Cashless => (16, 1, 1),
            _ => (16, 1, 64),
        };
        let messages = (scenario == Scenario::Backlog).then_some(1_000_000);
        Self {
            scenario,
            queues,
            subscribers,
            in_flight,
            body_bytes: 256,
            rate: None,
            messages,
            carry_bytes: 0,
        }
    }

    /// Whether this scenario has a use for `setting`, which is named as on the command line.
    pub fn takes(&self, setting: &str) -> bool {
        match (setting, self.scenario) {
            ("connections" | "carry-bytes", scenario) => scenario == Scenario::Idle,
            (_, Scenario::Idle) | ("body-bytes", Scenario::Cashless) => false,
            ("subscribers", scenario) => scenario.is_topic(),
            _ => true,
        }
    }

    pub fn set(&mut self, setting: &str, value: usize) -> Result<()> {
        match setting {
            "queues" | "connections" => self.queues = value,
            "subscribers" => self.subscribers = value,
            "in-flight" => self.in_flight = value,
            "body-bytes" => self.body_bytes = value,
            "rate" => self.rate = Some(value),
            "messages" => self.messages = Some(value),
            "carry-bytes" => self.carry_bytes = value,
            _ => bail!(
                "{setting:?} is none of queues, subscribers, in-flight, body-bytes, rate, messages, \
                 connections and carry-bytes"
            ),
        }
        ensure!(self.takes(setting), "{} has no use for {setting}", self.scenario);
        Ok(())
    }

    pub fn connections(&self) -> usize {
        match self.scenario {
            Scenario::Idle | Scenario::Cashless => self.queues,
            _ => self.queues * (1 + self.subscribers),
        }
    }

    fn validate(&self) -> Result<()> {
        let queues = if self.scenario == Scenario::Idle { "connections" } else { "queues" };
        let most_subscribers = if self.scenario.is_topic() { MAX_CONNECTIONS } else { 1 };
        for (name, value, min, max) in [
            (queues, self.queues, 1, MAX_CONNECTIONS),
            ("subscribers", self.subscribers, 1, most_subscribers),
            ("messages in flight", self.in_flight, 1, MAX_IN_FLIGHT),
            ("the body size in bytes", self.body_bytes, body::MIN_BYTES, MAX_BODY_BYTES),
            ("the rate", self.rate.unwrap_or(1), 1, MAX_RATE),
            ("messages", self.messages.unwrap_or(1), 1, MAX_MESSAGES),
            ("the bytes to carry", self.carry_bytes, 0, MAX_BYTES_IN_FLIGHT),
        ] {
            ensure!((min..=max).contains(&value), "{name} must be from {min} to {max}, not {value}");
        }
        ensure!(
            self.queues * self.in_flight * self.body_bytes <= MAX_BYTES_IN_FLIGHT,
            "more than 1 GiB would be in flight: lower the queues, the messages in flight or the body size"
        );
        ensure!(
            self.scenario != Scenario::Backlog || self.messages.is_some(),
            "it needs a number of messages"
        );
        Ok(())
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { scenario, queues, subscribers, in_flight, body_bytes, carry_bytes, .. } = self;
        let settings = [
            ("queues", Some(queues)),
            ("connections", Some(queues)),
            ("subscribers", Some(subscribers)),
            ("in-flight", Some(in_flight)),
            ("body-bytes", Some(body_bytes)),
            ("rate", self.rate.as_ref()),
            ("messages", self.messages.as_ref()),
            ("carry-bytes", Some(carry_bytes)),
        ];
        let used = settings.iter().filter(|(name, _)| self.takes(name));
        let pairs: Vec<_> = used.filter_map(|(name, value)| Some(format!("{name}={}", (*value)?))).collect();
        write!(formatter, "{scenario}:{}", pairs.join(","))
    }
}

/// Workloads that run at the same time.
#[derive(Clone, Debug)]
pub struct Plan {
    pub workloads: Vec<Workload>,
    /// How long the workloads without a number of messages send before the figures start.
    pub warm_up: Duration,
    pub measured: Duration,
    /// How long the server may go without progress before the run ends.
    pub patience: Duration,
    /// Whether a lost connection is opened again, instead of ending the run.
    pub reconnects: bool,
    /// The id of a server process on this machine, whose CPU time and memory the report then includes.
    pub server_process: Option<u32>,
}

impl Plan {
    pub fn new(workloads: impl Into<Vec<Workload>>) -> Self {
        let [warm_up, measured, patience] = [2, 10, 15].map(Duration::from_secs);
        Self {
            workloads: workloads.into(),
            warm_up,
            measured,
            patience,
            reconnects: false,
            server_process: None,
        }
    }

    pub fn validate(&self) -> Result<()> {
        ensure!(
            (1..=MAX_WORKLOADS).contains(&self.workloads.len()),
            "a run has 1 to {MAX_WORKLOADS} scenarios"
        );
        for workload @ Workload { scenario, .. } in &self.workloads {
            workload.validate().with_context(|| scenario.to_string())?;
            ensure!(
                !self.reconnects || scenario.can_reconnect(),
                "{scenario} cannot be checked across a lost connection: --reconnect is for pipelined, fleet, \
                 backlog and terminal"
            );
        }
        ensure!(
            self.connections() <= MAX_CONNECTIONS,
            "a run may have {MAX_CONNECTIONS} connections at most"
        );
        ensure!(
            !self.patience.is_zero() && self.patience <= MAX_DURATION,
            "patience must be above 0, up to a day"
        );
        ensure!(!self.measured.is_zero(), "the measured time must be above 0 seconds");
        ensure!(self.warm_up.saturating_add(self.measured) <= MAX_DURATION, "a run may last a day at most");
        ensure!(
            !self.reconnects || self.server_process.is_none(),
            "--server-pid names one process, so it cannot go with --reconnect"
        );
        Ok(())
    }

    pub fn connections(&self) -> usize {
        self.workloads.iter().map(Workload::connections).sum()
    }
}
