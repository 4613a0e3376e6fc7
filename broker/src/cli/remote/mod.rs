//! The commands that call a running broker.

pub mod admin;
pub mod cluster;
mod fields;
pub mod messages;
mod print;

use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::client::{Client, escaped};
use crate::keyring::{ADMIN_TOKEN_FILE, ADMIN_TOKEN_VARIABLE};

#[derive(clap::Args)]
#[command(next_help_heading = "Broker")]
pub struct Remote {
    /// The broker's address
    #[arg(long, global = true, env = "TILLWIRE_URL", default_value = "http://127.0.0.1:9880")]
    url: String,
    /// The tenant to act for with the admin token
    #[arg(
        long,
        short,
        global = true,
        value_name = "NAME",
        env = "TILLWIRE_TENANT",
        default_value = "default"
    )]
    tenant: String,
    /// The data directory that has the admin token, unless TILLWIRE_ADMIN_TOKEN is set
    #[arg(long, global = true, value_name = "DIR", env = "TILLWIRE_DATA", default_value = "./data")]
    data: PathBuf,
    /// A PEM file of the authorities to trust, instead of the public ones
    #[arg(long, global = true, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
}

impl Remote {
    fn client(&self, token: &str, origin: String) -> anyhow::Result<Client> {
        let mut client = Client::new(&self.url, self.ca_file.as_deref())?.showing("Bearer", token);
        client.origin = origin;
        Ok(client)
    }

    fn admin(&self) -> anyhow::Result<Client> {
        let file = self.data.join("keys").join(ADMIN_TOKEN_FILE);
        let missing = || {
            let file = file.display();
            format!(
                "no admin token: set {ADMIN_TOKEN_VARIABLE}, or name the data directory with --data; cannot read {file}"
            )
        };
        match std::env::var(ADMIN_TOKEN_VARIABLE).ok().filter(|token| !token.trim().is_empty()) {
            Some(token) => self.client(&token, format!("the token in {ADMIN_TOKEN_VARIABLE}")),
            None => self.client(
                &std::fs::read_to_string(&file).with_context(missing)?,
                format!("the token in {}", file.display()),
            ),
        }
    }

    fn tenant_path(&self, rest: &str) -> String {
        format!("/admin/v1/tenants/{}{rest}", escaped(&self.tenant))
    }
}

/// An empty one, as from an unset variable, would name the whole list.
fn non_empty(text: &str) -> Result<String, &'static str> {
    if text.is_empty() { Err("it must not be empty") } else { Ok(text.to_owned()) }
}

/// `-` stands for standard input.
fn read_file(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match path.as_os_str() == "-" {
        true => std::io::stdin().read_to_end(&mut bytes).map(|_| bytes),
        false => std::fs::read(path),
    };
    read.with_context(|| format!("cannot read {}", path.display()))
}
