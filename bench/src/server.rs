//! A server's processes, from a fresh directory to their end.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::TempDir;
use tillwire_loadgen::{Plan, Report};

use crate::contenders::Contender;
use crate::machine::{self, Cpus};

const START_AND_STOP_LIMIT: Duration = Duration::from_secs(120);
pub const POLL_INTERVAL: Duration = Duration::from_millis(20);
const OUTPUT_LINES_SHOWN: usize = 10;

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// A directory under `parent` that is removed with this value.
pub fn fresh_directory(parent: &Path) -> Result<TempDir> {
    let directory = tempfile::Builder::new()
        .prefix("tillwire-bench-")
        .tempdir_in(parent)
        .with_context(|| format!("cannot make a directory in {}", parent.display()))?;
    // What an earlier run left in the page cache would otherwise be written during this one.
    rustix::fs::syncfs(File::open(directory.path())?)?;
    Ok(directory)
}

/// Child processes that do not outlive this value, or this program.
pub struct Server {
    children: Vec<Child>,
    address: SocketAddr,
    output: PathBuf,
}

impl Server {
    /// Returns once it is ready.
    pub fn start(
        contender: &dyn Contender,
        directory: &Path,
        address: SocketAddr,
        cpus: Cpus,
    ) -> Result<Self> {
        let mut server = Self::without_process(directory, address)?;
        for command in contender.commands(directory, address)? {
            server.add(command, &[cpus.server])?;
        }
        server.wait_for(|| contender.is_ready(address).then_some(())).map(|()| server)
    }

    pub fn without_process(directory: &Path, address: SocketAddr) -> Result<Self> {
        let output = directory.join("output.txt");
        File::create(&output)?;
        Ok(Self { children: Vec::new(), address, output })
    }

    pub fn add(&mut self, command: Command, cpus: &[usize]) -> Result<()> {
        spawn(command, cpus.to_vec(), &File::options().append(true).open(&self.output)?)
            .map(|child| self.children.push(child))
    }

    /// Fails unless every message passes the check.
    pub fn load(&mut self, contender: &dyn Contender, plan: &Plan) -> Result<Report> {
        let plan = Plan { server_process: Some(self.main().id()), ..plan.clone() };
        let report = contender.load(self.address, &plan).map_err(|error| self.explain(&error))?;
        ensure!(report.faults.is_clean(), "the check failed: {}", report.faults);
        Ok(report)
    }

    pub fn stop(&mut self) -> Result<()> {
        kill_process(Pid::from_child(self.main()), Signal::TERM)?;
        let started = Instant::now();
        while self.main().try_wait()?.is_none() {
            ensure!(
                started.elapsed() < START_AND_STOP_LIMIT,
                "the server did not stop in {START_AND_STOP_LIMIT:?}"
            );
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    fn main(&mut self) -> &mut Child {
        self.children.last_mut().expect("a contender has a command")
    }

    pub fn wait_for<T>(&mut self, mut attempt: impl FnMut() -> Option<T>) -> Result<T> {
        let started = Instant::now();
        let failure = loop {
            if let Some(done) = attempt() {
                return Ok(done);
            }
            if let Some(status) = self.children.iter_mut().find_map(|child| child.try_wait().ok()?) {
                break anyhow!("the server ended with {status} before it was ready");
            }
            if started.elapsed() > START_AND_STOP_LIMIT {
                break anyhow!("the server was not ready in {START_AND_STOP_LIMIT:?}");
            }
            sleep(Duration::from_millis(1));
        };
        Err(self.explain(&failure))
    }

    pub fn explain(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow!("{error:#}\nThe server's last output:\n{}", last_lines(&self.output))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        for child in self.children.iter_mut().rev() {
            if child.kill().is_ok() {
                drop(child.wait());
            }
        }
    }
}

fn spawn(mut command: Command, cpus: Vec<usize>, output: &File) -> Result<Child> {
    command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
    let confine = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        machine::confine(&cpus)
    };
    // SAFETY: between fork and exec the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(confine) };
    command.spawn().with_context(|| format!("cannot start {}", command.get_program().display()))
}

fn last_lines(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap_or_else(|error| format!("(unreadable: {error})"));
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(OUTPUT_LINES_SHOWN)..].join("\n")
}
