//! Sending and receiving in STOMP 1.2, for Tillwire and for other servers that speak it.

use std::time::Duration;

use anyhow::Result;

use super::stomp_frame::{self, ACK_MARK, FINISHED, SUBSCRIBED};
use super::{Decoded, QueueNumber, Receiver, Sender, Sequence, Side};
use crate::{Connection, Framing, Outgoing, Stamp, Target, Upgrade};

/// Where a client connects, and as whom.
#[derive(Clone)]
pub struct StompLogin {
    pub target: Target,
    pub path: &'static str,
    /// Header lines of the CONNECT, each with its line break.
    pub credentials: String,
    /// The head of the last frame, whose receipt confirms all before it.
    pub farewell: &'static str,
}

impl StompLogin {
    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[self.farewell.as_bytes(), b"\nreceipt:", FINISHED.as_bytes(), b"\n\n\0"]);
    }

    fn connect(&self, patience: Duration) -> Result<Connection> {
        let headers = "Sec-WebSocket-Protocol: v12.stomp\r\n";
        let upgrade = Upgrade { path: self.path, headers, framing: Framing::Text };
        let mut connection = Connection::open(&self.target, &upgrade, patience)?;
        let head = b"CONNECT\naccept-version:1.2\nhost:/\nheart-beat:0,0\n";
        connection.outgoing.message(&[head, self.credentials.as_bytes(), b"\n\0"]);
        connection.wait_for(|input| stomp_frame::answer(input, "CONNECTED"))?;
        Ok(connection)
    }
}

pub struct StompSender {
    pub login: StompLogin,
    /// A destination, less the number of its queue.
    pub prefix: String,
    /// Further header lines of each SEND.
    pub headers: &'static str,
    /// What comes before and after each body.
    pub envelope: [&'static str; 2],
    /// Whether a message has its sequence as `idempotency-key`, so that it can be sent again.
    pub is_keyed: bool,
}

impl StompSender {
    pub fn new(login: StompLogin, prefix: String) -> Self {
        Self { login, prefix, headers: "", envelope: ["", ""], is_keyed: false }
    }
}

impl Side for StompSender {
    fn open(&mut self, _: QueueNumber, patience: Duration) -> Result<Connection> {
        self.login.connect(patience)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        stomp_frame::decode(input)
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        self.login.finish(outgoing);
    }
}

impl Sender for StompSender {
    fn send(&mut self, queue: QueueNumber, stamp: Stamp, body: &[u8], outgoing: &mut Outgoing) {
        let mut digits = itoa::Buffer::new();
        let sequence = digits.format(stamp.sequence.0).as_bytes();
        let key: [&[u8]; 2] = if self.is_keyed { [b"\nidempotency-key:", sequence] } else { [b"", b""] };
        let [before, after] = self.envelope.map(str::as_bytes);
        outgoing.message(&[
            b"SEND\ndestination:",
            self.prefix.as_bytes(),
            itoa::Buffer::new().format(queue.0).as_bytes(),
            b"\nreceipt:",
            sequence,
            key[0],
            key[1],
            b"\ncontent-type:application/json\ncontent-length:",
            itoa::Buffer::new().format(before.len() + body.len() + after.len()).as_bytes(),
            b"\n",
            self.headers.as_bytes(),
            b"\n",
            before,
            body,
            after,
            b"\0",
        ]);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Acks {
    None,
    Each,
    /// Each ack asks for a receipt.
    Confirmed,
}

pub struct StompReceiver {
    pub login: StompLogin,
    /// A destination, less the number of its queue.
    pub prefix: String,
    /// Further header lines of the SUBSCRIBE.
    pub headers: &'static str,
    pub acks: Acks,
}

impl Side for StompReceiver {
    fn open(&mut self, QueueNumber(queue): QueueNumber, patience: Duration) -> Result<Connection> {
        let mut connection = self.login.connect(patience)?;
        let Self { prefix, headers, .. } = self;
        let mode = if self.acks == Acks::None { "auto" } else { "client-individual" };
        let subscribe = format!(
            "SUBSCRIBE\nid:0\ndestination:{prefix}{queue}\nack:{mode}\nreceipt:{SUBSCRIBED}\n{headers}\n\0"
        );
        connection.outgoing.message(&[subscribe.as_bytes()]);
        connection.wait_for(|input| stomp_frame::answer(input, "RECEIPT"))?;
        Ok(connection)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        stomp_frame::decode(input)
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        self.login.finish(outgoing);
    }
}

impl Receiver for StompReceiver {
    /// The token is still escaped as it was in the MESSAGE, which is how an ACK needs it.
    fn ack(&self, token: &[u8], sequence: Option<Sequence>, outgoing: &mut Outgoing) {
        match (self.acks, sequence) {
            (Acks::None, _) => {}
            (Acks::Confirmed, Some(Sequence(sequence))) => outgoing.message(&[
                b"ACK\nid:",
                token,
                b"\nreceipt:",
                &[ACK_MARK],
                itoa::Buffer::new().format(sequence).as_bytes(),
                b"\n\n\0",
            ]),
            _ => outgoing.message(&[b"ACK\nid:", token, b"\n\n\0"]),
        }
    }
}
