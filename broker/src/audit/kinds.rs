//! What each kind of event says in a line.

use serde_json::{Value, json};
use tillwire_protocols::model::{ActorId, MessageId, ShardIndex, Timestamp};
use tillwire_storage::Position;

use super::line::{IN, Line, OUT};
use crate::events::{Event, How, Why};
use crate::history::Found;
use crate::state::Roster;

/// Fills in what the event itself says, and returns its actor.
pub(super) fn describe(
    line: &mut Line,
    (shard, position): (ShardIndex, Position),
    found: &Found<'_>,
) -> ActorId {
    let actor;
    (line.kind, line.direction, actor) = match found.event {
        Event::Started(it) => {
            line.detail("release", it.release);
            ("started", None, 0)
        }
        Event::Indexed(_) => ("segment", None, 0),
        Event::Signed(it) => {
            line.detail("publicKey", hex::encode(it.public_key));
            ("signed", None, 0)
        }
        Event::Erased(it) => {
            if !it.address.is_empty() {
                line.locate(it.tenant_name, it.address);
            }
            line.texts([
                ("record", &MessageId::new(shard, it.record).to_string()),
                ("requestedBy", it.by),
                ("reason", it.reason),
            ]);
            ("erased", IN, it.actor)
        }
        Event::Wiped(it) => {
            line.detail("record", MessageId::new(shard, it.record).to_string());
            ("wiped", None, 0)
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
            line.locate(it.tenant_name, it.address);
            ("queue_opened", None, 0)
        }
        Event::QueueClosed(it) => {
            line.locate(it.tenant_name, it.address);
            ("queue_closed", None, 0)
        }
        Event::Published(it) => {
            line.locate(it.tenant_name, it.address);
            line.add_content(&it, &found.record);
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
            line.locate(it.tenant_name, it.address);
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
            line.details.extend((it.max_devices != u32::MAX).then(|| ("maxDevices", it.max_devices.into())));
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
        Event::NodeInvited(it) => {
            line.detail("until", Timestamp(it.until).to_string());
            ("node_invited", None, it.actor)
        }
        Event::NodeJoined(it) => {
            line.details.extend([("node", it.node.into()), ("peer", it.peer.into())]);
            (if it.is_founder { "cluster_founded" } else { "node_joined" }, None, it.actor)
        }
        Event::NodeRemoved(it) => {
            line.detail("node", it.node);
            ("node_removed", None, it.actor)
        }
        Event::RosterSet(it) => {
            let Roster { voters, learners } = Roster::from(it);
            line.details.extend([("voters", json!(voters)), ("learners", json!(learners))]);
            ("roster", None, 0)
        }
        Event::CallReplied(it) => {
            line.detail("reply", MessageId::new(shard, it.reply).to_string());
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
            line.detail("callback", MessageId::new(shard, position.0).to_string());
            line.detail("urls", it.urls.lines().collect::<Value>());
            ("callback", OUT, 0)
        }
        Event::CallbackEnded(it) => {
            (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
            line.texts([
                ("callback", &MessageId::new(shard, it.callback).to_string()),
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
