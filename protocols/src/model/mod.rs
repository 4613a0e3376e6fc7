//! The vocabulary that dialects and shards share. All of it is plain data.

mod address;
mod call;
mod command;
mod holding;
mod id;
mod notice;
mod registry;
mod signal;
pub mod stored;
mod survey;
mod time;

pub use address::{
    ADMIN_EVENTS, Address, AddressError, Class, Client, DEAD_LETTERS, DEVICE_INBOX, NOTIFY_PREFIX, POS_INBOX,
    PRESENCE, TERMINAL_INBOX,
};
pub use call::{ANSWER_KIND, Answer, CallState, CallView, TIMEOUT_KIND, Terms};
pub use command::{
    Actor, Amendment, Caller, Command, Erasure, Feed, Frame, HistoryQuery, MemberChange, Order, PRIVATE_KIND,
    Publication, Scope, Seat, TenantProfile, Verdict, WINDOW_BYTES,
};
pub use holding::Holding;
pub use id::{
    ActorId, ConnectionId, CoreIndex, Fingerprint, MessageId, NodeId, ShardIndex, SubscriptionNumber,
    TenantId, Ticket,
};
pub use notice::{DeadReason, Memo, Message, Notice, Outcome, Receipt, Refusal};
pub use registry::{
    Device, DeviceStatus, Grant, Key, License, LicenseFault, Membership, Node, Reader, ReaderProfile,
    Registry, Restaurant, Role, Tenant, Terminal, TerminalProfile, UserSettings,
};
pub use signal::{Messages, Peer, Signal};
pub use survey::{Survey, TailQuery};
pub use time::{Tick, Timestamp};
