//! One run: a server's process, from a fresh directory to a clean stop.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tillwire_loadgen::{Report, Workload};

use crate::machine::{self, Cpus};

const START_AND_STOP_LIMIT: Duration = Duration::from_secs(60);
pub const POLL_INTERVAL: Duration = Duration::from_millis(20);
const OUTPUT_LINES_SHOWN: usize = 10;

/// A server that takes part in the comparison.
pub trait Contender {
    fn name(&self) -> &'static str;

    /// What a reader of the figures needs to know about its configuration.
    fn settings(&self) -> &'static str;

    fn version(&self) -> Result<String>;

    /// The command that serves WebSocket at `address`, with its files in the empty `directory`.
    fn command(&self, directory: &Path, address: SocketAddr) -> Result<Command>;

    fn is_ready(&self, address: SocketAddr) -> bool;

    fn load(&self, address: SocketAddr, workload: &Workload) -> Result<Report>;
}

/// Starts `contender` with its data under `parent`, runs the workload, and removes both.
pub fn measure(contender: &dyn Contender, parent: &Path, cpus: Cpus, workload: &Workload) -> Result<Report> {
    let directory = tempfile::Builder::new()
        .prefix("tillwire-bench-")
        .tempdir_in(parent)
        .with_context(|| format!("cannot make a directory in {}", parent.display()))?;
    // What an earlier run left in the page cache would otherwise be written during this one.
    rustix::fs::syncfs(File::open(directory.path())?)?;

    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let output = directory.path().join("output.txt");
    let mut server = Server::start(contender.command(directory.path(), address)?, cpus.server, &output)?;
    let mut run = || {
        server.wait_until_ready(|| contender.is_ready(address))?;
        let report =
            contender.load(address, &Workload { server_process: Some(server.0.id()), ..workload.clone() })?;
        server.stop()?;
        Ok(report)
    };
    run().map_err(|error: anyhow::Error| {
        anyhow!("{error:#}\nThe server's last output:\n{}", last_lines(&output))
    })
}

/// Asks a binary for its version. `remedy` says how to get the binary.
pub fn version_of(binary: &Path, remedy: &str) -> Result<String> {
    let failure = || format!("cannot run {} ({remedy})", binary.display());
    let output = Command::new(binary).arg("--version").output().with_context(failure)?;
    ensure!(output.status.success(), "{}: --version ended with {}", failure(), output.status);
    let text = String::from_utf8_lossy(&output.stdout);
    let line = text.lines().next().unwrap_or_default();
    Ok(line.split_once(' ').map_or(line, |(_name, version)| version).trim_start_matches('v').to_owned())
}

/// A child process that does not outlive this value.
pub struct Server(Child);

impl Server {
    pub fn start(mut command: Command, cpu: usize, output: &Path) -> Result<Self> {
        let output = File::create(output)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        let confine = move || {
            set_parent_process_death_signal(Some(Signal::KILL))?;
            machine::pin(cpu)
        };
        // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(confine) };
        Ok(Self(
            command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))?,
        ))
    }

    pub fn wait_until_ready(&mut self, is_ready: impl Fn() -> bool) -> Result<()> {
        let started = Instant::now();
        while !is_ready() {
            if let Some(status) = self.0.try_wait()? {
                bail!("the server ended with {status} before it was ready");
            }
            ensure!(
                started.elapsed() < START_AND_STOP_LIMIT,
                "the server was not ready in {START_AND_STOP_LIMIT:?}"
            );
            sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    pub fn stop(&mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.0), Signal::TERM)?;
        let started = Instant::now();
        while self.0.try_wait()?.is_none() {
            ensure!(
                started.elapsed() < START_AND_STOP_LIMIT,
                "the server did not stop in {START_AND_STOP_LIMIT:?}"
            );
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.0.kill().is_ok() {
            drop(self.0.wait());
        }
    }
}

fn last_lines(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap_or_else(|error| format!("(unreadable: {error})"));
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(OUTPUT_LINES_SHOWN)..].join("\n")
}
