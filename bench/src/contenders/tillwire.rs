//! Tillwire as a contender: the real binary, on its defaults.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use tempfile::NamedTempFile;
use tillwire_loadgen::{Plan, Report, Target, unobserved};

use super::{Clustered, Contender, bare_command, version_of};

/// These would hold the notify workload to 200 messages a second, and to 1,000 pages.
const LIFTED_QUOTAS: [&str; 2] = ["NOTIFY_WS_RATE_PER_TENANT=0", "NOTIFY_WS_MAX_CONNECTIONS_PER_TENANT=0"];

pub struct Tillwire {
    binary: PathBuf,
    admin_token: String,
    settings: Vec<String>,
    tls: Option<Identity>,
}

struct Identity {
    certificate: NamedTempFile,
    key: NamedTempFile,
}

impl Tillwire {
    pub fn new(binary: PathBuf) -> Self {
        Self {
            binary,
            admin_token: format!("{:032x}", rand::random::<u128>()),
            settings: Vec::new(),
            tls: None,
        }
    }

    pub fn with_setting(mut self, setting: String) -> Self {
        self.settings.push(setting);
        self
    }

    pub fn with_tls(self) -> Result<Self> {
        let made = rcgen::generate_simple_self_signed([Ipv4Addr::LOCALHOST.to_string()])?;
        let (mut certificate, mut key) = (NamedTempFile::new()?, NamedTempFile::new()?);
        certificate.write_all(made.cert.pem().as_bytes())?;
        key.write_all(made.signing_key.serialize_pem().as_bytes())?;
        Ok(Self { tls: Some(Identity { certificate, key }), ..self })
    }

    fn serve(&self, data: &Path, address: SocketAddr) -> Command {
        let mut command = bare_command(&self.binary);
        command.env("TILLWIRE_ADMIN_TOKEN", &self.admin_token);
        command.args(["serve", "--listen", &address.to_string(), "--data"]).arg(data);
        let files =
            self.tls.iter().flat_map(|identity| [("cert", &identity.certificate), ("key", &identity.key)]);
        let tls = files.map(|(name, file)| format!("tls.{name}={}", file.path().display()));
        for setting in LIFTED_QUOTAS.map(str::to_owned).into_iter().chain(self.settings.clone()).chain(tls) {
            command.args(["--set", &setting]);
        }
        command
    }

    /// What `broker cluster …` prints, if it succeeds.
    fn ask(&self, address: SocketAddr, verb: &str) -> Option<Value> {
        let mut command = bare_command(&self.binary);
        command.env("TILLWIRE_ADMIN_TOKEN", &self.admin_token);
        let output =
            command.args(["cluster", verb, "--json", "--url", &address.to_string()]).output().ok()?;
        serde_json::from_slice(&output.stdout).ok()
    }

    fn target(&self, address: SocketAddr) -> Result<Target> {
        match &self.tls {
            Some(identity) => Target::new(&format!("https://{address}"), Some(identity.certificate.path())),
            None => Ok(address.into()),
        }
    }
}

impl Contender for Tillwire {
    fn settings(&self) -> String {
        let tls = self.tls.iter().map(|_| "TLS");
        let additions: String =
            tls.chain(self.settings.iter().map(String::as_str)).map(|it| format!("; {it}")).collect();
        format!(
            "the real binary on its defaults (synced before each receipt, every message logged and chained), \
             with only these tenant quotas lifted: {}{additions}",
            LIFTED_QUOTAS.join(", ")
        )
    }

    fn version(&self) -> Result<String> {
        version_of(&self.binary, "build it with `cargo build --release`, or give --broker")
    }

    fn commands(&self, directory: &Path, address: SocketAddr) -> Result<Vec<Command>> {
        let mut command = self.serve(&directory.join("data"), address);
        command.args(["--cores", "1"]);
        Ok(vec![command])
    }

    fn is_ready(&self, address: SocketAddr) -> bool {
        self.target(address).is_ok_and(|target| tillwire_loadgen::is_ready(&target))
    }

    fn load(&self, address: SocketAddr, plan: &Plan) -> Result<Report> {
        tillwire_loadgen::run(&self.target(address)?, &self.admin_token, plan, &mut unobserved)
    }
}

impl Clustered for Tillwire {
    fn node(
        &self,
        directory: &Path,
        (all, peer_port): (&[SocketAddr], u16),
        node: usize,
    ) -> Result<Option<Command>> {
        let mut command = self.serve(&directory.join(format!("data-{node}")), all[node]);
        command.args(["--peer", &SocketAddr::new(all[node].ip(), peer_port).to_string()]);
        if node > 0 {
            let Some(invite) = self.ask(all[0], "invite") else { return Ok(None) };
            command.args(["--join", invite["token"].as_str().unwrap_or_default()]);
        }
        Ok(Some(command))
    }

    /// Once the leaders have spread, since that ends connections.
    fn is_whole(&self, addresses: &[SocketAddr]) -> bool {
        let is_settled = |status: Value| {
            let (nodes, shards) = (status["nodes"].as_array()?, status["shards"].as_array()?);
            let have_spread =
                shards.iter().zip(nodes.iter().cycle()).all(|(shard, node)| shard["leader"] == node["id"]);
            Some(have_spread && nodes.iter().filter(|node| node["voter"] == true).count() == addresses.len())
        };
        addresses.iter().all(|&address| {
            self.ask(address, "status").and_then(is_settled) == Some(true) && self.is_ready(address)
        })
    }

    fn load_all(&self, addresses: &[SocketAddr], plan: &Plan) -> Result<Report> {
        let target =
            Target::new(&addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(","), None)?;
        tillwire_loadgen::run(&target, &self.admin_token, plan, &mut unobserved)
    }
}
