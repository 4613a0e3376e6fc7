//! Backends, over STOMP and REST.

use rand::Rng;
use serde_json::{Value, json};

use super::{Client, Held, Outbox, SERVICE, Scene, address};
use crate::checker::{Stream, Token};
use crate::link::{Link, header, response};

pub struct StompSender(&'static [Stream], Outbox);

pub struct RestSender(&'static [Stream], Outbox);

pub struct StompReceiver(&'static [Stream], Held);

pub struct RestReceiver {
    streams: &'static [Stream],
    /// What it has received, and whether it has asked to ack that.
    leased: Vec<(Token, Value)>,
    is_acking: bool,
}

/// It repeats a call under its `uuid` until that has an outcome.
#[derive(Default)]
pub struct Caller(Outbox);

fn log_in(scene: &mut Scene) -> Link {
    let link = match scene.chance(0.5) {
        true => Link::plain_stomp(&mut scene.world),
        false => Link::websocket(&mut scene.world, "/webs", ""),
    };
    link.send("CONNECT\naccept-version:1.2\nlogin:shop\npasscode:service-key\n\n\0");
    link
}

impl StompSender {
    pub fn new(streams: &'static [Stream]) -> Self {
        Self(streams, Outbox::default())
    }
}

impl Client for StompSender {
    fn open(&mut self, scene: &mut Scene) -> Link {
        self.1.sent = 0;
        log_in(scene)
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        let Some(token) = self.1.next(self.0, 0.3, scene) else { return };
        let (to, label, body) = (address(token.0), token.label(), Scene::body(token));
        link.send(&format!("SEND\ndestination:{to}\nreceipt:{label}\nidempotency-key:{label}\n\n{body}\0"));
    }

    fn hear(&mut self, frame: &str, _: &mut Link, scene: &mut Scene) {
        if frame.starts_with("RECEIPT") {
            let token = Token::parse(header(frame, "receipt-id").unwrap()).unwrap();
            assert_eq!(Some(&token), self.1.tokens.first(), "disordered: a receipt");
            self.1.confirm(token, header(frame, "message-id"), scene);
        }
    }
}

impl RestSender {
    pub fn new(streams: &'static [Stream]) -> Self {
        Self(streams, Outbox::default())
    }
}

impl Client for RestSender {
    fn open(&mut self, scene: &mut Scene) -> Link {
        Link::http(&mut scene.world)
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if link.is_waiting {
            return;
        }
        self.1.sent = 0;
        let message = |token: Token| json!({ "to": address(token.0), "body": Scene::body(token), "idempotencyKey": token.label() });
        let batch: Vec<_> = std::iter::from_fn(|| self.1.next(self.0, 0.55, scene)).map(message).collect();
        if !batch.is_empty() {
            link.request(SERVICE, "POST /api/v1/messages", &batch.into());
        }
    }

    fn hear(&mut self, message: &str, _: &mut Link, scene: &mut Scene) {
        let (_, results) = response(message);
        for (token, result) in self.1.tokens.clone().into_iter().zip(results.as_array().into_iter().flatten())
        {
            if let Some(id) = result["id"].as_str() {
                self.1.confirm(token, Some(id), scene);
            }
        }
    }
}

impl StompReceiver {
    pub fn new(streams: &'static [Stream]) -> Self {
        Self(streams, Held::default())
    }
}

impl Client for StompReceiver {
    fn open(&mut self, scene: &mut Scene) -> Link {
        self.1 = Held::default();
        let link = log_in(scene);
        for to in self.0.iter().copied().map(address) {
            link.send(&format!("SUBSCRIBE\nid:{to}\ndestination:{to}\nack:client-individual\n\n\0"));
        }
        link
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        self.1.judge(link, 0.15, scene);
    }

    fn hear(&mut self, frame: &str, _: &mut Link, scene: &mut Scene) {
        self.1.hear(frame, scene);
    }
}

impl RestReceiver {
    pub fn new(streams: &'static [Stream]) -> Self {
        Self { streams, leased: Vec::new(), is_acking: false }
    }
}

impl Client for RestReceiver {
    fn open(&mut self, scene: &mut Scene) -> Link {
        Link::http(&mut scene.world)
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if link.is_waiting {
            return;
        }
        self.is_acking = !self.leased.is_empty() && (scene.is_draining || scene.chance(0.8));
        if self.is_acking {
            self.leased.iter().for_each(|(token, _)| scene.checker.ack_sent(*token));
            let ids: Value = self.leased.iter().map(|(_, id)| id.clone()).collect();
            return link.request(SERVICE, "POST /api/v1/ack", &json!({ "ids": ids }));
        }
        self.leased.clear();
        let from = address(self.streams[scene.world.random.random_range(0..self.streams.len())]);
        link.request(SERVICE, "POST /api/v1/receive", &json!({ "from": from, "max": 5, "leaseSeconds": 1 }));
    }

    fn hear(&mut self, message: &str, _: &mut Link, scene: &mut Scene) {
        let (200, answer) = response(message) else { return };
        if self.is_acking {
            return self
                .leased
                .drain(..)
                .for_each(|(token, _)| scene.checker.facts(token).is_ack_confirmed = true);
        }
        for message in answer["messages"].as_array().unwrap() {
            let token = Token::find(&message["body"].to_string()).unwrap();
            scene.checker.delivered(token, message["id"].as_str(), message["attempts"] == 1);
            self.leased.push((token, message["id"].clone()));
        }
    }
}

impl Client for Caller {
    fn open(&mut self, scene: &mut Scene) -> Link {
        Link::http(&mut scene.world)
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if !link.is_waiting {
            self.0.sent = 0;
            let Some(token) = self.0.next(&[Stream::ToTill], 0.3, scene) else { return };
            let call = json!({ "uuid": token.label(), "method": "pay", "args": [token.to_string()], "timeoutSeconds": 1 });
            link.request(SERVICE, "POST /api/v1/pos/r/call", &call);
        }
    }

    fn hear(&mut self, message: &str, _: &mut Link, scene: &mut Scene) {
        let ((status @ (200 | 504), outcome), Some(&token)) = (response(message), self.0.tokens.first())
        else {
            return;
        };
        if status == 200 {
            assert_eq!(outcome["result"], token.label(), "invented: the answer to {token:?}");
        } else if outcome["sent"] == false {
            scene.checker.called_off(token);
        }
        self.0.confirm(token, outcome["id"].as_str(), scene);
    }
}
