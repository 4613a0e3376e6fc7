//! The `loadgen` command line.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Parser};
use tillwire_loadgen::{Extent, Workload};

/// Puts load on a running Tillwire broker and checks every message.
#[derive(Parser)]
#[command(name = "loadgen", version)]
enum Command {
    /// Measure messages delivered and acked per second, with STOMP over WebSocket
    ///
    /// Each queue has one producer, which asks for a receipt for every message, and one consumer, which
    /// acks every message. The run uses a tenant of its own and deletes it afterwards. Its messages stay
    /// in the broker's log.
    #[command(after_help = "Exit status: 0 if every message arrived once, in order and intact; 1 if not; \
                            2 if the run could not finish.")]
    Pipelined(Pipelined),
}

#[derive(Args)]
struct Pipelined {
    /// The broker's IP address and port
    #[arg(long, default_value = "127.0.0.1:9880")]
    address: SocketAddr,
    /// The broker's admin token
    #[arg(long, value_name = "TOKEN", env = "TILLWIRE_ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// The broker's data directory, whose keys/admin.token is read if no token is given
    #[arg(long, value_name = "DIR", default_value = "./data")]
    data: PathBuf,
    /// How long to measure
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// How long to send before measuring
    #[arg(long, value_name = "SECONDS", default_value_t = 2)]
    warm_up_seconds: u64,
    /// How many queues to use
    #[arg(long, value_name = "COUNT", default_value_t = Workload::default().queues)]
    queues: usize,
    /// How many messages each producer sends ahead of its receipts
    #[arg(long, value_name = "COUNT", default_value_t = Workload::default().in_flight)]
    in_flight: usize,
    /// The size of each JSON body
    #[arg(long, value_name = "BYTES", default_value_t = Workload::default().body_bytes)]
    body_bytes: usize,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
}

fn main() -> ExitCode {
    let Command::Pipelined(pipelined) = Command::parse();
    pipelined.run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

impl Pipelined {
    fn run(&self) -> Result<ExitCode> {
        let [warm_up, measured] = [self.warm_up_seconds, self.seconds].map(Duration::from_secs);
        let workload = Workload {
            extent: Extent::Timed { warm_up, measured },
            queues: self.queues,
            in_flight: self.in_flight,
            body_bytes: self.body_bytes,
            ..Workload::default()
        };
        workload.validate()?;
        let report = tillwire_loadgen::pipelined(self.address, self.token()?.trim(), &workload)?;
        let text = if self.json { serde_json::to_string_pretty(&report)? } else { report.to_string() };
        writeln!(std::io::stdout(), "{text}")?;
        Ok(if report.faults.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    fn token(&self) -> Result<String> {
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
}
