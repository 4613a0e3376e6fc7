//! From the command line to a plan.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Parser, ValueEnum};
use tillwire_loadgen::{Plan, Scenario, Workload};

const SHAPE: &str = "Shape of the load, for each scenario that has a use for it";

/// Puts load on a running Tillwire broker and checks every message.
///
/// The run uses a tenant of its own and deletes it afterwards. Its messages stay in the broker's log.
#[derive(Parser)]
#[command(name = "loadgen", version, after_help = after_help(), arg_required_else_help = true)]
pub struct Arguments {
    /// What to run, all at once. One may have its own shape, as in relay:queues=4,rate=500
    #[arg(required = true, value_name = "SCENARIO")]
    scenarios: Vec<String>,
    /// The broker, as host:port, http://host:port or https://host:port; or a cluster's nodes, with commas
    #[arg(long, default_value = "127.0.0.1:9880")]
    pub address: String,
    /// A PEM file of the authorities to trust, instead of the public ones
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// The broker's admin token
    #[arg(long, value_name = "TOKEN", env = "TILLWIRE_ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// The broker's data directory, whose keys/admin.token is read if no token is given
    #[arg(long, value_name = "DIR", default_value = "./data")]
    data: PathBuf,
    /// How long to measure
    #[arg(long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    /// How long to send before measuring
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    warm_up_seconds: Duration,
    /// How long the broker may be silent, or away, before the run ends
    #[arg(long, value_name = "SECONDS", default_value = "15", value_parser = seconds)]
    patience_seconds: Duration,
    /// Outlive restarts of the broker: connect again, and resend what had no receipt
    #[arg(long)]
    reconnect: bool,
    /// The broker's process on this machine, to report its CPU time and memory
    #[arg(long, value_name = "PID")]
    server_pid: Option<u32>,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
    /// Also write the report as a page with plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,

    /// Queues, topics, channels, devices, terminals, tills or readers
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    queues: Option<usize>,
    /// Subscribers of each topic or channel
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    subscribers: Option<usize>,
    /// How many messages each producer sends ahead of its receipts
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    in_flight: Option<usize>,
    /// The size of each JSON body [default: 256]
    #[arg(long, value_name = "BYTES", help_heading = SHAPE)]
    body_bytes: Option<usize>,
    /// Send this many messages a second, each timed from when it was due [default: as fast as receipts come]
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    rate: Option<usize>,
    /// Send this many messages, however long that takes
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    messages: Option<usize>,
    /// Idle connections
    #[arg(long, value_name = "COUNT", help_heading = SHAPE)]
    connections: Option<usize>,
    /// What each idle connection first sends and gets back [default: 0]
    #[arg(long, value_name = "BYTES", help_heading = SHAPE)]
    carry_bytes: Option<usize>,
}

impl Arguments {
    pub fn plan(&self) -> Result<Plan> {
        let workloads = self.scenarios.iter().map(|text| self.workload(text)).collect::<Result<Vec<_>>>()?;
        for (setting, _) in self.shape() {
            ensure!(
                workloads.iter().any(|it| it.takes(setting)),
                "no scenario of this run has a use for --{setting}"
            );
        }
        let plan = Plan {
            workloads,
            warm_up: self.warm_up_seconds,
            measured: self.seconds,
            patience: self.patience_seconds,
            reconnects: self.reconnect,
            server_process: self.server_pid,
        };
        plan.validate().map(|()| plan)
    }

    pub fn token(&self) -> Result<String> {
        if let Some(token) = &self.admin_token {
            return Ok(token.clone());
        }
        let path = self.data.join("keys/admin.token");
        std::fs::read_to_string(&path).with_context(|| {
            format!(
                "give --admin-token, TILLWIRE_ADMIN_TOKEN or the broker's --data: cannot read {}",
                path.display()
            )
        })
    }

    /// A scenario's own settings override the flags, which override its usual shape.
    fn workload(&self, text: &str) -> Result<Workload> {
        let (name, own) = text.split_once(':').unwrap_or((text, ""));
        let scenario = Scenario::from_str(name, false).map_err(|_| {
            let names: Vec<_> = Scenario::value_variants().iter().map(Scenario::to_string).collect();
            anyhow!("{name:?} is no scenario: choose from {}", names.join(", "))
        })?;
        let mut workload = Workload::new(scenario);
        for (setting, value) in self.shape() {
            if workload.takes(setting) {
                workload.set(setting, value)?;
            }
        }
        for pair in own.split_terminator(',') {
            let parsed =
                pair.split_once('=').and_then(|(setting, value)| Some((setting, value.parse().ok()?)));
            let (setting, value) =
                parsed.with_context(|| format!("{pair:?} is not a setting, = and a whole number"))?;
            workload.set(setting, value)?;
        }
        Ok(workload)
    }

    fn shape(&self) -> impl Iterator<Item = (&'static str, usize)> {
        let flags = [
            ("queues", self.queues),
            ("subscribers", self.subscribers),
            ("in-flight", self.in_flight),
            ("body-bytes", self.body_bytes),
            ("rate", self.rate),
            ("messages", self.messages),
            ("connections", self.connections),
            ("carry-bytes", self.carry_bytes),
        ];
        flags.into_iter().filter_map(|(setting, value)| Some((setting, value?)))
    }
}

fn seconds(text: &str) -> Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

fn after_help() -> String {
    let scenarios = Scenario::value_variants().iter().filter_map(Scenario::to_possible_value);
    let lines =
        scenarios.map(|it| format!("  {:11}{}\n", it.get_name(), it.get_help().cloned().unwrap_or_default()));
    format!(
        "Scenarios:\n{}\nExit status: 0 if every message arrived once, in order and intact; 1 if not; 2 if the \
         run could not finish.",
        lines.collect::<String>()
    )
}
