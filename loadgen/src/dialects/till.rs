//! Restaurant tills, which answer each call.

use std::time::Duration;

use anyhow::Result;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Decoded, Event, QueueNumber, Receiver, Sequence, Side, json};
use crate::tenant::{Tenant, secret};
use crate::{Connection, Framing, Outgoing, Upgrade};

/// What makes a call of a body.
pub const CALL: [&str; 2] = [r#"{"method":"print","args":["#, "]}"];
const UPGRADE: Upgrade = Upgrade { path: "/api/v2/pos/ws", headers: "", framing: Framing::Json };
const USUAL_CALL: &[u8] = br#"{"type":"method-call-request","uuid":null,"method":"print","args":["#;

pub struct Tills {
    pub tenant: Tenant,
    pub name: String,
}

#[derive(Deserialize)]
struct Message<'a> {
    r#type: &'a str,
    authorized: Option<bool>,
    uuid: Option<&'a str>,
    method: Option<&'a str>,
    #[serde(borrow)]
    args: Option<&'a RawValue>,
}

impl Side for Tills {
    fn open(&mut self, QueueNumber(number): QueueNumber, patience: Duration) -> Result<Connection> {
        let (id, key) = (format!("{}{number}", self.name), secret());
        self.tenant.put(&format!("/restaurants/{id}"), &json!({ "posId": id, "apiKey": key }))?;
        let mut connection = Connection::open(&self.tenant.target, &UPGRADE, patience)?;
        let login = json!({ "type": "auth-request", "posId": id, "apiKey": key }).to_string();
        json::request(&mut connection, &login, |message| match json::parse(message)? {
            Message { authorized: Some(true), .. } => Ok(true),
            _ => Err(json::unexpected(message)),
        })?;
        Ok(connection)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        json::decode(input, |message| {
            match message.strip_prefix(USUAL_CALL).and_then(|rest| rest.strip_suffix(b"]}")) {
                Some(body) => Ok(Event::Delivery { body, ack: b"" }),
                None => read(message),
            }
        })
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[br#"{"type":"method-call-request","uuid":"finished","method":"noop","args":[]}"#]);
    }
}

impl Receiver for Tills {
    /// A call from a mailbox needs no answer. It gets one, so that the broker reads and logs as much as
    /// for an ack.
    fn ack(&self, _: &[u8], _: Option<Sequence>, outgoing: &mut Outgoing) {
        outgoing.message(&[br#"{"type":"method-call-response","uuid":null,"result":true}"#]);
    }
}

fn read(message: &[u8]) -> Result<Event<'_>> {
    match json::parse(message)? {
        Message { method: Some("print"), args: Some(args), .. } => {
            Ok(Event::Delivery { body: json::only_item(args.get()), ack: b"" })
        }
        Message { method: Some("noop"), uuid, .. } => {
            Ok(Event::Ping(json!({ "type": "method-call-response", "uuid": uuid }).to_string().into()))
        }
        Message { r#type: "method-call-response", uuid: Some("finished"), .. } => Ok(Event::Finished),
        _ => Err(json::unexpected(message)),
    }
}
