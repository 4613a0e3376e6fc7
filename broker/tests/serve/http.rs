//! HTTP as libraries send it, and as attackers do.

use std::io::{Read, Write};

use crate::harness::{Broker, pluck, raw_exchange};

fn statuses(answer: &str) -> Vec<&str> {
    answer
        .split("HTTP/1.1 ")
        .skip(1)
        .map(|rest| &rest[..3])
        .filter(|code| code.parse::<u16>().is_ok())
        .collect()
}

#[test]
fn every_form_of_a_request_gives_the_same_result_at_any_split() {
    let broker = Broker::start(&[]);
    let tenant = broker.tenant("shop");
    let (key, body) = (&tenant.service, r#"{"to":"/queue/q","body":"€"}"#);
    let (length, (start, rest)) = (body.len(), body.split_at(10));
    let wire = [
        format!("POST /api/v1/messages HTTP/1.1\r\nhOsT: x\r\nauthorization: bEaReR  {key}\r\nCONTENT-LENGTH: {length}\r\n\r\n{body}"),
        format!("\r\nPOST http://x/api/v1/%6dessages/?a=b HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\nContent-Length: {}\r\n\r\n\u{feff}{body}", length + 3),
        format!("POST /api/v1/messages HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\nTransfer-Encoding: Chunked\r\n\r\nA;x=y\r\n{start}\r\n{:x}\r\n{rest}\r\n0\r\nX: y\r\n\r\n", rest.len()),
        "HEAD /healthz HTTP/1.1\r\nHost: x\r\nConnection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n\r\n".to_owned(),
        format!("POST /api/v1/messages HTTP/1.0\r\nConnection: Keep-Alive\r\nAuthorization: Bearer {key}\r\nContent-Length: {length}\r\n\r\n{body}"),
        "GET /readyz HTTP/1.1\r\nHost: x\r\nConnection: TE, close\r\n\r\nGET /ignored HTTP/1.1\r\nHost: x\r\n\r\n".to_owned(),
    ]
    .concat();
    for size in [wire.len(), 1, 50] {
        let answer = raw_exchange(&broker, &wire.as_bytes().chunks(size).collect::<Vec<_>>());
        assert_eq!(statuses(&answer), ["202", "202", "202", "200", "202", "200"], "{answer}");
        assert_eq!(answer.matches("ok\n").count(), 1);
    }
    assert_eq!(pluck(&broker.peek(&tenant, "/queue/q"), "body"), ["€"; 12]);
}

#[test]
fn a_client_that_expects_100_continue_gets_it() {
    let broker = Broker::start(&[]);
    let (mut stream, body) = (broker.tcp(), r#"{"to":"/queue/q","body":1}"#);
    let key = broker.tenant("shop").service;
    write!(
        stream,
        "POST /api/v1/messages HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {key}\r\nExpect: 100-Continue\r\n"
    )
    .unwrap();
    write!(stream, "Connection: close\r\nContent-Length: {}\r\n\r\n", body.len()).unwrap();
    let (mut interim, mut answer) = ([0; 25], String::new());
    stream.read_exact(&mut interim).unwrap();
    assert_eq!(&interim, b"HTTP/1.1 100 Continue\r\n\r\n");
    stream.write_all(body.as_bytes()).unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert_eq!(statuses(&answer), ["202"]);
}

#[test]
fn a_request_of_unclear_length_is_refused_and_nothing_after_it_is_read() {
    let broker = Broker::start(&[]);
    let long = format!("Host: x\r\nX: {}", "x".repeat(40_000));
    for (headers, status) in [
        ("Host: x\r\nContent-Length: 1\r\nContent-Length: 2", "400"),
        ("Host: x\r\nContent-Length: +1", "400"),
        ("Host: x\r\nContent-Length:", "400"),
        ("Host: x\r\nContent-Length: 4\r\nTransfer-Encoding: chunked", "400"),
        ("Host: x\r\nTransfer-Encoding: chunked, identity", "400"),
        ("Host: x\r\nTransfer-Encoding : chunked", "400"),
        ("Host: x\r\nTransfer-Encoding: gzip, chunked", "501"),
        ("Host: x\r\nContent-Length: 99999999999999999999999", "413"),
        ("Host: x\r\nContent-Encoding: gzip\r\nContent-Length: 1", "415"),
        ("Host: x\r\nExpect: miracles", "417"),
        ("Host: x\r\nTransfer-Encoding: \u{a0}chunked", "400"),
        ("Host: a b/c", "400"),
        ("Host: x\r\nHost: y", "400"),
        ("X: y", "400"),
        (&long, "431"),
    ] {
        let wire =
            format!("POST /healthz HTTP/1.1\r\n{headers}\r\n\r\nGET /healthz HTTP/1.1\r\nHost: x\r\n\r\n");
        assert_eq!(statuses(&raw_exchange(&broker, &[wire.as_bytes()])), [status], "{headers:.80}");
    }
    assert_eq!(statuses(&raw_exchange(&broker, &[b"\x16\x03\x01\x02\x00\x01"])), ["400"]);
}

#[test]
fn a_connection_that_dawdles_is_closed() {
    let broker = Broker::start(&["http.idle_timeout_seconds=0.2"]);
    for (wire, expected) in [
        ("", &[][..]),
        ("GET /hea", &["408"]),
        ("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n1", &["408"]),
    ] {
        let (mut stream, mut answer) = (broker.tcp(), String::new());
        stream.write_all(wire.as_bytes()).unwrap();
        stream.read_to_string(&mut answer).unwrap();
        assert_eq!(statuses(&answer), expected);
    }
}
