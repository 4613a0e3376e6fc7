//! Tillwire as a contender.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use tillwire_loadgen::{Report, Workload};

use crate::server::{Contender, version_of};

pub struct Tillwire {
    binary: PathBuf,
    admin_token: String,
}

impl Tillwire {
    pub fn new(binary: PathBuf) -> Self {
        Self { binary, admin_token: format!("{:032x}", rand::random::<u128>()) }
    }
}

impl Contender for Tillwire {
    fn name(&self) -> &'static str {
        "Tillwire"
    }

    fn settings(&self) -> &'static str {
        "its defaults, STOMP over WebSocket"
    }

    fn version(&self) -> Result<String> {
        version_of(&self.binary, "build it with `cargo build --release`, or give --broker")
    }

    fn command(&self, directory: &Path, address: SocketAddr) -> Result<Command> {
        let mut command = Command::new(&self.binary);
        // Settings can come from the environment, and the run is of the defaults.
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.env("TILLWIRE_ADMIN_TOKEN", &self.admin_token);
        command
            .args(["serve", "--cores", "1", "--listen", &address.to_string(), "--data"])
            .arg(directory.join("data"));
        Ok(command)
    }

    fn is_ready(&self, address: SocketAddr) -> bool {
        tillwire_loadgen::is_ready(address)
    }

    fn load(&self, address: SocketAddr, workload: &Workload) -> Result<Report> {
        tillwire_loadgen::pipelined(address, &self.admin_token, workload)
    }
}
