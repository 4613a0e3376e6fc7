//! What reaches a terminal, and how a command is tracked.

use serde_json::json;

use super::{api_token, change, check_in, connect, listen, next_json, observe, request, shop, status};
use crate::harness::{Broker, eventually, pluck};

fn result(handle: &str, status: &str) -> String {
    json!({ "requestId": handle, "requestType": "PRINT", "status": status, "result": { "printed": true } })
        .to_string()
}

#[test]
fn a_backends_messages_wait_for_an_offline_terminal_and_arrive_byte_for_byte() {
    let mut broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let bodies = [
        r#"{"action": "PAYMENT_STATUS", "referenceId": "R1", "status": "SUCCESS", "tradeNo": "9", "grandTotal": 10.50, "channel": "X"}"#,
        r#"{"action":"FORCE_REFRESH"}"#,
        r#"{"action":"SYNC_REQUEST"}"#,
        r#"{"action":"FROM_THE_FUTURE"}"#,
    ];
    let mut backend = broker.stomp(&tenant);
    let ids = bodies.map(|body| backend.publish("/queue/terminal/1", body));
    broker.crash_and_restart();
    assert_eq!(listen(&broker, 1).bodies(4), bodies);
    broker.await_state(&tenant, &ids[3], "written");
    broker.post(&tenant.service, "/messages", json!({ "to": "/queue/terminal/99", "body": {} })).expect(404);
}

#[test]
fn a_terminal_that_acks_gets_a_message_again_until_it_has() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let id = broker.publish(&tenant, "/queue/terminal/1", json!({ "action": "FORCE_REFRESH" }));
    for attempt in 0..2 {
        let mut terminal = connect(&broker, 1);
        terminal.subscribe("/queue/terminal/1", "\nack:client-individual");
        assert_eq!(terminal.expect("MESSAGE").id(), id);
        connect(&broker, 2).confirm(&format!("ACK\nid:{id}"), "");
        if attempt == 1 {
            terminal.confirm(&format!("ACK\nid:{id}"), "");
        }
    }
    assert_eq!(
        pluck(&broker.story(&tenant, &id)["history"], "event"),
        ["queued", "sent", "returned", "sent", "acked"]
    );
}

#[test]
fn a_command_is_tracked_to_its_one_result() {
    let mut broker = Broker::start(&["log.cache_bytes=0"]);
    let tenant = shop(&broker);
    let key = &tenant.service;
    let handle =
        request(&broker, key, json!({ "configId": 1, "type": "PRINT", "payload": { "body": "Total €5" } }));
    broker.crash_and_restart();
    assert_eq!(status(&broker, key, &handle).expect(200)["state"], "queued");
    let (mut observer, mut terminal) = (observe(&broker, &tenant), listen(&broker, 1));
    assert_eq!(
        next_json(&mut terminal),
        json!({ "action": "PRINT", "requestId": handle, "body": "Total €5" })
    );
    assert_eq!(status(&broker, key, &handle).expect(200)["state"], "sent");
    for status in ["COMPLETED", "FAILED"] {
        terminal.confirm("SEND\ndestination:/app/command-result", &result(&handle, status));
    }
    let event = json!({ "type": "command-result", "configId": 1, "requestId": handle, "requestType": "PRINT", "status": "COMPLETED" });
    assert_eq!(next_json(&mut observer), event);
    observer.confirm("DISCONNECT", "");

    broker.crash_and_restart();
    let answer = status(&broker, key, &handle).expect(200);
    assert_eq!(
        [&answer["state"], &answer["status"], &answer["result"]],
        [&json!("answered"), &json!("COMPLETED"), &json!({ "printed": true })]
    );
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/inbox/terminal"), "kind"), ["command-result"]);
}

#[test]
fn a_terminal_cannot_answer_anothers_command() {
    let broker = Broker::start(&["shards=1"]);
    let tenant = shop(&broker);
    let handle = request(&broker, &api_token(&broker, 2), json!({ "configId": 1, "type": "PRINT" }));
    let mut sibling = connect(&broker, 2);
    sibling.send("SEND\ndestination:/app/command-result", &result(&handle, "COMPLETED"));
    assert_eq!(sibling.error(), "a terminal answers only its own commands");
    assert_eq!(status(&broker, &tenant.service, &handle).expect(200)["state"], "queued");
    assert_eq!(broker.peek(&tenant, "/queue/inbox/terminal"), json!([]));
}

#[test]
fn a_result_for_a_backends_own_request_id_or_a_forgotten_command_still_reaches_the_inbox_once() {
    let broker = Broker::start(&["call.keep_seconds=0.01", "terminal.command_timeout_seconds=0.01"]);
    let tenant = shop(&broker);
    let handle = request(&broker, &tenant.service, json!({ "configId": 1, "type": "PRINT" }));
    eventually("the command was forgotten", || status(&broker, &tenant.service, &handle).status == 404);
    let mut terminal = connect(&broker, 1);
    for request_id in ["12345", "12345", &handle, &handle] {
        terminal.confirm("SEND\ndestination:/app/command-result", &result(request_id, "COMPLETED"));
    }
    let bodies = json!(pluck(&broker.peek(&tenant, "/queue/inbox/terminal"), "body"));
    assert_eq!(pluck(&bodies, "requestId"), ["12345", &handle]);
    assert_eq!(pluck(&bodies, "late"), [json!(null), json!(true)]);
}

#[test]
fn a_terminal_sends_only_print_only_to_a_sibling_and_sees_only_its_own_handles() {
    let broker = Broker::start(&[]);
    let (tenant, other) = (shop(&broker), broker.tenant("other"));
    let [one, two, four] = [1, 2, 4].map(|id| api_token(&broker, id));
    for (key, to, action) in [
        (&one, 2, "FORCE_REFRESH"),
        (&one, 2, "print"),
        (&one, 3, "PRINT"),
        (&one, 4, "PRINT"),
        (&one, 99, "PRINT"),
        (&four, 5, "PRINT"),
    ] {
        broker.post(key, "/terminal/requestTerminal", json!({ "configId": to, "type": action })).expect(403);
    }
    broker
        .post(&other.service, "/terminal/requestTerminal", json!({ "configId": 2, "type": "PRINT" }))
        .expect(404);

    let sneaky = r#"{"configId":"2","type":"PRINT","payload":{"action":"SESSION_KICK","\u0061ction":"X","Action":"X","requestId":"1","body":1.50}}"#;
    let handle = broker.post(&one, "/terminal/requestTerminal", sneaky).expect(200)["handle"]
        .as_str()
        .unwrap()
        .to_owned();
    let text = request(&broker, &one, json!({ "configId": 2, "type": "PRINT", "payload": "Receipt" }));
    let expected = [
        format!(r#"{{"action":"PRINT","requestId":"{handle}","body":1.50}}"#),
        format!(r#"{{"action":"PRINT","requestId":"{text}","body":"Receipt"}}"#),
    ];
    assert_eq!(listen(&broker, 2).bodies(2), expected);
    for (key, code) in [(&one, 200), (&tenant.service, 200), (&two, 404), (&other.service, 404)] {
        status(&broker, key, &handle).expect(code);
    }
    for wrong in ["", "€", "fff-1"] {
        status(&broker, &one, wrong).expect(404);
    }
}

#[test]
fn a_command_expires_undelivered_and_a_late_result_is_marked() {
    let broker = Broker::start(&["terminal.command_timeout_seconds=0.1"]);
    let tenant = shop(&broker);
    let handle = request(&broker, &tenant.service, json!({ "configId": 1, "type": "PRINT" }));
    eventually("it expired", || status(&broker, &tenant.service, &handle).expect(200)["state"] == "expired");
    let mut terminal = listen(&broker, 1);
    check_in(&mut terminal);
    for _ in 0..2 {
        terminal.confirm("SEND\ndestination:/app/command-result", &result(&handle, "COMPLETED"));
    }
    let inbox = broker.peek(&tenant, "/queue/inbox/terminal");
    assert_eq!(pluck(&json!(pluck(&inbox, "body")), "late"), [true]);
    assert_eq!(status(&broker, &tenant.service, &handle).expect(200)["state"], "expired");
    assert_eq!(broker.peek(&tenant, "/queue/dead"), json!([]));
}

#[test]
fn a_backends_session_notices_reach_only_a_terminal_that_is_listening() {
    let broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let send_all = || {
        request(&broker, &tenant.service, json!({ "configId": 1, "type": "SESSION_TIMEOUT" }));
        broker.publish(&tenant, "/queue/terminal/1", json!({ "action": "SESSION_KICK", "reason": "why" }));
    };
    send_all();
    let mut terminal = listen(&broker, 1);
    check_in(&mut terminal);
    send_all();
    assert_eq!(
        [(); 2].map(|()| next_json(&mut terminal)["action"].take()),
        ["SESSION_TIMEOUT", "SESSION_KICK"]
    );
}

#[test]
fn each_changed_key_of_the_config_gives_one_update() {
    let mut broker = Broker::start(&[]);
    shop(&broker);
    change(&broker, json!({ "config": { "tipping": { "enabled": false }, "same": [1] } }));
    change(&broker, json!({ "config": { "tipping": { "enabled": true }, "same": [1] } }));
    change(&broker, json!({}));
    broker.crash_and_restart();
    let mut terminal = listen(&broker, 1);
    change(&broker, json!({ "config": { "tipping.enabled": true } }));
    for (key, value) in [
        ("same", json!([1])),
        ("tipping.enabled", json!(false)),
        ("tipping.enabled", json!(true)),
        ("same", json!(null)),
    ] {
        assert_eq!(
            next_json(&mut terminal),
            json!({ "action": "CONFIG_UPDATE", "key": key, "value": value })
        );
    }
    check_in(&mut terminal);
}

/// Putting the other shards back to an earlier moment is a crash between the registry's sync and theirs.
#[test]
fn an_update_that_a_crash_cut_off_is_sent_at_the_next_start() {
    let mut broker = Broker::start(&[]);
    let tenant = shop(&broker);
    let put = |broker: &Broker, id: u32| {
        broker.admin(
            "PUT",
            &format!("/tenants/shop/terminals/{id}"),
            json!({ "terminalId": "T", "config": { "id": id } }),
        )
    };
    assert!(broker.terminate().success());
    let earlier: Vec<_> =
        broker.segments().into_iter().skip(1).map(|path| (std::fs::read(&path).unwrap(), path)).collect();
    broker.start_again();
    (1..=5).for_each(|id| drop(put(&broker, id).expect(200)));
    broker.kill();
    earlier.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());

    broker.start_again();
    broker.crash_and_restart();
    let waiting: Vec<_> = (1..=5).map(|id| broker.peek(&tenant, &format!("/queue/terminal/{id}"))).collect();
    assert!(
        waiting.iter().any(|messages| !messages[0]["id"].as_str().unwrap().starts_with("000")),
        "all are on shard 0"
    );
    for (id, messages) in (1..).zip(waiting) {
        assert_eq!(
            pluck(&messages, "body"),
            [json!({ "action": "CONFIG_UPDATE", "key": "id", "value": id })]
        );
    }
}
