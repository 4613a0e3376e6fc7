//! Clients of each protocol. They repeat what was not confirmed, and tell the checker all that they see.

mod backend;
mod edge;
mod operator;

use rand::Rng;
use serde_json::{Value, json};

use crate::checker::{Checker, Stream, Token};
use crate::link::Link;
use crate::world::{ADMIN_TOKEN, World};

const SERVICE: &str = "Bearer service-key";

pub trait Client {
    fn open(&mut self, scene: &mut Scene) -> Link;
    fn act(&mut self, link: &mut Link, scene: &mut Scene);
    fn hear(&mut self, message: &str, link: &mut Link, scene: &mut Scene);
}

pub struct Scene {
    pub world: World,
    pub checker: Checker,
    /// Nothing new is sent, and all that comes is acked.
    pub is_draining: bool,
    /// An answer of `GET /admin/v1/state` that has not been held against the log yet.
    pub live_state: Option<Value>,
}

/// What a sender has yet to get confirmed, in order, and how much of that is out on this connection.
#[derive(Default)]
struct Outbox {
    tokens: Vec<Token>,
    sent: usize,
}

/// Makes the tenant and its fleet, on a machine that does not fail meanwhile.
pub fn cast(scene: &mut Scene) -> Vec<Box<dyn Client>> {
    let (world, admin) = (&mut scene.world, format!("Bearer {ADMIN_TOKEN}"));
    let mut link = Link::http(world);
    for (path, body) in [
        ("", json!({ "jwtSecret": edge::JWT_SECRET, "presence": true })),
        ("/keys/backend", json!({ "role": "service", "secret": "service-key" })),
        ("/keys/devices", json!({ "role": "device", "secret": "device-key" })),
        ("/devices/d", json!({ "status": "approved" })),
        ("/terminals/1", json!({ "terminalId": "T", "accessId": "access" })),
        ("/restaurants/r", json!({ "posId": "pos", "apiKey": "api-key" })),
    ] {
        assert_eq!(link.call(world, &admin, &format!("PUT /admin/v1/tenants/shop{path}"), &body).0, 200);
    }
    let (_, first) =
        link.call(world, SERVICE, "POST /v1/notifications", &json!({ "channel": "news", "payload": {} }));
    vec![
        Box::new(backend::StompSender::new(&[Stream::Queue(0), Stream::Queue(1), Stream::ToDevice])),
        Box::new(backend::RestSender::new(&[Stream::Queue(2), Stream::ToTerminal, Stream::ToBrowser])),
        Box::new(backend::StompReceiver::new(&[Stream::Queue(0), Stream::Queue(2), Stream::FromTerminal])),
        Box::new(backend::RestReceiver::new(&[Stream::Queue(1), Stream::FromDevice])),
        Box::new(backend::Caller::default()),
        Box::new(edge::Device::default()),
        Box::new(edge::Terminal::default()),
        Box::new(edge::Till),
        Box::new(edge::Browser { last_id: first["notificationId"].clone() }),
        Box::new(operator::Operator::default()),
    ]
}

impl Scene {
    fn chance(&mut self, probability: f64) -> bool {
        self.world.random.random_bool(probability)
    }

    /// Of many sizes, and the same each time that it is sent.
    fn body(token: Token) -> Value {
        json!({ "token": token.to_string(), "padding": " ".repeat(token.1 as usize * 389 % 1100) })
    }
}

impl Outbox {
    /// The next message to send on this connection: an old one, or now and then a new one.
    fn next(&mut self, streams: &[Stream], probability: f64, scene: &mut Scene) -> Option<Token> {
        if self.sent == self.tokens.len() && self.sent < 12 && !scene.is_draining && scene.chance(probability)
        {
            let stream = streams[scene.world.random.random_range(0..streams.len())];
            self.tokens.push(scene.checker.issue(stream));
        }
        let token = *self.tokens.get(self.sent)?;
        self.sent += 1;
        scene.checker.facts(token).sends += 1;
        Some(token)
    }

    fn confirm(&mut self, token: Token, id: Option<&str>, scene: &mut Scene) {
        scene.checker.confirmed(token, id);
        let index = self.tokens[..self.sent].iter().position(|&sent| sent == token);
        self.tokens
            .remove(index.unwrap_or_else(|| panic!("invented: a receipt for {token:?}, which is not out")));
        self.sent -= 1;
    }
}

fn address(stream: Stream) -> String {
    match stream {
        Stream::Queue(number) => format!("/queue/q{number}"),
        Stream::ToDevice => "/queue/device/d".to_owned(),
        Stream::FromDevice => "/queue/inbox/device".to_owned(),
        Stream::ToTerminal => "/queue/terminal/1".to_owned(),
        Stream::FromTerminal => "/queue/inbox/terminal".to_owned(),
        Stream::ToBrowser => "/topic/notify/news".to_owned(),
        Stream::ToTill => "/queue/pos/r".to_owned(),
    }
}

/// The messages that a STOMP connection holds.
#[derive(Default)]
struct Held(Vec<(Token, String)>);

impl Held {
    /// Gives the token of a MESSAGE.
    fn hear(&mut self, frame: &str, scene: &mut Scene) -> Option<Token> {
        let header = |name| crate::link::header(frame, name);
        if frame.starts_with("MESSAGE") {
            let token = Token::find(frame.split_once("\n\n").unwrap().1).unwrap();
            scene.checker.delivered(token, header("message-id"), header("redelivered").is_none());
            self.0.push((token, header("ack").unwrap().to_owned()));
            return Some(token);
        }
        if let Some(label) = header("receipt-id")
            .and_then(|id| id.strip_prefix("ack"))
            .filter(|_| frame.starts_with("RECEIPT"))
        {
            scene.checker.facts(Token::parse(label).unwrap()).is_ack_confirmed = true;
        }
        None
    }

    /// Acks any one of them, or nacks it.
    fn judge(&mut self, link: &Link, nack_probability: f64, scene: &mut Scene) {
        if self.0.is_empty() || !(scene.is_draining || scene.chance(0.3)) {
            return;
        }
        let (token, id) = self.0.remove(scene.world.random.random_range(0..self.0.len()));
        if !scene.is_draining && scene.chance(nack_probability) {
            return link.send(&format!("NACK\nid:{id}\n\n\0"));
        }
        scene.checker.ack_sent(token);
        let receipt =
            if scene.chance(0.7) { format!("receipt:ack{}\n", token.label()) } else { String::new() };
        link.send(&format!("ACK\nid:{id}\n{receipt}\n\0"));
    }
}
