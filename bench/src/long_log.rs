//! `bench log`: the audit commands and a restart, on a short log and on one ten times as long.

use std::fs::{self, File};
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ring::digest::SHA256;
use tillwire_loadgen::{Plan, Scenario, Workload};

use crate::comparison::median;
use crate::contenders::{Contender, Tillwire};
use crate::machine::Cpus;
use crate::server::{Server, free_address};

const REPEATS: usize = 5;
/// The load between two restarts, so that each meets another distance from the last checkpoint.
const BETWEEN_RESTARTS: u64 = 16_000;
const QUIET_RATE: u64 = 96;

struct Subject<'a> {
    broker: &'a Path,
    contender: Tillwire,
    directory: &'a Path,
    address: SocketAddr,
    cpus: Cpus,
}

/// What one size of log gives. Times are in seconds, and memory in MiB.
struct Figures {
    bytes: u64,
    sha: f64,
    verify: f64,
    replay: f64,
    window: f64,
    trace: f64,
    restart: f64,
    memory: [f64; 3],
}

/// The one-minute window is a quiet minute early in the log, and the traced message is from that minute.
pub fn measure(broker: &Path, parent: &Path, cpus: Cpus, messages: u64) -> Result<String> {
    let directory = tempfile::Builder::new().prefix("tillwire-bench-").tempdir_in(parent)?;
    let address = free_address()?;
    let subject = Subject {
        broker,
        contender: Tillwire::new(broker.to_owned()),
        directory: directory.path(),
        address,
        cpus,
    };
    let (server, tenth) = (subject.start()?, messages / 10);
    subject.load(tenth / 2)?;
    let (since, started) = (jiff::Timestamp::now().to_string(), Instant::now());
    for second in 1..=60 {
        subject.load(QUIET_RATE)?;
        sleep(Duration::from_secs(second).saturating_sub(started.elapsed()));
    }
    let window = ["replay", "--since", &since, "--until", &jiff::Timestamp::now().to_string()];
    let rest = |count: u64| count.saturating_sub(REPEATS as u64 * BETWEEN_RESTARTS);
    subject.load(rest(tenth / 2).saturating_sub(60 * QUIET_RATE))?;
    let short = subject.figures(server, &window)?;
    let server = subject.start()?;
    subject.load(rest(messages - tenth))?;
    let long = subject.figures(server, &window)?;

    let row = |name: &str, value: fn(&Figures) -> f64| {
        format!("{name:44}{:12.3}{:12.3}\n", value(&short), value(&long))
    };
    let rows = [
        format!("{:44}{tenth:12}{messages:12}\n", "messages"),
        row("log, GB", |it| it.bytes as f64 / 1e9),
        row("SHA-256 of those bytes, s", |it| it.sha),
        row("verify, s", |it| it.verify),
        row("  its speed over SHA-256's", |it| it.sha / it.verify),
        row("replay of all, s", |it| it.replay),
        row("replay of one minute, s", |it| it.window),
        row("  as % of verify", |it| 100.0 * it.window / it.verify),
        row("trace, s", |it| it.trace),
        row("  as % of verify", |it| 100.0 * it.trace / it.verify),
        row("restart after kill -9, s", |it| it.restart),
        row("peak memory of verify, MiB", |it| it.memory[0]),
        row("peak memory of replay, MiB", |it| it.memory[1]),
        row("peak memory of state, MiB", |it| it.memory[2]),
    ];
    Ok(rows.concat()
        + "\nThe broker on its defaults. Each command on one core, with the log in the page cache. Medians of 5, but one full replay\n")
}

impl Subject<'_> {
    fn start(&self) -> Result<Server> {
        Server::start(&self.contender, self.directory, self.address, self.cpus)
    }

    fn load(&self, messages: u64) -> Result<()> {
        let workload =
            Workload { messages: Some(messages.max(1) as usize), ..Workload::new(Scenario::Pipelined) };
        let faults = self.contender.load(self.address, &Plan::new([workload]))?.faults;
        ensure!(faults.is_clean(), "the check failed: {faults}");
        Ok(())
    }

    fn figures(&self, mut server: Server, window: &[&str]) -> Result<Figures> {
        let mut restarts = Vec::new();
        for _ in 0..REPEATS {
            self.load(BETWEEN_RESTARTS)?;
            drop(server);
            // The kernel frees the port a little later.
            sleep(Duration::from_millis(200));
            let started = Instant::now();
            server = self.start()?;
            restarts.push(started.elapsed().as_secs_f64());
        }
        server.stop()?;
        let lines = String::from_utf8(self.audit(window).output()?.stdout)?;
        let first = lines
            .lines()
            .find(|line| line.contains(r#""kind":"published""#))
            .context("the window is empty")?;
        let id: serde_json::Value = serde_json::from_str(first)?;
        let median_of = |arguments: &[&str]| {
            (0..REPEATS).map(|_| self.time(arguments)).collect::<Result<_>>().map(median)
        };
        let hashed = (0..REPEATS).map(|_| self.hash()).collect::<Result<Vec<_>>>()?;
        let (replay, replay_memory) = self.watch(&["replay"])?;
        Ok(Figures {
            bytes: hashed[0].0,
            sha: median(hashed.iter().map(|(_, seconds)| *seconds).collect()),
            verify: median_of(&["verify"])?,
            replay,
            window: median_of(window)?,
            trace: median_of(&["trace", id["id"].as_str().context("a message has no id")?])?,
            restart: median(restarts),
            memory: [self.watch(&["verify"])?.1, replay_memory, self.watch(&["state"])?.1],
        })
    }

    fn audit(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(self.broker);
        command.arg("log").args(arguments).arg("--data").arg(self.directory.join("data"));
        command
    }

    fn time(&self, arguments: &[&str]) -> Result<f64> {
        let started = Instant::now();
        ensure!(self.audit(arguments).stdout(Stdio::null()).status()?.success(), "{arguments:?} failed");
        Ok(started.elapsed().as_secs_f64())
    }

    /// Gives the time, and the peak of its resident memory.
    fn watch(&self, arguments: &[&str]) -> Result<(f64, f64)> {
        let (started, mut child, mut peak) =
            (Instant::now(), self.audit(arguments).stdout(Stdio::null()).spawn()?, 0.0);
        while child.try_wait()?.is_none() {
            let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
            let kibibytes = status
                .split_once("VmHWM:")
                .and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok());
            peak = kibibytes.map_or(peak, |kibibytes| kibibytes / 1024.0);
            sleep(Duration::from_millis(20));
        }
        ensure!(child.wait()?.success(), "{arguments:?} failed");
        Ok((started.elapsed().as_secs_f64(), peak))
    }

    /// The segments' bytes, and the time that hashing them takes without the reading.
    fn hash(&self) -> Result<(u64, f64)> {
        let directory = self.directory.join("data/log/shard-0000");
        let paths =
            fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<PathBuf>>>()?;
        let (mut buffer, mut hash, mut bytes, mut spent) =
            (vec![0; 256 * 1024], ring::digest::Context::new(&SHA256), 0, Duration::ZERO);
        for path in paths {
            let mut file = File::open(path)?;
            while let count @ 1.. = file.read(&mut buffer)? {
                let started = Instant::now();
                hash.update(&buffer[..count]);
                (bytes, spent) = (bytes + count as u64, spent + started.elapsed());
            }
        }
        std::hint::black_box(hash.finish());
        Ok((bytes, spent.as_secs_f64()))
    }
}
