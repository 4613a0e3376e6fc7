//! What each kind of event says in a line.

use serde_json::{Value, json};
use tillwire_protocols::model::{ActorId, MessageId, ShardIndex, Timestamp};
use tillwire_storage::Position;

use super::line::{IN, Line, OUT};
use crate::events::{Event, How, Why};
use crate::history::Found;
use crate::state::Roster;

/// Fills in what the event itself says.
pub(super) fn describe(line: &mut Line, (shard, position): (ShardIndex, Position), found: &Found<'_>) {
    (line.kind, line.direction) = match found.event {
        Event::Started(it) => {
            line.detail("release", it.release);
            ("started", None)
        }
        Event::Indexed(_) => ("segment", None),
        Event::Signed(it) => {
            line.detail("publicKey", hex::encode(it.public_key));
            ("signed", None)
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
            ("erased", IN)
        }
        Event::Wiped(it) => {
            line.detail("record", MessageId::new(shard, it.record).to_string());
            ("wiped", None)
        }
        Event::Connected(_) => ("connected", IN),
        Event::Disconnected(it) => {
            line.detail("reason", it.reason);
            ("disconnected", None)
        }
        Event::Requested(it) => {
            line.detail("call", it.call);
            ("request", IN)
        }
        Event::Rejected(it) => {
            line.protocol = it.protocol.to_owned();
            line.texts([("remote", it.remote), ("reason", it.reason)]);
            line.detail("skipped", it.skipped);
            ("rejected", IN)
        }
        Event::Frame(it) => {
            line.texts([("frame", it.name), ("label", it.label)]);
            ("frame", if it.is_outbound { OUT } else { IN })
        }
        Event::Subscribed(it) => {
            line.address = it.address.to_owned();
            line.texts([("label", it.label)]);
            ("subscribed", IN)
        }
        Event::Unsubscribed(it) => {
            line.address = it.address.to_owned();
            ("unsubscribed", IN)
        }
        Event::QueueOpened(it) => {
            line.locate(it.tenant_name, it.address);
            ("queue_opened", None)
        }
        Event::QueueClosed(it) => {
            line.locate(it.tenant_name, it.address);
            ("queue_closed", None)
        }
        Event::Published(it) => {
            line.locate(it.tenant_name, it.address);
            line.add_content(&it, &found.record);
            if it.expires_at != u64::MAX {
                line.detail("expiresAt", Timestamp(it.expires_at).to_string());
            }
            ("published", IN)
        }
        Event::Remembered(it) => {
            line.detail("until", Timestamp(it.until).to_string());
            ("remembered", None)
        }
        Event::Repeated(_) => ("duplicate", IN),
        Event::Named(_) => ("named", None),
        Event::Sent(_) => ("sent", OUT),
        Event::Leased(it) => {
            line.detail("leaseUntil", Timestamp(it.until).to_string());
            ("sent", OUT)
        }
        Event::Settled(it) => (it.how.name(), IN.filter(|_| it.how == How::ACKED)),
        Event::Returned(it) => {
            line.detail("reason", it.why.name());
            ("returned", IN.filter(|_| matches!(it.why, Why::NACK | Why::REQUEUE)))
        }
        Event::Buried(it) => {
            line.detail("reason", it.cause.name());
            ("dead", IN)
        }
        Event::Requeued(_) => ("requeued", IN),
        Event::Purged(it) => {
            line.locate(it.tenant_name, it.address);
            ("queue_purged", IN)
        }
        Event::FannedOut(it) => {
            line.detail(
                "recipients",
                it.actors().map(|actor| ActorId(actor).to_string()).collect::<Vec<_>>(),
            );
            ("fanned_out", OUT)
        }
        Event::TenantDropped(it) => {
            line.detail("tenantNumber", it.tenant);
            ("tenant_dropped", None)
        }
        Event::TenantPut(it) => {
            line.texts([("licenseStatus", it.license_status), ("expiresOn", it.expires_on)]);
            line.details.extend((it.max_devices != u32::MAX).then(|| ("maxDevices", it.max_devices.into())));
            line.detail("tenantNumber", it.tenant);
            ("tenant_put", None)
        }
        Event::CallOpened(it) => {
            line.texts([
                ("method", it.method),
                ("label", it.label),
                ("deadline", &Timestamp(it.deadline).to_string()),
            ]);
            line.detail("resends", it.resends);
            ("call", None)
        }
        Event::CallEnded(it) => (if it.is_answered { "answered" } else { "timed_out" }, IN),
        Event::CallForgotten(_) => ("call_forgotten", None),
        Event::Withheld(it) => {
            line.detail("reason", it.why.name());
            ("withheld", None)
        }
        Event::Paid(it) => {
            line.detail("through", it.through);
            ("caught_up", None)
        }
        Event::TerminalPut(it) => {
            line.texts([
                ("configId", it.config_id),
                ("terminalId", it.terminal_id),
                ("branchId", it.branch_id),
            ]);
            line.detail("active", it.active);
            ("terminal_put", None)
        }
        Event::TerminalRemoved(it) => {
            line.detail("configId", it.config_id);
            ("terminal_removed", None)
        }
        Event::RestaurantPut(it) => {
            line.texts([("restaurant", it.id), ("name", it.name)]);
            ("restaurant_put", None)
        }
        Event::RestaurantRemoved(it) => {
            line.detail("restaurant", it.id);
            ("restaurant_removed", None)
        }
        Event::MaintenanceSet(it) => {
            line.detail("on", it.on);
            ("maintenance", None)
        }
        Event::NodeInvited(it) => {
            line.detail("until", Timestamp(it.until).to_string());
            ("node_invited", None)
        }
        Event::NodeJoined(it) => {
            line.details.extend([("node", it.node.into()), ("peer", it.peer.into())]);
            (if it.is_founder { "cluster_founded" } else { "node_joined" }, None)
        }
        Event::NodeRemoved(it) => {
            line.detail("node", it.node);
            ("node_removed", None)
        }
        Event::RosterSet(it) => {
            let Roster { voters, learners } = Roster::from(it);
            line.details.extend([("voters", json!(voters)), ("learners", json!(learners))]);
            ("roster", None)
        }
        Event::CallReplied(it) => {
            line.detail("reply", MessageId::new(shard, it.reply).to_string());
            ("call_replied", None)
        }
        Event::Reissued(_) => ("requeued", None),
        Event::Notified(_) => ("kept_for_replay", None),
        Event::Rotated(it) => {
            line.detail("generation", it.generation);
            ("token_rotated", IN)
        }
        Event::LedgerChanged(it) => {
            (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
            line.detail("ledger", serde_json::from_slice::<Value>(it.change).unwrap_or_default());
            ("ledger", IN)
        }
        Event::CallbackSent(it) => {
            (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
            line.detail("callback", MessageId::new(shard, position.0).to_string());
            line.detail("urls", it.urls.lines().collect::<Value>());
            ("callback", OUT)
        }
        Event::CallbackEnded(it) => {
            (line.tenant, line.protocol) = (Some(it.tenant_name.to_owned()), "cashless".to_owned());
            line.texts([
                ("callback", &MessageId::new(shard, it.callback).to_string()),
                ("url", it.url),
                ("error", it.error),
            ]);
            line.details.extend((it.status != 0).then(|| ("status", it.status.into())));
            ("callback_ended", None)
        }
        Event::ReaderPut(it) => {
            line.detail("deviceId", it.device_id);
            line.details.extend([("mayAccredit", it.may_accredit.into()), ("active", it.active.into())]);
            ("reader_put", None)
        }
        Event::ReaderRemoved(it) => {
            line.detail("deviceId", it.device_id);
            ("reader_removed", None)
        }
        Event::CatalogueSet(it) => {
            line.body = (!it.text.is_empty()).then(|| it.text.to_vec());
            (if it.text.is_empty() { "catalogue_removed" } else { "catalogue_put" }, None)
        }
        Event::ImageSet(it) => {
            line.detail("image", it.id);
            (if it.bytes.is_empty() { "image_removed" } else { "image_put" }, None)
        }
        Event::TenantRemoved(_) => ("tenant_removed", None),
        Event::KeyPut(it) => {
            line.texts([("name", it.name), ("role", it.role.name())]);
            ("key_put", None)
        }
        Event::KeyRemoved(it) => {
            line.detail("name", it.name);
            ("key_removed", None)
        }
        Event::DevicePut(it) => {
            line.texts([("uuid", it.uuid), ("status", it.status.name()), ("name", it.name)]);
            ("device_put", None)
        }
        Event::DeviceRemoved(it) => {
            line.detail("uuid", it.uuid);
            ("device_removed", None)
        }
        Event::SettingsPut(it) => {
            line.detail("userEmail", it.user_email);
            ("settings_put", IN)
        }
    };
}
