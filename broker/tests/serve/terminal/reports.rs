//! What a terminal reports.

use serde_json::json;

use super::{check_in, connect, listen, next_json, observe, shop, ws_token};
use crate::harness::{Broker, eventually, pluck};

const TRANSACTION: &str = "SEND\ndestination:/app/transaction";

fn report(terminal: u32, id: &str) -> String {
    format!(
        r#"{{"referenceId":"R1","terminalId":"T{terminal}","status":"TRANS_SUCCESS","gateway":"G","specificTId":"{id}","amount": 100.50,"currency":"NZD"}}"#
    )
}

#[test]
fn a_transaction_reported_twice_across_a_crash_reaches_the_inbox_once() {
    let mut broker = Broker::start(&["idempotency.window_seconds=0.01"]);
    let tenant = shop(&broker);
    let first = connect(&broker, 1).confirm(TRANSACTION, &report(1, "TX-1"));
    broker.crash_and_restart();
    let mut observer = observe(&broker, &tenant);
    for id in 1..=5 {
        let again = connect(&broker, id).confirm(TRANSACTION, &report(id, "TX-1"));
        assert_eq!((again.header("duplicate"), again.id()), (Some("true"), first.id()));
    }
    let inbox = broker.get(&tenant.service, "/peek?from=/queue/inbox/terminal");
    assert!(inbox.text.contains(&report(1, "TX-1")));
    let messages = &inbox.json["messages"];
    assert_eq!(
        (pluck(messages, "source"), pluck(messages, "kind")),
        (vec![json!("1")], vec![json!("transaction")])
    );

    connect(&broker, 2).confirm(TRANSACTION, &report(2, "TX-2"));
    assert_eq!(
        next_json(&mut observer),
        json!({ "type": "transaction", "configId": 2, "referenceId": "R1", "status": "TRANS_SUCCESS" })
    );
}

#[test]
fn a_specific_tid_is_remembered_per_tenant_for_its_window() {
    let broker = Broker::start(&["terminal.dedupe_window_seconds=0.1"]);
    shop(&broker);
    let mut terminal = connect(&broker, 1);
    let first = terminal.confirm(TRANSACTION, &report(1, "TX")).id();
    eventually("the id was free again", || terminal.confirm(TRANSACTION, &report(1, "TX")).id() != first);
    assert_ne!(
        terminal.confirm(TRANSACTION, &report(1, "")).id(),
        terminal.confirm(TRANSACTION, &report(1, "")).id()
    );
}

#[test]
fn a_terminal_cannot_report_as_another() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    for body in [
        &report(2, "TX"),
        r#"{"terminalId":"T1","terminalId":"T2"}"#,
        r#"{"TerminalID":"T2"}"#,
        r#"{"configId":2}"#,
    ] {
        let mut terminal = connect(&broker, 1);
        terminal.send(TRANSACTION, body);
        assert_eq!(terminal.error(), "a terminal reports only as itself");
    }
    connect(&broker, 1).confirm(&format!("{TRANSACTION}\nsource:2"), "{}");
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/inbox/terminal"), "source"), ["1"]);
}

#[test]
fn a_settings_upload_reaches_the_inbox() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let (mut observer, body) = (observe(&broker, &tenant), json!({ "settings": { "volume": 3 } }));
    connect(&broker, 1).confirm("SEND\ndestination:/app/settings", &body.to_string());
    let message = &broker.receive(&tenant, "/queue/inbox/terminal")[0];
    assert_eq!([&message["kind"], &message["body"]], [&json!("settings"), &body]);
    assert_eq!(next_json(&mut observer), json!({ "type": "settings", "configId": 1 }));
}

#[test]
fn a_settings_upload_loses_the_terminals_own_credentials() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let token = format!("Bearer {}", ws_token(&broker, 1));
    let settings = json!({ "a": "client-SECRET-1", "b": ["access-SECRET-1", token], "c": "plain" });
    connect(&broker, 1)
        .confirm("SEND\ndestination:/app/settings", &json!({ "settings": settings }).to_string());
    assert_eq!(
        broker.receive(&tenant, "/queue/inbox/terminal")[0]["body"]["settings"],
        json!({ "a": "[withheld]", "b": ["[withheld]", "[withheld]"], "c": "plain" })
    );
    assert!(!broker.log_contains("SECRET") && !broker.log_contains(&token[7..]));
}

#[test]
fn a_malformed_or_oversize_frame_gets_an_error_and_disturbs_nobody() {
    let broker = Broker::start(&["ws_max_message_size=2000"]);
    let tenant = shop(&broker);
    let mut bystander = listen(&broker, 2);
    for (head, body) in [
        (TRANSACTION, "not JSON"),
        (TRANSACTION, "[]"),
        (TRANSACTION, r#"{"specificTId":{}}"#),
        (TRANSACTION, &format!(r#"{{"a":"{}"}}"#, "x".repeat(2000))),
        (TRANSACTION, &"x".repeat(100_000)),
        ("SEND\ndestination:/app/settings", r#"{"settings":1}"#),
        ("SEND\ndestination:/app/command-result", r#"{"status":"COMPLETED"}"#),
        ("BEGIN\ntransaction:t", ""),
        ("DANCE", ""),
    ] {
        let mut terminal = connect(&broker, 1);
        terminal.send(head, body);
        terminal.error();
    }
    check_in(&mut bystander);
    assert_eq!(broker.peek(&tenant, "/queue/inbox/terminal"), json!([]));
}
