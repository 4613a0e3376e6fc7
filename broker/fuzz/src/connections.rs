//! Targets for what comes over the network. Where an input is several messages, the byte 0xff parts them.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use tillwire_broker::engine::Transport;

use crate::rig::Rig;

const STOMP_LOGIN: &str = "CONNECT\naccept-version:1.2\nlogin:shop\npasscode:service\n\n\0";
pub const CLAIMS: &str = r#"{"tenantId":"shop","userId":"ann","exp":1900000030}"#;

/// Raw requests. How they are cut into packets changes no answer.
pub fn http(input: &[u8]) {
    let statuses = |answer: Vec<u8>| {
        let lines = answer.windows(12).filter(|window| window.starts_with(b"HTTP/1.1 "));
        // A body that has come with its head needs no invitation.
        lines.filter(|line| !line.ends_with(b"100")).map(<[u8]>::to_vec).collect::<Vec<_>>()
    };
    let [whole, split] = whole_and_split(b"", input);
    assert_eq!(statuses(whole), statuses(split));
}

/// Raw frames. How they are cut into packets changes no byte of the echo.
pub fn websocket(input: &[u8]) {
    let [whole, split] = whole_and_split(&upgrade("/echo", ""), input);
    assert!(whole.starts_with(b"HTTP/1.1 101") && whole == split);
}

/// Calls in the form of [`request`], none of which is an internal error, but for what SockJS prescribes.
pub fn rest(input: &[u8]) {
    let mut rig = Rig::new();
    for call in messages(input) {
        let answer = rig.exchange(Transport::Http, &[&request(call)]);
        assert!(
            !answer.starts_with(b"HTTP/1.1 500") || call.windows(8).any(|it| it == b"xhr_send"),
            "{}",
            answer.escape_ascii()
        );
    }
    rig.finish();
}

pub fn stomp(input: &[u8]) {
    let mut rig = Rig::new();
    rig.exchange(Transport::PlainStomp, &messages(input).collect::<Vec<_>>());
    converse(rig, (&upgrade("/webs", ""), &[STOMP_LOGIN], "CONNECTED"), input);
}

pub fn sockjs(input: &[u8]) {
    let login = serde_json::to_string(STOMP_LOGIN).expect("it is text");
    converse(Rig::new(), (&upgrade("/websocket/0/s/websocket", ""), &[&login], "CONNECTED"), input);
}

pub fn terminal(input: &[u8]) {
    let subscribe = "SUBSCRIBE\nid:0\ndestination:/queue/terminal/1\nack:client\nconfig_id:1\nterminal_id:T\naccess_id:access\n\n\0";
    converse(
        Rig::new(),
        (&upgrade("/webs", ""), &["CONNECT\naccept-version:1.2\n\n\0", subscribe], "MESSAGE"),
        input,
    );
}

pub fn relay(input: &[u8]) {
    converse(
        Rig::new(),
        (&upgrade("/ws/device", "Authorization: Bearer device:d\r\n"), &[], "approved"),
        input,
    );
}

pub fn pos(input: &[u8]) {
    let login = r#"{"type":"auth-request","posId":"pos","apiKey":"till"}"#;
    converse(Rig::new(), (&upgrade("/api/v2/pos/ws", ""), &[login], r#""authorized":true"#), input);
}

pub fn notify(input: &[u8]) {
    let token = token(br#"{"alg":"HS256"}"#, CLAIMS.as_bytes());
    let login = format!(r#"{{"type":"auth","token":"{token}","lastMessageId":"0000000000000001"}}"#);
    converse(Rig::new(), (&upgrade("/ws", ""), &[&login], "auth_ok"), input);
}

/// A header and claims, which get a good signature, and a set of keys for the tenant.
pub fn tokens(input: &[u8]) {
    let (mut rig, mut parts) = (Rig::new(), messages(input));
    let [header, claims, keys] = [(); 3].map(|()| parts.next().unwrap_or_default());
    let tenant = [br#"admin PUT /admin/v1/tenants/shop {"jwks":"#, keys, b"}"].concat();
    rig.exchange(Transport::Http, &[&request(&tenant)]);
    for path in ["/v1/notifications", "/api/v1/terminal/info"] {
        rig.exchange(
            Transport::Http,
            &[&request(format!("{} GET {path}", token(header, claims)).as_bytes())],
        );
    }
    let login = format!(r#"{{"type":"auth","token":"{}"}}"#, token(header, claims));
    rig.exchange(Transport::Http, &[&upgrade("/ws", ""), &frame(login.as_bytes())]);
    rig.finish();
}

/// `call` is the credential, the method, the path and the body, with a space between each two. A
/// credential that starts with `=` is a user name and a password.
pub fn request(call: &[u8]) -> Vec<u8> {
    let mut parts = call.splitn(4, |&byte| byte == b' ');
    let [credential, method, path, body] = [(); 4].map(|()| parts.next().unwrap_or_default());
    let authorization = match credential.strip_prefix(b"=") {
        Some(pair) => format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair)).into_bytes(),
        None => [b"Bearer ", credential].concat(),
    };
    let head = format!(" HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\nAuthorization: ", body.len());
    [method, b" ", path, head.as_bytes(), &authorization, b"\r\n\r\n", body].concat()
}

fn converse(mut rig: Rig, (upgrade, login, welcome): (&[u8], &[&str], &str), input: &[u8]) {
    let slot = rig.connect(Transport::Http);
    let login: Vec<u8> = login.iter().flat_map(|message| frame(message.as_bytes())).collect();
    let answer = rig.send(slot, &[upgrade, &login]);
    assert!(String::from_utf8_lossy(&answer).contains(welcome), "{}", answer.escape_ascii());
    // Each two messages share a packet.
    let frames: Vec<_> = messages(input).map(frame).collect();
    frames.chunks(2).for_each(|pair| drop(rig.send(slot, &[&pair.concat()])));
    rig.finish();
}

fn whole_and_split(start: &[u8], input: &[u8]) -> [Vec<u8>; 2] {
    [input.len().max(1), 1 + input.len() % 13].map(|size| {
        let parts: Vec<_> = [start].into_iter().chain(input.chunks(size)).collect();
        Rig::new().exchange(Transport::Http, &parts)
    })
}

fn messages(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    input.split(|&byte| byte == 0xff).take(24)
}

fn upgrade(path: &str, headers: &str) -> Vec<u8> {
    let usual = "Host: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13";
    format!("GET {path} HTTP/1.1\r\n{usual}\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n{headers}\r\n")
        .into()
}

/// It is binary, so that bytes which are not UTF-8 reach the dialect.
fn frame(payload: &[u8]) -> Vec<u8> {
    [&[0x82, 0xfe][..], &(payload.len() as u16).to_be_bytes(), &[0; 4], payload].concat()
}

fn token(header: &[u8], claims: &[u8]) -> String {
    let text = [header, claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part)).join(".");
    let key = hmac::Key::new(hmac::HMAC_SHA256, b"the secret that the fuzzed site signs with");
    format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(hmac::sign(&key, text.as_bytes())))
}
