//! A whole payment, with the till or the broker killed at each step.

use serde_json::{Value, json};

use super::{Till, call, call_and_leave, chain, outcome};
use crate::harness::{Broker, Tenant, eventually};

const METHODS: [&str; 4] = ["getBill", "paymentStart", "paymentProcessed", "paymentClosed"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Moment {
    BeforeDelivery,
    /// The till has run it, and loses its answer.
    AnswerLost,
    /// The till has run it, and answers after it has reconnected.
    AnswerKept,
    /// The answer is on its way.
    AnswerSent,
    AfterOutcome,
}

#[derive(Clone, Copy, Debug)]
struct Fault {
    kills_broker: bool,
    moment: Moment,
    retry: bool,
}

/// Gives the backend's answer, and how often the till ran the call.
fn run(broker: &mut Broker, tenant: &Tenant, (uuid, method): (&str, &str), fault: Fault) -> (u16, u32) {
    let is_doomed = !fault.retry && matches!(fault.moment, Moment::AnswerLost | Moment::AnswerSent);
    let body = json!({ "method": method, "args": [], "uuid": uuid, "retry": fault.retry, "timeoutSeconds": if is_doomed { 1.5 } else { 25.0 } });
    let mut runs = 0;
    let mut till = (fault.moment != Moment::BeforeDelivery).then(|| Till::connect(broker));
    call_and_leave(broker, tenant, &body);
    if let Some(till) = &mut till {
        assert_eq!(till.next()["uuid"], uuid);
        runs += 1;
        if matches!(fault.moment, Moment::AnswerSent | Moment::AfterOutcome) {
            till.answer(uuid, method);
        }
        if fault.moment == Moment::AfterOutcome {
            till.sync();
        }
    }
    if fault.kills_broker {
        broker.crash_and_restart();
    }
    drop(till);

    let mut till = Till::connect(broker);
    if fault.moment == Moment::AnswerKept {
        till.answer(uuid, method);
    }
    for message in till.drain(broker, tenant) {
        assert_eq!([&message["uuid"], &message["method"]], [uuid, method]);
        runs += 1;
        till.answer(uuid, method);
    }
    till.sync();
    drop(till);
    eventually("the till had left", || {
        broker.admin("GET", "/tenants/chain/restaurants/bistro", "").expect(200)["online"] == false
    });
    let answer = call(broker, tenant, body);
    assert_eq!(answer.json["result"], if answer.status == 200 { json!(method) } else { Value::Null });
    (answer.status, runs)
}

fn pay_with_faults(kills_broker: bool, retry: bool) {
    let mut broker = Broker::start(&[]);
    let tenant = chain(&broker);
    let mut uuids = Vec::new();
    for moment in [
        Moment::BeforeDelivery,
        Moment::AnswerLost,
        Moment::AnswerKept,
        Moment::AnswerSent,
        Moment::AfterOutcome,
    ] {
        for method in METHODS {
            let (uuid, fault) = (format!("{method}-{moment:?}"), Fault { kills_broker, moment, retry });
            let (status, runs) = run(&mut broker, &tenant, (&uuid, method), fault);
            match (retry, moment) {
                (false, Moment::AnswerLost) => assert_eq!((status, runs), (504, 1), "{uuid}"),
                (false, Moment::AnswerSent) => assert_eq!(runs, 1, "{uuid}"),
                (true, Moment::AnswerLost) => assert_eq!((status, runs), (200, 2), "{uuid}"),
                (true, Moment::AnswerKept | Moment::AnswerSent) => {
                    assert!(status == 200 && runs <= 2, "{uuid}")
                }
                _ => assert_eq!((status, runs), (200, 1), "{uuid}"),
            }
            uuids.push(uuid);
        }
    }
    let lines = broker.replay(&[]);
    for uuid in uuids {
        let call = outcome(&broker, &tenant, &uuid).expect(200);
        let outcomes = lines.iter().filter(|line| {
            line["id"] == call["id"] && (line["kind"] == "answered" || line["kind"] == "timed_out")
        });
        let expected = if call["state"] == "answered" { "answered" } else { "timed_out" };
        assert_eq!(outcomes.map(|line| &line["kind"]).collect::<Vec<_>>(), [expected], "{uuid}");
    }
}

#[test]
fn with_the_till_killed_at_each_step_no_call_runs_twice() {
    pay_with_faults(false, false);
}

#[test]
fn with_the_broker_killed_at_each_step_no_call_runs_twice() {
    pay_with_faults(true, false);
}

#[test]
fn with_retry_every_call_is_answered_whoever_is_killed() {
    pay_with_faults(false, true);
    pay_with_faults(true, true);
}
