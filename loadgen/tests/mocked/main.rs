//! Runs against a broker that misbehaves in known ways.

mod command_line;
mod mock_broker;
mod tls_front;

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::Result;
use mock_broker::{ADMIN_TOKEN, Fault, MockBroker, PAUSE, Recovery, STRUCK};
use tillwire_loadgen::{Faults, Plan, Progress, Report, Scenario, Target, Workload, html, run, unobserved};
use tls_front::TlsFront;

fn two_queues() -> Workload {
    Workload { messages: Some(400), queues: 2, ..Workload::new(Scenario::Pipelined) }
}

fn run_on(broker: &MockBroker, plan: &Plan) -> Result<Report> {
    run(&broker.address.into(), ADMIN_TOKEN, plan, &mut unobserved)
}

fn report_under(fault: Fault, workload: Workload) -> Report {
    let plan = Plan { reconnects: matches!(fault, Fault::Crash(_)), ..Plan::new([workload]) };
    run_on(&MockBroker::start(fault), &plan).unwrap()
}

fn faults_under(fault: Fault) -> Faults {
    report_under(fault, two_queues()).faults
}

fn error_of(fault: Fault, plan: &Plan) -> String {
    let broker = MockBroker::start(fault);
    let error = run_on(&broker, plan).unwrap_err();
    assert!(broker.state().tenants.is_empty(), "a failed run deletes its tenant too");
    format!("{error:#}")
}

fn error_under(fault: Fault) -> String {
    error_of(fault, &Plan::new([two_queues()]))
}

#[test]
fn a_sound_broker_passes_with_every_message_acked_and_the_tenant_deleted() {
    let broker = MockBroker::start(Fault::None);
    let report = run_on(&broker, &Plan::new([two_queues()])).unwrap();
    assert_eq!((report.checked, report.scenarios[0].messages, report.faults), (400, 400, Faults::default()));
    let state = broker.state();
    assert_eq!((state.deliveries, state.tenants.len()), (400, 0));
    assert!(state.destinations.values().all(|queue| queue.unacked.is_empty()));
}

#[test]
fn bodies_larger_than_the_socket_buffers_arrive_intact_with_and_without_tls() {
    let plan = Plan::new([Workload { messages: Some(8), body_bytes: 3_000_000, ..two_queues() }]);
    let broker = MockBroker::start(Fault::None);
    let behind_tls = MockBroker::start(Fault::None);
    let front = TlsFront::start(behind_tls.address);
    for target in [broker.address.into(), Target::new(&front.url, Some(front.ca_file.path())).unwrap()] {
        let report = run(&target, ADMIN_TOKEN, &plan, &mut unobserved).unwrap();
        assert_eq!((report.scenarios[0].messages, report.faults), (8, Faults::default()));
    }
}

#[test]
fn a_certificate_from_another_authority_gets_no_token() {
    let broker = MockBroker::start(Fault::None);
    let [front, other] = [(); 2].map(|()| TlsFront::start(broker.address));
    for ca_file in [None, Some(other.ca_file.path())] {
        let target = Target::new(&front.url, ca_file).unwrap();
        let error = run(&target, ADMIN_TOKEN, &Plan::new([two_queues()]), &mut unobserved).unwrap_err();
        assert!(format!("{error:#}").contains("invalid peer certificate"), "{error:#}");
    }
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
    assert!(error_under(Fault::Refuse).contains("the disk is full"));
}

#[test]
fn a_missing_receipt_ends_the_run() {
    let error = error_under(Fault::SkipReceipt);
    assert!(error.contains(&format!("when {STRUCK} was due")), "{error}");
}

#[test]
fn a_closed_connection_ends_the_run() {
    let error = error_under(Fault::HangUp);
    assert!(error.contains("the server closed the connection"), "{error}");
}

#[test]
fn a_silent_broker_ends_the_run() {
    let plan = Plan { patience: Duration::from_millis(200), ..Plan::new([two_queues()]) };
    let error = error_of(Fault::FallSilent, &plan);
    assert!(error.contains("the server stalled"), "{error}");
}

#[test]
fn a_lost_last_message_is_a_loss_once_patience_has_run_out() {
    let workload = Workload { messages: Some(STRUCK as usize + 1), queues: 1, ..two_queues() };
    let plan = Plan { patience: Duration::from_secs(2), ..Plan::new([workload]) };
    let report = run_on(&MockBroker::start(Fault::Lose), &plan).unwrap();
    assert_eq!(report.faults, Faults { lost: 1, ..Faults::default() });
}

#[test]
fn each_subscriber_of_a_topic_is_checked_by_itself() {
    let topic = Workload { messages: Some(100), subscribers: 3, ..Workload::new(Scenario::Fanout) };
    assert_eq!(report_under(Fault::None, topic).checked, 300);
    assert_eq!(report_under(Fault::Lose, topic).faults, Faults { lost: 3, ..Faults::default() });
    assert_eq!(report_under(Fault::Swap, topic).faults, Faults { reordered: 3, ..Faults::default() });
}

#[test]
fn a_backlog_is_checked_as_it_drains() {
    let backlog = Workload { scenario: Scenario::Backlog, ..two_queues() };
    let report = report_under(Fault::Lose, backlog);
    assert_eq!((report.scenarios[0].messages, report.faults), (398, Faults { lost: 2, ..Faults::default() }));
}

#[test]
fn what_an_idle_connection_carries_is_checked() {
    let idle = Workload { queues: 2, carry_bytes: 6 << 16, ..Workload::new(Scenario::Idle) };
    let plan = Plan { measured: Duration::from_millis(1), ..Plan::new([idle]) };
    let report = run_on(&MockBroker::start(Fault::Corrupt), &plan).unwrap();
    assert_eq!((report.checked, report.faults), (14, Faults { corrupted: 2, lost: 2, ..Faults::default() }));
}

#[test]
fn a_sound_recovery_passes_with_its_reconnects_and_redeliveries_counted() {
    let report = report_under(Fault::Crash(Recovery::Sound), two_queues());
    assert_eq!((report.scenarios[0].messages, report.reconnects, report.faults), (400, 4, Faults::default()));
    assert!(report.scenarios[0].redelivered >= 4);
}

#[test]
fn a_recovery_that_loses_repeats_or_reorders_fails() {
    let after = |recovery| faults_under(Fault::Crash(recovery));
    assert_eq!(after(Recovery::KeepsOnlyTheKey), Faults { lost: 2, ..Faults::default() });
    assert_eq!(after(Recovery::RevivesAnAckedMessage), Faults { repeated: 2, ..Faults::default() });
    assert_eq!(after(Recovery::SwapsTheUnacked), Faults { reordered: 2, ..Faults::default() });
    assert!(after(Recovery::ForgetsKeys).repeated >= 2);
}

/// With one in flight, the pause holds back 94 messages that are all due within its first millisecond.
#[test]
fn at_a_fixed_rate_a_pause_counts_against_every_message_that_it_holds_back() {
    let workload =
        Workload { queues: 1, in_flight: 1, messages: Some(100), rate: Some(100_000), ..two_queues() };
    let latency = report_under(Fault::Pause, workload).scenarios[0].send_to_delivery_micros.unwrap();
    assert!(latency.p50 >= PAUSE.as_micros() as f64 - 1000.0, "{latency}");
}

#[test]
fn an_observer_ends_the_load_and_what_was_sent_is_still_checked() {
    let endless = Workload { messages: None, ..two_queues() };
    let plan = Plan { warm_up: Duration::ZERO, measured: Duration::from_secs(600), ..Plan::new([endless]) };
    let mut observer = |progress: Progress| {
        if progress.deliveries > 100 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let broker = MockBroker::start(Fault::Repeat);
    let report = run(&broker.address.into(), ADMIN_TOKEN, &plan, &mut observer).unwrap();
    assert_eq!(report.checked + report.faults.repeated, broker.state().deliveries);
    assert!(report.faults.repeated > 0 && report.faults.lost == 0);
}

#[test]
fn the_page_has_the_verdict_and_a_plot_and_keeps_its_subject_as_text() {
    let page = html(&report_under(Fault::Lose, two_queues()), "<script>alert(1)</script>").unwrap();
    assert!(page.contains("The check failed: 2 lost") && page.contains("<polyline"));
    assert!(page.contains("&lt;script&gt;alert(1)") && !page.contains("<script"));
}
