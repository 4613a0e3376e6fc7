//! RFC 6455, on the echo.

use std::io::Write;

use tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tungstenite::protocol::frame::{CloseFrame, Frame};
use tungstenite::{Bytes, Message};

use crate::harness::{Broker, raw_exchange};

const UPGRADE: &str = "HTTP/1.1\r\nHost: x\r\nConnection: keep-alive, UPGRADE\r\nUpgrade: WebSocket\r\n\
    Sec-WebSocket-Extensions: permessage-deflate\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\n\r\n";

#[test]
fn the_echo_is_off_by_default() {
    assert_eq!(Broker::start(&[]).upgrade("/echo", &[]).err().unwrap().0, 404);
}

#[test]
fn messages_of_every_length_class_come_back() {
    let broker = Broker::start(&["debug.echo=true"]);
    let mut socket = broker.upgrade("/echo", &[]).unwrap();
    for length in [0, 1, 125, 126, 127, 65_535, 65_536, 1_000_003] {
        let bytes: Vec<u8> = (0..length).map(|n| (n % 251) as u8).collect();
        for message in [Message::binary(bytes), Message::text("x".repeat(length))] {
            socket.inner.send(message.clone()).unwrap();
            assert!(socket.next() == message, "{length}");
        }
    }
}

#[test]
fn a_ping_between_fragments_is_answered_first_and_a_close_is_echoed() {
    let broker = Broker::start(&["debug.echo=true"]);
    let mut socket = broker.upgrade("/echo", &[]).unwrap();
    let part = |bytes: &'static [u8], data, is_last| {
        Message::Frame(Frame::message(bytes, OpCode::Data(data), is_last))
    };
    for message in [
        part(b"\xe2\x82", Data::Text, false),
        Message::Ping(Bytes::from("hi")),
        part(b"\xac", Data::Continue, true),
    ] {
        socket.inner.send(message).unwrap();
    }
    assert_eq!(
        [(); 2].map(|()| socket.inner.read().unwrap()),
        [Message::Pong("hi".into()), Message::text("€")]
    );
    socket.inner.close(Some(CloseFrame { code: CloseCode::Library(4000), reason: "".into() })).unwrap();
    assert_eq!(socket.close_code(), 4000);
}

#[test]
fn a_violation_closes_with_its_code() {
    let broker = Broker::start(&["debug.echo=true"]);
    for (frame, code) in [
        (&b"\x81\x01x"[..], 1002),
        (b"\x81\x81\0\0\0\0\xff", 1007),
        (b"\x82\xff\x7f\0\0\0\0\0\0\0\0\0\0\0", 1009),
    ] {
        let mut socket = broker.upgrade("/echo", &[]).unwrap();
        socket.inner.get_mut().write_all(frame).unwrap();
        assert_eq!(socket.close_code(), code);
    }
}

#[test]
fn a_frame_in_the_same_packet_as_the_upgrade_is_handled() {
    let broker = Broker::start(&[]);
    let tenant = broker.fleet();
    let frame = |text: &str| [&[0x81, 0x80 | text.len() as u8, 0, 0, 0, 0], text.as_bytes()].concat();
    let connect = frame(&format!("CONNECT\nlogin:shop\npasscode:{}\n\n\0", tenant.service));
    let answer = raw_exchange(&broker, &[&[format!("GET /webs {UPGRADE}").into_bytes(), connect].concat()]);
    assert!(
        answer.starts_with("HTTP/1.1 101 ") && answer.contains("CONNECTED\n") && !answer.contains("deflate"),
        "{answer}"
    );

    let upgrade = format!("GET /ws/device {UPGRADE}")
        .replace("Host:", &format!("Authorization: Bearer {}\r\nHost:", tenant.device_token("d")));
    let answer = raw_exchange(
        &broker,
        &[&[upgrade.into_bytes(), frame(r#"{"type":"ping","message_id":"early"}"#)].concat()],
    );
    assert!(answer.contains(r#""type":"pong","message_id":"early""#), "{answer}");
}

#[test]
fn a_faulty_handshake_is_refused() {
    let broker = Broker::start(&[]);
    for (from, to, status) in [
        ("Version: 13", "Version: 8", "426"),
        ("Upgrade: WebSocket", "X: y", "426"),
        ("Dw==", "", "400"),
        ("GET", "POST", "405"),
    ] {
        let answer = raw_exchange(&broker, &[format!("GET /webs {UPGRADE}").replace(from, to).as_bytes()]);
        assert_eq!(&answer[9..12], status);
    }
}
