//! The SockJS endpoint.

use std::io::{Read, Write};

use serde_json::{Value, json};

use crate::harness::{Broker, Tenant, eventually, raw_exchange};

fn post(broker: &Broker, path: &str, body: impl ToString) -> (u16, String) {
    let answer = broker.call("", "POST", &format!("/websocket/000/{path}"), body);
    (answer.status, answer.text)
}

fn login(tenant: &Tenant) -> String {
    format!("CONNECT\naccept-version:1.2\nlogin:{}\npasscode:{}\n\n\0", tenant.name, tenant.service)
}

fn messages(frame: &str) -> Vec<String> {
    serde_json::from_str(frame.strip_prefix('a').unwrap_or_else(|| panic!("{frame}"))).unwrap()
}

/// Opens a polling session that is subscribed to `/queue/{session}`.
fn subscribe(broker: &Broker, tenant: &Tenant, session: &str) {
    assert_eq!(post(broker, &format!("{session}/xhr"), ""), (200, "o\n".to_owned()));
    let frames = json!([login(tenant), format!("SUBSCRIBE\nid:0\ndestination:/queue/{session}\n\n\0")]);
    assert_eq!(post(broker, &format!("{session}/xhr_send"), frames).0, 204);
    assert!(messages(&post(broker, &format!("{session}/xhr"), "").1)[0].starts_with("CONNECTED\n"));
}

#[test]
fn info_and_preflights_allow_any_origin() {
    let broker = Broker::start(&[]);
    let info = broker.call("", "GET", "/websocket/info?t=1", "").expect(200);
    assert!(
        info["websocket"] == true && info["cookie_needed"] == false && info["entropy"].is_u64(),
        "{info}"
    );
    assert_eq!(broker.call("", "GET", "/websocket", "").text, "Welcome to SockJS!\n");
    let preflight = "OPTIONS /websocket/0/s/xhr_send HTTP/1.1\r\nHost: x\r\nOrigin: https://app.example\r\nAccess-Control-Request-Headers: content-type\r\n\r\n";
    let answer = raw_exchange(&broker, &[preflight.as_bytes()]);
    for line in [
        "204 No Content",
        "Allow-Origin: https://app.example",
        "Allow-Credentials: true",
        "Allow-Headers: content-type",
        "Allow-Methods: OPTIONS, POST",
    ] {
        assert!(answer.contains(line), "{answer}");
    }
    assert_eq!(
        [
            post(&broker, "a.b/xhr", "").0,
            post(&broker, "s/jsonp", "").0,
            post(&broker, "unknown/xhr_send", "[]").0
        ],
        [404; 3]
    );
}

/// Each request is a new connection, which lands on either core.
#[test]
fn polling_carries_a_session_over_requests_on_any_core() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for session in ["a", "b", "c", "d"] {
        subscribe(&broker, &tenant, session);
        let (send, poll) = (format!("{session}/xhr_send"), format!("{session}/xhr"));
        assert_eq!([post(&broker, &send, "").0, post(&broker, &send, "[\"x").0], [500; 2]);
        for n in 0..5 {
            let id = broker.publish(&tenant, &format!("/queue/{session}"), format!("€\u{2028}{n}"));
            assert_eq!(broker.story(&tenant, &id)["state"], "sent");
            assert!(messages(&post(&broker, &poll, "").1)[0].ends_with(&format!("\"€\u{2028}{n}\"\0")));
            broker.await_state(&tenant, &id, "written");
        }
        assert_eq!(post(&broker, &send, json!(["DISCONNECT\nreceipt:bye\n\n\0"])).0, 204);
        assert_eq!(
            post(&broker, &poll, "").1,
            "a[\"RECEIPT\\nreceipt-id:bye\\n\\n\\u0000\"]\nc[1000,\"DISCONNECT\"]\n"
        );
    }
}

#[test]
fn a_session_that_nobody_polls_is_lost_and_its_messages_are_not() {
    let broker = Broker::start(&["sockjs.disconnect_seconds=1"]);
    let tenant = broker.tenant("shop");
    subscribe(&broker, &tenant, "s");
    let id = broker.publish(&tenant, "/queue/s", 1);
    broker.await_state(&tenant, &id, "queued");
    assert_eq!(post(&broker, "s/xhr_send", "[]").0, 404);
}

#[test]
fn a_session_has_one_poll_at_a_time_and_ends_when_that_is_cut_off() {
    let broker = Broker::start(&["sockjs.disconnect_seconds=600", "sockjs.heartbeat_seconds=0.2"]);
    let tenant = broker.tenant("shop");
    subscribe(&broker, &tenant, "s");
    assert_eq!(post(&broker, "s/xhr", "").1, "h\n");
    let mut stream = broker.tcp();
    stream.write_all(b"POST /websocket/0/s/xhr_streaming HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    stream.read_exact(&mut [0; 100]).unwrap();
    assert_eq!(post(&broker, "s/xhr", "").1, "c[2010,\"Another connection still open\"]\n");
    drop(stream);
    eventually("the session had ended", || broker.has_logged("disconnected", "the connection was lost"));
}

#[test]
fn a_stream_has_its_prelude_and_ends_at_its_limit() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    subscribe(&broker, &tenant, "s");
    (0..2).for_each(|_| drop(broker.publish(&tenant, "/queue/s", "x".repeat(70_000))));
    let (_, text) = post(&broker, "s/xhr_streaming", "");
    let (prelude, frames) = text.split_once('\n').unwrap();
    assert_eq!((prelude, frames.lines().flat_map(messages).count()), ("h".repeat(2048).as_str(), 2));
    broker.publish(&tenant, "/queue/s", "next");
    assert!(post(&broker, "s/xhr", "").1.contains("next"));
}

#[test]
fn the_websocket_transport_wraps_each_frame() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    broker
        .post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": "/wA=", "encoding": "base64" }))
        .expect(202);
    let mut socket = broker.upgrade("/websocket/000/s/websocket", &[]).unwrap();
    for text in [
        String::new(),
        "[]".to_owned(),
        Value::from(login(&tenant)).to_string(),
        json!(["SUBSCRIBE\nid:0\n", "destination:/queue/q\n\n\0"]).to_string(),
    ] {
        socket.send(&text);
    }
    let [open, connected, message] = [(); 3].map(|()| socket.next().into_text().unwrap());
    assert!(open == "o" && messages(&connected)[0].starts_with("CONNECTED\n"));
    assert!(
        messages(&message)[0].contains("content-transfer-encoding:base64\n")
            && messages(&message)[0].ends_with("\n\n/wA=\0")
    );
    socket.send("[\"broken");
    let [error, close] = [(); 2].map(|()| socket.next().into_text().unwrap());
    assert!(error.starts_with("a[\"ERROR") && close.starts_with("c[1002,") && socket.close_code() == 1002);
}
