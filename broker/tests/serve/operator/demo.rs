use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::{command, eventually, pluck};

struct Demo(Child);

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn the_demo_has_all_five_protocols_at_work_and_leaves_nothing_behind() {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let mut demo = command(&["demo", "--listen", "127.0.0.1:0"]);
    let mut demo = Demo(demo.env("TMPDIR", directory.path()).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(demo.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let exports = lines.find(|line| line.contains("export ")).unwrap();
    let admin = |line: &str| -> Value {
        let mut command = command(&["admin", "--json"]);
        command.args(line.split(' ')).envs(exports.split(' ').filter_map(|it| it.split_once('=')));
        serde_json::from_slice(&command.output().unwrap().stdout).unwrap()
    };
    let data = std::fs::read_dir(&directory).unwrap().next().unwrap().unwrap().path();
    let has_logged = |kind: &str, protocol: &str| {
        let output = command(&["log", "replay", "--data", data.to_str().unwrap()]).output().unwrap();
        let mut lines =
            output.stdout.lines().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
        lines.any(|line| line["kind"] == kind && (protocol.is_empty() || line["protocol"] == protocol))
    };
    for (kind, protocol) in
        [("acked", "relay"), ("published", "terminal"), ("answered", "pos"), ("fanned_out", "")]
    {
        eventually(&format!("{protocol} had logged {kind}"), || has_logged(kind, protocol));
    }
    eventually("a sale was made", || admin("jobs")[0]["kind"] == "purchase");
    let (jobs, tags) = (admin("jobs"), admin("tags"));
    assert_eq!(
        (jobs[jobs.as_array().unwrap().len() - 1]["totalCredits"].as_str(), tags.as_array().unwrap().len()),
        (Some("25"), 4)
    );
    eventually("a sale waited for its tap", || admin("jobs --pending")[0]["status"] == "Pending");

    assert_eq!(pluck(&admin("devices list --status pending"), "uuid"), ["handheld-new"]);
    admin("devices approve handheld-new");
    eventually("it had connected", || {
        pluck(&admin("connections"), "client").contains(&"handheld-new".into())
    });
    kill_process(Pid::from_child(&demo.0), Signal::INT).unwrap();
    assert!(demo.0.wait().unwrap().success() && !data.exists());
}
