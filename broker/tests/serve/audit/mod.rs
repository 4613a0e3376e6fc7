//! The audit commands, and the log's life cycle.

mod backup;
mod erasure;
mod format;
mod replay;
mod retention;
mod state;
mod tampering;
pub mod tour;
mod trace;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Broker, Tenant, command, files_under};

/// Runs `broker log …`, and gives what it printed: on standard error if it exited with 1.
pub fn audit(data: &Path, arguments: &[&str]) -> Result<String, String> {
    let output = command(&["log"]).args(arguments).arg("--data").arg(data).output().unwrap();
    let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    match output.status.code() {
        Some(0) if errors.is_empty() => Ok(out),
        Some(1) => Err(errors),
        _ => panic!("{}: {errors}", output.status),
    }
}

#[track_caller]
pub fn state(data: &Path, arguments: &[&str]) -> Value {
    serde_json::from_str(&audit(data, &[&["state"], arguments].concat()).unwrap()).unwrap()
}

#[track_caller]
fn trace(data: &Path, id: &str) -> Value {
    let lines = audit(data, &["trace", id, "--format", "jsonl"]).unwrap();
    lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
}

/// A directory with a copy of each of these.
pub fn copy_of(paths: &[PathBuf]) -> TempDir {
    let copy = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    assert!(Command::new("cp").arg("-r").args(paths).arg(copy.path()).status().unwrap().success());
    copy
}

pub fn files(directory: &Path, suffix: &str) -> Vec<PathBuf> {
    let mut files = files_under(directory);
    files.retain(|path| path.to_str().unwrap().ends_with(suffix));
    files
}

/// Sends and acks messages of 2 KB, which leave nothing in the state.
pub fn churn(broker: &Broker, tenant: &Tenant, count: usize) -> Vec<String> {
    let cycle = |number| {
        let id = broker.publish(tenant, "/queue/churn", format!("{number} {}", "x".repeat(2000)));
        broker.receive(tenant, "/queue/churn");
        assert_eq!(broker.judge(tenant, "ack", &[&id]), 1);
        id
    };
    (0..count).map(cycle).collect()
}
