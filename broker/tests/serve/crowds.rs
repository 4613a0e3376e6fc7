//! A thousand bad connections, on a broker that may have 512 MiB.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::harness::{Broker, Tenant, pluck};

const MEGABYTE: usize = 1_000_000;
const CROWD: usize = 1000;

/// No timeout comes to the broker's help.
fn capped() -> (Broker, Tenant) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let timeouts = ["auth_timeout_seconds=600", "write_timeout_seconds=600", "handshake_timeout_seconds=600"];
    let broker = Broker::start_under(
        "ulimit -v 524288; exec",
        &[&timeouts[..], &["NOTIFY_WS_RATE_PER_TENANT=0"]].concat(),
    );
    let tenant = broker.tenant("shop");
    (broker, tenant)
}

/// Runs `misbehave` for each of the crowd, and all the while a client whose messages must all arrive.
fn endure((broker, tenant): &(Broker, Tenant), misbehave: impl Fn(usize) -> TcpStream) {
    let mut good = broker.stomp(tenant);
    good.subscribe("/queue/good", "");
    let mut crowd = Vec::new();
    for number in 0..=CROWD {
        if number % 100 == 0 {
            let body = "x".repeat(if number == CROWD { 10 * MEGABYTE } else { 200_000 });
            good.send("SEND\ndestination:/queue/good", &body);
            assert!(good.expect("MESSAGE").text() == body);
            let id = broker.publish(tenant, "/queue/rest", body);
            assert_eq!(pluck(&broker.receive(tenant, "/queue/rest"), "id"), [id]);
        }
        crowd.push(misbehave(number));
    }
}

/// The head of a frame of 10 MB.
fn frame_head() -> Vec<u8> {
    [&[0x81, 0xff][..], &(10 * MEGABYTE as u64).to_be_bytes(), &[0; 4]].concat()
}

fn request_head() -> Vec<u8> {
    format!("POST /api/v1/messages HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n", 10 * MEGABYTE).into()
}

/// A connection of each kind that has declared 10 MB, and sent `count` bytes of it.
fn stall((broker, tenant): &(Broker, Tenant), number: usize, count: usize) -> TcpStream {
    let (mut stream, head) = match number % 4 {
        0 => (broker.tcp(), request_head()),
        1 => (broker.upgrade("/webs", &[]).unwrap().inner.into_inner(), frame_head()),
        2 => (broker.stomp(tenant).socket.inner.into_inner(), frame_head()),
        _ => {
            let mut stomp = broker.stomp(tenant);
            stomp.socket.send(&format!("SEND\ndestination:/queue/q\ncontent-length:{}\n\n", 10 * MEGABYTE));
            let head = [&[0x81, 0xff][..], &(count as u64).to_be_bytes(), &[0; 4]].concat();
            (stomp.socket.inner.into_inner(), head)
        }
    };
    let _ = stream.write_all(&[head, vec![b'x'; count]].concat());
    stream
}

#[test]
fn a_declared_length_takes_no_memory() {
    let setting = capped();
    let before = setting.0.resident_bytes();
    let _crowd: Vec<_> = (0..CROWD).map(|number| stall(&setting, number, 200)).collect();
    setting.0.stomp(&setting.1).publish("/queue/q", "1");
    assert!(setting.0.resident_bytes() < before + 30 * MEGABYTE);
    assert_eq!(
        setting.0.admin("GET", "/connections?limit=1000", "").expect(200)["items"]
            .as_array()
            .map(|it| it.len() >= CROWD / 2),
        Some(true)
    );
}

#[test]
fn a_crowd_that_stalls_in_the_middle_of_a_frame_stops_nobody() {
    let setting = capped();
    endure(&setting, |number| stall(&setting, number, if number % 50 < 4 { 9 * MEGABYTE } else { MEGABYTE }));
}

#[test]
fn a_crowd_that_never_reads_stops_nobody() {
    let setting @ (broker, tenant) = &capped();
    let large = "x".repeat(2 * MEGABYTE);
    (0..4).for_each(|_| drop(broker.publish(tenant, "/queue/peeked", &*large)));
    let notify = || broker.publish(tenant, "/topic/notify/news", json!({ "text": &large[..60_000] }));
    let first = notify();
    (0..30).for_each(|_| drop(notify()));
    let grant =
        broker.call(&tenant.service, "POST", "/v1/auth/token", json!({ "userId": "ann" })).expect(200);
    endure(setting, |number| match number % 8 {
        0 => {
            let mut stream = broker.tcp();
            let head = format!("Host: x\r\nAuthorization: Bearer {}", tenant.service);
            write!(stream, "GET /api/v1/peek?max=1&from=/queue/peeked HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
            stream
        }
        1 => {
            let mut page = broker.upgrade("/ws", &[]).unwrap();
            page.send(
                &json!({ "type": "auth", "token": grant["accessToken"], "lastMessageId": first }).to_string(),
            );
            page.send(r#"{"type":"subscribe","channel":"news"}"#);
            page.inner.into_inner()
        }
        kind => {
            let mut stomp = broker.stomp(tenant);
            if kind == 2 {
                stomp.publish("/topic/t", &large[..100_000]);
            }
            stomp.subscribe("/topic/t", "");
            stomp.socket.inner.into_inner()
        }
    });
    assert!(broker.replay_text(&["--address", ""]).contains("(max_buffer_bytes)"));
}
