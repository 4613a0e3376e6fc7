//! `broker admin …`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::fields::{Field, field};
use super::{Remote, non_empty, print, read_file};
use crate::client::{Client, Refused, escaped};

pub const EXAMPLES: &str = r#"Examples:
  broker admin tenants set shop presence=true 'license={"maxDevices": 20}'
  broker admin keys set backend role=service --tenant shop
  broker admin devices list --status pending
  broker admin devices approve handheld-7
  broker admin queues --json"#;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Tenants. Fields: presence, license, jwtSecret, jwks, jwksUrl, issuer, audience
    #[command(subcommand)]
    Tenants(Verb),
    /// A tenant's keys. Fields: role (service, device or observer), secret
    #[command(subcommand)]
    Keys(Verb),
    /// Its handheld devices. Fields: status, name, userEmails
    #[command(subcommand)]
    Devices(DeviceVerb),
    /// Its payment terminals. Fields: terminalId, branchId, clientId, clientSecret, accessId, active, config
    #[command(subcommand)]
    Terminals(Verb),
    /// Its restaurants. Fields: posId, apiKey, name
    #[command(subcommand)]
    Restaurants(Verb),
    /// Its cashless readers. Fields: username, password, readerKey, mayAccredit, active, siteName, unitName
    #[command(subcommand)]
    Readers(Verb),
    /// Its cashless catalogue
    #[command(subcommand)]
    Catalogue(CatalogueVerb),
    /// Its cashless images
    #[command(subcommand)]
    Images(ImageVerb),
    /// Lists its tags' balances
    Tags,
    /// Lists its cashless jobs that have ended, newest first
    Jobs {
        /// The pending ones instead
        #[arg(long)]
        pending: bool,
    },
    /// Lists its queues
    Queues {
        /// Only addresses that start with this
        #[arg(long, default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Sends its dead letters back to their queues
    Requeue {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
    },
    /// Removes all that waits in one of its queues
    Purge { address: String },
    /// Lists all tenants' connections
    Connections,
    /// Prints any message, with its timeline
    Message {
        #[arg(value_parser = non_empty)]
        id: String,
    },
    /// Prints each shard's counts and digest
    State,
    /// Shows whether tills are kept out, or sets that
    Maintenance {
        #[arg(value_parser = ["on", "off"])]
        mode: Option<String>,
    },
    /// Removes bodies from the log for good
    Erase {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<String>,
        /// Why, for the log
        #[arg(long)]
        reason: String,
        /// Who asked for it, for the log
        #[arg(long, value_name = "NAME")]
        requested_by: Option<String>,
    },
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Lists them
    List,
    #[command(flatten)]
    One(OneVerb),
}

#[derive(clap::Subcommand)]
enum OneVerb {
    /// Prints one
    Get {
        #[arg(value_parser = non_empty)]
        name: String,
    },
    /// Creates one, or changes these of its fields. A secret that is generated is printed only now
    Set {
        #[arg(value_parser = non_empty)]
        name: String,
        /// A value is text, unless it is true, false, null, {…} or […]. After := it is always JSON
        #[arg(value_name = "FIELD=VALUE", value_parser = field)]
        fields: Vec<Field>,
    },
    /// Creates or replaces one from a JSON file, or - for standard input
    Put {
        #[arg(value_parser = non_empty)]
        name: String,
        file: PathBuf,
    },
    /// Deletes one
    Delete {
        #[arg(value_parser = non_empty)]
        name: String,
    },
}

#[derive(clap::Subcommand)]
enum DeviceVerb {
    /// Lists them
    List {
        #[arg(long, value_parser = ["pending", "approved", "denied"])]
        status: Option<String>,
    },
    /// Lets a known device work
    Approve {
        #[arg(value_parser = non_empty)]
        uuid: String,
    },
    /// Keeps a known device out
    Deny {
        #[arg(value_parser = non_empty)]
        uuid: String,
    },
    #[command(flatten)]
    One(OneVerb),
}

#[derive(clap::Subcommand)]
enum CatalogueVerb {
    /// Prints it as JSON
    Get,
    /// Replaces it from a JSON file, or - for standard input
    Put { file: PathBuf },
    /// Deletes it
    Delete,
}

#[derive(clap::Subcommand)]
enum ImageVerb {
    /// Lists them
    List,
    /// Writes one to standard output
    Get {
        #[arg(value_parser = non_empty)]
        id: String,
    },
    /// Creates or replaces one from a file, or - for standard input
    Put {
        #[arg(value_parser = non_empty)]
        id: String,
        file: PathBuf,
    },
    /// Deletes one
    Delete {
        #[arg(value_parser = non_empty)]
        id: String,
    },
}

struct Session<W> {
    client: Client,
    is_json: bool,
    out: W,
}

pub fn run(Arguments { command, remote }: Arguments, out: &mut impl Write) -> anyhow::Result<()> {
    let mut session = Session { client: remote.admin()?, is_json: remote.json, out };
    let of = |rest: &str| remote.tenant_path(rest);
    let one = |list: &str, name: &str| of(&format!("{list}/{}", escaped(name)));
    match command {
        Command::Tenants(verb) => session.serve("/admin/v1/tenants", verb, &["name", "presence", "license"]),
        Command::Keys(verb) => session.serve(&of("/keys"), verb, &[]),
        Command::Terminals(verb) => session.serve(
            &of("/terminals"),
            verb,
            &["configId", "terminalId", "branchId", "clientId", "active", "online"],
        ),
        Command::Restaurants(verb) => session.serve(&of("/restaurants"), verb, &[]),
        Command::Readers(verb) => session.serve(&of("/readers"), verb, &[]),
        Command::Devices(DeviceVerb::List { status }) => session.list(
            &of("/devices"),
            &status.map_or_else(String::new, |status| format!("status={status}&")),
            &[],
        ),
        Command::Devices(DeviceVerb::Approve { uuid }) => session.judge(&one("/devices", &uuid), "approved"),
        Command::Devices(DeviceVerb::Deny { uuid }) => session.judge(&one("/devices", &uuid), "denied"),
        Command::Devices(DeviceVerb::One(verb)) => session.serve(&of("/devices"), Verb::One(verb), &[]),
        Command::Catalogue(CatalogueVerb::Get) => session.copy(&of("/cashless"), b"\n"),
        Command::Catalogue(CatalogueVerb::Put { file }) => {
            session.show("PUT", &of("/cashless"), read_file(&file)?)
        }
        Command::Catalogue(CatalogueVerb::Delete) => session.show("DELETE", &of("/cashless"), ""),
        Command::Images(ImageVerb::List) => session.list(&of("/cashless/images"), "", &[]),
        Command::Images(ImageVerb::Get { id }) => session.copy(&one("/cashless/images", &id), b""),
        Command::Images(ImageVerb::Put { id, file }) => {
            session.show("PUT", &one("/cashless/images", &id), read_file(&file)?)
        }
        Command::Images(ImageVerb::Delete { id }) => {
            session.show("DELETE", &one("/cashless/images", &id), "")
        }
        Command::Tags => session.list(
            &of("/cashless/tags"),
            "",
            &["tagNr", "totalCredits", "normalCredits", "preGiftCredits", "pureGiftCredits", "jobs"],
        ),
        Command::Jobs { pending } => {
            let columns =
                ["createdAt", "jobId", "reader", "kind", "status", "tagNr", "totalCredits", "statusDetails"];
            session.list(&of("/cashless/jobs"), if pending { "status=pending&" } else { "" }, &columns)
        }
        Command::Queues { prefix } => {
            session.list(&of("/queues"), &format!("prefix={}&", escaped(&prefix)), &[])
        }
        Command::Requeue { ids } => session.show("POST", &of("/requeue"), json!({ "ids": ids }).to_string()),
        Command::Purge { address } => {
            session.show("POST", &of("/purge"), json!({ "from": address }).to_string())
        }
        Command::Connections => session.list("/admin/v1/connections", "", &[]),
        Command::Message { id } => {
            session.show("GET", &format!("/admin/v1/messages/{}", escaped(id.trim())), "")
        }
        Command::State => session.show("GET", "/admin/v1/state", ""),
        Command::Maintenance { mode: None } => session.show("GET", "/admin/v1/maintenance", ""),
        Command::Maintenance { mode: Some(mode) } => {
            session.show("PUT", "/admin/v1/maintenance", json!({ "on": mode == "on" }).to_string())
        }
        Command::Erase { ids, reason, requested_by } => {
            let body = json!({ "ids": ids, "reason": reason, "requestedBy": requested_by });
            session.show("POST", "/admin/v1/erase", body.to_string())
        }
    }
}

impl<W: Write> Session<W> {
    fn serve(&mut self, list: &str, verb: Verb, columns: &[&str]) -> anyhow::Result<()> {
        let path = |name: &str| format!("{list}/{}", escaped(name));
        match verb {
            Verb::List => self.list(list, "", columns),
            Verb::One(OneVerb::Get { name }) => self.show("GET", &path(&name), ""),
            Verb::One(OneVerb::Put { name, file }) => self.show("PUT", &path(&name), read_file(&file)?),
            Verb::One(OneVerb::Delete { name }) => self.show("DELETE", &path(&name), ""),
            Verb::One(OneVerb::Set { name, fields }) => {
                let old = match self.client.call("GET", &path(&name), "") {
                    Err(error) if error.downcast_ref::<Refused>().is_some_and(|it| it.status == 404) => {
                        b"{}".into()
                    }
                    old => old?,
                };
                self.change(&path(&name), &old, fields)
            }
        }
    }

    /// A mistyped UUID must not make a new device.
    fn judge(&mut self, path: &str, status: &str) -> anyhow::Result<()> {
        let status = Field { name: "status".to_owned(), value: serde_json::value::to_raw_value(status)? };
        self.change(path, &self.client.call("GET", path, "")?, vec![status])
    }

    fn change(&mut self, path: &str, old: &[u8], fields: Vec<Field>) -> anyhow::Result<()> {
        let mut members: BTreeMap<String, Box<RawValue>> = serde_json::from_slice(old)?;
        members.extend(fields.into_iter().map(|Field { name, value }| (name, value)));
        self.show("PUT", path, serde_json::to_vec(&members)?)
    }

    fn show(&mut self, method: &str, path: &str, body: impl AsRef<[u8]>) -> anyhow::Result<()> {
        match &self.client.call(method, path, body)?[..] {
            [] => Ok(()),
            answer if self.is_json => Ok(self.out.write_all(&[answer, b"\n"].concat())?),
            answer => print::record(&mut self.out, answer),
        }
    }

    fn copy(&mut self, path: &str, end: &[u8]) -> anyhow::Result<()> {
        Ok(self.out.write_all(&[&self.client.call("GET", path, "")?, end].concat())?)
    }

    /// Gets every page. `query` is empty, or ends in `&`.
    fn list(&mut self, path: &str, query: &str, columns: &[&str]) -> anyhow::Result<()> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Page {
            items: Vec<Box<RawValue>>,
            next_cursor: Option<String>,
        }
        let (mut items, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor {
            let page = self.client.call(
                "GET",
                &format!("{path}?{query}limit=1000&cursor={}", escaped(&after)),
                "",
            )?;
            let page: Page = serde_json::from_slice(&page)?;
            items.extend(page.items);
            cursor = page.next_cursor;
        }
        match self.is_json {
            true => Ok(writeln!(self.out, "{}", serde_json::to_string(&items)?)?),
            false => {
                print::table(&mut self.out, &items.iter().map(AsRef::as_ref).collect::<Vec<_>>(), columns)
            }
        }
    }
}
