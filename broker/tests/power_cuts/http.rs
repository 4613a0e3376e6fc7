//! One HTTP connection into a world, with one request at a time.

use rand::rngs::StdRng;
use serde_json::Value;
use tillwire_broker::engine::Transport;

use crate::world::{Socket, World};

pub struct Client {
    socket: Socket,
    authorization: String,
    received: String,
}

impl Client {
    pub fn new(world: &mut World, random: &mut StdRng, authorization: String) -> Self {
        Self { socket: world.connect(random, Transport::Http), authorization, received: String::new() }
    }

    /// `line` is the method and the path.
    pub fn send(&self, world: &mut World, line: &str, body: &Value) {
        let (authorization, body) = (&self.authorization, body.to_string());
        let head = format!("Host: x\r\nAuthorization: {authorization}\r\nContent-Length: {}", body.len());
        world.send(self.socket, &format!("{line} HTTP/1.1\r\n{head}\r\n\r\n{body}"));
    }

    pub fn poll(&mut self, world: &mut World) -> Option<(u16, Value)> {
        self.received += &world.receive(self.socket);
        let (head, body) = self.received.split_once("\r\n\r\n")?;
        let answer = (head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap_or_default());
        self.received.clear();
        Some(answer)
    }

    pub fn call(&mut self, world: &mut World, random: &mut StdRng, line: &str, body: &Value) -> (u16, Value) {
        self.send(world, line, body);
        let answer = (0..100_000).find_map(|_| {
            world.step(random);
            self.poll(world)
        });
        answer.expect("every request is answered")
    }
}
