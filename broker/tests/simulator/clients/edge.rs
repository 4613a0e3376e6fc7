//! A handheld, a payment terminal, a till and a browser.

use std::collections::VecDeque;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use serde_json::{Value, json};

use super::{Client, Held, Outbox, Scene};
use crate::checker::{Stream, Token};
use crate::link::{Link, header};

pub const JWT_SECRET: &str = "the secret that the simulated site signs with";

#[derive(Default)]
pub struct Device {
    uploads: Outbox,
    unacked: VecDeque<(Token, Value)>,
    latest: Option<Token>,
}

#[derive(Default)]
pub struct Terminal {
    reports: Outbox,
    held: Held,
    latest: Option<Token>,
}

pub struct Till;

pub struct Browser {
    pub last_id: Value,
}

/// A mailbox has no other reader, so what comes again comes in its old place.
fn check_order(latest: &mut Option<Token>, token: Token) {
    let before = latest.replace(token);
    assert!(before < Some(token), "disordered: {token:?} came after {before:?} on one connection");
}

fn parse(message: &str) -> Value {
    serde_json::from_str(message).unwrap()
}

impl Client for Device {
    fn open(&mut self, scene: &mut Scene) -> Link {
        (self.uploads.sent, self.unacked, self.latest) = Default::default();
        Link::websocket(&mut scene.world, "/ws/device", "Authorization: Bearer device-key:d\r\n")
    }

    /// An ack gets no answer, but the pong after it shows that it is logged.
    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if let Some(token) = self.uploads.next(&[Stream::FromDevice], 0.1, scene) {
            let payload = json!({ "data_type": "order", "data": Scene::body(token) });
            link.send(
                &json!({ "type": "data", "message_id": token.label(), "payload": payload }).to_string(),
            );
        }
        if let Some((token, id)) = self.unacked.pop_front_if(|_| scene.is_draining || scene.chance(0.3)) {
            scene.checker.ack_sent(token);
            link.send(
                &json!({ "type": "ack", "message_id": id, "payload": { "status": "received" } }).to_string(),
            );
            link.send(&json!({ "type": "ping", "message_id": token.label(), "payload": {} }).to_string());
        }
    }

    fn hear(&mut self, text: &str, _: &mut Link, scene: &mut Scene) {
        let message = parse(text);
        let id = message["message_id"].as_str().unwrap_or_default();
        match message["type"].as_str().unwrap() {
            "ack" => self.uploads.confirm(Token::parse(id).unwrap(), None, scene),
            "pong" => scene.checker.facts(Token::parse(id).unwrap()).is_ack_confirmed = true,
            "data" => {
                let token = Token::find(text).unwrap();
                check_order(&mut self.latest, token);
                scene.checker.delivered(token, Some(id), false);
                self.unacked.push_back((token, id.into()));
            }
            _ => {}
        }
    }
}

impl Client for Terminal {
    fn open(&mut self, scene: &mut Scene) -> Link {
        (self.reports.sent, self.held, self.latest) = Default::default();
        let link = Link::websocket(&mut scene.world, "/webs", "");
        link.send("CONNECT\naccept-version:1.2\n\n\0");
        let credentials = "config_id:1\nterminal_id:T\naccess_id:access";
        link.send(&format!(
            "SUBSCRIBE\nid:0\ndestination:/queue/terminal/1\nack:client-individual\n{credentials}\n\n\0"
        ));
        link
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if let Some(token) = self.reports.next(&[Stream::FromTerminal], 0.1, scene) {
            let (label, body) =
                (token.label(), json!({ "specificTId": token.label(), "receipt": Scene::body(token) }));
            link.send(&format!("SEND\ndestination:/app/transaction\nreceipt:{label}\n\n{body}\0"));
        }
        self.held.judge(link, 0.0, scene);
    }

    fn hear(&mut self, frame: &str, _: &mut Link, scene: &mut Scene) {
        if let Some(token) = self.held.hear(frame, scene) {
            check_order(&mut self.latest, token);
        } else if let Some(token) =
            header(frame, "receipt-id").and_then(Token::parse).filter(|_| frame.starts_with("RECEIPT"))
        {
            self.reports.confirm(token, None, scene);
        }
    }
}

impl Client for Till {
    fn open(&mut self, scene: &mut Scene) -> Link {
        let link = Link::websocket(&mut scene.world, "/api/v2/pos/ws", "");
        link.send(r#"{"type":"auth-request","posId":"pos","apiKey":"api-key"}"#);
        link
    }

    fn act(&mut self, _: &mut Link, _: &mut Scene) {}

    fn hear(&mut self, text: &str, link: &mut Link, scene: &mut Scene) {
        if let Some(token) = Token::find(text) {
            scene.checker.delivered(token, None, true);
            let answer = json!({ "type": "method-call-response", "uuid": parse(text)["uuid"], "result": token.label() });
            link.send(&answer.to_string());
        }
    }
}

impl Client for Browser {
    fn open(&mut self, scene: &mut Scene) -> Link {
        let parts =
            [json!({ "alg": "HS256" }), json!({ "tenantId": "shop", "userId": "ann", "exp": 2_000_000_000 })];
        let text = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature =
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, JWT_SECRET.as_bytes()), text.as_bytes());
        let token = format!("{text}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature));
        let link = Link::websocket(&mut scene.world, "/ws", "");
        link.send(&json!({ "type": "auth", "token": token, "lastMessageId": self.last_id }).to_string());
        link.send(r#"{"type":"subscribe","channel":"news"}"#);
        link
    }

    fn act(&mut self, _: &mut Link, _: &mut Scene) {}

    fn hear(&mut self, text: &str, link: &mut Link, scene: &mut Scene) {
        let mut message = parse(text);
        assert_ne!(message["recovered"], false, "lost: the browser's replay does not reach back");
        if let Some(token) = Token::find(text) {
            self.last_id = message["id"].take();
            scene.checker.delivered(token, self.last_id.as_str(), true);
        } else if message["type"] == "ping" {
            link.send(r#"{"type":"pong"}"#);
        }
    }
}
