//! `POST /admin/v1/erase`.

use serde_json::{Value, json};
use tillwire_storage::DirectoryLock;

use super::tour::till;
use super::{audit, churn, files, trace};
use crate::harness::{Answer, Broker, eventually, pluck};

pub fn erase(broker: &Broker, ids: &[&str]) -> Answer {
    broker.admin("POST", "/erase", json!({ "ids": ids, "reason": "Request 17", "requestedBy": "dpo" }))
}

fn is_anywhere(broker: &Broker, text: &str) -> bool {
    let has =
        |path| std::fs::read(path).is_ok_and(|bytes| memchr::memmem::find(&bytes, text.as_bytes()).is_some());
    files(&broker.data, "").iter().any(has)
}

#[test]
fn an_erased_body_is_in_no_file_and_the_log_still_extends_its_anchor() {
    let mut broker = Broker::start(&["log.segment_bytes=16384", "log.checkpoint_bytes=4096"]);
    let tenant = broker.tenant("shop");
    let keyed = json!({ "to": "/queue/q", "body": "PERSONAL", "idempotencyKey": "k" });
    let send =
        || broker.post(&tenant.service, "/messages", &keyed).expect(202)["id"].as_str().unwrap().to_owned();
    let (held, neighbour) = (send(), broker.publish(&tenant, "/queue/q", "neighbour"));
    broker.receive(&tenant, "/queue/q");
    churn(&broker, &tenant, 20);
    send();
    let queued =
        broker.stomp(&tenant).confirm("SEND\ndestination:/queue/other\nname:PERSONAL", "PERSONAL").id();
    std::fs::write(broker.data.join(format!("log/shard-0{}/1.torn", &queued[..3])), "PERSONAL").unwrap();
    let anchor = broker.data.with_file_name("anchor");
    std::fs::write(&anchor, audit(&broker.data, &["anchor"]).unwrap()).unwrap();

    assert_eq!(erase(&broker, &[&held, &queued]).expect(200)["erased"].as_array().unwrap().len(), 3);
    assert!(!is_anywhere(&broker, "PERSONAL") && is_anywhere(&broker, "neighbour"));
    for _ in 0..2 {
        assert!(
            audit(&broker.data, &["verify", "--anchor", anchor.to_str().unwrap()])
                .unwrap()
                .contains("erased bodies")
        );
        assert_eq!(
            [&held, &queued, &neighbour].map(|id| broker.story(&tenant, id)["state"].take()),
            ["purged", "purged", "sent"]
        );
        assert_eq!(broker.peek(&tenant, "/queue/other"), json!([]));
        broker.crash_and_restart();
    }
    let lines = trace(&broker.data, &queued);
    assert_eq!(pluck(&lines, "kind"), ["published", "erased", "purged"]);
    assert_eq!([&lines[0]["erased"], &lines[0]["body"]], [&json!(true), &Value::Null]);
    assert_eq!(
        ["client", "requestedBy", "reason", "tenant"].map(|field| &lines[1][field]),
        ["admin", "dpo", "Request 17", "shop"]
    );
    erase(&broker, &[&queued]).expect(200);
}

#[test]
fn a_wrong_request_erases_nothing() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let id = broker.publish(&tenant, "/queue/q", "PERSONAL");
    for unknown in ["x", "0000000000000060", "0020000000fffff0", "fff0000000000000"] {
        assert!(erase(&broker, &[&id, unknown]).expect(404)["detail"].as_str().unwrap().contains(unknown));
    }
    for body in
        [json!({ "ids": [id] }), json!({ "ids": [id], "reason": " " }), json!({ "ids": [], "reason": "r" })]
    {
        broker.admin("POST", "/erase", body).expect(400);
    }
    broker
        .call(&tenant.service, "POST", "/admin/v1/erase", json!({ "ids": [id], "reason": "r" }))
        .expect(401);
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "body"), ["PERSONAL"]);
}

#[test]
fn an_erasure_waits_for_an_audit_and_is_finished_after_a_crash() {
    let mut broker = Broker::start(&[]);
    let id = broker.publish(&broker.tenant("shop"), "/queue/q", "PERSONAL");
    let (lock, body) = (
        DirectoryLock::share(&broker.data.join("log")).unwrap(),
        json!({ "ids": [id], "reason": "r" }).to_string(),
    );
    let head = format!(
        "Host: x\r\nAuthorization: Bearer {}\r\nContent-Length: {}",
        crate::harness::ADMIN_TOKEN,
        body.len()
    );
    let mut stream = broker.tcp();
    std::io::Write::write_all(
        &mut stream,
        format!("POST /admin/v1/erase HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes(),
    )
    .unwrap();
    eventually("it was logged", || broker.has_logged("erased", "r"));
    broker.kill();
    assert!(
        is_anywhere(&broker, "PERSONAL")
            && audit(&broker.data, &["verify"]).unwrap().contains("not yet done: 1")
    );
    drop(lock);
    broker.start_again();
    eventually("it was done", || broker.replay(&[]).iter().any(|line| line["kind"] == "wiped"));
    assert!(!is_anywhere(&broker, "PERSONAL"));
}

#[test]
fn an_erased_notification_is_neither_replayed_nor_in_the_history() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let ids = ["first", "PERSONAL", "last"]
        .map(|text| broker.publish(&tenant, "/topic/notify/news", json!({ "text": text })));
    erase(&broker, &[&ids[1]]).expect(200);
    let grant =
        broker.call(&tenant.service, "POST", "/v1/auth/token", json!({ "userId": "ann" })).expect(200);
    let mut page = broker.upgrade("/ws", &[]).unwrap();
    page.send(&json!({ "type": "auth", "token": grant["accessToken"], "lastMessageId": ids[0] }).to_string());
    page.send(r#"{"type":"subscribe","channel":"news"}"#);
    assert!([(); 3].map(|()| page.next())[2].to_text().unwrap().contains("last"));
    assert_eq!(
        pluck(&broker.call(&tenant.service, "GET", "/v1/notifications", "").expect(200)["items"], "id"),
        [&*ids[0], &ids[2]]
    );
}

#[test]
fn erasing_a_call_takes_its_answer_along_and_the_call_still_does_not_run_twice() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    broker
        .admin("PUT", "/tenants/shop/restaurants/bistro", json!({ "posId": "pos", "apiKey": "key" }))
        .expect(200);
    let mut till = till(&broker);
    let call = || {
        broker
            .post(
                &tenant.service,
                "/pos/bistro/call",
                json!({ "uuid": "a", "method": "m", "args": ["PERSONAL"] }),
            )
            .expect(200)
    };
    let to_till = std::thread::scope(|scope| {
        let answer = scope.spawn(call);
        till.next();
        till.send(r#"{"type":"method-call-response","uuid":"a","result":"PERSONAL"}"#);
        answer.join().unwrap()
    });
    till.send(r#"{"type":"method-call-request","uuid":"b","method":"m","args":["PERSONAL"]}"#);
    let from_till = broker.receive(&tenant, "/queue/inbox/pos")[0].take();
    broker
        .post(&tenant.service, "/pos/bistro/reply", json!({ "uuid": "b", "result": "PERSONAL" }))
        .expect(200);
    till.next();

    erase(&broker, &[&to_till, &from_till].map(|call| call["id"].as_str().unwrap())).expect(200);
    assert!(!is_anywhere(&broker, "PERSONAL"));
    let again = call();
    assert_eq!([&again["id"], &again["error"]["code"]], [&to_till["id"], &json!("ERASED")]);
}

#[test]
fn a_persons_name_can_be_erased_from_an_accreditation_and_the_balance_stays() {
    let mut broker = Broker::start(&super::tour::SETTINGS);
    super::tour::tour(&broker);
    let job = "/api/accredit/v4/00000000-0000-4000-8000-000000000002/async";
    broker
        .call_as(
            "Basic YXBpOnRlc3Q=",
            "POST",
            job,
            json!({ "lastName": "PERSONAL", "normalCredits": "1", "requiredChip": "04AA" }),
        )
        .expect(200);
    let request = broker.replay(&[]).into_iter().find(|line| line["body"]["lastName"] == "PERSONAL").unwrap();
    erase(&broker, &[request["id"].as_str().unwrap()]).expect(200);
    broker.crash_and_restart();
    assert!(!is_anywhere(&broker, "PERSONAL") && audit(&broker.data, &["verify"]).is_ok());
    assert_eq!(pluck(&super::state(&broker.data, &[])["balances"], "totalCredits"), ["13.5"]);
}
