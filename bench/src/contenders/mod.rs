//! The servers that can take part in a comparison.

mod install;
mod jetstream;
mod nats;
mod rabbitmq;
mod tillwire;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
pub use jetstream::JetStream;
use rabbitmq::RabbitMq;
use serde::Serialize;
pub use tillwire::Tillwire;
use tillwire_loadgen::{Plan, Report};

pub trait Contender {
    /// What a reader of the figures needs to know about its configuration.
    fn settings(&self) -> String;

    fn version(&self) -> Result<String>;

    /// The commands that serve WebSocket at `address`, with their files in `directory`. The last is the
    /// server, whose CPU time and memory count.
    fn commands(&self, directory: &Path, address: SocketAddr) -> Result<Vec<Command>>;

    fn is_ready(&self, address: SocketAddr) -> bool;

    fn load(&self, address: SocketAddr, plan: &Plan) -> Result<Report>;
}

/// A contender of which several nodes replicate each message.
pub trait Clustered: Contender {
    /// The command of one node, once those before it are far enough. Each has a peer port beside its address.
    fn node(&self, directory: &Path, all: (&[SocketAddr], u16), node: usize) -> Result<Option<Command>>;

    fn is_whole(&self, addresses: &[SocketAddr]) -> bool;

    fn load_all(&self, addresses: &[SocketAddr], plan: &Plan) -> Result<Report>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Entrant {
    Tillwire,
    TillwireTls,
    TillwireEpoll,
    Nats,
    NatsSynced,
    Rabbitmq,
}

/// Where the programs are.
pub struct Programs {
    pub broker: PathBuf,
    /// Instead of the one in `peers`.
    pub nats: Option<PathBuf>,
    /// Where the peers are, or get installed.
    pub peers: PathBuf,
}

impl Programs {
    pub fn jetstream(&self, syncs: bool) -> Result<JetStream> {
        Ok(JetStream { binary: self.nats.clone().map_or_else(|| install::nats(&self.peers), Ok)?, syncs })
    }
}

impl Entrant {
    pub fn title(self) -> &'static str {
        match self {
            Self::Tillwire => "Tillwire",
            Self::TillwireTls => "Tillwire, TLS",
            Self::TillwireEpoll => "Tillwire, epoll",
            Self::Nats => "NATS, unsynced",
            Self::NatsSynced => "NATS, synced",
            Self::Rabbitmq => "RabbitMQ",
        }
    }

    pub fn is_tillwire(self) -> bool {
        matches!(self, Self::Tillwire | Self::TillwireTls | Self::TillwireEpoll)
    }

    /// Installs a peer if it is missing.
    pub fn prepare(self, programs: &Programs) -> Result<Box<dyn Contender>> {
        let tillwire = Tillwire::new(programs.broker.clone());
        Ok(match self {
            Self::Tillwire => Box::new(tillwire),
            Self::TillwireTls => Box::new(tillwire.with_tls()?),
            Self::TillwireEpoll => Box::new(tillwire.with_setting("runtime=epoll".to_owned())),
            Self::Nats | Self::NatsSynced => Box::new(programs.jetstream(self == Self::NatsSynced)?),
            Self::Rabbitmq => Box::new(RabbitMq { root: install::rabbitmq(&programs.peers)? }),
        })
    }
}

/// Settings can come from the environment, so a server inherits none of it.
fn bare_command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
    command
}

/// Asks a binary for its version. `remedy` says how to get the binary.
fn version_of(binary: &Path, remedy: &str) -> Result<String> {
    let failure = || format!("cannot run {} ({remedy})", binary.display());
    let output = Command::new(binary).arg("--version").output().with_context(failure)?;
    ensure!(output.status.success(), "{}: --version ended with {}", failure(), output.status);
    let text = String::from_utf8_lossy(&output.stdout);
    let line = text.lines().next().unwrap_or_default();
    Ok(line.split_once(' ').map_or(line, |(_name, version)| version).trim_start_matches('v').to_owned())
}
