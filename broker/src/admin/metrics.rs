//! `GET /metrics`, in Prometheus's text format. A label holds a shard's number or a protocol's name, and
//! never a user's text.

use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{ShardIndex, Survey};
use tillwire_protocols::{Context, Standing};

use super::inspect::answers;
use super::{act_for, cluster, survey};
use crate::cluster::View;
use crate::shard::{COMMIT_BOUNDS_MICROS, Reading};

const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Those that have connections.
const PROTOCOLS: [&str; 5] = ["stomp", "terminal", "pos", "relay", "notify"];

type Series = (&'static str, &'static str, fn(&Reading) -> f64);

/// A name that ends in `_total` is a counter's, and any other a gauge's.
const SERIES: [Series; 15] = [
    ("messages_total", "Messages stored", |it| it.counts.published as f64),
    ("duplicates_total", "Messages that repeated an idempotency key", |it| it.counts.duplicates as f64),
    ("deliveries_total", "Deliveries, one for each recipient", |it| it.counts.delivered as f64),
    ("acks_total", "Messages acked", |it| it.counts.acked as f64),
    ("returns_total", "Messages that went back to their queue", |it| it.counts.returned as f64),
    ("deaths_total", "Messages that became dead letters", |it| it.counts.buried as f64),
    ("refusals_total", "Commands refused for a limit or a full disk", |it| it.counts.refused as f64),
    ("failed_logins_total", "Connections and requests turned away", |it| it.counts.failed_logins as f64),
    ("log_bytes_total", "Bytes made durable since the log began", |it| it.log_bytes as f64),
    ("queues", "Queues, or parts of one", |it| it.queues as f64),
    ("queued_messages", "Messages that wait, dead letters included", |it| it.queued as f64),
    ("unacked_messages", "Messages that are out", |it| it.in_flight as f64),
    ("dead_letters", "Dead letters", |it| it.dead_letters as f64),
    ("unsynced_seconds", "How long the oldest record has waited for the disk", |it| {
        it.unsynced_micros as f64 / 1e6
    }),
    ("disk_low", "1 while new messages are refused for log.reserve_bytes", |it| {
        u8::from(it.is_disk_low).into()
    }),
];

type ReplicaSeries = (&'static str, &'static str, fn(&View) -> u64);

const REPLICA_SERIES: [ReplicaSeries; 6] = [
    ("leader", "The node that leads, or 0 if this one reaches none", |it| {
        it.leader.map_or(0, |node| node.0.into())
    }),
    ("leading", "1 if this node leads", |it| it.reading.is_some().into()),
    ("term", "Raft's term, which rises with each election", |it| it.term),
    ("lag_batches", "Committed batches that the furthest replica lacks", |it| it.lag.unwrap_or(0)),
    ("voters", "Nodes that count towards a majority", |it| it.roster.voters.len() as u64),
    ("reachable_voters", "Those of them that the leader reaches", |it| {
        it.roster.voters.intersection(&it.live).count() as u64
    }),
];

pub fn metrics(cx: &mut Context<'_>, request: &Request<'_>) -> Step {
    cx.serve("admin", "GET /metrics");
    let is_for_metrics = |token| {
        let own = cx.host.limits().metrics_token.as_ref();
        own.is_some_and(|own| cx.secret_fingerprint(own) == cx.login_fingerprint(token))
    };
    if !request.bearer().is_some_and(|token| cx.is_admin_login(token) || is_for_metrics(token)) {
        cx.reject("no valid metrics token");
        return Problem::new(401, "send the admin token or metrics.token as `Authorization: Bearer <token>`")
            .into();
    }
    act_for(cx, "");
    let respond = |text: String| Response::bytes(200, CONTENT_TYPE, text.into()).into();
    // Each node gives the shards that it leads, so that a sum over the nodes counts nothing twice.
    if cx.host.standing() != Standing::Alone && request.query("of").is_none_or(|of| of != "cluster") {
        return cluster::with_views(cx, move |_, views| {
            let led =
                views.iter().enumerate().filter_map(|(shard, view)| Some((shard, view.reading.as_ref()?)));
            respond(exposition(&led.collect::<Vec<_>>()) + &of_replicas(&views))
        });
    }
    survey::ask(cx, (ShardIndex::all(cx.host.shard_count()), |_| Survey::Meter), move |outcomes| {
        respond(exposition(&answers(outcomes).collect::<Vec<_>>().iter().enumerate().collect::<Vec<_>>()))
    })
}

fn head(name: &str, kind: &str, help: &str) -> String {
    format!("# HELP tillwire_{name} {help}\n# TYPE tillwire_{name} {kind}\n")
}

fn of_replicas(views: &[View]) -> String {
    let mut text = String::new();
    for (name, help, value) in REPLICA_SERIES {
        text += &head(name, "gauge", help);
        for (shard, view) in views.iter().enumerate() {
            text += &format!("tillwire_{name}{{shard=\"{shard}\"}} {}\n", value(view));
        }
    }
    text
}

fn exposition(shards: &[(usize, &Reading)]) -> String {
    let mut text = head("info", "gauge", "The release");
    text += concat!("tillwire_info{version=\"", env!("CARGO_PKG_VERSION"), "\"} 1\n");
    for (name, help, value) in SERIES {
        text += &head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        for (shard, reading) in shards {
            text += &format!("tillwire_{name}{{shard=\"{shard}\"}} {}\n", value(reading));
        }
    }
    text += &head("connections", "gauge", "Connections that have logged in");
    for (shard, reading) in shards {
        for protocol in PROTOCOLS {
            let count = reading.counts.connections.get(protocol).unwrap_or(&0);
            text += &format!("tillwire_connections{{shard=\"{shard}\",protocol=\"{protocol}\"}} {count}\n");
        }
    }
    text += &head("commit_seconds", "histogram", "From a batch's first record until it is durable");
    for (shard, Reading { counts, .. }) in shards {
        let bounds = COMMIT_BOUNDS_MICROS.map(|micros| (micros as f64 / 1e6).to_string());
        let mut count = 0;
        for (bound, commits) in bounds.iter().map(String::as_str).chain(["+Inf"]).zip(counts.commits) {
            count += commits;
            text += &format!("tillwire_commit_seconds_bucket{{shard=\"{shard}\",le=\"{bound}\"}} {count}\n");
        }
        let seconds = counts.commit_micros as f64 / 1e6;
        text += &format!("tillwire_commit_seconds_sum{{shard=\"{shard}\"}} {seconds}\n");
        text += &format!("tillwire_commit_seconds_count{{shard=\"{shard}\"}} {count}\n");
    }
    text
}
