//! Relay devices, which ack each push.

use std::time::Duration;

use anyhow::Result;
use memchr::memchr;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Decoded, Event, QueueNumber, Receiver, Sequence, Side, json};
use crate::tenant::{Tenant, secret};
use crate::{Connection, Framing, Outgoing, Upgrade};

const PING: &str = r#"{"type":"ping","message_id":"ping","payload":{}}"#;

pub struct Devices {
    tenant: Tenant,
    name: String,
    key: String,
}

impl Devices {
    pub fn new(tenant: Tenant, name: String) -> Result<Self> {
        let key = secret();
        tenant.put(&format!("/keys/{name}devices"), &json!({ "role": "device", "secret": key }))?;
        Ok(Self { tenant, name, key })
    }
}

impl Side for Devices {
    fn open(&mut self, QueueNumber(number): QueueNumber, patience: Duration) -> Result<Connection> {
        let uuid = format!("{}{number}", self.name);
        self.tenant.put(&format!("/devices/{uuid}"), &json!({ "status": "approved" }))?;
        let headers = format!("Authorization: Bearer {}:{uuid}\r\n", self.key);
        let upgrade = Upgrade { path: "/ws/device", headers: &headers, framing: Framing::Json };
        let mut connection = Connection::open(&self.tenant.target, &upgrade, patience)?;
        json::request(&mut connection, PING, |message| Ok(read(message)? == Event::Finished))?;
        Ok(connection)
    }

    fn decode<'a>(&self, input: &'a [u8]) -> Decoded<'a> {
        json::decode(input, |message| usual_push(message).map_or_else(|| read(message), Ok))
    }

    fn finish(&self, outgoing: &mut Outgoing) {
        outgoing.message(&[PING.as_bytes()]);
    }
}

impl Receiver for Devices {
    fn ack(&self, id: &[u8], _: Option<Sequence>, outgoing: &mut Outgoing) {
        outgoing.message(&[br#"{"type":"ack","message_id":""#, id, br#"","payload":{"status":"received"}}"#]);
    }
}

fn usual_push(message: &[u8]) -> Option<Event<'_>> {
    let rest = message.strip_prefix(br#"{"type":"data","message_id":""#)?.strip_suffix(b"]}")?;
    let (ack, rest) = rest.split_at(memchr(b'"', rest)?);
    let body = json::object_after(rest, br#""payload":["#)?;
    (body.as_ptr_range().end == rest.as_ptr_range().end).then_some(Event::Delivery { body, ack })
}

fn read(message: &[u8]) -> Result<Event<'_>> {
    #[derive(Deserialize)]
    struct Envelope<'a> {
        r#type: &'a str,
        message_id: Option<&'a str>,
        #[serde(borrow)]
        payload: Option<&'a RawValue>,
    }
    match json::parse(message)? {
        Envelope { r#type: "data", message_id: Some(id), payload: Some(items) } => {
            Ok(Event::Delivery { body: json::only_item(items.get()), ack: id.as_bytes() })
        }
        Envelope { r#type: "pong", .. } => Ok(Event::Finished),
        _ => Err(json::unexpected(message)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_push_is_the_same_in_any_layout() {
        let push = Event::Delivery { body: br#"{"a":1}"#, ack: b"7" };
        assert_eq!(usual_push(br#"{"type":"data","message_id":"7","payload":[{"a":1}]}"#).unwrap(), push);
        assert_eq!(read(br#"{"payload": [ {"a":1} ], "message_id": "7", "type": "data"}"#).unwrap(), push);
    }

    #[test]
    fn a_second_item_in_a_push_is_not_overlooked() {
        let doubled = br#"{"type":"data","message_id":"7","payload":[{"a":1},{"a":1}]}"#;
        assert_eq!(usual_push(doubled), None);
        assert_eq!(read(doubled).unwrap(), Event::Delivery { body: br#"{"a":1},{"a":1}"#, ack: b"7" });
    }
}
