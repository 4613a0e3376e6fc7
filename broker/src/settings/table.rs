//! Every setting, once. A test holds `docs/configuration.md` to this table.

use super::Settings;
use super::values::{address, block_size, or_word, path, seconds, seconds_or_zero, switch, whole};

pub struct Entry {
    pub key: &'static str,
    pub default: &'static str,
    pub meaning: &'static str,
    pub(super) set: fn(&mut Settings, &str) -> Result<(), String>,
}

const KIB: u64 = 1024;
const MIB: u64 = 1024 * KIB;
const GIB: u64 = 1024 * MIB;
const MANY: u64 = 1_000_000_000;

macro_rules! entries {
    ($($key:literal = $default:literal, $($field:ident).+: $parse:expr, $meaning:literal;)*) => {
        &[$(Entry {
            key: $key,
            default: $default,
            meaning: $meaning,
            set: |settings, text| {
                let parse: fn(&str) -> Result<_, String> = $parse;
                parse(text).map(|value| settings.$($field).+ = value)
            },
        }),*]
    };
}

pub const ENTRIES: &[Entry] = entries! {
    "data" = "./data", data: path, "The data directory";
    "listen" = "127.0.0.1:9880", listen: address, "The address for HTTP and WebSocket. Port 0 takes a free one";
    "cores" = "auto", cores: |text| or_word("auto", text, |text| whole(text, 1..=1024)),
        "Threads that serve, each pinned to a CPU. `auto` is one per CPU that the process may use";
    "shards" = "auto", shards: |text| or_word("auto", text, |text| whole(text, 1..=1024)),
        "Shards of a new log. `auto` is one per core. An existing log keeps its count";
    "runtime" = "auto", runtime: |text| or_word("auto", text, runtime), "The I/O driver: `auto` or `io_uring`";
    "max_connections" = "1000000", max_connections: |text| whole(text, 1..=MANY),
        "Open connections. The limit on open files lowers it, less a reserve for the log";
    "ws_max_message_size" = "10485760", limits.max_message_bytes: |text| whole(text, 64..=128 * MIB),
        "Bytes in a message's body on any protocol, and in a device's WebSocket message";
    "auth_timeout_seconds" = "5", limits.auth_timeout: seconds, "Time from the upgrade to a STOMP CONNECT";
    "write_timeout_seconds" = "30", limits.write_timeout: seconds, "A client that reads nothing for this long is cut off";
    "linger_seconds" = "2", limits.linger: seconds, "After the broker's last words, how long a silent client has to close";
    "shutdown_grace_seconds" = "5", shutdown_grace: seconds, "At shutdown, how long connections have to end";
    "log.segment_bytes" = "67108864", segment_bytes: |text| whole(text, 4 * KIB..=64 * GIB),
        "A segment takes no further batch once it is this large";
    "log.batch_bytes" = "1048576", policy.max_batch_bytes: |text| whole(text, 4 * KIB..=64 * MIB),
        "A batch takes no further command once it is this large";
    "log.block_bytes" = "auto", block_bytes: |text| or_word("auto", text, block_size),
        "Batches are padded to a multiple of this. `auto` is the disk's logical block";
    "log.cache_bytes" = "33554432", cache_bytes: |text| whole(text, 0..=64 * GIB),
        "How much of the log's end stays in memory, over all shards. Older bodies are read from disk";
    "log.reserve_bytes" = "268435456", reserve_bytes: |text| whole(text, 0..=i64::MAX as u64),
        "With less free on the disk, new messages are refused. Deliveries and acks go on";
    "log.rejections_per_second" = "10", policy.rejections_per_second: |text| whole(text, 0..=MANY),
        "Failed logins that each shard logs. The rest are counted in the next record";
    "queue.max_messages" = "20000000", policy.max_queue_messages: |text| whole(text, 1..=MANY),
        "Messages in a queue, or in one shard's part of an inbox. More are refused";
    "queue.max_broker_messages" = "1000000", policy.max_broker_messages: |text| whole(text, 1..=MANY),
        "Dead letters, and presence events, per tenant and shard. Beyond it the oldest is purged";
    "queue.redelivery_limit" = "10", policy.redelivery_limit: |text| whole(text, 0..=60_000),
        "Failed deliveries after which a message is dead. 0 for no limit";
    "queue.prefetch" = "1000", limits.prefetch: |text| whole(text, 1..=65_535),
        "Unacked messages per device, and per subscription that sets no `prefetch-count`";
    "queue.idle_seconds" = "3600", policy.queue_idle: seconds, "An empty queue that nobody uses is forgotten after one to two times this";
    "tenant.max_queues" = "100000", policy.max_queues: |text| whole(text, 1..=MANY),
        "With this many queues on a shard, a tenant gets no more of its own there";
    "tenant.max_pending_devices" = "1000", policy.max_pending_devices: |text| whole(text, 0..=MANY),
        "Devices that wait for approval. A further unknown device gets 403";
    "idempotency.window_seconds" = "86400", policy.idempotency_window: seconds, "How long an idempotency key or a device's upload is remembered";
    "idempotency.max_keys" = "2000000", policy.max_idempotency_keys: |text| whole(text, 1..=MANY),
        "Keys per tenant and shard. Beyond it the oldest is forgotten early";
    "http.idle_timeout_seconds" = "75", limits.http_idle_timeout: seconds, "Time for a request's head, and between the parts of its body";
    "http.max_batch" = "1000", limits.http_max_batch: |text| whole(text, 1..=100_000), "Messages or ids in one request or answer";
    "http.max_wait_seconds" = "300", limits.max_wait: seconds_or_zero, "The largest `waitSeconds`";
    "http.lease_seconds" = "30", limits.default_lease: seconds, "The default `leaseSeconds`";
    "http.max_lease_seconds" = "43200", limits.max_lease: seconds, "The largest `leaseSeconds`";
    "stomp.listen" = "off", stomp_listen: |text| or_word("off", text, address), "An address for STOMP on plain TCP";
    "stomp.min_heartbeat_seconds" = "1", limits.stomp_min_heartbeat: seconds, "A client that asks for shorter heart-beats gets these";
    "stomp.ack_timeout_seconds" = "1800", limits.stomp_ack_timeout: seconds_or_zero,
        "A consumer whose oldest message stays unacked this long is disconnected. 0 for no limit";
    "stomp.max_subscriptions" = "1000", limits.stomp_max_subscriptions: |text| whole(text, 1..=1_000_000), "Subscriptions per connection";
    "stomp.max_transaction_bytes" = "33554432", limits.stomp_max_transaction_bytes: |text| whole(text, KIB..=GIB),
        "What a connection's open transactions may hold";
    "stomp.max_unread_bytes" = "33554432", limits.max_unwritten_bytes: |text| whole(text, KIB..=64 * GIB),
        "A topic subscriber that is further behind is disconnected";
    "ws_ping_interval_seconds" = "30", limits.relay_ping_interval: seconds, "Time between pings to a device";
    "relay.pong_timeout_seconds" = "60", limits.relay_pong_timeout: seconds, "Time for a device to answer a ping. Any traffic counts";
    "relay.read_timeout_seconds" = "60", limits.relay_read_timeout: seconds,
        "A device that sends nothing for this long is closed. It is at least 1.5 ping intervals";
    "relay.write_timeout_seconds" = "10", limits.relay_write_timeout: seconds, "A device that reads nothing for this long is cut off";
    "relay.ack_timeout_seconds" = "60", limits.relay_ack_timeout: seconds_or_zero,
        "If a device's oldest message stays unacked this long, all unacked ones are sent again. 0 for never";
    "relay.lease_seconds" = "60", limits.relay_lease: seconds, "Pulled messages return after this, unless acked";
    "relay.connects_per_second" = "10", policy.connects_per_second: |text| whole(text, 0..=1_000_000), "Connection attempts per device. 0 for no limit";
    "relay.max_settings_bytes" = "65536", limits.relay_max_settings_bytes: |text| whole(text, 2..=MIB), "The size of one user's `options`";
    "debug.echo" = "false", limits.echo: switch, "Serves a WebSocket echo at `/echo`, without a key, for conformance suites";
};

fn runtime(text: &str) -> Result<super::Runtime, String> {
    if text.trim() == "io_uring" { Ok(super::Runtime::IoUring) } else { Err("`io_uring`".to_owned()) }
}
