//! Tillwire as a contender: the real binary, on its defaults.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use tempfile::NamedTempFile;
use tillwire_loadgen::{Plan, Report, Target, unobserved};

use super::{Contender, bare_command, version_of};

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
        let mut command = bare_command(&self.binary);
        command.env("TILLWIRE_ADMIN_TOKEN", &self.admin_token);
        command
            .args(["serve", "--cores", "1", "--listen", &address.to_string(), "--data"])
            .arg(directory.join("data"));
        let files =
            self.tls.iter().flat_map(|identity| [("cert", &identity.certificate), ("key", &identity.key)]);
        let tls = files.map(|(name, file)| format!("tls.{name}={}", file.path().display()));
        for setting in LIFTED_QUOTAS.map(str::to_owned).into_iter().chain(self.settings.clone()).chain(tls) {
            command.args(["--set", &setting]);
        }
        Ok(vec![command])
    }

    fn is_ready(&self, address: SocketAddr) -> bool {
        self.target(address).is_ok_and(|target| tillwire_loadgen::is_ready(&target))
    }

    fn load(&self, address: SocketAddr, plan: &Plan) -> Result<Report> {
        tillwire_loadgen::run(&self.target(address)?, &self.admin_token, plan, &mut unobserved)
    }
}
