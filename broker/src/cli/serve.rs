//! `broker serve`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;

use crate::engine::Transport;
use crate::keyring::{ADMIN_TOKEN_FILE, ADMIN_TOKEN_VARIABLE};
use crate::runtime::{self, Endpoint, Started};
use crate::settings::Settings;
use crate::store::{FIRST_TENANT, FirstKeys};

pub const EXAMPLES: &str = "Examples:
  broker serve --data /var/lib/tillwire --listen 0.0.0.0:9880
  broker serve --config /etc/tillwire.toml --set retention.max_age_seconds=604800
  broker serve --listen 0.0.0.0:9880 --peer 10.0.0.2:9881 --join tillwire1-…";

#[derive(clap::Args)]
pub struct Arguments {
    /// The data directory, made on first start [default: ./data]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// An address for HTTP and WebSocket; may be repeated [default: 127.0.0.1:9880]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Shards of a new log; fixed from then on [default: one per core]
    #[arg(long, value_name = "N")]
    shards: Option<String>,
    /// Threads that serve [default: one per CPU]
    #[arg(long, value_name = "N")]
    cores: Option<String>,
    /// The address at which other nodes reach this one; alone, it founds a cluster
    #[arg(long, value_name = "ADDR")]
    peer: Option<String>,
    /// A token from `broker cluster invite`; only the first start needs it
    #[arg(long, value_name = "TOKEN")]
    join: Option<String>,
    /// A TOML file of settings; `broker config defaults` prints one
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
        |endpoint, keys| print(first_steps(&settings, endpoint, keys)),
        |started| {
            let Started { ref endpoints, runtime, cores, shards, .. } = started;
            let (address, runtime) = (endpoints[0].address, runtime.name());
            tracing::info!(%address, runtime, cores, shards, version = env!("CARGO_PKG_VERSION"), "serving");
            print(greeting(&settings, &started));
        },
    )
}

impl Arguments {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = Settings::standard();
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
        let listen = (!self.listen.is_empty()).then(|| self.listen.join(","));
        let of_cluster = [("cluster.peer", &self.peer), ("cluster.token", &self.join)];
        for (key, value) in [("listen", &listen), ("shards", &self.shards), ("cores", &self.cores)]
            .into_iter()
            .chain(of_cluster)
        {
            value.iter().try_for_each(|value| settings.set(key, value))?;
        }
        settings.data = self.data.clone().unwrap_or(settings.data);
        Ok(settings)
    }
}

/// The line about the first address comes last, as the sign that all is ready.
fn greeting(settings: &Settings, started: &Started) -> String {
    let Started { endpoints, runtime, cores, shards, node } = started;
    let node = node.as_ref().map_or_else(String::new, |(id, peer)| {
        format!("This is node {id}, and its peers reach it at {peer}\n")
    });
    let others: String =
        endpoints[1..].iter().map(|&it| format!("Also listening on {}\n", url(it))).collect();
    let (first, runtime, data) = (url(endpoints[0]), runtime.name(), settings.data.display());
    format!(
        "{node}{others}Tillwire is listening on {first} (cores: {cores}, shards: {shards}, runtime: {runtime}, data: {data})\n"
    )
}

pub fn url(Endpoint { address, transport, has_tls }: Endpoint) -> String {
    let scheme = match (transport, has_tls) {
        (Transport::Http, false) => "http",
        (Transport::Http, true) => "https",
        (Transport::PlainStomp, false) => "stomp",
        (Transport::PlainStomp, true) => "stomp+tls",
    };
    format!("{scheme}://{address}")
}

fn first_steps(settings: &Settings, endpoint: Endpoint, FirstKeys { service, device }: &FirstKeys) -> String {
    let url = url(endpoint.reachable());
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
    URL={url}

Paste those lines into another shell. Send a message, and receive it:

    curl $URL/api/v1/messages -H "Authorization: Bearer $SERVICE_KEY" -d '{{"to": "/queue/hello", "body": {{"hello": "world"}}}}'
    curl $URL/api/v1/receive -H "Authorization: Bearer $SERVICE_KEY" -d '{{"from": "/queue/hello"}}'

Approve a device, push to it, and fetch the push as that device:

    curl -X PUT $URL/admin/v1/tenants/{FIRST_TENANT}/devices/till-1 -H "Authorization: Bearer {admin}" -d '{{"status": "approved"}}'
    curl $URL/api/v1/push -H "Authorization: Bearer $SERVICE_KEY" -d '{{"device_uuid": "till-1", "data": [{{"total": 15000.50}}]}}'
    curl $URL/api/v1/device/pull -H "Authorization: Bearer $DEVICE_KEY:till-1"

A message comes again until it is acked. The console is at {url}/console, and takes the admin token.

"#
    )
}
