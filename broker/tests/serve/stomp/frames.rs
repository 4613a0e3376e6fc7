//! STOMP as real clients frame it, and as broken ones do.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::json;
use tungstenite::Message;

use crate::harness::{Broker, Stomp, pluck};

/// The harness checks that each message from the broker is one frame.
#[test]
fn frames_may_be_binary_split_anywhere_or_packed() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let connect = format!("CONNECT\naccept-version:1.2\nlogin:shop\npasscode:{}\n\n\0", tenant.service);
    let wire = connect
        + "\nSUBSCRIBE\nid:0\ndestination:/topic/t\n\n\0SEND\ndestination:/topic/t\n\n€1\0\r\nSEND\ndestination:/topic/t\ncontent-length:2\n\n\x002\0";
    for size in [1, 2, 7, wire.find('\0').unwrap(), wire.len()] {
        let mut stomp = Stomp::open(&broker);
        wire.as_bytes().chunks(size).for_each(|part| stomp.socket.send_binary(part));
        stomp.expect("CONNECTED");
        assert_eq!(stomp.bodies(2), ["€1", "\x002"], "in parts of {size}");
    }
}

#[test]
fn a_client_that_drops_the_closing_nul_is_understood() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut stomp = Stomp::open(&broker);
    stomp.socket.send(&format!("CONNECT\naccept-version:1.2\nlogin:shop\npasscode:{}\n\n", tenant.service));
    for frame in [
        "SUBSCRIBE\nid:0\ndestination:/queue/q\n\n",
        "\n",
        "SEND\ndestination:/queue/q\n\none\n",
        "SEND\ndestination:/queue/q\ncontent-length:3\n\n€",
    ] {
        stomp.socket.send(frame);
    }
    stomp.expect("CONNECTED");
    assert_eq!(stomp.bodies(2), ["one\n", "€"]);
}

#[test]
fn headers_and_bodies_follow_stomp_1_2() {
    let broker = Broker::start(&[]);
    broker.tenant("shop");
    broker
        .admin("PUT", "/tenants/shop/keys/odd", json!({ "role": "service", "secret": "back\\slash:key" }))
        .expect(200);
    let mut stomp = Stomp::open(&broker);
    stomp
        .socket
        .send("CONNECT\r\naccept-version:1.0,1.2\r\nlogin:shop\r\npasscode:back\\slash:key\r\n\r\n\0");
    assert_eq!(stomp.expect("CONNECTED").header("version"), Some("1.2"));
    stomp.confirm("SUBSCRIBE\nid:a\\cb\ndestination:/queue/q", "");
    let head = "SEND\r\ndestination:/queue/q\r\ndestination:/queue/other\r\nk\\c:a\\nb\\\\\\r\r\ntwice:1\r\ntwice:2\r\npad: x \r\nsource:forged\r\ncontent-length:5\r\n\r\n";
    stomp.socket.send_binary(&[head.as_bytes(), b"\xe2\x82\xac\0\xff\0"].concat());
    let message = stomp.expect("MESSAGE");
    assert_eq!(message.body, b"\xe2\x82\xac\0\xff");
    let expected = [
        ("subscription", "a\\cb"),
        ("k\\c", "a\\nb\\\\\\r"),
        ("twice", "1"),
        ("pad", " x "),
        ("source", "service\\codd"),
    ];
    for (name, value) in expected {
        assert_eq!(
            message.headers.iter().filter(|header| header.0 == name).collect::<Vec<_>>(),
            [&(name.to_owned(), value.to_owned())]
        );
    }
}

#[test]
fn the_subprotocol_is_echoed_only_if_it_was_offered() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    for (offer, echoed) in [
        (Some("v10.stomp, v11.stomp, v12.stomp"), Some("v12.stomp")),
        (Some("chat,v10.stomp"), Some("v10.stomp")),
        (None, None),
    ] {
        let headers: Vec<_> = offer.map(|offer| ("Sec-WebSocket-Protocol", offer)).into_iter().collect();
        let mut stomp = Stomp { socket: broker.upgrade("/webs", &headers).unwrap() };
        assert_eq!(stomp.socket.subprotocol.as_deref(), echoed);
        stomp.send(&format!("STOMP\naccept-version:1.1\nlogin:shop\npasscode:{}", tenant.service), "");
        assert_eq!(stomp.expect("CONNECTED").header("version"), Some("1.1"));
    }
}

#[test]
fn a_1_0_client_needs_no_ids_and_cannot_be_sent_a_forged_header() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let mut old = Stomp::open(&broker);
    old.login("shop", &tenant.service, "");
    assert_eq!(old.expect("CONNECTED").header("version"), Some("1.0"));
    old.confirm("SUBSCRIBE\ndestination: /queue/q\nack: client", "");
    broker.stomp(&tenant).confirm("SEND\ndestination:/queue/q\nnote:a\\cb\\nforged\\c1", "");
    let message = old.expect("MESSAGE");
    assert_eq!(
        (message.header("note"), message.header("forged"), message.header("subscription")),
        (Some("a:b\\nforged:1"), None, None)
    );
    old.confirm(&format!("ACK\nmessage-id: {}", message.id()), "");
    old.confirm("UNSUBSCRIBE\ndestination:/queue/q", "");
    old.confirm("SEND\ndestination:/queue/q\npath:C:\\temp", "");
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "headers"), [json!({ "path": "C:\\temp" })]);
}

#[test]
fn any_traffic_counts_as_a_heartbeat_and_silence_ends_the_connection() {
    let broker = Broker::start(&["stomp.min_heartbeat_seconds=0.1"]);
    let tenant = broker.tenant("shop");
    let mut stomp = Stomp::open(&broker);
    stomp.login("shop", &tenant.service, "accept-version:1.2\nheart-beat:800,1\n");
    assert_eq!(stomp.expect("CONNECTED").header("heart-beat"), Some("100,800"));
    for _ in 0..30 {
        assert_eq!(stomp.socket.next(), Message::text("\n"));
        stomp.publish("/topic/t", "alive");
    }
    assert_eq!(stomp.error(), "the heart-beats stopped");
}

#[test]
fn strangers_get_an_error_and_a_close() {
    let broker = Broker::start(&["auth_timeout_seconds=1"]);
    let (shop, other) = (broker.tenant("shop"), broker.tenant("other"));
    for (key, headers) in [
        ("wrong", ""),
        (&other.service, ""),
        (&shop.device, ""),
        (&shop.service, "accept-version:1.2\nheart-beat:x\n"),
    ] {
        let mut stomp = Stomp::open(&broker);
        stomp.login("shop", key, headers);
        stomp.error();
    }
    let mut stomp = Stomp::open(&broker);
    stomp.login("shop", &shop.service, "accept-version:2.0\n");
    assert_eq!(stomp.expect("ERROR").header("version"), Some("1.0,1.1,1.2"));
    let mut stomp = Stomp::open(&broker);
    stomp.send("SEND\ndestination:/queue/q", "");
    assert_eq!(stomp.error(), "the first frame must be CONNECT");
    assert_eq!(Stomp::open(&broker).error(), "no CONNECT came in time (auth_timeout_seconds)");
}

#[test]
fn a_bad_frame_gets_an_error_after_the_receipts_before_it_and_disturbs_nobody() {
    let broker = Broker::start(&["ws_max_message_size=1000"]);
    let tenant = broker.fleet();
    let mut bystander = broker.stomp(&tenant);
    let large = format!("SEND\ndestination:/queue/q\n\n{}\0", "x".repeat(1001));
    for (frame, complaint) in [
        ("SEND\n\n\0", "needs the header `destination`"),
        ("SEND\ndestination:/exchange/x\n\n\0", "an address is"),
        ("SEND\ndestination:/queue/dead\n\n\0", "only the broker writes"),
        ("SEND\ndestination:/queue/q\nexpiration:soon\n\n\0", "whole number"),
        ("SEND\ndestination:/queue/q\ntransaction:none\n\n\0", "no transaction"),
        ("SEND\ndestination:/queue/q\nx:\\t\n\n\0", "undefined escape"),
        (&large, "more than 1000 bytes"),
        ("SUBSCRIBE\ndestination:/queue/q\n\n\0", "needs the header `id`"),
        ("SUBSCRIBE\nid:0\ndestination:/queue/q\nack:never\n\n\0", "ack must be"),
        ("SUBSCRIBE\nid:0\ndestination:/queue/device/d\n\n\0", "only its client"),
        (
            "SUBSCRIBE\nid:0\ndestination:/topic/a\n\n\0SUBSCRIBE\nid:0\ndestination:/topic/b\n\n\0",
            "already has",
        ),
        ("UNSUBSCRIBE\nid:9\n\n\0", "no such subscription"),
        ("ACK\nid:x\n\n\0", "not one that a MESSAGE carried"),
        ("BEGIN\ntransaction:t\n\nbody\0", "only SEND has a body"),
        ("CONNECT\n\n\0", "already connected"),
        ("send\n\n\0", "unknown"),
    ] {
        let mut stomp = broker.stomp(&tenant);
        stomp.socket.send(&format!(
            "SEND\ndestination:/topic/t\nreceipt:1\n\n\0{frame}SEND\ndestination:/queue/q\n\n\0"
        ));
        stomp.expect("RECEIPT");
        let error = stomp.error();
        assert!(error.contains(complaint), "{error}");
    }
    bystander.publish("/queue/q", "only");
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "body"), ["only"]);
}

#[test]
fn a_client_that_is_still_writing_gets_the_error() {
    let broker = Broker::start(&["linger_seconds=20"]);
    let mut stomp = broker.stomp(&broker.tenant("shop"));
    stomp.send("SEND\nreceipt:77", "");
    (0..200).for_each(|_| stomp.send("SEND\ndestination:/queue/q", &"x".repeat(100_000)));
    assert_eq!(stomp.expect("ERROR").header("receipt-id"), Some("77"));
    assert_eq!(stomp.socket.close_code(), 1008);
}

#[test]
fn plain_tcp_answers_a_client_that_has_already_stopped_sending() {
    let broker = Broker::start(&["stomp.listen=127.0.0.1:0"]);
    let tenant = broker.tenant("shop");
    let address =
        broker.greeting.lines().find_map(|line| line.strip_prefix("Also listening on stomp://")).unwrap();
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    let sends = "SEND\ndestination:/queue/q\nreceipt:1\n\nhi\0".repeat(5000);
    write!(
        stream,
        "CONNECT\nlogin:shop\npasscode:{}\n\n\0{sends}DISCONNECT\nreceipt:bye\n\n\0",
        tenant.service
    )
    .unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert_eq!(answer.matches("RECEIPT\nreceipt-id:1\n").count(), 5000);
    assert!(answer.starts_with("CONNECTED\n") && answer.ends_with("RECEIPT\nreceipt-id:bye\n\n\0"));
}
