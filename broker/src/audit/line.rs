//! One record, told so that it stands alone.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;
use tillwire_protocols::model::{ActorId, MessageId, ShardIndex, Timestamp};
use tillwire_protocols::stomp::stored_headers;
use tillwire_storage::{Position, Record};

use crate::events::{Event, How, Published, Why};
use crate::history::{Archive, ReadError, Who};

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

/// Tells a shard's records, which it must be shown in order.
pub struct Narrator {
    shard: ShardIndex,
    seq: u64,
    /// The open queues' tenants and addresses.
    queues: hashbrown::HashMap<u32, (String, String)>,
}

const IN: Option<&str> = Some("in");
const OUT: Option<&str> = Some("out");

impl Narrator {
    pub fn new(shard: ShardIndex) -> Self {
        Self { shard, seq: 0, queues: hashbrown::HashMap::new() }
    }

    /// Every record comes here, whether it is told or not.
    pub fn observe(&mut self, event: &Event<'_>) {
        self.seq += 1;
        if let Event::QueueOpened(event) = event {
            self.queues.insert(event.queue, (event.tenant_name.to_owned(), event.address.to_owned()));
        }
    }

    /// Tells the record that was observed last.
    pub fn tell(
        &self,
        archive: &mut Archive,
        position: Position,
        record: &Record<'_>,
        event: &Event<'_>,
    ) -> Result<Line, ReadError> {
        let at = Timestamp(record.at_micros).to_string();
        let mut line = Line { at, shard: self.shard.0, seq: self.seq - 1, ..Line::default() };
        line.body = record.payload.map(<[u8]>::to_vec);
        let actor = self.describe(&mut line, position, event);
        if let Some(who) = Who::of(event) {
            line.add_actor(ActorId::new(self.shard, position.0), &who);
            line.detail("remote", who.remote);
        } else if actor != ActorId::BROKER {
            line.add_actor(actor, &*archive.who(actor)?);
        } else if !matches!(event, Event::Rejected(_) | Event::FannedOut(_) | Event::CallbackSent(_)) {
            line.direction = None;
        }
        let subject = match event {
            Event::Remembered(event) => Some(event.message),
            Event::Named(event) => Some(event.message),
            Event::CallOpened(event) => Some(event.message),
            Event::CallForgotten(event) => Some(event.message),
            Event::CallReplied(event) => Some(event.message),
            Event::Notified(event) => Some(event.message),
            _ => event.message(),
        };
        if let Some(id) = subject.map(|message| MessageId::new(self.shard, message)) {
            line.id = id.to_string();
            let (stored, message) = archive.known_message(id)?;
            line.locate(message.tenant_name, message.address);
            if line.direction == OUT {
                line.add_content(&message, stored.payload.unwrap_or_default());
            }
        }
        Ok(line)
    }

    /// Fills in what the event itself says, and returns its actor.
    fn describe(&self, line: &mut Line, position: Position, event: &Event<'_>) -> ActorId {
        let of_queue = |line: &mut Line, queue| {
            self.queues.get(&queue).into_iter().for_each(|(tenant, address)| line.locate(tenant, address));
        };
        let actor;
        (line.kind, line.direction, actor) = match *event {
            Event::Started(it) => {
                line.detail("release", it.release);
                ("started", None, 0)
            }
            Event::Connected(_) => ("connected", IN, 0),
            Event::Disconnected(it) => {
                line.detail("reason", it.reason);
                ("disconnected", None, it.actor)
            }
            Event::Requested(it) => {
                line.detail("call", it.call);
                ("request", IN, 0)
            }
            Event::Rejected(it) => {
                line.protocol = it.protocol.to_owned();
                line.texts([("remote", it.remote), ("reason", it.reason)]);
                line.detail("skipped", it.skipped);
                ("rejected", IN, 0)
            }
            Event::Frame(it) => {
                line.texts([("frame", it.name), ("label", it.label)]);
                ("frame", if it.is_outbound { OUT } else { IN }, it.actor)
            }
            Event::Subscribed(it) => {
                line.address = it.address.to_owned();
                line.texts([("label", it.label)]);
                ("subscribed", IN, it.actor)
            }
            Event::Unsubscribed(it) => {
                line.address = it.address.to_owned();
                ("unsubscribed", IN, it.actor)
            }
            Event::QueueOpened(it) => {
                of_queue(line, it.queue);
                ("queue_opened", None, 0)
            }
            Event::QueueClosed(it) => {
                of_queue(line, it.queue);
                ("queue_closed", None, 0)
            }
            Event::Published(it) => {
                line.id = MessageId::new(self.shard, position.0).to_string();
                line.locate(it.tenant_name, it.address);
                let payload = line.body.take().unwrap_or_default();
                line.add_content(&it, &payload);
                if it.expires_at != u64::MAX {
                    line.detail("expiresAt", Timestamp(it.expires_at).to_string());
                }
                ("published", IN, it.actor)
            }
            Event::Remembered(it) => {
                line.detail("until", Timestamp(it.until).to_string());
                ("remembered", None, 0)
            }
            Event::Repeated(it) => ("duplicate", IN, it.actor),
            Event::Named(_) => ("named", None, 0),
            Event::Sent(it) => ("sent", OUT, it.actor),
            Event::Leased(it) => {
                line.detail("leaseUntil", Timestamp(it.until).to_string());
                ("sent", OUT, it.actor)
            }
            Event::Settled(it) => (it.how.name(), IN.filter(|_| it.how == How::ACKED), it.actor),
            Event::Returned(it) => {
                line.detail("reason", it.why.name());
                ("returned", IN.filter(|_| matches!(it.why, Why::NACK | Why::REQUEUE)), it.actor)
            }
            Event::Buried(it) => {
                line.detail("reason", it.cause.name());
                ("dead", IN, it.actor)
            }
            Event::Requeued(it) => ("requeued", IN, it.actor),
            Event::Purged(it) => {
                of_queue(line, it.queue);
                ("queue_purged", IN, it.actor)
            }
            Event::FannedOut(it) => {
                line.detail(
                    "recipients",
                    it.actors().map(|actor| ActorId(actor).to_string()).collect::<Vec<_>>(),
                );
                ("fanned_out", OUT, 0)
            }
            Event::TenantDropped(it) => {
                line.detail("tenantNumber", it.tenant);
                ("tenant_dropped", None, 0)
            }
            Event::TenantPut(it) => {
                line.texts([("licenseStatus", it.license_status), ("expiresOn", it.expires_on)]);
                line.details
                    .extend((it.max_devices != u32::MAX).then(|| ("maxDevices", it.max_devices.into())));
                line.detail("tenantNumber", it.tenant);
                ("tenant_put", None, it.actor)
            }
            Event::CallOpened(it) => {
                line.texts([
                    ("method", it.method),
                    ("label", it.label),
                    ("deadline", &Timestamp(it.deadline).to_string()),
                ]);
                line.detail("resends", it.resends);
                ("call", None, 0)
            }
            Event::CallEnded(it) => (if it.is_answered { "answered" } else { "timed_out" }, IN, it.actor),
            Event::CallForgotten(_) => ("call_forgotten", None, 0),
            Event::Withheld(it) => {
                line.detail("reason", it.why.name());
                ("withheld", None, it.actor)
            }
            Event::Paid(it) => {
                line.detail("through", it.through);
                ("caught_up", None, 0)
            }
            Event::TerminalPut(it) => {
                line.texts([
                    ("configId", it.config_id),
                    ("terminalId", it.terminal_id),
                    ("branchId", it.branch_id),
                ]);
                line.detail("active", it.active);
                ("terminal_put", None, it.actor)
            }
            Event::TerminalRemoved(it) => {
                line.detail("configId", it.config_id);
                ("terminal_removed", None, it.actor)
            }
            Event::RestaurantPut(it) => {
                line.texts([("restaurant", it.id), ("name", it.name)]);
                ("restaurant_put", None, it.actor)
            }
            Event::RestaurantRemoved(it) => {
                line.detail("restaurant", it.id);
                ("restaurant_removed", None, it.actor)
            }
            Event::MaintenanceSet(it) => {
                line.detail("on", it.on);
                ("maintenance", None, it.actor)
            }
            Event::CallReplied(it) => {
                line.detail("reply", MessageId::new(self.shard, it.reply).to_string());
                ("call_replied", None, 0)
            }
            Event::Reissued(_) => ("requeued", None, 0),
            Event::Notified(_) => ("kept_for_replay", None, 0),
            Event::Rotated(it) => {
                line.detail("generation", it.generation);
                ("token_rotated", IN, it.actor)
            }
            Event::LedgerChanged(it) => {
                (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
                line.detail("ledger", serde_json::from_slice::<Value>(it.change).unwrap_or_default());
                ("ledger", IN, it.actor)
            }
            Event::CallbackSent(it) => {
                (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
                line.detail("callback", MessageId::new(self.shard, position.0).to_string());
                line.detail("urls", it.urls.lines().collect::<Value>());
                ("callback", OUT, 0)
            }
            Event::CallbackEnded(it) => {
                (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
                line.texts([
                    ("callback", &MessageId::new(self.shard, it.callback).to_string()),
                    ("url", it.url),
                    ("error", it.error),
                ]);
                line.details.extend((it.status != 0).then(|| ("status", it.status.into())));
                ("callback_ended", None, 0)
            }
            Event::ReaderPut(it) => {
                line.detail("deviceId", it.device_id);
                line.details.extend([("mayAccredit", it.may_accredit.into()), ("active", it.active.into())]);
                ("reader_put", None, it.actor)
            }
            Event::ReaderRemoved(it) => {
                line.detail("deviceId", it.device_id);
                ("reader_removed", None, it.actor)
            }
            Event::CatalogueSet(it) => {
                line.body = (!it.text.is_empty()).then(|| it.text.to_vec());
                (if it.text.is_empty() { "catalogue_removed" } else { "catalogue_put" }, None, it.actor)
            }
            Event::ImageSet(it) => {
                line.detail("image", it.id);
                (if it.bytes.is_empty() { "image_removed" } else { "image_put" }, None, it.actor)
            }
            Event::TenantRemoved(it) => ("tenant_removed", None, it.actor),
            Event::KeyPut(it) => {
                line.texts([("name", it.name), ("role", it.role.name())]);
                ("key_put", None, it.actor)
            }
            Event::KeyRemoved(it) => {
                line.detail("name", it.name);
                ("key_removed", None, it.actor)
            }
            Event::DevicePut(it) => {
                line.texts([("uuid", it.uuid), ("status", it.status.name()), ("name", it.name)]);
                ("device_put", None, it.actor)
            }
            Event::DeviceRemoved(it) => {
                line.detail("uuid", it.uuid);
                ("device_removed", None, it.actor)
            }
            Event::SettingsPut(it) => {
                line.detail("userEmail", it.user_email);
                ("settings_put", IN, it.actor)
            }
        };
        ActorId(actor)
    }
}

impl Line {
    fn detail(&mut self, name: &'static str, value: impl Into<Value>) {
        self.details.insert(name, value.into());
    }

    /// Adds those that are not empty.
    fn texts<const N: usize>(&mut self, texts: [(&'static str, &str); N]) {
        texts
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
            .for_each(|(name, text)| self.detail(name, text));
    }

    fn locate(&mut self, tenant: &str, address: &str) {
        (self.tenant, self.address) = (Some(tenant.to_owned()), address.to_owned());
    }

    fn add_actor(&mut self, id: ActorId, who: &Who) {
        (self.actor, self.protocol, self.client) =
            (id.to_string(), who.protocol.clone(), who.principal.clone());
        self.tenant = Some(who.tenant.clone()).filter(|name| !name.is_empty());
        if self.address.is_empty() {
            self.address = who.seat.clone();
        }
    }

    fn add_content(&mut self, message: &Published<'_>, payload: &[u8]) {
        let (head, body) = payload.split_at_checked(message.head_bytes as usize).unwrap_or_default();
        self.texts([("source", message.source), ("type", message.kind), ("label", message.label)]);
        if !head.is_empty() {
            self.detail("headers", stored_headers(head).collect::<Value>());
        }
        self.body = Some(body.to_vec());
    }
}
