//! `broker serve`.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Context;

use crate::keyring::{ADMIN_TOKEN_FILE, ADMIN_TOKEN_VARIABLE};
use crate::runtime::{self, Started};
use crate::settings::Settings;
use crate::store::{FIRST_TENANT, FirstKeys};

#[derive(clap::Args)]
pub struct Arguments {
    /// The data directory, made on first start [default: ./data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address for HTTP and WebSocket [default: 127.0.0.1:9880]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// Shards of a new log; fixed from then on [default: one per core]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Threads that serve [default: one per CPU]
    #[arg(long, value_name = "N")]
    cores: Option<String>,
    /// A TOML file of settings; see docs/configuration.md
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// One setting, over the file and the environment; may be repeated
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let settings = arguments.settings()?;
    // A closed standard output is no reason to stop serving.
    let print = |text: String| drop(io::stdout().write_all(text.as_bytes()));
    runtime::serve(
        &settings,
        |address, keys| print(first_steps(&settings, address, keys)),
        |started| print(greeting(&settings, &started)),
    )
}

impl Arguments {
    fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = Settings::default();
        if let Some(path) = &self.config {
            settings.read_file(path)?;
        }
        settings.read_environment(std::env::vars_os())?;
        for assignment in &self.set {
            let (key, value) = assignment
                .split_once('=')
                .with_context(|| format!("--set takes KEY=VALUE, not {assignment:?}"))?;
            settings.set(key.trim(), value)?;
        }
        for (key, value) in [("listen", &self.listen), ("shards", &self.shards), ("cores", &self.cores)] {
            value.iter().try_for_each(|value| settings.set(key, value))?;
        }
        settings.data = self.data.clone().unwrap_or(settings.data);
        Ok(settings)
    }
}

fn greeting(settings: &Settings, started: &Started) -> String {
    let Started { address, cores, shards, .. } = *started;
    let text = started
        .stomp_address
        .map_or_else(String::new, |address| format!("STOMP on plain TCP is at {address}\n"));
    let data = settings.data.display();
    text + &format!(
        "Tillwire is listening on http://{address} (cores: {cores}, shards: {shards}, data: {data})\n"
    )
}

fn first_steps(
    settings: &Settings,
    mut address: SocketAddr,
    FirstKeys { service, device }: &FirstKeys,
) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    let token_file = settings.data.join("keys").join(ADMIN_TOKEN_FILE);
    let token_file =
        std::path::absolute(&token_file).unwrap_or(token_file).display().to_string().replace('\'', r"'\''");
    let admin = match settings.admin_token {
        Some(_) => format!("${ADMIN_TOKEN_VARIABLE}"),
        None => format!("$(cat '{token_file}')"),
    };
    format!(
        r#"This is the first start. The tenant `{FIRST_TENANT}` has two keys, which are shown only now:

    SERVICE_KEY={service}
    DEVICE_KEY={device}
    URL=http://{address}

Paste those lines into another shell. Send a message, and receive it:

    curl $URL/api/v1/messages -H "Authorization: Bearer $SERVICE_KEY" -d '{{"to": "/queue/hello", "body": {{"hello": "world"}}}}'
    curl $URL/api/v1/receive -H "Authorization: Bearer $SERVICE_KEY" -d '{{"from": "/queue/hello"}}'

Approve a device, push to it, and fetch the push as that device:

    curl -X PUT $URL/admin/v1/tenants/{FIRST_TENANT}/devices/till-1 -H "Authorization: Bearer {admin}" -d '{{"status": "approved"}}'
    curl $URL/api/v1/push -H "Authorization: Bearer $SERVICE_KEY" -d '{{"device_uuid": "till-1", "data": [{{"total": 15000.50}}]}}'
    curl $URL/api/v1/device/pull -H "Authorization: Bearer $DEVICE_KEY:till-1"

A message comes again until it is acked: see docs/backend.md and docs/relay.md.

"#
    )
}
