use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub const ADMIN_TOKEN: &str = "admin-token-of-the-tests";

pub struct Broker {
    pub address: SocketAddr,
    /// What it printed up to its first moment of serving.
    pub greeting: String,
    pub settings: Vec<String>,
    pub child: Child,
    pub data: PathBuf,
    shell: String,
    _directory: TempDir,
}

pub fn command(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_broker"));
    command.env_clear().env("TILLWIRE_ADMIN_TOKEN", ADMIN_TOKEN).args(arguments);
    // This is how the whole suite runs on the other driver.
    command.envs(std::env::var_os("TILLWIRE_RUNTIME").map(|runtime| ("TILLWIRE_RUNTIME", runtime)));
    command
}

impl Broker {
    /// Three shards on two cores, so that commands take both the local way and the mail.
    pub fn start(settings: &[&str]) -> Self {
        Self::start_under("exec", settings)
    }

    /// `shell` is a script that the broker's command line completes.
    pub fn start_under(shell: &str, settings: &[&str]) -> Self {
        let directory = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let usual = ["listen=127.0.0.1:0", "cores=2", "shards=3", "log.reserve_bytes=0"];
        let settings: Vec<String> = usual.iter().chain(settings).map(|&setting| setting.to_owned()).collect();
        let data = directory.path().join("data");
        let (child, address, greeting) = launch(shell, &data, &settings);
        Self { address, greeting, settings, child, data, shell: shell.to_owned(), _directory: directory }
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    pub fn ask_to_stop(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.ask_to_stop();
        self.child.wait().unwrap()
    }

    pub fn start_again(&mut self) {
        (self.child, self.address, self.greeting) = launch(&self.shell, &self.data, &self.settings);
    }

    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.start_again();
    }

    /// Its standard error, if the script has sent that to `errors`.
    pub fn errors(&self) -> String {
        std::fs::read_to_string(self.data.with_file_name("errors")).unwrap()
    }

    pub fn replay_text(&self, arguments: &[&str]) -> String {
        let output = command(&["log", "replay", "--data"]).arg(&self.data).args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn replay(&self, arguments: &[&str]) -> Vec<Value> {
        self.replay_text(arguments).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    pub fn has_logged(&self, kind: &str, reason: &str) -> bool {
        self.replay(&[]).iter().any(|line| line["kind"] == kind && line["reason"] == reason)
    }

    pub fn segments(&self) -> Vec<PathBuf> {
        let mut files = files_under(&self.data.join("log"));
        files.retain(|path| path.extension().is_some_and(|it| it == "seg"));
        files
    }

    pub fn log_contains(&self, text: &str) -> bool {
        let contains =
            |path: PathBuf| memchr::memmem::find(&std::fs::read(path).unwrap(), text.as_bytes()).is_some();
        files_under(&self.data.join("log")).into_iter().any(contains)
    }

    pub fn resident_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmRSS:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        let exited = self.child.try_wait().unwrap();
        let _ = self.child.kill();
        let _ = self.child.wait();
        let has_failed = exited.is_some_and(|status| status.code().is_some_and(|code| code != 0));
        assert!(!has_failed || std::thread::panicking(), "the broker failed");
    }
}

fn launch(shell: &str, data: &Path, settings: &[String]) -> (Child, SocketAddr, String) {
    // The data directory is the default one, which is a relative path.
    let (broker, mut serve) = (command(&[]), Command::new("sh"));
    serve.env_clear().envs(broker.get_envs().filter_map(|(name, value)| Some((name, value?))));
    serve.args(["-c", &format!(r#"{shell} "$0" serve "$@""#)]).arg(broker.get_program());
    serve.current_dir(data.parent().unwrap()).args(settings.iter().flat_map(|setting| ["--set", setting]));
    let mut child = serve.stdout(Stdio::piped()).spawn().unwrap();
    let (mut greeting, mut address) = (String::new(), None);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    while address.is_none() {
        let line = lines.next().expect("the broker starts").unwrap();
        address = line
            .strip_prefix("Tillwire is listening on ")
            .and_then(|rest| rest.split_once("://")?.1.split(' ').next()?.parse().ok());
        greeting += &(line + "\n");
    }
    (child, address.unwrap(), greeting)
}

pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}
