//! One record, told so that it stands alone.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use tillwire_protocols::model::{ActorId, MessageId, ShardIndex, Timestamp};
use tillwire_protocols::stomp::stored_headers;
use tillwire_storage::{Record, ShardNumber};

use super::kinds::describe;
use crate::events::{Event, Published};
use crate::history::{Archive, Found, ReadError, Who};

#[derive(Debug, Default, Serialize)]
pub struct Line {
    pub at: String,
    pub shard: u16,
    /// The record's number within its shard.
    pub seq: u64,
    pub kind: &'static str,
    pub tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<&'static str>,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub protocol: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub client: String,
    /// The connection or the request.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub actor: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub address: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    #[serde(flatten)]
    pub details: BTreeMap<&'static str, Value>,
    #[serde(skip)]
    pub body: Option<Vec<u8>>,
}

pub(super) const IN: Option<&str> = Some("in");
pub(super) const OUT: Option<&str> = Some("out");

impl Line {
    pub fn tell(archive: &mut Archive, shard: ShardNumber, found: &Found<'_>) -> Result<Self, ReadError> {
        let (Found { position, number, record, ref event }, shard) = (*found, ShardIndex(shard.0));
        let at = Timestamp(record.at_micros).to_string();
        let mut line = Line { at, shard: shard.0, seq: number, ..Line::default() };
        if let Some(payload) = record.payload {
            line.id = MessageId::new(shard, position.0).to_string();
            line.set_body(&record, payload);
        }
        describe(&mut line, (shard, position), found);
        let actor = event.actor().map_or(ActorId::BROKER, ActorId);
        if let Some(who) = Who::of(event) {
            line.add_actor(ActorId::new(shard, position.0), &who);
            line.detail("remote", who.remote);
        } else if actor != ActorId::BROKER {
            line.add_actor(actor, &*archive.who(actor)?);
        } else if !matches!(event, Event::Rejected(_) | Event::FannedOut(_) | Event::CallbackSent(_)) {
            line.direction = None;
        }
        if let Some(id) = event.message().map(|message| MessageId::new(shard, message)) {
            line.id = id.to_string();
            let is_of_any_record = matches!(event, Event::Erased(_));
            if !is_of_any_record && let Some((stored, message)) = archive.known_message(id)? {
                line.locate(message.tenant_name, message.address);
                if line.direction == OUT {
                    line.add_content(&message, &stored);
                }
            }
        }
        Ok(line)
    }
}

impl Line {
    pub(super) fn detail(&mut self, name: &'static str, value: impl Into<Value>) {
        self.details.insert(name, value.into());
    }

    /// Adds those that are not empty.
    pub(super) fn texts<const N: usize>(&mut self, texts: [(&'static str, &str); N]) {
        texts
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
            .for_each(|(name, text)| self.detail(name, text));
    }

    pub(super) fn locate(&mut self, tenant: &str, address: &str) {
        (self.tenant, self.address) = (Some(tenant.to_owned()), address.to_owned());
    }

    fn add_actor(&mut self, id: ActorId, who: &Who) {
        (self.actor, self.protocol, self.client) =
            (id.to_string(), who.protocol.clone(), who.principal.clone());
        self.tenant = self.tenant.take().or(Some(who.tenant.clone()).filter(|name| !name.is_empty()));
        if self.address.is_empty() {
            self.address = who.seat.clone();
        }
    }

    pub(super) fn add_content(&mut self, message: &Published<'_>, record: &Record<'_>) {
        let (head, body) = record
            .payload
            .and_then(|it| it.split_at_checked(message.head_bytes as usize))
            .unwrap_or_default();
        self.texts([("source", message.source), ("type", message.kind), ("label", message.label)]);
        if !head.is_empty() && !record.is_erased() {
            self.detail("headers", stored_headers(head).collect::<Value>());
        }
        self.set_body(record, body);
    }

    fn set_body(&mut self, record: &Record<'_>, body: &[u8]) {
        self.body = (!record.is_erased()).then(|| body.to_vec());
        self.details.extend(self.body.is_none().then_some(("erased", true.into())));
    }
}
