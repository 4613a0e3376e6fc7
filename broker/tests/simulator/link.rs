//! A client's end of a connection, which gives whole messages: responses, WebSocket messages or frames.

use std::io::Cursor;

use serde_json::Value;
use tillwire_broker::engine::Transport;
use tungstenite::protocol::frame::FrameHeader;
use tungstenite::protocol::frame::coding::{Data, OpCode};

use crate::network::Line;
use crate::world::World;

pub struct Link {
    line: Line,
    framing: Framing,
    received: Vec<u8>,
    /// A request is out.
    pub is_waiting: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Framing {
    Http,
    Upgrading,
    WebSocket,
    Stomp,
}

impl Link {
    pub fn http(world: &mut World) -> Self {
        Self::open(world, Transport::Http, Framing::Http)
    }

    pub fn plain_stomp(world: &mut World) -> Self {
        Self::open(world, Transport::PlainStomp, Framing::Stomp)
    }

    /// `headers` are whole lines.
    pub fn websocket(world: &mut World, path: &str, headers: &str) -> Self {
        let link = Self::open(world, Transport::Http, Framing::Upgrading);
        let upgrade = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13";
        let key = "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==";
        link.write(
            format!("GET {path} HTTP/1.1\r\nHost: x\r\n{upgrade}\r\n{key}\r\n{headers}\r\n").as_bytes(),
        );
        link
    }

    pub fn send(&self, text: &str) {
        let mut head = Vec::new();
        if self.framing != Framing::Stomp {
            let header =
                FrameHeader { opcode: OpCode::Data(Data::Text), mask: Some([0; 4]), ..Default::default() };
            header.format(text.len() as u64, &mut head).unwrap();
        }
        self.write(&[&head, text.as_bytes()].concat());
    }

    /// `line` is the method and the path.
    pub fn request(&mut self, authorization: &str, line: &str, body: &Value) {
        let body = body.to_string();
        let head = format!("Host: x\r\nAuthorization: {authorization}\r\nContent-Length: {}", body.len());
        self.write(format!("{line} HTTP/1.1\r\n{head}\r\n\r\n{body}").as_bytes());
        self.is_waiting = true;
    }

    /// Runs the world until the answer is here.
    pub fn call(&mut self, world: &mut World, authorization: &str, line: &str, body: &Value) -> (u16, Value) {
        self.request(authorization, line, body);
        let answer = (0..100_000).find_map(|_| world.step().then(|| self.next()).expect("the broker runs"));
        response(&answer.expect("every request is answered"))
    }

    pub fn next(&mut self) -> Option<String> {
        self.received.extend(self.line.borrow_mut().to_client.drain(..));
        loop {
            let find =
                |part: &[u8]| memchr::memmem::find(&self.received, part).map(|start| start + part.len());
            let (start, end) = match self.framing {
                Framing::Stomp => (0, find(b"\0")?),
                Framing::Upgrading if !self.received.starts_with(b"HTTP/1.1 101") => return None,
                Framing::Upgrading => find(b"\r\n\r\n").map(|end| (end, end))?,
                Framing::Http => {
                    let head = &self.received[..find(b"\r\n\r\n")?];
                    let length = header(str::from_utf8(head).unwrap(), "Content-Length");
                    (0, head.len() + length.map_or(0, |length| length.trim().parse().unwrap()))
                }
                Framing::WebSocket => {
                    let mut cursor = Cursor::new(&self.received);
                    let (header, length) = FrameHeader::parse(&mut cursor).unwrap()?;
                    let (start, end) = (cursor.position() as usize, (cursor.position() + length) as usize);
                    (if header.opcode == OpCode::Data(Data::Text) { start } else { end }, end)
                }
            };
            let message = String::from_utf8(self.received.get(start..end)?.to_vec()).unwrap();
            self.received.drain(..end);
            if self.framing == Framing::Upgrading {
                self.framing = Framing::WebSocket;
            } else if !message.is_empty() {
                self.is_waiting = false;
                return Some(message);
            }
        }
    }

    /// After [`Self::next`] has given all there is.
    pub fn is_over(&self) -> bool {
        let is_refused = self.received.len() >= 12 && !self.received.starts_with(b"HTTP/1.1 101");
        self.line.borrow().has_broker_left || self.framing == Framing::Upgrading && is_refused
    }

    /// Ends the connection. Of what is on its way to the broker, only `share` in 256 arrives.
    pub fn sever(self, share: u8) {
        let pending = &mut self.line.borrow_mut().to_broker;
        pending.truncate(pending.len() * usize::from(share) / 255);
    }

    fn open(world: &mut World, transport: Transport, framing: Framing) -> Self {
        Self { line: world.connect(transport), framing, received: Vec::new(), is_waiting: false }
    }

    fn write(&self, bytes: &[u8]) {
        self.line.borrow_mut().to_broker.extend(bytes);
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.line.borrow_mut().has_client_left = true;
    }
}

/// Of an HTTP head or a STOMP frame.
pub fn header<'a>(message: &'a str, name: &str) -> Option<&'a str> {
    message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
}

pub fn response(message: &str) -> (u16, Value) {
    let (head, body) = message.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap_or_default())
}
