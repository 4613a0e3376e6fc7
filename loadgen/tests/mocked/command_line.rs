//! The binary: its exit codes, its output, and what it refuses.

use std::process::{Command, Output};

use serde_json::Value;

use crate::mock_broker::{ADMIN_TOKEN, Fault, MockBroker};

fn loadgen(broker: &MockBroker, arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_loadgen"))
        .env_remove("TILLWIRE_ADMIN_TOKEN")
        .args(["--address", &broker.address.to_string()])
        .args(arguments)
        .output()
        .unwrap()
}

#[track_caller]
fn assert_refused(broker: &MockBroker, arguments: &[&str], expected: &str) {
    let output = loadgen(broker, arguments);
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.status.code() == Some(2) && error.contains(expected),
        "{arguments:?}: {} {error}",
        output.status
    );
}

#[test]
fn the_check_of_a_mixed_run_sets_the_exit_code() {
    let mix = ["pipelined:queues=3", "fanout:subscribers=2", "--queues", "1", "--messages", "30", "--json"];
    for (fault, code, lost) in [(Fault::None, 0, 0), (Fault::Lose, 1, 5)] {
        let output =
            loadgen(&MockBroker::start(fault), &[&mix[..], &["--admin-token", ADMIN_TOKEN]].concat());
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!((output.status.code(), &report["faults"]["lost"]), (Some(code), &lost.into()));
        assert_eq!((&report["scenarios"][1]["scenario"], &report["checked"]), (&"fanout".into(), &90.into()));
    }
}

#[test]
fn the_token_comes_from_the_data_directory_and_a_wrong_one_is_named() {
    let broker = MockBroker::start(Fault::Refuse);
    let data = tempfile::tempdir().unwrap();
    let run =
        |expected| assert_refused(&broker, &["pipelined", "--data", data.path().to_str().unwrap()], expected);
    run("give --admin-token");

    std::fs::create_dir(data.path().join("keys")).unwrap();
    std::fs::write(data.path().join("keys/admin.token"), "stale").unwrap();
    run("refused the admin token");

    std::fs::write(data.path().join("keys/admin.token"), format!("{ADMIN_TOKEN}\n")).unwrap();
    run("the disk is full");
}

#[test]
fn a_run_that_makes_no_sense_is_refused_with_the_reason() {
    let broker = MockBroker::start(Fault::None);
    for (arguments, expected) in [
        ("pipelined --queues 0", "queues must be from 1"),
        ("pipelined --in-flight 0", "in flight must be from 1"),
        ("pipelined --body-bytes 10", "body size in bytes must be from"),
        ("pipelined --body-bytes 16000000", "more than 1 GiB"),
        ("pipelined --seconds 0", "above 0 seconds"),
        ("pipelined --seconds nan", "invalid value"),
        ("pipelined --warm-up-seconds 90000", "a day at most"),
        ("pipelined --subscribers 2", "has a use for --subscribers"),
        ("pipelined --ca-file ca.pem", "needs an address that starts with https://"),
        ("pipelined --html /", "cannot write"),
        ("pipelined:rate=0", "the rate must be from 1"),
        ("pipelined:rate=fast", "a whole number"),
        ("pipelined:speed=1", "is none of queues"),
        ("idle:rate=1", "idle has no use for rate"),
        ("fanout --reconnect", "cannot be checked across a lost connection"),
        ("piplined", "is no scenario"),
    ] {
        let arguments: Vec<_> = arguments.split(' ').chain(["--admin-token", ADMIN_TOKEN]).collect();
        assert_refused(&broker, &arguments, expected);
    }
}
