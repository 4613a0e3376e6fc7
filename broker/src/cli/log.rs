//! `broker log …` and `broker backup`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tillwire_protocols::model::{MessageId, Timestamp};
use tillwire_storage::{DirectoryLock, Form, Log, OsDisk};

use super::time::time;
use crate::audit::{self, Anchor, Format, Selection, Until};
use crate::runtime::wall_clock;

pub const EXAMPLES: &str = "Examples:
  broker log replay --since 15m --address /queue/orders --format table
  broker log trace 000000000000070d
  broker log anchor >> /elsewhere/anchors.json
  broker log verify --anchor /elsewhere/anchors.json";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Prints the log's records in the order of their times
    Replay {
        #[command(flatten)]
        place: Place,
        /// Only this tenant's records
        #[arg(long)]
        tenant: Option<String>,
        /// Only the records of this address, such as /queue/orders
        #[arg(long)]
        address: Option<String>,
        /// From this time on: 2031-01-31, 2031-01-31T12:00:00+01:00, or 15m for that long ago. UTC without an offset
        #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
        since: Option<Timestamp>,
        /// Only before this time
        #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
        until: Option<Timestamp>,
        /// Keep printing records as they are written
        #[arg(long)]
        follow: bool,
        /// How to print them
        #[arg(long, value_enum, default_value = "jsonl")]
        format: Format,
    },
    /// Prints one message's timeline
    Trace {
        /// The message's id
        #[arg(value_parser = |text: &str| MessageId::parse(text.trim()).ok_or("an id has 16 hexadecimal digits"))]
        id: MessageId,
        #[command(flatten)]
        place: Place,
        /// How to print it
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Prints the digest, queues, presence, calls and balances as JSON
    State {
        #[command(flatten)]
        place: Place,
        /// As they stood at this time, which is given as for replay
        #[arg(long, value_name = "TIME", value_parser = time, allow_hyphen_values = true)]
        at: Option<Timestamp>,
        /// As they stood at these positions: one for each shard, with commas
        #[arg(long, value_name = "LIST", value_delimiter = ',', conflicts_with = "at")]
        positions: Vec<u64>,
    },
    /// Prints the signed heads of all shards, to keep elsewhere
    Anchor {
        #[command(flatten)]
        place: Place,
    },
    /// Checks every CRC, hash and signature. Exits with 0 if the log is intact, and 1 if not
    Verify {
        #[command(flatten)]
        place: Place,
        /// Also check that the log extends the anchors in this file
        #[arg(long, value_name = "FILE")]
        anchor: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub struct Place {
    /// The data directory; only its log/ is read
    #[arg(long, value_name = "DIR", default_value = "./data")]
    data: PathBuf,
    /// The archive to read too, or `off` [default: the one that the broker uses, if it is there]
    #[arg(long, value_name = "DIR")]
    archive: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Backup {
    /// A new or empty directory, which becomes a data directory
    #[arg(value_name = "TARGET")]
    target: PathBuf,
    /// The data directory
    #[arg(long, value_name = "DIR", default_value = "./data")]
    data: PathBuf,
}

pub fn run(command: Command, out: &mut impl Write) -> anyhow::Result<()> {
    match command {
        Command::Replay { place, tenant, address, since, until, follow, format } => {
            let window = since.unwrap_or_default()..until.unwrap_or(Timestamp::NEVER);
            ensure!(window.start <= window.end, "--since is later than --until");
            let log = place.open()?;
            // The lines themselves show progress on a terminal.
            let progress =
                if follow || io::stdout().is_terminal() { ProgressBar::hidden() } else { progress(&log) };
            let selection = Selection { tenant, address, window, follows: follow };
            audit::replay(&log, (&selection, format), out, (wall_clock, &progress))
        }
        Command::Trace { id, place, format } => audit::trace(&place.open()?, id, format, out),
        Command::State { place, at, positions } => {
            let (log, _lock) = place.hold()?;
            let report = audit::state(
                &log,
                &Until { time: at.unwrap_or(Timestamp::NEVER), positions },
                &progress(&log),
            )?;
            Ok(writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?)
        }
        Command::Anchor { place } => {
            Ok(writeln!(out, "{}", serde_json::to_string(&Anchor::take(&place.open()?)?)?)?)
        }
        Command::Verify { place, anchor } => verify(&place, anchor, out),
    }
}

pub fn back_up(Backup { target, data }: Backup) -> anyhow::Result<()> {
    let keys = data.join("keys");
    let (log, _lock) = Place { data, archive: Some("off".into()) }.hold()?;
    let bytes = audit::back_up(&log, (&keys, &target), wall_clock, &progress(&log))?;
    let _ = writeln!(
        io::stdout(),
        "{} has the keys and {bytes} bytes of log. To restore, serve a copy of it with --data.",
        target.display()
    );
    Ok(())
}

/// The verdict does not depend on whether anyone reads the report.
fn verify(place: &Place, anchor: Option<PathBuf>, out: &mut impl Write) -> anyhow::Result<()> {
    let ((log, _lock), mut report, mut faults) = (place.hold()?, Vec::new(), Vec::new());
    let read = |path: PathBuf| {
        let anchors =
            std::fs::read(&path).map_err(Into::into).and_then(|text| Anchor::parse_all(&log, &text));
        anchors.with_context(|| format!("cannot use the anchor {}", path.display()))
    };
    let anchors = anchor.map_or(Ok(Vec::new()), read)?;
    let is_intact = audit::verify(&log, &anchors, (&mut report, &mut faults), &progress(&log))?;
    let _ = out.write_all(&report).and_then(|()| out.flush());
    ensure!(is_intact, "the log is not intact\n{}", String::from_utf8_lossy(&faults).trim_end());
    Ok(())
}

impl Place {
    fn open(&self) -> anyhow::Result<Log> {
        let log = Log::open(Arc::new(OsDisk), &self.data.join("log"))?;
        let log = log.with_context(|| {
            format!("{} has no log; name the data directory with --data", self.data.display())
        })?;
        let archive = match &self.archive {
            None => log.named_archive().filter(|archive| archive.is_dir()),
            Some(word) if word.as_os_str() == "off" => None,
            Some(archive) => Some(archive.clone()),
        };
        ensure!(archive.as_ref().is_none_or(|archive| archive.is_dir()), "--archive names no directory");
        Ok(log.with_archive(archive.as_deref()).only_committed())
    }

    /// Retention and erasure wait until the lock is dropped.
    fn hold(&self) -> anyhow::Result<(Log, DirectoryLock)> {
        let log = self.open()?;
        Ok(DirectoryLock::share(log.root()).map(|lock| (log, lock))?)
    }
}

/// It shows only if standard error is a terminal.
fn progress(log: &Log) -> ProgressBar {
    let bytes = |shard| {
        let first = log.segments(shard).ok()?.iter().find(|it| it.form != Form::Remnant)?.start;
        Some(log.extent(shard).ok()? - first)
    };
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")
        .expect("the template is valid");
    ProgressBar::new(log.shards().filter_map(bytes).sum())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear)
}
