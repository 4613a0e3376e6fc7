//! Each limit holds exactly, and its refusal names it.

use std::io::{Read, Write};

use serde_json::json;
use tungstenite::Message;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};

use crate::harness::{ADMIN_TOKEN, Broker, Socket, Stomp, eventually, raw_exchange};

#[track_caller]
fn assert_names(text: &str, setting: &str) {
    assert!(text.contains(&format!("({setting})")), "{setting} is not named in {text:?}");
}

#[track_caller]
fn close_reason(socket: &mut Socket) -> String {
    let is_close = |message: &Message| message.is_close();
    std::iter::repeat_with(|| socket.next()).find(is_close).unwrap().into_text().unwrap().to_string()
}

fn nested(depth: usize) -> String {
    "[".repeat(depth) + &"]".repeat(depth)
}

#[test]
fn a_head_a_frame_and_a_message_have_their_sizes() {
    let broker = Broker::start(&[
        "max_header_bytes=1024",
        "websocket.max_frame_bytes=1500",
        "websocket.max_fragments=3",
        "ws_max_message_size=4000",
        "debug.echo=true",
    ]);
    let tenant = broker.tenant("shop");
    let head = |size: usize| format!("GET /healthz HTTP/1.0\r\nX: {}\r\n\r\n", "x".repeat(size - 30));
    assert!(raw_exchange(&broker, &[head(1024).as_bytes()]).starts_with("HTTP/1.1 200"));
    assert_names(&raw_exchange(&broker, &[head(1025).as_bytes()]), "max_header_bytes");
    let mut stomp = broker.stomp(&tenant);
    stomp.send(&format!("SEND\ndestination:/queue/q\nx:{}", "x".repeat(1024)), "");
    assert_names(&stomp.error(), "max_header_bytes");
    let large = json!({ "to": "/queue/q", "body": "x".repeat(3999) });
    assert_names(&broker.post(&tenant.service, "/messages", large).text, "ws_max_message_size");

    let echo = |sizes: &[usize]| {
        let mut socket = broker.upgrade("/echo", &[]).unwrap();
        for (index, &size) in sizes.iter().enumerate() {
            let opcode = OpCode::Data(if index == 0 { Data::Text } else { Data::Continue });
            let frame = Frame::message(vec![b'x'; size], opcode, index + 1 == sizes.len());
            socket.inner.send(Message::Frame(frame)).unwrap();
        }
        socket.next().into_text().unwrap()
    };
    assert_eq!(echo(&[1500, 1500, 1000]).len(), 4000);
    assert_names(&echo(&[1501]), "websocket.max_frame_bytes");
    assert_names(&echo(&[1, 0, 0, 1]), "websocket.max_fragments");
    assert_names(&echo(&[1500, 1500, 1001]), "ws_max_message_size");
}

#[test]
fn json_has_its_depth_and_brackets_in_a_string_do_not_count() {
    let broker = Broker::start(&["max_json_depth=10"]);
    let tenant = broker.fleet();
    let send = |body: &str| {
        broker.post(&tenant.service, "/messages", format!(r#"{{"to":"/queue/q","body":{body}}}"#))
    };
    for body in [nested(9), format!(r#""\\\"{}""#, "[".repeat(50)), format!("[{}[]]", "{},".repeat(50))] {
        send(&body).expect(202);
    }
    assert_names(send(&nested(10)).expect(400)["detail"].as_str().unwrap(), "max_json_depth");
    let mut device = broker.device(&tenant, "d");
    device.send("data", "1", nested(10));
    assert_names(&device.expect("error").to_string(), "max_json_depth");
    broker.stomp(&tenant).publish("/queue/q", &nested(1000));
}

#[test]
fn a_handshake_and_a_body_that_trickle_have_their_time() {
    let broker = Broker::start(&["handshake_timeout_seconds=0.3", "http.request_timeout_seconds=0.3"]);
    for (start, setting) in [
        ("GET /healthz HTTP/1.1\r\nX: ", "handshake_timeout_seconds"),
        (
            "POST /api/v1/messages HTTP/1.1\r\nHost: x\r\nContent-Length: 9999\r\n\r\n",
            "http.request_timeout_seconds",
        ),
    ] {
        let (mut stream, mut answer) = (broker.tcp(), String::new());
        stream.write_all(start.as_bytes()).unwrap();
        stream.set_nonblocking(true).unwrap();
        eventually("it was refused", || {
            stream.write_all(b"x").is_ok() && stream.read_to_string(&mut answer).is_ok()
        });
        assert!(answer.starts_with("HTTP/1.1 408"), "{answer}");
        assert_names(&answer, setting);
    }
}

#[test]
fn the_time_to_log_in_starts_at_the_upgrade() {
    let broker = Broker::start(&["auth_timeout_seconds=2"]);
    let (tenant, stream) = (broker.tenant("shop"), broker.tcp());
    std::thread::sleep(std::time::Duration::from_millis(2200));
    let (inner, _) = tungstenite::client(format!("ws://{}/webs", broker.address), stream).unwrap();
    let mut stomp = Stomp { socket: Socket { inner, subprotocol: None } };
    stomp.login("shop", &tenant.service, "");
    stomp.expect("CONNECTED");
}

#[test]
fn a_connection_beyond_the_limit_is_told_so() {
    let broker = Broker::start(&["max_connections=2", "cores=1"]);
    let _held = [(); 2].map(|()| {
        let mut stream = broker.tcp();
        write!(
            stream,
            "GET /admin/v1/tenants HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n\r\n"
        )
        .unwrap();
        stream.read_exact(&mut [0]).map(|()| stream).unwrap()
    });
    assert_names(
        broker.call("", "GET", "/healthz", "").expect(503)["detail"].as_str().unwrap(),
        "max_connections",
    );
}

#[test]
fn a_further_stranger_displaces_the_oldest_and_never_a_client_that_has_logged_in() {
    let broker = Broker::start(&["max_unauthenticated=3", "cores=1", "auth_timeout_seconds=60"]);
    let tenant = broker.tenant("shop");
    let (mut known, mut upgraded, mut silent) = (broker.stomp(&tenant), Stomp::open(&broker), broker.tcp());
    let mut later = [(); 3].map(|()| Stomp::open(&broker));
    assert_names(&upgraded.error(), "max_unauthenticated");
    let mut answer = String::new();
    silent.read_to_string(&mut answer).unwrap();
    assert_names(&answer, "max_unauthenticated");
    for stomp in &mut later {
        stomp.login("shop", &tenant.service, "");
        stomp.expect("CONNECTED");
    }
    known.publish("/queue/q", "still here");
}

#[test]
fn an_address_that_guesses_gets_no_more_answers_and_long_keys_from_it_still_work() {
    let broker = Broker::start(&["max_failed_logins=5", "cores=1"]);
    let tenant = broker.tenant("shop");
    for (path, body) in [
        ("keys/weak", json!({ "role": "service", "secret": "weak" })),
        ("restaurants/bistro", json!({ "posId": "pos", "apiKey": "key" })),
        ("readers/BAR1", json!({ "username": "api", "password": "test" })),
    ] {
        broker.admin("PUT", &format!("/tenants/shop/{path}"), body).expect(200);
    }
    let expired = format!("eyJ{}", "x".repeat(60));
    (0..10).for_each(|_| drop(broker.get(&expired, "/terminal/info").expect(401)));
    broker.get("weak", "/pull").expect(200);
    (0..5).for_each(|guess| drop(broker.get(&guess.to_string(), "/pull").expect(401)));

    let answers = [
        broker.get("wrong", "/pull"),
        broker.get("weak", "/pull"),
        broker.get("wrong", "/terminal/info"),
        broker.get("weak", "/terminal/info"),
        broker.call("wrong", "GET", "/v1/notifications", ""),
        broker.call("weak", "GET", "/v1/notifications", ""),
        broker.get(&"0".repeat(64), "/pull"),
        broker.call(ADMIN_TOKEN, "GET", "/admin/v1/state", ""),
        broker.call_as("Basic YXBpOnRlc3Q=", "GET", "/api/tag-info/v4", ""),
    ];
    answers
        .into_iter()
        .for_each(|it| assert_names(it.expect(429)["detail"].as_str().unwrap(), "max_failed_logins"));
    let mut stomp = Stomp::open(&broker);
    stomp.login("shop", "weak", "");
    assert_names(&stomp.error(), "max_failed_logins");
    let mut till = broker.upgrade("/api/v2/pos/ws", &[]).unwrap();
    till.send(r#"{"type":"auth-request","posId":"pos","apiKey":"key"}"#);
    assert_names(&close_reason(&mut till), "max_failed_logins");

    broker.get(&expired, "/terminal/info").expect(401);
    broker.stomp(&tenant).publish("/queue/q", "1");
}

#[test]
fn subscriptions_and_open_transactions_are_counted() {
    let broker = Broker::start(&["stomp.max_subscriptions=2", "stomp.max_transactions=2"]);
    let tenant = broker.tenant("shop");
    for (head, setting) in [
        ("SUBSCRIBE\ndestination:/queue/q\nid", "stomp.max_subscriptions"),
        ("BEGIN\ntransaction", "stomp.max_transactions"),
    ] {
        let mut stomp = broker.stomp(&tenant);
        (0..2).for_each(|number| drop(stomp.confirm(&format!("{head}:{number}"), "")));
        stomp.send(&format!("{head}:2"), "");
        assert_names(&stomp.error(), setting);
    }
}

#[test]
fn a_tenants_backlog_counts_over_its_queues_and_across_a_restart() {
    let mut broker = Broker::start(&["shards=1", "tenant.max_messages=3", "log.checkpoint_bytes=4096"]);
    let [tenant, other] = ["shop", "other"].map(|name| broker.tenant(name));
    let fill = |broker: &Broker| {
        let send = |n| {
            broker.post(
                &tenant.service,
                "/messages",
                json!({ "to": format!("/queue/q{n}"), "body": "x".repeat(5000) }),
            )
        };
        let (room, refusal) = (0..).map(|n| (n, send(n))).find(|(_, answer)| answer.status != 202).unwrap();
        assert_names(&refusal.text, "tenant.max_messages");
        room
    };
    assert_eq!(fill(&broker), 3);
    broker.publish(&other, "/queue/q", 1);
    let id = broker.receive(&tenant, "/queue/q0")[0]["id"].take();
    broker.crash_and_restart();
    assert_eq!(fill(&broker), 0);
    broker.judge(&tenant, "ack", &[id.as_str().unwrap()]);
    broker.post(&tenant.service, "/purge", json!({ "from": "/queue/q1" })).expect(200);
    assert_eq!(fill(&broker), 2);
}

#[test]
fn when_buffers_are_short_the_client_that_has_stalled_longest_is_told_so() {
    let broker = Broker::start(&["max_buffer_bytes=3000000", "cores=1"]);
    let tenant = broker.tenant("shop");
    let [mut stalled, mut healthy] = [(); 2].map(|()| broker.stomp(&tenant));
    stalled.confirm("BEGIN\ntransaction:t", "");
    (0..3).for_each(|_| {
        drop(stalled.confirm("SEND\ndestination:/queue/q\ntransaction:t", &"x".repeat(700_000)))
    });
    healthy.publish("/queue/q", &"y".repeat(1_000_000));
    assert_names(&stalled.error(), "max_buffer_bytes");
    assert_eq!(broker.peek(&tenant, "/queue/q").as_array().unwrap().len(), 1);
}
