//! Browser notifications. `rules.md` maps each rule of the protocol to its test.

mod channels;
mod limits;
mod replay;
mod tokens;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ring::hmac;
use serde_json::{Value, json};

use crate::harness::{Answer, Broker, Socket, Tenant, check_rule_table};

const FAR: u64 = 4_000_000_000;

#[test]
fn every_rule_has_its_test() {
    check_rule_table("notify");
}

fn secret(tenant: &str) -> String {
    format!("the-jwt-SECRET-of-the-tenant-called-{tenant}")
}

fn site(broker: &Broker, name: &str) -> Tenant {
    let tenant = broker.tenant(name);
    broker.admin("PUT", &format!("/tenants/{name}"), json!({ "jwtSecret": secret(name) })).expect(200);
    tenant
}

fn jwt(header: Value, claims: &Value, sign: impl FnOnce(&[u8]) -> Vec<u8>) -> String {
    let signed = format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    format!("{signed}.{}", BASE64.encode(sign(signed.as_bytes())))
}

fn hs256(secret: &str, claims: &Value) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
    jwt(json!({ "alg": "HS256" }), claims, |signed| hmac::sign(&key, signed).as_ref().to_vec())
}

fn token(tenant: &Tenant, user: &str) -> String {
    hs256(&secret(&tenant.name), &json!({ "tenantId": tenant.name, "userId": user, "exp": FAR }))
}

fn try_notify(broker: &Broker, tenant: &Tenant, body: Value) -> Answer {
    broker.call(&tenant.service, "POST", "/v1/notifications", body)
}

#[track_caller]
fn notify(broker: &Broker, tenant: &Tenant, channel: &str, payload: impl Into<Value>) -> Value {
    let body = json!({ "channel": channel, "payload": payload.into() });
    try_notify(broker, tenant, body).expect(202)["notificationId"].take()
}

/// The payloads of all pages.
#[track_caller]
fn history(broker: &Broker, token: &str, query: &str) -> Vec<Value> {
    let (mut payloads, mut cursor) = (Vec::new(), json!(""));
    while let Value::String(at) = cursor {
        let mut page =
            broker.call(token, "GET", &format!("/v1/notifications?cursor={at}&{query}"), "").expect(200);
        payloads.extend(crate::harness::pluck(&page["items"], "payload"));
        cursor = page["nextCursor"].take();
    }
    payloads
}

struct Page {
    socket: Socket,
}

impl Page {
    fn open(broker: &Broker) -> Self {
        Self { socket: broker.upgrade("/ws", &[]).unwrap() }
    }

    fn present(broker: &Broker, token: &str) -> Self {
        let mut page = Self::open(broker);
        page.send(json!({ "type": "auth", "token": token }));
        page
    }

    #[track_caller]
    fn connect(broker: &Broker, token: &str) -> Self {
        let mut page = Self::present(broker, token);
        assert_eq!(page.next()["type"], "auth_ok");
        page
    }

    #[track_caller]
    fn resume(broker: &Broker, token: &str, last: &Value) -> Self {
        let mut page = Self::open(broker);
        page.send(json!({ "type": "auth", "token": token, "lastMessageId": last }));
        assert_eq!(page.next()["type"], "auth_ok");
        page
    }

    fn send(&mut self, message: Value) {
        self.socket.send(&message.to_string());
    }

    #[track_caller]
    fn next(&mut self) -> Value {
        let message = self.socket.next();
        serde_json::from_str(message.to_text().unwrap()).unwrap_or_else(|_| panic!("no JSON: {message:?}"))
    }

    /// Gives `recovered`.
    #[track_caller]
    fn subscribe(&mut self, channel: &str) -> Value {
        self.send(json!({ "type": "subscribe", "channel": channel }));
        let mut answer = self.next();
        assert_eq!([&answer["type"], &answer["channel"]], ["subscribe_ok", channel]);
        answer["recovered"].take()
    }

    /// The payloads of all that was published before this call.
    #[track_caller]
    fn drain(&mut self) -> Vec<Value> {
        self.send(json!({ "type": "ping" }));
        let before = std::iter::repeat_with(|| self.next()).take_while(|frame| frame["type"] != "pong");
        before.map(|mut frame| frame["payload"].take()).collect()
    }

    #[track_caller]
    fn expect_refusal(&mut self) {
        assert_eq!(
            self.next(),
            json!({ "type": "error", "code": "4401", "message": "Authentication failed" })
        );
        assert_eq!(self.socket.close_code(), 4401);
    }
}
