//! The pipelined workload against a broker that misbehaves in known ways.

mod mock_broker;

use std::process::Command;
use std::time::Duration;

use mock_broker::{ADMIN_TOKEN, Fault, MockBroker, STRUCK};
use tillwire_loadgen::{Extent, Faults, Workload, pipelined};

fn two_queues() -> Workload {
    Workload { extent: Extent::MessagesPerQueue(200), queues: 2, ..Workload::default() }
}

fn faults_under(fault: Fault) -> Faults {
    pipelined(MockBroker::start(fault).address, ADMIN_TOKEN, &two_queues()).unwrap().faults
}

fn error_under(fault: Fault, workload: &Workload) -> String {
    let broker = MockBroker::start(fault);
    let error = pipelined(broker.address, ADMIN_TOKEN, workload).unwrap_err();
    assert!(broker.state().tenants.is_empty(), "a failed run deletes its tenant too");
    format!("{error:#}")
}

/// Returns the exit code and the standard error of a run that is expected to fail.
fn refusal(broker: &MockBroker, arguments: &[&str]) -> (Option<i32>, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_loadgen"))
        .env_remove("TILLWIRE_ADMIN_TOKEN")
        .args(["pipelined", "--address", &broker.address.to_string()])
        .args(arguments)
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_sound_broker_passes_with_every_message_acked_and_the_tenant_deleted() {
    let broker = MockBroker::start(Fault::None);
    let report = pipelined(broker.address, ADMIN_TOKEN, &two_queues()).unwrap();
    assert_eq!((report.checked, report.messages, report.faults), (400, 400, Faults::default()));
    let state = broker.state();
    assert_eq!((state.deliveries, state.unacked.len(), state.tenants.len()), (400, 0, 0));
}

#[test]
fn bodies_larger_than_the_socket_buffers_arrive_intact() {
    let workload = Workload { extent: Extent::MessagesPerQueue(6), body_bytes: 3_000_000, ..two_queues() };
    let report = pipelined(MockBroker::start(Fault::None).address, ADMIN_TOKEN, &workload).unwrap();
    assert_eq!((report.messages, report.faults), (12, Faults::default()));
}

#[test]
fn a_receipted_message_that_is_never_delivered_is_lost() {
    assert_eq!(faults_under(Fault::Lose), Faults { lost: 2, ..Faults::default() });
}

#[test]
fn a_second_delivery_is_a_repeat() {
    assert_eq!(faults_under(Fault::Repeat), Faults { repeated: 2, ..Faults::default() });
}

#[test]
fn an_overtaken_message_is_reordered() {
    assert_eq!(faults_under(Fault::Swap), Faults { reordered: 2, ..Faults::default() });
}

#[test]
fn a_changed_body_is_corrupted_and_its_original_lost() {
    assert_eq!(faults_under(Fault::Corrupt), Faults { corrupted: 2, lost: 2, ..Faults::default() });
}

#[test]
fn an_error_frame_ends_the_run_with_its_message() {
    assert!(error_under(Fault::Refuse, &two_queues()).contains("the disk is full"));
}

#[test]
fn a_missing_receipt_ends_the_run() {
    let error = error_under(Fault::SkipReceipt, &two_queues());
    assert!(error.contains(&format!("when {STRUCK} was due")), "{error}");
}

#[test]
fn a_closed_connection_ends_the_run() {
    let error = error_under(Fault::HangUp, &two_queues());
    assert!(error.contains("the server closed the connection"), "{error}");
}

#[test]
fn a_silent_broker_ends_the_run() {
    let error =
        error_under(Fault::FallSilent, &Workload { patience: Duration::from_millis(100), ..two_queues() });
    assert!(error.contains("the server stalled"), "{error}");
}

#[test]
fn the_token_comes_from_the_data_directory_and_a_wrong_one_is_named() {
    let broker = MockBroker::start(Fault::Refuse);
    let data = tempfile::tempdir().unwrap();
    let run = |expected: &str| {
        let (code, error) = refusal(&broker, &["--data", data.path().to_str().unwrap()]);
        assert!(code == Some(2) && error.contains(expected), "{code:?} {error}");
    };
    run("give --admin-token");

    std::fs::create_dir(data.path().join("keys")).unwrap();
    std::fs::write(data.path().join("keys/admin.token"), "stale").unwrap();
    run("refused the admin token");

    std::fs::write(data.path().join("keys/admin.token"), format!("{ADMIN_TOKEN}\n")).unwrap();
    run("the disk is full");
}

#[test]
fn a_workload_out_of_range_is_refused_with_the_reason() {
    let broker = MockBroker::start(Fault::None);
    for (flag, value, expected) in [
        ("--queues", "0", "queues must be from 1"),
        ("--in-flight", "0", "in flight must be from 1"),
        ("--body-bytes", "10", "body size in bytes must be from"),
        ("--body-bytes", "16000000", "more than 1 GiB"),
        ("--seconds", "0", "above 0 seconds"),
        ("--warm-up-seconds", "18446744073709551615", "a day at most"),
    ] {
        let (code, error) = refusal(&broker, &["--admin-token", ADMIN_TOKEN, flag, value]);
        assert!(code == Some(2) && error.contains(expected), "{flag} {value}: {code:?} {error}");
    }
}
