//! Every setting, once. A test holds `docs/configuration.md` to this table.

use tracing::Level;

use super::values::{
    address, addresses, block_size, destination, election_seconds, long_seconds, one_of, or_word, origins,
    path, peer_address, seconds, seconds_or_zero, switch, token, whole, whole_seconds,
};

use super::{Runtime, Settings};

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
    "listen" = "127.0.0.1:9880", listen: addresses, "The addresses for HTTP and WebSocket, with commas. Port 0 takes a free one";
    "tls.cert" = "off", tls_cert: |text| or_word("off", text, path), "A PEM file with the certificate, and then its chain. SIGHUP reloads it";
    "tls.key" = "off", tls_key: |text| or_word("off", text, path), "A PEM file with its private key";
    "tls.listen" = "auto", tls_listen: |text| or_word("auto", text, addresses),
        "The addresses for HTTPS and secure WebSocket, beside a plain `listen`. With `auto` and a certificate, `listen` speaks TLS";
    "cores" = "auto", cores: |text| or_word("auto", text, |text| whole(text, 1..=1024)),
        "Threads that serve, each pinned to a CPU. `auto` is one per CPU that the process may use";
    "shards" = "auto", shards: |text| or_word("auto", text, |text| whole(text, 1..=1024)),
        "Shards of a new log. `auto` is one per core. An existing log keeps its count";
    "runtime" = "auto", runtime: |text| or_word("auto", text, runtime), "The I/O driver: `io_uring` or `epoll`. `auto` is the first where the host allows it";
    "max_connections" = "1000000", max_connections: |text| whole(text, 1..=MANY),
        "Open connections. The limit on open files lowers it, less a reserve for the log";
    "max_unauthenticated" = "50000", max_unauthenticated: |text| whole(text, 1..=MANY),
        "Connections that have not logged in, and at most three quarters of all. A further one displaces the oldest";
    "max_failed_logins" = "1000", max_failed_logins: |text| whole(text, 0..=MANY),
        "Failed logins a minute from one address. Then its secrets of under 32 bytes are refused unchecked. 0 for no limit";
    "max_buffer_bytes" = "auto", max_buffer_bytes: |text| or_word("auto", text, |text| whole(text, 64 * KIB..=1024 * GIB)),
        "What all connections may hold of incomplete input and unread output. `auto` is a quarter of the memory";
    "max_header_bytes" = "32768", limits.max_header_bytes: |text| whole(text, KIB..=48 * KIB), "The head of an HTTP request or a STOMP frame";
    "max_json_depth" = "1000", limits.max_json_depth: |text| whole(text, 8..=MANY), "Nested arrays and objects in a request, or in what a device, a till or a terminal sends";
    "handshake_timeout_seconds" = "30", limits.handshake_timeout: seconds, "Time from a connection's start, with TLS, to the head of its first request";
    "ws_max_message_size" = "10485760", limits.max_message_bytes: |text| whole(text, 64..=128 * MIB),
        "Bytes in a message's body on any protocol, and in a device's or a till's WebSocket message";
    "websocket.max_frame_bytes" = "auto", limits.max_frame_bytes: |text| or_word("auto", text, |text| whole(text, 125..=GIB)),
        "Bytes in one WebSocket frame. `auto` is a whole message";
    "websocket.max_fragments" = "262144", limits.max_fragments: |text| whole(text, 1..=MANY), "Frames in one WebSocket message";
    "auth_timeout_seconds" = "5", limits.auth_timeout: seconds, "Time for a CONNECT, an `auth` or an `auth-request` after the upgrade, and for a legacy SUBSCRIBE after that";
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
    "log.sign_interval_seconds" = "10", policy.sign_interval: seconds, "A record is signed at most this long after it was written";
    "log.checkpoint_bytes" = "33554432", checkpoint_bytes: |text| whole(text, 4 * KIB..=1024 * GIB),
        "A shard gets a checkpoint when its log has grown by this, and by four times its last checkpoint";
    "retention.max_age_seconds" = "off", retention.max_age: |text| or_word("off", text, long_seconds), "Segments older than this are cut off";
    "retention.max_bytes" = "off", retention.max_bytes: |text| or_word("off", text, |text| whole(text, 4 * KIB..=i64::MAX as u64)),
        "The oldest segments are cut off while those of all shards together are larger";
    "retention.archive" = "off", retention.archive: |text| or_word("off", text, path), "A directory that gets a compressed copy of each segment that is cut off";
    "retention.check_seconds" = "60", retention.check_interval: seconds, "How often retention looks, besides at each checkpoint, and how often the atlas is updated";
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
        "Unacked messages per device or till, and per subscription that sets no `prefetch-count`";
    "queue.idle_seconds" = "3600", policy.queue_idle: seconds, "An empty queue that nobody uses is forgotten after one to two times this";
    "tenant.max_queues" = "100000", policy.max_queues: |text| whole(text, 1..=MANY),
        "With this many queues on a shard, a tenant gets no more of its own there";
    "tenant.max_messages" = "50000000", policy.max_tenant_messages: |text| whole(text, 1..=MANY),
        "Messages in all of a tenant's queues on a shard. More are refused";
    "tenant.max_pending_devices" = "1000", policy.max_pending_devices: |text| whole(text, 0..=MANY),
        "Devices that wait for approval. A further unknown device gets 403";
    "tenant.max_calls" = "1000000", policy.max_calls: |text| whole(text, 1..=MANY),
        "Calls per shard. Beyond it the oldest outcome is forgotten early, and with all open a new call is refused";
    "call.keep_seconds" = "86400", policy.call_keep: seconds, "How long a call's outcome can be asked for, and its `uuid` joins it";
    "call.reply_ttl_seconds" = "300", policy.call_reply_ttl: seconds,
        "The outcome of a till's own call waits this long for the till, and its `uuid` joins it for as long";
    "idempotency.window_seconds" = "86400", policy.idempotency_window: seconds, "How long an idempotency key or a device's upload is remembered";
    "idempotency.max_keys" = "2000000", policy.max_idempotency_keys: |text| whole(text, 1..=MANY),
        "Keys per tenant, shard and length of window. Beyond it the oldest is forgotten early";
    "http.idle_timeout_seconds" = "75", limits.http_idle_timeout: seconds, "Time for the next request's head, and between the parts of a body";
    "http.request_timeout_seconds" = "600", limits.http_request_timeout: seconds, "Time for a request's whole body";
    "http.max_batch" = "1000", limits.http_max_batch: |text| whole(text, 1..=100_000), "Messages or ids in one request or answer";
    "http.max_wait_seconds" = "300", limits.max_wait: seconds_or_zero, "The largest `waitSeconds` and `timeoutSeconds`";
    "http.lease_seconds" = "30", limits.default_lease: seconds, "The default `leaseSeconds`";
    "http.max_lease_seconds" = "43200", limits.max_lease: seconds, "The largest `leaseSeconds`";
    "stomp.listen" = "off", stomp_listen: addresses, "The addresses for STOMP on plain TCP";
    "stomp.tls_listen" = "off", stomp_tls_listen: addresses, "The addresses for STOMP on TLS";
    "stomp.min_heartbeat_seconds" = "1", limits.stomp_min_heartbeat: seconds, "A client that asks for shorter heart-beats gets these";
    "stomp.ack_timeout_seconds" = "1800", limits.stomp_ack_timeout: seconds_or_zero,
        "A consumer whose oldest message stays unacked this long is disconnected. 0 for no limit";
    "stomp.max_subscriptions" = "1000", limits.stomp_max_subscriptions: |text| whole(text, 1..=1_000_000), "Subscriptions per connection";
    "stomp.max_transactions" = "100", limits.stomp_max_transactions: |text| whole(text, 0..=10_000), "Open transactions per connection";
    "stomp.max_transaction_bytes" = "33554432", limits.stomp_max_transaction_bytes: |text| whole(text, KIB..=GIB),
        "What a connection's open transactions may hold";
    "stomp.max_unread_bytes" = "33554432", limits.max_unwritten_bytes: |text| whole(text, KIB..=64 * GIB),
        "A topic subscriber or a browser that is further behind is disconnected";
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
    "terminal.token_ttl_seconds" = "1800", limits.terminal_token_ttl: whole_seconds, "The life of a `wsToken`";
    "terminal.oauth_ttl_seconds" = "3600", limits.terminal_oauth_ttl: whole_seconds, "The life of an OAuth token";
    "terminal.timeout_notice_seconds" = "120", limits.terminal_timeout_notice: seconds,
        "How long before a token's end SESSION_TIMEOUT is sent. It is at most half of the token's life";
    "terminal.heartbeat_seconds" = "10", limits.terminal_heartbeat: seconds, "A terminal that asks for shorter heart-beats gets these";
    "terminal.command_timeout_seconds" = "86400", limits.terminal_command_timeout: seconds,
        "How long a command waits for its terminal and its result";
    "terminal.dedupe_window_seconds" = "604800", limits.terminal_dedupe_window: seconds, "How long a `specificTId` is remembered";
    "terminal.destination.register" = "/app/register", limits.terminal_destinations.register: destination,
        "Where a terminal registers. A slash and its token follow";
    "terminal.destination.check_in" = "/app/check-in", limits.terminal_destinations.check_in: destination, "Where a terminal checks in";
    "terminal.destination.transaction" = "/app/transaction", limits.terminal_destinations.transaction: destination,
        "Where a terminal reports a transaction";
    "terminal.destination.settings" = "/app/settings", limits.terminal_destinations.settings: destination,
        "Where a terminal uploads its settings";
    "terminal.destination.command_result" = "/app/command-result", limits.terminal_destinations.command_result: destination,
        "Where a terminal reports a command's result";
    "ws.migration.legacy-auth.enabled" = "true", limits.terminal_legacy_auth: switch,
        "Whether a terminal without a token may authenticate in its SUBSCRIBE";
    "sockjs.heartbeat_seconds" = "25", limits.sockjs_heartbeat: seconds, "A quiet SockJS session gets an `h` frame after this";
    "sockjs.disconnect_seconds" = "5", limits.sockjs_disconnect: seconds, "A SockJS session that nobody polls for this long is lost";
    "sockjs.max_sessions" = "50000", limits.sockjs_max_sessions: |text| whole(text, 0..=MANY), "SockJS sessions over HTTP, per core";
    "pos.keepalive_seconds" = "45", limits.pos_keepalive: seconds, "Quiet in either direction after which the broker calls `noop`";
    "pos.read_timeout_seconds" = "120", limits.pos_read_timeout: seconds, "A till that sends nothing for this long is closed";
    "pos.call_timeout_seconds" = "30", limits.pos_call_timeout: seconds, "The default `timeoutSeconds` of a call to a till";
    "pos.reply_timeout_seconds" = "30", limits.pos_reply_timeout: seconds, "Time for the backend to answer a till's call";
    "WS_REPLAY_BUFFER_SIZE" = "100", policy.replay_messages: |text| whole(text, 0..=10_000), "Notifications per channel that a browser can have replayed, up to 10,000";
    "WS_REPLAY_BUFFER_TTL_SEC" = "3600", policy.replay_ttl: seconds, "How long one can be replayed";
    "NOTIFY_WS_MAX_CONNECTIONS_PER_TENANT" = "1000", limits.notify_max_connections: |text| whole(text, 0..=MANY),
        "A tenant's browser connections. 0 for no limit";
    "NOTIFY_WS_RATE_PER_TENANT" = "200", policy.notify_rate: |text| whole(text, 0..=1_000_000),
        "Notifications a second, and separately browsers' frames a second. 0 for no limit";
    "notify.max_subscriptions" = "50", limits.notify_max_subscriptions: |text| whole(text, 1..=10_000), "Channels per connection";
    "notify.max_message_bytes" = "65536", limits.notify_max_message_bytes: |text| whole(text, KIB..=MIB), "Bytes in a browser's frame, and in a payload";
    "notify.ping_interval_seconds" = "30", limits.notify_ping_interval: seconds, "Time between pings to a browser";
    "notify.pong_timeout_seconds" = "10", limits.notify_pong_timeout: seconds, "Time for its pong. Two misses in a row close the connection";
    "notify.token_ttl_seconds" = "900", limits.notify_token_ttl: whole_seconds, "The life of an access token that the broker issues";
    "notify.refresh_ttl_seconds" = "604800", limits.notify_refresh_ttl: seconds, "The life of a refresh token";
    "notify.refresh_grace_seconds" = "10", limits.notify_refresh_grace: seconds_or_zero, "How long a used refresh token still works";
    "notify.jwks_cache_seconds" = "300", limits.jwks_fresh: seconds, "How long keys from a `jwksUrl` are used before they are fetched again";
    "notify.jwks_min_interval_seconds" = "1", limits.jwks_min_interval: seconds, "The least time between one core's fetches of a `jwksUrl`";
    "cors.origins" = "*", limits.cors_origins: origins, "The origins whose pages may refresh tokens and read the history: `*`, `none`, or a list with commas";
    "cashless.job_timeout_seconds" = "300", policy.cashless.job_timeout: seconds, "A job that is pending for this long is cancelled";
    "cashless.job_keep_seconds" = "604800", policy.cashless.job_keep: seconds, "How long a finished job's status can be asked for, and its id is taken";
    "cashless.max_jobs" = "1000000", policy.cashless.max_jobs: |text| whole(text, 1..=MANY), "The jobs that a tenant has, finished ones included. Beyond that a new one is refused";
    "cluster.peer" = "off", cluster.peer: |text| or_word("off", text, peer_address),
        "The host and port at which the other nodes reach this one. It makes a single node a cluster's first, and is fixed from then on";
    "cluster.listen" = "auto", cluster.listen: |text| or_word("auto", text, address), "Where to listen for them, if that is not `cluster.peer`";
    "cluster.token" = "off", cluster.token: |text| or_word("off", text, token), "A token from `broker cluster invite`, with which a node without data joins";
    "cluster.election_seconds" = "1", cluster.election: election_seconds,
        "A leader that is silent for this long, and up to 0.6 times more, is replaced. Give every node the same";
    "outbound.allow_loopback" = "false", outbound_policy.allows_loopback: switch, "Whether a callback or a `jwksUrl` may lead to a loopback address";
    "outbound.allow_private" = "true", outbound_policy.allows_private: switch, "The same for private networks. Link-local addresses are never allowed";
    "outbound.timeout_seconds" = "5", outbound_timeout: seconds, "Time for one such request";
    "outbound.ca_file" = "builtin", outbound_ca_file: |text| or_word("builtin", text, path),
        "A PEM file of the certificate authorities that such a request trusts, instead of the built-in public ones";
    "metrics.token" = "off", limits.metrics_token: |text| or_word("off", text, token),
        "A token that opens `/metrics` and nothing else. Give it in the file or the environment, since command lines are public";
    "diagnostics.format" = "text", has_json_diagnostics: |text| one_of(text, [("text", false), ("json", true)]), "The form of the lines on standard error: `text` or `json`";
    "diagnostics.level" = "info", diagnostics_level: |text| one_of(text, [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO)]).map(Some),
        "The least that is worth a line there: `error`, `warn` or `info`";
    "debug.echo" = "false", limits.echo: switch, "Serves a WebSocket echo at `/echo`, without a key, for conformance suites";
};

fn runtime(text: &str) -> Result<Runtime, String> {
    one_of(text, [Runtime::IoUring, Runtime::Epoll].map(|runtime| (runtime.name(), runtime)))
}
