//! The records of the log. `docs/log.md` lists them.
//!
//! A struct here is frozen with its kind and version: rkyv lays fields out in this order, so any change
//! needs a new version beside the old. `message` is a position on the same shard, `queue` a number from
//! [`QueueOpened`], and `actor` the id of a [`Connected`] or [`Requested`] record.

#[macro_use]
mod codec;
mod links;

use rkyv::rancor::Failure;
use rkyv::ser::allocator::SubAllocator;
use rkyv::with::InlineAsBox as Boxed;
use rkyv::{Archive, Archived, Serialize};
use tillwire_storage::{Record, RecordType};

use self::codec::{DecodeError, Field};

/// The `queue` of a message for a topic.
pub const NO_QUEUE: u32 = u32::MAX;

events! {
    /// The broker has recovered this shard.
    1 Started<'a> {
        /// Tells the right key file from another.
        key_check: u64,
        #[rkyv(with = Boxed)] release: &'a str,
    }
    2 Connected<'a> {
        tenant: u32,
        announces: bool,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] protocol: &'a str,
        #[rkyv(with = Boxed)] principal: &'a str,
        #[rkyv(with = Boxed)] remote: &'a str,
        /// The mailbox of a client that has one.
        #[rkyv(with = Boxed)] seat: &'a str,
    }
    3 Disconnected<'a> {
        actor: u64,
        #[rkyv(with = Boxed)] reason: &'a str,
    }
    4 Requested<'a> {
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] protocol: &'a str,
        #[rkyv(with = Boxed)] principal: &'a str,
        #[rkyv(with = Boxed)] remote: &'a str,
        #[rkyv(with = Boxed)] call: &'a str,
    }
    5 Rejected<'a> {
        /// How many rejections since the last such record were not logged.
        skipped: u32,
        #[rkyv(with = Boxed)] protocol: &'a str,
        #[rkyv(with = Boxed)] remote: &'a str,
        #[rkyv(with = Boxed)] reason: &'a str,
    }
    /// A message that changes no state. It may have a payload.
    6 Frame<'a> {
        actor: u64,
        is_outbound: bool,
        #[rkyv(with = Boxed)] name: &'a str,
        #[rkyv(with = Boxed)] label: &'a str,
    }
    7 Subscribed<'a> {
        actor: u64,
        subscriber: u32,
        #[rkyv(with = Boxed)] address: &'a str,
        #[rkyv(with = Boxed)] label: &'a str,
    }
    8 Unsubscribed<'a> {
        actor: u64,
        #[rkyv(with = Boxed)] address: &'a str,
    }
    9 QueueOpened<'a> {
        queue: u32,
        tenant: u32,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
    }
    /// The queue was empty and unused. Its number is free again.
    10 QueueClosed<'a> {
        queue: u32,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
    }
    /// The payload is the user's headers and then the body. The record alone describes the message.
    11 Published<'a> {
        queue: u32,
        tenant: u32,
        actor: u64,
        expires_at: u64,
        head_bytes: u32,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
        #[rkyv(with = Boxed)] source: &'a str,
        #[rkyv(with = Boxed)] kind: &'a str,
        #[rkyv(with = Boxed)] label: &'a str,
    }
    /// An idempotency key. Beyond `limit` keys, the tenant's oldest is forgotten.
    12 Remembered {
        message: u64,
        tenant: u32,
        limit: u32,
        until: u64,
        key: [u8; 16],
    }
    /// A message came under a remembered key. The payload is its body.
    13 Repeated {
        message: u64,
        actor: u64,
    }
    /// A later message with this name replaces this one, while it is queued.
    14 Named {
        message: u64,
        queue: u32,
        name: [u8; 16],
    }
    /// The queue's first message went to a connection.
    15 Sent {
        message: u64,
        queue: u32,
        actor: u64,
        subscriber: u32,
    }
    /// The queue's first message went to a request.
    16 Leased<'a> {
        message: u64,
        queue: u32,
        actor: u64,
        until: u64,
        token: u64,
        #[rkyv(with = Boxed)] label: &'a str,
    }
    17 Settled {
        message: u64,
        queue: u32,
        actor: u64,
        how: How,
    }
    18 Returned {
        message: u64,
        actor: u64,
        why: Why,
        /// Whether it counts towards the redelivery limit.
        is_strike: bool,
    }
    19 Buried {
        message: u64,
        queue: u32,
        dead_queue: u32,
        actor: u64,
        cause: Cause,
    }
    /// A dead letter went back to `queue`.
    20 Requeued {
        message: u64,
        queue: u32,
        actor: u64,
    }
    /// Everything that was waiting in the queue is gone.
    21 Purged<'a> {
        queue: u32,
        actor: u64,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
    }
    22 FannedOut<'a> {
        message: u64,
        /// The recipients' actor ids, eight bytes each, little-endian.
        #[rkyv(with = Boxed)] recipients: &'a [u8],
    }
    /// This shard has dropped the queues and keys of a tenant that the registry no longer has.
    23 TenantDropped {
        tenant: u32,
    }
    /// The message before this is a call's request. `reply_to` is empty unless a mailbox gets the outcome.
    24 CallOpened<'a> {
        message: u64,
        queue: u32,
        tenant: u32,
        deadline: u64,
        key: [u8; 16],
        /// A hash of what it asks, for a call with `reply_to`.
        content: [u8; 16],
        resends: bool,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
        #[rkyv(with = Boxed)] caller: &'a str,
        #[rkyv(with = Boxed)] method: &'a str,
        #[rkyv(with = Boxed)] label: &'a str,
        #[rkyv(with = Boxed)] reply_to: &'a str,
    }
    /// A call's one outcome. The payload is the answer.
    25 CallEnded {
        message: u64,
        actor: u64,
        is_answered: bool,
        keep_until: u64,
    }
    26 CallForgotten {
        message: u64,
    }
    /// A request that was sent would have come back, and must not run twice. It waits for its call's end.
    27 Withheld {
        message: u64,
        actor: u64,
        why: Why,
    }
    /// This shard has the messages that the registry's records up to this position owe it.
    28 Paid {
        through: u64,
    }
    /// The message `reply` brings this call's outcome to its caller.
    29 CallReplied {
        message: u64,
        reply: u64,
        size: u32,
    }
    /// A call's reply that was settled goes into its mailbox again, because the call was repeated.
    30 Reissued {
        message: u64,
        queue: u32,
        size: u32,
        expires_at: u64,
    }
    /// The message before this enters its channel's replay window, which holds `limit` of them.
    31 Notified<'a> {
        message: u64,
        tenant: u32,
        size: u32,
        limit: u32,
        until: u64,
        #[rkyv(with = Boxed)] address: &'a str,
        /// The one user that it is for, or empty.
        #[rkyv(with = Boxed)] user: &'a str,
    }
    /// A refresh token was used, and `generation` is now its family's newest.
    32 Rotated {
        actor: u64,
        family: [u8; 16],
        generation: u32,
        until: u64,
        keep_until: u64,
    }
    /// The payload, if there is one, is the request that caused it.
    33 LedgerChanged<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        /// A `cashless::ledger::Change`, as JSON.
        #[rkyv(with = Boxed)] change: &'a [u8],
    }
    /// The payload is posted to each URL, one to a line.
    34 CallbackSent<'a> {
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] urls: &'a str,
    }
    35 CallbackEnded<'a> {
        callback: u64,
        /// Zero if there was no answer.
        status: u32,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] url: &'a str,
        #[rkyv(with = Boxed)] error: &'a str,
    }
    /// Each segment's first record.
    36 Indexed<'a> {
        /// How many records the shard has before this one.
        records: u64,
        /// The `history::Index` of the segment before.
        #[rkyv(with = Boxed)] index: &'a [u8],
    }
    /// Signs a `notary::Claim` of the head that this record's batch continues.
    37 Signed {
        is_final: bool,
        public_key: [u8; 32],
        signature: [u8; 64],
    }
    /// The payload of `record` is to go. It is `message` itself, or is about it.
    38 Erased<'a> {
        record: u64,
        message: u64,
        actor: u64,
        tenant: u32,
        #[rkyv(with = Boxed)] tenant_name: &'a str,
        #[rkyv(with = Boxed)] address: &'a str,
        #[rkyv(with = Boxed)] by: &'a str,
        #[rkyv(with = Boxed)] reason: &'a str,
    }
    /// No file has that payload any more.
    39 Wiped {
        record: u64,
    }
    40 TenantPut<'a> {
        tenant: u32,
        actor: u64,
        presence: bool,
        /// `u32::MAX` for no limit.
        max_devices: u32,
        #[rkyv(with = Boxed)] name: &'a str,
        /// Empty for no licence.
        #[rkyv(with = Boxed)] license_status: &'a str,
        #[rkyv(with = Boxed)] expires_on: &'a str,
        #[rkyv(with = Boxed)] sealed_jwt_secret: &'a [u8],
        #[rkyv(with = Boxed)] sealed_token_rules: &'a [u8],
    }
    41 TenantRemoved {
        tenant: u32,
        actor: u64,
    }
    42 KeyPut<'a> {
        tenant: u32,
        actor: u64,
        role: KeyRole,
        fingerprint: [u8; 32],
        #[rkyv(with = Boxed)] name: &'a str,
    }
    43 KeyRemoved<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] name: &'a str,
    }
    44 DevicePut<'a> {
        tenant: u32,
        actor: u64,
        status: Approval,
        #[rkyv(with = Boxed)] uuid: &'a str,
        #[rkyv(with = Boxed)] name: &'a str,
        /// Each ends with a line feed.
        #[rkyv(with = Boxed)] user_emails: &'a str,
    }
    45 DeviceRemoved<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] uuid: &'a str,
    }
    46 SettingsPut<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] uuid: &'a str,
        #[rkyv(with = Boxed)] user_email: &'a str,
        #[rkyv(with = Boxed)] sealed: &'a [u8],
    }
    47 TerminalPut<'a> {
        tenant: u32,
        actor: u64,
        active: bool,
        client_secret: [u8; 32],
        /// A fingerprint, or empty.
        #[rkyv(with = Boxed)] access_id: &'a [u8],
        #[rkyv(with = Boxed)] config_id: &'a str,
        #[rkyv(with = Boxed)] terminal_id: &'a str,
        #[rkyv(with = Boxed)] branch_id: &'a str,
        #[rkyv(with = Boxed)] client_id: &'a str,
        /// A JSON array of the configuration keys that the terminal is owed.
        #[rkyv(with = Boxed)] changed_keys: &'a [u8],
        #[rkyv(with = Boxed)] sealed_config: &'a [u8],
    }
    48 TerminalRemoved<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] config_id: &'a str,
    }
    49 RestaurantPut<'a> {
        tenant: u32,
        actor: u64,
        api_key: [u8; 32],
        #[rkyv(with = Boxed)] id: &'a str,
        #[rkyv(with = Boxed)] name: &'a str,
        #[rkyv(with = Boxed)] pos_id: &'a str,
    }
    50 RestaurantRemoved<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] id: &'a str,
    }
    51 MaintenanceSet {
        actor: u64,
        on: bool,
    }
    52 ReaderPut<'a> {
        tenant: u32,
        actor: u64,
        may_accredit: bool,
        active: bool,
        password: [u8; 32],
        reader_key: [u8; 32],
        #[rkyv(with = Boxed)] device_id: &'a str,
        #[rkyv(with = Boxed)] username: &'a str,
        #[rkyv(with = Boxed)] site_name: &'a str,
        #[rkyv(with = Boxed)] unit_name: &'a str,
    }
    53 ReaderRemoved<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] device_id: &'a str,
    }
    /// An empty text removes it.
    54 CatalogueSet<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] text: &'a [u8],
    }
    /// Empty bytes remove it.
    55 ImageSet<'a> {
        tenant: u32,
        actor: u64,
        #[rkyv(with = Boxed)] id: &'a str,
        #[rkyv(with = Boxed)] bytes: &'a [u8],
    }
    56 NodeInvited {
        actor: u64,
        until: u64,
        invite: [u8; 32],
    }
    /// A founder is the only member from here on.
    57 NodeJoined<'a> {
        actor: u64,
        node: u32,
        is_founder: bool,
        invite: [u8; 32],
        claim: [u8; 32],
        #[rkyv(with = Boxed)] peer: &'a str,
    }
    58 NodeRemoved {
        actor: u64,
        node: u32,
    }
    /// The nodes that hold this shard, four bytes each. It is alone in its batch.
    59 RosterSet<'a> {
        #[rkyv(with = Boxed)] voters: &'a [u8],
        #[rkyv(with = Boxed)] learners: &'a [u8],
    }
}

codes! {
    How {
        ACKED = 1 "acked", WRITTEN = 2 "written", REPLACED = 3 "replaced", PURGED = 4 "purged", EXPIRED = 5 "expired",
        DEAD = 6 "dead",
    }
    Why {
        NACK = 1 "nack", LEASE_LAPSED = 2 "lease_lapsed", ACK_TIMEOUT = 3 "ack_timeout", DISCONNECTED = 4 "disconnected",
        UNSUBSCRIBED = 5 "unsubscribed", RESTART = 6 "restart", REQUEUE = 7 "requeue", RECONNECTED = 8 "reconnected",
    }
    Cause { EXPIRED = 1 "expired", REDELIVERY_LIMIT = 2 "redelivery_limit", REJECTED = 3 "rejected", }
    KeyRole { SERVICE = 1 "service", DEVICE = 2 "device", OBSERVER = 3 "observer", }
    Approval { PENDING = 1 "pending", APPROVED = 2 "approved", DENIED = 3 "denied", }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_packed_little_endian_after_their_text() {
        let mut bytes = vec![0xee];
        Event::from(Disconnected { actor: 0x0102, reason: "bye" }).encode(&mut bytes);
        let pointer = [0xf5, 0xff, 0xff, 0xff, 3, 0, 0, 0];
        assert_eq!(bytes[1..], [&b"bye"[..], &[2, 1, 0, 0, 0, 0, 0, 0], &pointer].concat());
    }
}
