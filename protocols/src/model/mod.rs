//! The vocabulary that dialects and shards share. All of it is plain data.

mod address;
mod command;
mod id;
mod notice;
mod registry;
mod time;

pub use address::{Address, AddressError, Class, Client, DEAD_LETTERS, DEVICE_INBOX, PRESENCE};
pub use command::{
    Actor, Amendment, Caller, Command, Feed, Frame, Order, Publication, Scope, Seat, TenantProfile, Verdict,
    WINDOW_BYTES,
};
pub use id::{ActorId, Fingerprint, MessageId, ShardIndex, SubscriptionNumber, TenantId, Ticket};
pub use notice::{DeadReason, Message, Notice, Outcome, Receipt, Refusal};
pub use registry::{
    Device, DeviceStatus, Grant, Key, License, LicenseFault, Registry, Role, Tenant, UserSettings,
};
pub use time::{Tick, Timestamp};
