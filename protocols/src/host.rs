//! What a connection needs from the core that runs it.

use std::net::IpAddr;
use std::time::Duration;

use crate::context::Context;
use crate::http::{Request, Step};
use crate::model::{Fingerprint, Order, Peer, Registry, ShardIndex, Signal, Tick, Timestamp};
use crate::notify::KeySet;

pub type Router = fn(&mut Context<'_>, &Request<'_>) -> Step;

pub trait Host {
    fn now(&self) -> Tick;
    fn wall(&self) -> Timestamp;
    fn limits(&self) -> &Limits;
    /// The durable registry.
    fn registry(&self) -> &Registry;
    fn shard_count(&self) -> u16;
    fn router(&self) -> Router;
    /// Hands an order to a shard. One connection's orders reach one shard in this sequence.
    fn submit(&mut self, shard: ShardIndex, order: &Order<'_>);
    /// Sends to another connection, on any core.
    fn signal(&mut self, to: Peer, signal: Signal);
    /// The keys that were last fetched from `url`, and whether they are still fresh.
    fn key_set(&self, url: &str) -> Option<(&KeySet, bool)>;
    /// Has them fetched, and then tells this connection.
    fn fetch_keys(&mut self, url: &str);
    /// A keyed hash of `parts`, which keeps their boundaries.
    fn fingerprint(&self, parts: &[&[u8]]) -> Fingerprint;
    /// The HMAC-SHA256 of a token's text.
    fn sign(&self, text: &[u8]) -> Fingerprint;
    fn is_signed(&self, text: &[u8], signature: &[u8]) -> bool;
    /// Encrypts what the log must keep and not show.
    fn seal(&mut self, plain: &[u8]) -> Vec<u8>;
    fn unseal(&self, sealed: &[u8]) -> Option<Vec<u8>>;
    /// Fills `bytes` unpredictably.
    fn random(&mut self, bytes: &mut [u8]);
    /// Whether too many logins from this address have failed lately.
    fn is_barred(&self, address: IpAddr) -> bool;
    fn count_failed_login(&mut self, address: IpAddr);
    fn is_admin_token(&self, token: &str) -> bool;
    fn standing(&self) -> Standing;
    /// A token with which a node can join the cluster, and what the registry knows it by.
    fn draft_invite(&mut self) -> (String, Fingerprint);
}

/// How this node stands with its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Alone,
    /// It reaches every shard's leader.
    Ready,
    /// It lacks some shard's.
    Impaired,
    /// It has lacked the registry's for too long to trust its copy.
    CutOff,
}

/// The settings that connections obey. `docs/configuration.md` describes each.
#[derive(Clone, Debug, Default)]
pub struct Limits {
    pub max_message_bytes: usize,
    pub max_header_bytes: usize,
    pub max_frame_bytes: Option<usize>,
    pub max_fragments: usize,
    pub max_json_depth: usize,
    pub max_unwritten_bytes: usize,
    pub write_timeout: Duration,
    pub linger: Duration,
    pub handshake_timeout: Duration,
    pub auth_timeout: Duration,
    pub http_idle_timeout: Duration,
    pub http_request_timeout: Duration,
    pub http_max_batch: usize,
    pub max_wait: Duration,
    pub default_lease: Duration,
    pub max_lease: Duration,
    pub prefetch: u32,
    pub stomp_min_heartbeat: Duration,
    pub stomp_ack_timeout: Duration,
    pub stomp_max_subscriptions: usize,
    pub stomp_max_transactions: usize,
    pub stomp_max_transaction_bytes: usize,
    pub relay_ping_interval: Duration,
    pub relay_pong_timeout: Duration,
    pub relay_read_timeout: Duration,
    pub relay_write_timeout: Duration,
    pub relay_ack_timeout: Duration,
    pub relay_lease: Duration,
    pub relay_max_settings_bytes: usize,
    pub terminal_token_ttl: Duration,
    pub terminal_oauth_ttl: Duration,
    pub terminal_timeout_notice: Duration,
    pub terminal_heartbeat: Duration,
    pub terminal_legacy_auth: bool,
    pub terminal_command_timeout: Duration,
    pub terminal_dedupe_window: Duration,
    pub terminal_destinations: Destinations,
    pub sockjs_heartbeat: Duration,
    pub sockjs_disconnect: Duration,
    pub sockjs_max_sessions: usize,
    pub pos_keepalive: Duration,
    pub pos_read_timeout: Duration,
    pub pos_call_timeout: Duration,
    pub pos_reply_timeout: Duration,
    pub notify_token_ttl: Duration,
    pub notify_refresh_ttl: Duration,
    pub notify_refresh_grace: Duration,
    pub notify_ping_interval: Duration,
    pub notify_pong_timeout: Duration,
    pub notify_max_connections: usize,
    pub notify_max_subscriptions: usize,
    pub notify_max_message_bytes: usize,
    pub jwks_fresh: Duration,
    pub jwks_min_interval: Duration,
    pub cors_origins: Vec<String>,
    pub metrics_token: Option<String>,
    pub echo: bool,
}

/// Where a terminal may send. A slash and its token follow `register`.
#[derive(Clone, Debug, Default)]
pub struct Destinations {
    pub register: String,
    pub check_in: String,
    pub transaction: String,
    pub settings: String,
    pub command_result: String,
}
