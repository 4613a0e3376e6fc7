//! A device's WebSocket.

use std::borrow::Cow;
use std::time::Duration;

use compact_str::CompactString;
use serde::Serialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::admission::Standing;
use super::envelope::{self, Complaint, Incoming};
use super::upload::{self, MAX_ID_BYTES, Upload};
use crate::burst::Burst;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::host::Limits;
use crate::json;
use crate::mailbox::Mailbox;
use crate::model::{
    Command, DeviceStatus, Feed, Frame, Message, MessageId, Outcome, Publication, Refusal, ShardIndex,
    SubscriptionNumber, Tick, Verdict,
};
use crate::secrets;
use crate::session::{Ending, Mark};
use crate::unsettled::Unsettled;
use crate::websocket::{CloseCode, Opcode};

const INVALID_FORMAT: &str = "Invalid message format";
/// The wall clock may be set, so a licence's end is not trusted to one long timer.
const LICENSE_CHECK_INTERVAL: Duration = Duration::from_secs(600);

pub(super) struct Relay {
    mailbox: Mailbox,
    /// Kept to recognise it in what would be logged.
    secret: CompactString,
    expected: Burst<Expected>,
    is_connecting: bool,
    unsettled: Unsettled,
    next_ping: Tick,
    /// The first ping since the device was last heard.
    pinged_at: Option<Tick>,
    next_license_check: Tick,
}

/// What to send when an outcome is here. The text is the `message_id` to answer under.
enum Expected {
    Connect,
    Nothing,
    Ack(CompactString),
    Pong(CompactString),
    Error(CompactString, Complaint),
    Settings(CompactString, String),
}

impl Relay {
    pub fn new(mailbox: Mailbox, secret: CompactString) -> Self {
        Self {
            mailbox,
            secret,
            expected: Burst::default(),
            is_connecting: true,
            unsettled: Unsettled::default(),

            next_ping: Tick::NEVER,
            pinged_at: None,
            next_license_check: Tick::NEVER,
        }
    }

    /// Ends the connection of a device that may not work.
    fn check_standing(&mut self, cx: &mut Context<'_>) {
        if let Some((status, complaint)) = Standing::obstacle(cx) {
            let farewell = envelope::message(("error", ""), cx.host.wall(), status, &complaint);
            return cx.end(Ending::by_broker(CloseCode::POLICY, complaint.error).saying("error", farewell));
        }
        let license = cx.tenant().and_then(|tenant| tenant.profile.license.as_ref());
        let left = license
            .map(|license| Duration::from_micros(license.ends_at().0.saturating_sub(cx.host.wall().0)));
        let wait = |left: Duration| left.min(LICENSE_CHECK_INTERVAL) + Duration::from_millis(1);
        self.next_license_check = left.map_or(Tick::NEVER, |left| cx.host.now() + wait(left));
    }

    fn read(&mut self, cx: &mut Context<'_>, message: &Incoming<'_>, id: &str) -> Result<(), Complaint> {
        let named = || {
            if id.is_empty() {
                Err(Complaint::because(INVALID_FORMAT, "the message_id is missing"))
            } else {
                Ok(())
            }
        };
        match &*message.r#type {
            "ack" => named().map(|()| self.ack(cx, id))?,
            "data" => self.upload(cx, id, named().and_then(|()| Upload::from_data(message.payload))?)?,
            name @ ("upload_order" | "upload_cash" | "upload_image" | "upload_location") => {
                named()?;
                self.upload(cx, id, Upload::from_typed(&name["upload_".len()..], message.payload)?)?;
            }
            "sync_settings" => {
                let expected = Expected::Settings(id.into(), upload::requested_user(message.payload)?);
                self.note(cx, Frame::new("sync_settings", id), Some(Frame::new("data", id)), expected);
            }
            // A ping's payload holds a password.
            "ping" => {
                self.note(cx, Frame::new("ping", id), Some(Frame::new("pong", id)), Expected::Pong(id.into()))
            }
            "pong" => self.note(cx, Frame::new("pong", id), None, Expected::Nothing),
            // An error in answer to an error could go on for ever.
            "error" => {
                let payload = upload::loggable(message.payload, &self.secret);
                self.note(cx, Frame { name: "error", label: id, payload }, None, Expected::Nothing);
            }
            _ => return Err(Complaint::because(INVALID_FORMAT, "the type is unknown")),
        }
        Ok(())
    }

    /// A second ack, or one for an answer of ours, is only logged.
    fn ack(&mut self, cx: &mut Context<'_>, id: &str) {
        let Some(id) = MessageId::parse(id) else {
            return self.note(cx, Frame::new("ack", id), None, Expected::Nothing);
        };
        self.unsettled.remove(id, cx.host.now());
        cx.settle_on(self.mailbox.shard, id, Verdict::Ack, self.mailbox.scope());
    }

    fn upload(&mut self, cx: &mut Context<'_>, id: &str, upload: Upload<'_>) -> Result<(), Complaint> {
        let reply = Some(Frame::new("ack", id));
        match upload {
            Upload::Document(document) => {
                // The content counts too: a device whose ids repeat must not lose a different document.
                let (uuid, kind) = (cx.identity().principal.as_bytes(), document.data_type.as_bytes());
                let parts = [b"upload", uuid, id.as_bytes(), kind, document.guid.as_bytes(), &document.body];
                let idempotency = Some(cx.host.fingerprint(&parts));
                cx.ask(
                    self.mailbox.shard,
                    Command::Publish(Publication { idempotency, ..document.publication() }),
                    reply,
                );
            }
            Upload::Settings { user_email, options } => {
                let command = upload::store_settings(cx, user_email, options)?;
                cx.ask(ShardIndex::REGISTRY, command, reply);
            }
        }
        self.expected.push_back(Expected::Ack(id.into()));
        Ok(())
    }

    fn note(&mut self, cx: &mut Context<'_>, frame: Frame<'_>, reply: Option<Frame<'_>>, expected: Expected) {
        cx.ask(self.mailbox.shard, Command::Note(Some(frame)), reply);
        self.expected.push_back(expected);
    }

    /// What could not be read may hold anything, so the log gets only our answer to it.
    fn complain(&mut self, cx: &mut Context<'_>, id: &str, complaint: Complaint) {
        let reply = Frame { name: "error", label: id, payload: &json::to_vec(&complaint) };
        self.note(cx, Frame::new("invalid", id), Some(reply), Expected::Error(id.into(), complaint));
    }

    /// After a refused document the shard takes none from this connection, which keeps their order.
    fn handle_refusal(&mut self, cx: &mut Context<'_>, id: &str, refusal: Refusal) {
        let complaint = Complaint::because("Message not stored", refusal.to_string());
        let error = envelope::message(("error", id), cx.host.wall(), DeviceStatus::Approved, &complaint);
        if refusal == Refusal::TooManyUsers {
            return cx.wire.send(Opcode::Text, &error);
        }
        cx.end(Ending::by_broker(CloseCode::TRY_LATER, refusal.to_string()).saying("error", error));
    }

    fn silence_limit(&self, cx: &Context<'_>) -> Tick {
        let limits = cx.host.limits();
        // A device that only answers pings must get the chance to.
        let read_limit =
            cx.session.heard_at + limits.relay_read_timeout.max(limits.relay_ping_interval * 3 / 2);
        let unanswered = self.pinged_at.filter(|&at| at > cx.session.heard_at);
        read_limit.min(unanswered.map_or(Tick::NEVER, |at| at + limits.relay_pong_timeout))
    }
}

impl Dialect for Relay {
    fn name(&self) -> &'static str {
        "relay"
    }

    fn open(&mut self, cx: &mut Context<'_>) {
        if Standing::obstacle(cx).is_none() {
            self.mailbox.take_seat(cx, None);
        } else {
            cx.connect(self.mailbox.shard, None, None);
        }
        self.expected.push_back(Expected::Connect);
        self.check_standing(cx);
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, _: Opcode, bytes: &[u8]) {
        let Ok(message) = json::object::<Incoming<'_>>(bytes) else {
            return self.complain(cx, "", Complaint::new(INVALID_FORMAT));
        };
        let id = message.message_id.and_then(json::scalar).unwrap_or_default();
        if id.len() > MAX_ID_BYTES || secrets::is_in(&id, &self.secret) {
            return self.complain(
                cx,
                "",
                Complaint::because(INVALID_FORMAT, "the message_id is too long, or holds the key"),
            );
        }
        if json::is_deeper(bytes, cx.host.limits().max_json_depth) {
            return self.complain(cx, &id, Complaint::because(INVALID_FORMAT, json::TOO_DEEP));
        }
        if let Err(complaint) = self.read(cx, &message, &id) {
            self.complain(cx, &id, complaint);
        }
    }

    fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        let expected = self.expected.pop_front().expect("each command that is asked has its entry");
        if let Some(refusal) = outcome.refusal() {
            let id = if let Expected::Ack(id) = &expected { id } else { "" };
            return self.handle_refusal(cx, id, refusal);
        }
        match expected {
            Expected::Connect if !cx.is_ending() => {
                let (subscription, address) = (cx.session.next_subscription(), &self.mailbox.text);
                let feed = Feed::Push { prefetch: cx.host.limits().prefetch };
                cx.ask(
                    self.mailbox.shard,
                    Command::Subscribe { subscription, address, label: "", feed },
                    None,
                );
                self.expected.push_back(Expected::Nothing);
                self.is_connecting = false;
                self.next_ping = cx.host.now() + cx.host.limits().relay_ping_interval;
            }
            Expected::Connect | Expected::Nothing => {}
            Expected::Ack(id) => send(cx, ("ack", &id), &Received { status: "received" }),
            Expected::Pong(id) => send(cx, ("pong", &id), &json!({})),
            Expected::Error(id, complaint) => send(cx, ("error", &id), &complaint),
            // It is read only now, so that it reflects an upload just before the request.
            Expected::Settings(id, user_email) => send_settings(cx, &id, &user_email),
        }
    }

    fn handle_delivery(&mut self, cx: &mut Context<'_>, to: SubscriptionNumber, message: &Message<'_>) {
        envelope::send_data(cx, message);
        cx.mark(to, message, false);
        self.unsettled.add(message.id, cx.host.now());
    }

    fn handle_recall(&mut self, cx: &mut Context<'_>, _: SubscriptionNumber, id: MessageId) {
        self.unsettled.remove(id, cx.host.now());
    }

    fn handle_written(&mut self, cx: &mut Context<'_>, mark: Mark) {
        self.unsettled.handle_written(mark, cx.host.now());
    }

    fn handle_registry_change(&mut self, cx: &mut Context<'_>) {
        self.check_standing(cx);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.host.now();
        if now >= self.silence_limit(cx) {
            return cx.end(Ending::by_client(CloseCode::GOING_AWAY, "the device stopped answering"));
        }
        if now >= self.next_ping {
            cx.wire.send(Opcode::Ping, &[]);
            self.pinged_at = self.pinged_at.filter(|&at| at > cx.session.heard_at).or(Some(now));
            self.next_ping = now + cx.host.limits().relay_ping_interval;
        }
        if now >= self.unsettled.deadline(cx, cx.host.limits().relay_ack_timeout) {
            let overdue = self.unsettled.remove_through(None, now);
            let (ids, scope) = (Cow::Borrowed(&overdue[..]), self.mailbox.scope());
            cx.tell(self.mailbox.shard, Command::Settle { ids, verdict: Verdict::Overdue, scope });
        }
        if now >= self.next_license_check {
            self.check_standing(cx);
        }
    }

    fn is_busy(&self) -> bool {
        self.is_connecting
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick {
        let ack_deadline = self.unsettled.deadline(cx, cx.host.limits().relay_ack_timeout);
        self.silence_limit(cx).min(self.next_ping).min(ack_deadline).min(self.next_license_check)
    }

    fn write_timeout(&self, limits: &Limits) -> Duration {
        limits.relay_write_timeout
    }
}

#[derive(Serialize)]
struct Received {
    status: &'static str,
}

fn send(cx: &mut Context<'_>, head: (&str, &str), payload: &impl Serialize) {
    cx.wire.send(Opcode::Text, &envelope::message(head, cx.host.wall(), DeviceStatus::Approved, payload));
}

/// Settings that the device may not read look like settings that do not exist.
fn send_settings(cx: &mut Context<'_>, id: &str, user_email: &str) {
    #[derive(Serialize)]
    struct Payload<'a> {
        data_type: &'static str,
        data: Found<'a>,
    }
    #[derive(Serialize)]
    struct Found<'a> {
        user_email: &'a str,
        options: &'a RawValue,
        found: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        updated_at: Option<String>,
    }
    let stored = || {
        let (tenant, key) = (cx.tenant()?, upload::normal_email(user_email)?);
        tenant.devices.get(cx.identity().principal.as_str())?.user_emails.get(&key)?;
        let settings = tenant.settings.get(&key)?;
        Some((cx.host.unseal(&settings.sealed)?, Some(settings.updated_at.to_seconds_text())))
    };
    let (options, updated_at) = stored().unwrap_or_else(|| (b"{}".to_vec(), None));
    let options = json::value(&options).unwrap_or(RawValue::NULL);
    let data = Found { user_email, options, found: updated_at.is_some(), updated_at };
    send(cx, ("data", id), &Payload { data_type: "settings", data });
}
