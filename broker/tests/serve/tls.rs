//! TLS. The interop suites have clients on OpenSSL.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::{Pid, Signal, kill_process};

use crate::audit::tour::{SETTINGS, tour};
use crate::harness::{Broker, Identity, Secure, command, eventually, raw_exchange};

fn start(identity: &Identity, settings: &[&str]) -> Broker {
    let own = identity.settings();
    Broker::start_under("exec 2>>errors; exec", &[settings, &[&own[0], &own[1]]].concat())
}

fn is_healthy(stream: &mut Secure) -> bool {
    let mut answer = Vec::new();
    stream.write_all(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n").unwrap();
    while !answer.ends_with(b"ok\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).unwrap();
        answer.extend(byte);
    }
    answer.starts_with(b"HTTP/1.1 200")
}

#[test]
fn every_protocol_works_over_tls() {
    let identity = Identity::new();
    let mut broker = start(&identity, &SETTINGS);
    assert!(broker.greeting.contains("URL=https://") && broker.greeting.contains("listening on https://"));
    broker.address = identity.tunnel(broker.address);
    let tenant = tour(&broker);
    let (mut stomp, body) = (broker.stomp(&tenant), "€".repeat(3_000_000));
    let id = stomp.publish("/queue/large", &body);
    stomp.subscribe("/queue/large", "");
    assert!(stomp.expect("MESSAGE").text() == body);
    broker.await_state(&tenant, &id, "written");
}

#[test]
fn several_listeners_serve_at_once_each_in_its_own_way() {
    let identity = Identity::new();
    let two = "127.0.0.1:0,127.0.0.1:0";
    let settings =
        ["listen", "tls.listen", "stomp.listen", "stomp.tls_listen"].map(|key| format!("{key}={two}"));
    let broker = start(&identity, &settings.each_ref().map(String::as_str));
    let login =
        format!("CONNECT\nlogin:shop\npasscode:{}\n\n\0DISCONNECT\n\n\0", broker.tenant("shop").service);
    let urls =
        broker.greeting.lines().filter_map(|line| line.split_once("listening on ")?.1.split_once("://"));
    let mut schemes = Vec::new();
    for (scheme, rest) in urls {
        let address = rest.split(' ').next().unwrap().parse().unwrap();
        let (request, expected) = match scheme.starts_with("http") {
            true => ("GET /healthz HTTP/1.0\r\n\r\n", "HTTP/1.1 200"),
            false => (&*login, "CONNECTED"),
        };
        // The kernel picks the core, so many connections reach both. rustls fails an end without close_notify.
        for _ in 0..20 {
            let mut answer = String::new();
            let mut exchange = |stream: &mut dyn ReadWrite| {
                stream
                    .write_all(request.as_bytes())
                    .and_then(|()| stream.read_to_string(&mut answer))
                    .unwrap()
            };
            match scheme {
                "https" | "stomp+tls" => exchange(&mut identity.connect(address).unwrap()),
                _ => exchange(&mut TcpStream::connect(address).unwrap()),
            };
            assert!(answer.starts_with(expected), "{scheme}: {answer}");
        }
        schemes.push(scheme);
    }
    assert_eq!(schemes, ["http", "https", "https", "stomp", "stomp", "stomp+tls", "stomp+tls", "http"]);
}

trait ReadWrite: Read + Write {}

impl<T: Read + Write> ReadWrite for T {}

#[test]
fn sighup_reloads_the_certificate_and_keeps_the_old_one_if_the_new_is_unfit() {
    let (old, new) = (Identity::new(), Identity::new());
    let broker = start(&old, &[]);
    let mut open = old.connect(broker.address).unwrap();
    let reload = |words: &str| {
        kill_process(Pid::from_child(&broker.child), Signal::HUP).unwrap();
        eventually(words, || broker.errors().contains(words));
    };
    std::fs::copy(&new.cert, &old.cert).unwrap();
    reload("is not the key of the first certificate");
    assert!(new.connect(broker.address).is_err() && is_healthy(&mut old.connect(broker.address).unwrap()));
    std::fs::copy(&new.key, &old.key).unwrap();
    reload("the certificate is reloaded");
    assert!((0..20).all(|_| is_healthy(&mut new.connect(broker.address).unwrap())) && is_healthy(&mut open));
}

#[test]
fn a_message_counts_as_written_only_when_the_socket_has_all_of_it() {
    let identity = Identity::new();
    let broker =
        start(&identity, &["tls.listen=off", "stomp.tls_listen=127.0.0.1:0", "write_timeout_seconds=1"]);
    let tenant = broker.tenant("shop");
    let mut producer = broker.stomp(&tenant);
    let ids: Vec<_> = (0..200).map(|_| producer.publish("/queue/q", &"x".repeat(10_000))).collect();
    let address = broker.greeting.lines().find_map(|line| line.split_once("stomp+tls://")).unwrap().1;
    let mut stuck = identity.connect(address.parse().unwrap()).unwrap();
    write!(
        stuck,
        "CONNECT\nlogin:shop\npasscode:{}\n\n\0SUBSCRIBE\ndestination:/queue/q\n\n\0",
        tenant.service
    )
    .unwrap();
    eventually("it was cut off", || broker.has_logged("disconnected", crate::slow_clients::STOPPED_READING));
    let mut received = Vec::new();
    stuck.read_to_end(&mut received).unwrap_err();
    let whole = received.iter().filter(|&&byte| byte == 0).count() - 1;
    let written = ids.iter().filter(|id| broker.story(&tenant, id)["state"] == "written").count();
    assert!((1..=whole).contains(&written) && whole < ids.len(), "{written} of {whole}");
}

#[test]
fn plain_http_garbage_and_silence_on_a_tls_port_end_only_their_own_connections() {
    let identity = Identity::new();
    let broker = start(&identity, &["handshake_timeout_seconds=1"]);
    assert!(raw_exchange(&broker, &[b"GET / HTTP/1.1\r\n\r\n"]).contains("this port speaks TLS"));
    let alert = raw_exchange(&broker, &[b"\x16\x03\x01\x00\x05\x01\x00\x00\x01\x00"]);
    assert!(alert.starts_with('\x15'), "{alert:?}");
    let mut silent = broker.tcp();
    silent.write_all(b"\x16\x03\x01\x40\x00").unwrap();
    silent.read_to_end(&mut Vec::new()).unwrap();
    let mut forger = identity.connect(broker.address).unwrap();
    assert!(is_healthy(&mut forger));
    forger.sock.write_all(&[&b"\x17\x03\x03\x00\x20"[..], &[7; 32]].concat()).unwrap();
    assert!(forger.read(&mut [0]).unwrap_err().to_string().contains("BadRecordMac"));
    assert!(is_healthy(&mut identity.connect(broker.address).unwrap()));
}

#[test]
fn a_wrong_certificate_is_named_before_anything_is_made() {
    let (identity, data) = (Identity::new(), tempfile::tempdir().unwrap());
    let ([cert, key], [_, other_key]) = (identity.settings(), Identity::new().settings());
    for (settings, words) in [
        (vec![&*cert], "go together"),
        (vec![&cert, &other_key], "cannot use `tls.key`"),
        (vec![&cert, &cert.replace("tls.cert", "tls.key")], "no private key"),
        (vec![&key, &key.replace("tls.key", "tls.cert")], "no certificate"),
        (vec!["tls.listen=127.0.0.1:0"], "`tls.listen` needs `tls.cert`"),
        (vec!["listen=off"], "`listen` can be off only"),
    ] {
        let mut serve = command(&["serve"]);
        serve.current_dir(&data).args(settings.iter().flat_map(|setting| ["--set", setting]));
        let error = String::from_utf8(serve.output().unwrap().stderr).unwrap();
        assert!(error.contains(words), "{error}");
    }
    assert_eq!(data.path().read_dir().unwrap().count(), 0);
}
