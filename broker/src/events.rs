//! The records of the log. `docs/log.md` lists them.
//!
//! A struct here is frozen with its kind and version: rkyv lays fields out in this order, so any change
//! needs a new version beside the old. `message` is a position on the same shard, `queue` a number from
//! [`QueueOpened`], and `actor` the id of a [`Connected`] or [`Requested`] record.

use rkyv::boxed::ArchivedBox;
use rkyv::rancor::Failure;
use rkyv::ser::allocator::SubAllocator;
use rkyv::with::InlineAsBox as Boxed;
use rkyv::{Archive, Archived, Serialize};
use tillwire_storage::{Record, RecordType};

/// The `queue` of a message for a topic.
pub const NO_QUEUE: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("a record has kind {0} and version {1}, which a later release wrote")]
    Unknown(u8, u8),
    #[error("a record of kind {0} is malformed")]
    Malformed(u8),
}

macro_rules! events {
    ($($(#[$doc:meta])* $kind:literal $name:ident $(<$life:lifetime>)? {
        $($(#[$attribute:meta])* $field:ident: $type:ty,)*
    })*) => {
        $($(#[$doc])*
        #[derive(Archive, Serialize, Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name $(<$life>)? {
            $($(#[$attribute])* pub $field: $type,)*
        }

        impl$(<$life>)? $name $(<$life>)? {
            pub const KIND: u8 = $kind;
        }

        impl<'a> From<$name $(<$life>)?> for Event<'a> {
            fn from(event: $name $(<$life>)?) -> Self {
                Self::$name(event)
            }
        })*

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event<'a> {
            $($name($name $(<$life>)?),)*
        }

        impl<'a> Event<'a> {
            pub fn record_type(&self) -> RecordType {
                RecordType { kind: match self { $(Self::$name(_) => $name::KIND,)* }, version: 1 }
            }

            pub fn encode(&self, out: &mut Vec<u8>) {
                let result = match self {
                    $(Self::$name(event) => {
                        rkyv::api::low::to_bytes_in_with_alloc::<_, _, Failure>(event, out, SubAllocator::empty())
                    })*
                };
                result.expect("these fields need no scratch space");
            }

            pub fn decode(record: &Record<'a>) -> Result<Self, DecodeError> {
                let RecordType { kind, version } = record.record_type;
                match (kind, version) {
                    $(($kind, 1) => {
                        let stored = rkyv::api::low::access::<Archived<$name $(<$life>)?>, Failure>(record.fields)
                            .map_err(|_| DecodeError::Malformed(kind))?;
                        Ok(Self::$name($name { $($field: Field::read(&stored.$field).ok_or(DecodeError::Malformed(kind))?,)* }))
                    })*
                    _ => Err(DecodeError::Unknown(kind, version)),
                }
            }
        }
    };
}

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
    10 QueueClosed {
        queue: u32,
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
    21 Purged {
        queue: u32,
        actor: u64,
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
}

/// A one-byte code. The numbers are the format, so the order of the names is free.
macro_rules! codes {
    ($($name:ident { $($constant:ident = $code:literal $text:literal,)* })*) => {$(
        #[derive(Archive, Serialize, Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(u8);

        impl $name {
            $(pub const $constant: Self = Self($code);)*

            pub fn name(self) -> &'static str {
                match self.0 {
                    $($code => $text,)*
                    _ => "",
                }
            }
        }

        impl Field<'_, Archived<$name>> for $name {
            fn read(stored: &Archived<$name>) -> Option<Self> {
                Some(Self(stored.0)).filter(|code| !code.name().is_empty())
            }
        }
    )*};
}

codes! {
    How { ACKED = 1 "acked", WRITTEN = 2 "written", REPLACED = 3 "replaced", PURGED = 4 "purged", }
    Why {
        NACK = 1 "nack", LEASE_LAPSED = 2 "lease_lapsed", ACK_TIMEOUT = 3 "ack_timeout", DISCONNECTED = 4 "disconnected",
        UNSUBSCRIBED = 5 "unsubscribed", RESTART = 6 "restart", REQUEUE = 7 "requeue", RECONNECTED = 8 "reconnected",
    }
    Cause { EXPIRED = 1 "expired", REDELIVERY_LIMIT = 2 "redelivery_limit", REJECTED = 3 "rejected", }
    KeyRole { SERVICE = 1 "service", DEVICE = 2 "device", OBSERVER = 3 "observer", }
    Approval { PENDING = 1 "pending", APPROVED = 2 "approved", DENIED = 3 "denied", }
}

impl FannedOut<'_> {
    pub fn actors(&self) -> impl Iterator<Item = u64> {
        self.recipients.as_chunks().0.iter().copied().map(u64::from_le_bytes)
    }
}

impl Event<'_> {
    /// The earlier message that this is about.
    pub fn message(&self) -> Option<u64> {
        match *self {
            Self::Repeated(Repeated { message, .. })
            | Self::Sent(Sent { message, .. })
            | Self::Leased(Leased { message, .. })
            | Self::Settled(Settled { message, .. })
            | Self::Returned(Returned { message, .. })
            | Self::Buried(Buried { message, .. })
            | Self::Requeued(Requeued { message, .. })
            | Self::FannedOut(FannedOut { message, .. }) => Some(message),
            _ => None,
        }
    }
}

/// Reads a field in place.
trait Field<'a, Stored>: Sized {
    fn read(stored: &'a Stored) -> Option<Self>;
}

impl<'a, T: ?Sized + rkyv::traits::ArchivePointee> Field<'a, ArchivedBox<T>> for &'a T {
    fn read(stored: &'a ArchivedBox<T>) -> Option<Self> {
        Some(stored.get())
    }
}

macro_rules! plain_fields {
    ($($type:ty),*) => {$(
        impl Field<'_, Archived<$type>> for $type {
            fn read(stored: &Archived<$type>) -> Option<Self> {
                Some(Self::from(*stored))
            }
        }
    )*};
}

plain_fields!(bool, u32, u64, [u8; 16], [u8; 32]);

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
