//! `broker send` and `broker receive`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use tillwire_protocols::json::{self, Body};

use super::{Remote, print, read_file};
use crate::audit::printable;
use crate::client::{Client, escaped};

pub const SEND_EXAMPLES: &str = r#"Examples:
  broker send /queue/orders '{"total": 15000.50}'
  broker send /queue/images --file receipt.png --idempotency-key receipt-17"#;
pub const RECEIVE_EXAMPLES: &str = "Examples:
  broker receive /queue/orders --wait 30
  broker receive /queue/inbox/device --follow --json
  broker receive /queue/dead --peek";

const FOLLOW_WAIT_SECONDS: f64 = 20.0;

#[derive(clap::Args)]
pub struct Send {
    /// Such as /queue/orders
    address: String,
    /// JSON, or else text
    #[arg(required_unless_present = "file", conflicts_with = "file", allow_negative_numbers = true)]
    body: Option<String>,
    /// Send this file's bytes instead, or with - standard input
    #[arg(long)]
    file: Option<PathBuf>,
    /// Send it as text, although it starts like JSON and is none
    #[arg(long)]
    text: bool,
    /// A repeat under this key is confirmed, and not stored again
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// After this long in its queue it becomes a dead letter
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    ttl: Option<f64>,
    #[command(flatten)]
    backend: Backend,
}

#[derive(clap::Args)]
pub struct Receive {
    /// Such as /queue/orders
    address: String,
    /// How many to take at a time [default: 1, or 100 with --peek]
    #[arg(long, value_name = "COUNT")]
    max: Option<u32>,
    /// How long to wait for the first
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    wait: Option<f64>,
    /// Keep receiving
    #[arg(long)]
    follow: bool,
    /// Only look: they stay in the queue
    #[arg(long, conflicts_with_all = ["wait", "follow"])]
    peek: bool,
    #[command(flatten)]
    backend: Backend,
}

#[derive(clap::Args)]
struct Backend {
    #[command(flatten)]
    remote: Remote,
    /// A service key to use instead of the admin token
    #[arg(long, env = "TILLWIRE_KEY", hide_env_values = true)]
    key: Option<String>,
}

#[derive(Deserialize)]
struct Received<'a> {
    id: &'a str,
    at: &'a str,
    source: String,
    #[serde(borrow)]
    body: &'a RawValue,
}

pub fn send(
    Send { address, body, file, text, idempotency_key, ttl, backend }: Send,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    #[derive(Serialize)]
    #[serde(rename_all = "camelCase")]
    struct Outgoing<'a> {
        to: String,
        #[serde(flatten)]
        body: Body<'a>,
        idempotency_key: Option<String>,
        ttl_seconds: Option<f64>,
    }
    let (client, root) = backend.open()?;
    let bytes = file.map_or_else(|| Ok(body.unwrap_or_default().into_bytes()), |file| read_file(&file))?;
    let is_meant_as_json =
        !text && matches!(json::without_mark(&bytes).trim_ascii_start(), [b'{' | b'[', ..]);
    let bytes = match is_meant_as_json && str::from_utf8(&bytes).is_ok() {
        true => json::value(&bytes)
            .context("the body starts like JSON, but is none; --text sends it as it is")?
            .get()
            .as_bytes(),
        false => &bytes,
    };
    let message = Outgoing { to: address, body: Body::new(bytes), idempotency_key, ttl_seconds: ttl };
    let answer = client.call("POST", &format!("{root}/messages"), json::to_vec(&message))?;
    if backend.remote.json {
        Ok(out.write_all(&[&answer[..], b"\n"].concat())?)
    } else {
        print::record(out, &answer)
    }
}

/// A message is acked only once it is printed, so a pipe that is already closed loses none.
pub fn receive(
    Receive { address, max, wait, follow, peek, backend }: Receive,
    out: &mut impl Write,
) -> anyhow::Result<()> {
    #[derive(Deserialize)]
    struct Answer<'a> {
        #[serde(borrow)]
        messages: Vec<&'a RawValue>,
    }
    let (client, root) = backend.open()?;
    let max = max.unwrap_or(if peek { 100 } else { 1 });
    let request =
        json!({ "from": address, "max": max, "waitSeconds": wait.or(follow.then_some(FOLLOW_WAIT_SECONDS)) });
    loop {
        let answer = match peek {
            true => client.call("GET", &format!("{root}/peek?max={max}&from={}", escaped(&address)), "")?,
            false => client.call("POST", &format!("{root}/receive"), request.to_string())?,
        };
        let mut ids = Vec::new();
        for message in serde_json::from_slice::<Answer<'_>>(&answer)?.messages {
            let Received { id, at, source, body } = serde_json::from_str(message.get())?;
            // JSON has line breaks only between its tokens.
            let on_one_line = |value: &RawValue| value.get().replace(['\n', '\r'], " ");
            match backend.remote.json {
                true => writeln!(out, "{}", on_one_line(message))?,
                false => {
                    writeln!(out, "{}", printable(&format!("{id}  {at}  {source}  {}", on_one_line(body))))?
                }
            }
            ids.push(id);
        }
        out.flush()?;
        if !peek && !ids.is_empty() {
            let acked = client.json("POST", &format!("{root}/ack"), &json!({ "ids": ids }));
            acked.context("these messages are not acked, and will come again")?;
        }
        if !follow {
            if ids.is_empty() && !backend.remote.json {
                eprintln!("Nothing waits in {}.", printable(&address));
            }
            return Ok(());
        }
    }
}

impl Backend {
    /// With the path that the backend API is under.
    fn open(&self) -> anyhow::Result<(Client, String)> {
        match &self.key {
            Some(key) => Ok((
                self.remote.client(key, "the service key in --key or TILLWIRE_KEY".to_owned())?,
                "/api/v1".to_owned(),
            )),
            None => Ok((self.remote.admin()?, self.remote.tenant_path(""))),
        }
    }
}

/// JSON has no infinity, and would say nothing in its place.
fn seconds(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|seconds: &f64| seconds.is_finite()).ok_or("this is no number of seconds")
}
