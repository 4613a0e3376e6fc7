//! `broker cluster …`.

use std::io::Write;

use anyhow::{Context, bail};
use serde_json::Value;

use super::{Remote, print};

pub const EXAMPLES: &str = "Examples:
  broker cluster invite
  broker cluster status --url http://10.0.0.2:9880
  broker cluster remove 3";

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Prints a token for `broker serve --join`, which one node can use within 15 minutes
    Invite,
    /// Shows the nodes, and each shard's leader and lag
    Status,
    /// Takes a node out for good. It stops by itself, if it is running
    Remove {
        /// As `status` shows it
        id: u32,
    },
}

pub fn run(Arguments { command, remote }: Arguments, out: &mut impl Write) -> anyhow::Result<()> {
    let client = remote.admin()?;
    let answer = match command {
        Command::Invite => client.call("POST", "/admin/v1/cluster/invites", "")?,
        Command::Status => client.call("GET", "/admin/v1/cluster", "")?,
        Command::Remove { id } => {
            return client.call("DELETE", &format!("/admin/v1/cluster/nodes/{id}"), "").map(drop);
        }
    };
    let parsed: Value = serde_json::from_slice(&answer).context("the answer is not JSON")?;
    match parsed["token"].as_str() {
        _ if remote.json => Ok(writeln!(out, "{}", String::from_utf8_lossy(&answer))?),
        Some(token) => Ok(writeln!(out, "{token}")?),
        None if parsed["node"].is_null() => {
            bail!("this broker is a single node; `--peer` makes it a cluster's first")
        }
        None => print::record(out, &answer),
    }
}
