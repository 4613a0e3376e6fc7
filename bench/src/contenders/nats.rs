//! The NATS client protocol over WebSocket.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use memchr::{memchr, memrchr};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tillwire_loadgen::{Connection, Framing, Upgrade};

const UPGRADE: Upgrade = Upgrade { path: "/", headers: "", framing: Framing::Binary };

/// What the server sends.
#[derive(Debug, PartialEq, Eq)]
pub enum Operation<'a> {
    Message { reply: Option<&'a [u8]>, payload: &'a [u8] },
    Ping,
    Pong,
    Info,
}

impl<'a> Operation<'a> {
    /// Returns the first operation of `input` and its length, or `None` while it is incomplete.
    pub fn parse(input: &'a [u8]) -> Result<Option<(Self, usize)>> {
        let Some(end) = memchr(b'\n', input) else { return Ok(None) };
        let (line, rest) = (input[..end].trim_ascii_end(), &input[end + 1..]);
        let Some(arguments) = line.strip_prefix(b"MSG ") else {
            let operation = match line {
                b"PING" => Self::Ping,
                b"PONG" => Self::Pong,
                _ if line.starts_with(b"INFO ") => Self::Info,
                _ => bail!("NATS sent {:.300}", String::from_utf8_lossy(line)),
            };
            return Ok(Some((operation, end + 1)));
        };
        let last_space = memrchr(b' ', arguments).context("a MSG has no length")?;
        let length: u32 =
            str::from_utf8(&arguments[last_space + 1..])?.parse().context("a MSG has a bad length")?;
        let Some((payload, [first, second, ..])) = rest.split_at_checked(length as usize) else {
            return Ok(None);
        };
        ensure!([*first, *second] == *b"\r\n", "a MSG does not end where its length says");
        // The subject and the subscription's id come before the reply subject.
        let reply = arguments[..last_space].splitn(3, |byte| *byte == b' ').nth(2);
        Ok(Some((Self::Message { reply, payload }, end + 1 + payload.len() + 2)))
    }
}

/// Opens a connection that is subscribed to `inbox`.
pub fn connect(address: SocketAddr, inbox: &str, patience: Duration) -> Result<Connection> {
    let mut connection = Connection::open(&address.into(), &UPGRADE, patience)?;
    let greeting = format!("CONNECT {{\"verbose\":false,\"protocol\":1}}\r\nSUB {inbox} 1\r\nPING\r\n");
    connection.outgoing.message(&[greeting.as_bytes()]);
    wait_for(&mut connection, |operation| (operation == Operation::Pong).then_some(()))?;
    Ok(connection)
}

/// A connection for calls to the JetStream API.
pub struct Api(Connection);

impl Api {
    pub fn connect(address: SocketAddr, patience: Duration) -> Result<Self> {
        connect(address, "api", patience).map(Self)
    }

    pub fn call<T: DeserializeOwned>(&mut self, endpoint: &str, request: &str) -> Result<T> {
        #[derive(Deserialize)]
        struct Answer {
            error: Option<Refusal>,
        }
        #[derive(Deserialize)]
        struct Refusal {
            description: String,
        }
        let publish = format!("PUB $JS.API.{endpoint} api {}\r\n{request}\r\n", request.len());
        self.0.outgoing.message(&[publish.as_bytes()]);
        let answer = wait_for(&mut self.0, |operation| match operation {
            Operation::Message { payload, .. } => Some(payload.to_vec()),
            _ => None,
        })?;
        if let Answer { error: Some(refusal) } = serde_json::from_slice(&answer)? {
            bail!("JetStream refused {endpoint}: {}", refusal.description);
        }
        serde_json::from_slice(&answer)
            .with_context(|| format!("cannot read JetStream's answer to {endpoint}"))
    }
}

/// Skips operations until `pick` takes one.
fn wait_for<T>(connection: &mut Connection, pick: impl Fn(Operation) -> Option<T>) -> Result<T> {
    connection.wait_for(|input| {
        let mut parsed = 0;
        while let Some((operation, length)) = Operation::parse(&input[parsed..])? {
            parsed += length;
            if let Some(picked) = pick(operation) {
                return Ok(Some((picked, parsed)));
            }
        }
        Ok(None)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_is_parsed_only_once_it_is_whole() {
        let wire = b"MSG q.1 1 $JS.ACK.a 4\r\na\r\nb\r\n";
        for length in 0..wire.len() {
            assert_eq!(Operation::parse(&wire[..length]).unwrap(), None);
        }
        let message = Operation::Message { reply: Some(b"$JS.ACK.a"), payload: b"a\r\nb" };
        assert_eq!(Operation::parse(wire).unwrap(), Some((message, wire.len())));
    }

    #[test]
    fn a_message_need_not_have_a_reply_subject() {
        let (message, _) = Operation::parse(b"MSG r.1 1 2\r\n{}\r\n").unwrap().unwrap();
        assert_eq!(message, Operation::Message { reply: None, payload: b"{}" });
    }

    #[test]
    fn an_error_fails_with_the_servers_words() {
        let error = Operation::parse(b"-ERR 'Slow Consumer'\r\n").unwrap_err();
        assert_eq!(error.to_string(), "NATS sent -ERR 'Slow Consumer'");
    }
}
