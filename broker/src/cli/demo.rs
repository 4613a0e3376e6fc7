//! `broker demo`.

use std::io::{self, Write};

use anyhow::Context;
use rand::RngCore;

use super::serve::url;
use crate::client::Client;
use crate::demo::{self, TENANT};
use crate::keyring::{ADMIN_TOKEN_VARIABLE, new_secret};
use crate::runtime::{self, Started};
use crate::settings::Settings;

/// A temporary directory may be small, and a demo may run for days.
const SETTINGS: [(&str, &str); 4] = [
    ("shards", "2"),
    ("log.segment_bytes", "8388608"),
    ("retention.max_bytes", "67108864"),
    ("log.reserve_bytes", "16777216"),
];

#[derive(clap::Args)]
pub struct Arguments {
    /// The address to serve. Port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9880")]
    listen: String,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let directory = tempfile::Builder::new().prefix("tillwire-demo-").tempdir();
    let directory = directory.context("cannot make a temporary directory; TMPDIR names another place")?;
    let token = new_secret(|bytes| rand::rng().fill_bytes(bytes));
    let mut settings = Settings {
        data: directory.path().to_owned(),
        admin_token: Some(token.clone()),
        ..Settings::standard()
    };
    SETTINGS
        .into_iter()
        .chain([("listen", &*arguments.listen)])
        .try_for_each(|(key, value)| settings.set(key, value))?;
    let data = settings.data.display().to_string().replace('\'', r"'\''");
    let begin = move |started: Started| {
        let url = url(started.endpoints[0].reachable());
        // The supervisor must go on watching the cores meanwhile.
        std::thread::spawn(move || {
            match Client::new(&url, None).and_then(|client| demo::start(&client, &token)) {
                Ok(()) => drop(io::stdout().write_all(welcome(&url, &token, &data).as_bytes())),
                Err(error) => tracing::error!("cannot set the demo up: {error:#}"),
            }
        });
    };
    runtime::serve(&settings, |_, _| {}, begin)
}

fn welcome(url: &str, token: &str, data: &str) -> String {
    let program =
        std::env::current_exe().map_or_else(|_| "broker".to_owned(), |path| path.display().to_string());
    let program = program.replace('\'', r"'\''");
    format!(
        r#"The tenant `{TENANT}` has a payment terminal, a restaurant till, two handhelds, a browser page and a cashless
reader, all at work with their backend. One handheld waits for your approval. Open the console:

    {url}/console#token={token}

Or paste this into a new shell, which then talks to the demo:

    export TILLWIRE_URL={url} TILLWIRE_TENANT={TENANT} {ADMIN_TOKEN_VARIABLE}={token}
    broker() {{ '{program}' "$@"; }}

    broker send /queue/hello '{{"hello": "world"}}'
    broker receive /queue/hello
    broker admin devices approve handheld-new
    broker admin queues
    broker log replay --data '{data}' --address /queue/hello --format table
    broker log verify --data '{data}'
    curl -s -w '\n' -u api:test $TILLWIRE_URL/api/product/v4

The demo is running. Ctrl-C ends it, and deletes its data.
"#
    )
}
