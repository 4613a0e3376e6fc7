//! The `bench` command line: Tillwire beside its peers, and measurements of Tillwire alone.

mod bounds;
mod cases;
mod chart;
mod cluster;
mod comparison;
mod contenders;
mod disk;
mod long_log;
mod machine;
mod measures;
mod server;
mod shards;
mod soak;
mod table;

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{Write, stdout};
use std::path::{Path, PathBuf, absolute};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand, value_parser};
use serde::Serialize;

use crate::comparison::{Comparison, Setup};
use crate::contenders::{Clustered, Entrant, Programs, Tillwire};
use crate::machine::{Cpus, Machine};

/// Compares Tillwire with NATS JetStream and RabbitMQ on this machine, each on one core.
///
/// Installs the peers if they are missing, starts each server on loopback with a fresh data directory, puts
/// load on it from another core, checks every message, and prints the medians.
#[derive(Parser)]
#[command(name = "bench", version, after_help = format!("Workloads, after their groups:\n{}", cases::listing()))]
struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    /// Workloads or their groups, with commas; or all
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "table")]
    workloads: Vec<String>,
    /// The servers, with commas
    #[arg(
        long,
        value_name = "NAMES",
        value_delimiter = ',',
        default_value = "tillwire,nats,nats-synced,rabbitmq"
    )]
    contenders: Vec<Entrant>,
    /// How many times to run each workload on each server
    #[arg(long, value_name = "COUNT", default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    runs: u32,
    /// How long to measure each run
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Also draw the medians in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Where the peers are installed [default: peers, beside this binary]
    #[arg(long, value_name = "DIR")]
    peers: Option<PathBuf>,
    /// A NATS binary to use instead
    #[arg(long, value_name = "PATH")]
    nats: Option<PathBuf>,
    #[command(flatten)]
    run: RunArguments,
    /// The Tillwire binary [default: broker, beside this binary]
    #[arg(long, value_name = "PATH", global = true)]
    broker: Option<PathBuf>,
    /// Where to put each run's data until the run ends; it must be on a disk, not in memory
    #[arg(long, default_value = ".", global = true)]
    dir: PathBuf,
}

#[derive(Args)]
struct RunArguments {
    /// How long to send before measuring
    #[arg(long, value_name = "SECONDS", default_value_t = 2, value_parser = value_parser!(u64).range(..=3600))]
    warm_up_seconds: u64,
    /// Print the results as JSON, with every run; or with a file, write that there and print the text too
    #[arg(long, value_name = "FILE")]
    json: Option<Option<PathBuf>>,
}

#[derive(Subcommand)]
enum Other {
    /// Measures the audit commands and a restart on a long log, and on a tenth of it
    Log {
        /// How many messages the long log has. Each takes about 650 bytes of disk
        #[arg(long, value_name = "COUNT", default_value_t = 10_000_000, value_parser = value_parser!(u64).range(1_000_000..))]
        messages: u64,
    },
    /// Watches memory and stalls in a long pipelined run with checkpoints and retention
    Soak {
        /// How long to measure
        #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(1..=80_000))]
        seconds: u64,
        /// The broker's retention.max_bytes
        #[arg(long, value_name = "BYTES", default_value_t = 1 << 30)]
        retained_bytes: u64,
        /// Messages a second [default: as fast as receipts come]
        #[arg(long, value_name = "COUNT")]
        rate: Option<usize>,
        /// Also write loadgen's page, with plots over time
        #[arg(long, value_name = "FILE")]
        html: Option<PathBuf>,
        #[command(flatten)]
        run: RunArguments,
    },
    /// Sets three nodes against three NATS servers that sync, on the pipelined workload
    Cluster {
        /// How long to measure each run
        #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=3600))]
        seconds: u64,
    },
    /// Measures how long the disk takes to sync
    Disk,
    /// Measures what the disk, the socket calls and SHA-256 allow, without a broker
    Bounds,
    /// Sets two shards on two cores against one, in process
    Shards,
}

fn main() -> ExitCode {
    match measure(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn measure(arguments: Arguments) -> Result<()> {
    let machine = Machine::inspect(&arguments.dir)?;
    let directory = arguments.dir.canonicalize()?;
    let beside = |name| std::env::current_exe().map(|program| program.with_file_name(name));
    let broker = arguments.broker.map_or_else(|| beside("broker"), absolute)?;
    let (nats, peers) = (
        arguments.nats.map(absolute).transpose()?,
        arguments.peers.map_or_else(|| beside("peers"), absolute)?,
    );
    let programs = Programs { broker: broker.clone(), nats, peers };
    // The servers inherit this limit.
    tillwire_loadgen::raise_open_file_limit()?;
    let cpus = Cpus::choose()?;
    cpus.pin_load()?;
    let setup = |run: &RunArguments, seconds| {
        let [warm_up, measured] = [run.warm_up_seconds, seconds].map(Duration::from_secs);
        Setup { directory: &directory, cpus, warm_up, measured }
    };

    match arguments.other {
        Some(Other::Log { messages }) => {
            let text = long_log::measure(&broker, &directory, cpus, messages)?;
            Ok(writeln!(stdout(), "{text}Machine: {machine}")?)
        }
        Some(Other::Cluster { seconds }) => {
            let (tillwire, nats) = (Tillwire::new(programs.broker.clone()), programs.jetstream(true)?);
            let contenders: [(&str, &dyn Clustered); 2] = [("Tillwire", &tillwire), ("NATS, synced", &nats)];
            let text = cluster::measure(setup(&arguments.run, seconds), contenders, arguments.runs)?;
            Ok(writeln!(stdout(), "{text}Machine: {machine}")?)
        }
        Some(Other::Bounds) => {
            Ok(writeln!(stdout(), "{}Machine: {machine}", bounds::measure(&directory, cpus)?)?)
        }
        Some(Other::Shards) => {
            Ok(writeln!(stdout(), "{}Machine: {machine}", shards::measure(&directory, cpus)?)?)
        }
        Some(Other::Disk) => {
            let micros = disk::sync_micros(&directory)?;
            Ok(writeln!(stdout(), "The disk's sync of 4 KiB: {micros}\nMachine: {machine}")?)
        }
        Some(Other::Soak { seconds, retained_bytes, rate, html, run }) => {
            run.check_files(html.as_deref())?;
            let soak = soak::measure(machine, setup(&run, seconds), broker, retained_bytes, rate)?;
            run.publish(&soak)?;
            html.map_or(Ok(()), |path| write(&path, &tillwire_loadgen::html(&soak.report, "Tillwire")?))
        }
        None => {
            let Arguments { workloads, mut contenders, runs, seconds, svg, run, .. } = arguments;
            let cases = cases::select(&workloads)?;
            run.check_files(svg.as_deref())?;
            contenders.sort();
            contenders.dedup();
            let entrants = (&contenders[..], &programs);
            let comparison = Comparison::measure(machine, setup(&run, seconds), cases, entrants, runs)?;
            run.publish(&comparison)?;
            svg.map_or(Ok(()), |path| write(&path, &chart::svg(&comparison)?))?;
            ensure!(!comparison.has_failures(), "a run failed");
            Ok(())
        }
    }
}

impl RunArguments {
    /// Finds a path that cannot be written before the runs, and not after them.
    fn check_files(&self, other: Option<&Path>) -> Result<()> {
        self.json.iter().flatten().map(PathBuf::as_path).chain(other).try_for_each(|path| {
            let opened = File::options().create(true).append(true).open(path);
            opened.map(drop).with_context(|| format!("cannot write {}", path.display()))
        })
    }

    fn publish(&self, results: &(impl Serialize + Display)) -> Result<()> {
        let json = serde_json::to_string_pretty(results)? + "\n";
        let text = if self.json == Some(None) { json.clone() } else { results.to_string() };
        stdout().write_all(text.as_bytes())?;
        self.json.iter().flatten().try_for_each(|path| write(path, &json))
    }
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
