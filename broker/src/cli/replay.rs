//! `broker log replay`.

use std::io::{self, BufWriter, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, ensure};
use jiff::civil::DateTime;
use jiff::tz::Offset;
use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Log, OsDisk};

use crate::audit::{self, Format, Selection};
use crate::runtime::wall_clock;

#[derive(clap::Args)]
pub struct Arguments {
    /// The data directory; only its log/ is read
    #[arg(long, value_name = "DIR", default_value = "./data")]
    data: PathBuf,
    /// Only this tenant's records
    #[arg(long)]
    tenant: Option<String>,
    /// Only the records of this address, such as /queue/orders
    #[arg(long)]
    address: Option<String>,
    /// From this time on: 2031-01-31T12:00:00+01:00, or without an offset in UTC
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<Timestamp>,
    /// Only before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Timestamp>,
    /// Keep printing records as they are written
    #[arg(long)]
    follow: bool,
    /// How to print them
    #[arg(long, value_enum, default_value = "jsonl")]
    format: Format,
}

pub fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { data, tenant, address, since, until, follow, format } = arguments;
    let (since, until) = (since.unwrap_or_default(), until.unwrap_or(Timestamp::NEVER));
    ensure!(since <= until, "--since is later than --until");
    let log = Log::open(Arc::new(OsDisk), &data.join("log"))?;
    let log =
        log.with_context(|| format!("{} has no log; name the data directory with --data", data.display()))?;
    let selection = Selection { tenant, address, since, until, follows: follow };
    match audit::replay(&log, &selection, format, &mut BufWriter::new(io::stdout().lock()), wall_clock) {
        // The reader, such as `head`, has seen enough.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == ErrorKind::BrokenPipe) =>
        {
            Ok(())
        }
        result => result,
    }
}

fn time(text: &str) -> Result<Timestamp, String> {
    let in_utc = || Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    let moment = text.parse::<jiff::Timestamp>().ok().or_else(in_utc);
    let moment = moment.ok_or("expected a time such as 2031-01-31T12:00:00Z, or a date")?;
    Ok(Timestamp(moment.as_microsecond().try_into().unwrap_or(0)))
}
