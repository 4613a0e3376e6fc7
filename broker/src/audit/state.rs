//! `broker log state`: what the log adds up to, now or at an earlier moment.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde::Serialize;
use serde_json::{Value, json};
use tillwire_protocols::model::{ActorId, CallState, MessageId, Registry, ShardIndex, Timestamp};
use tillwire_storage::{Log, Position, ShardNumber, Tail};

use crate::history::{Found, Rebuild, search};
use crate::snapshot::{Header, Snapshot};
use crate::state::{Overview, State};

/// The last records that count.
pub struct Until {
    pub time: Timestamp,
    /// One for each shard, or none.
    pub positions: Vec<u64>,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    overview: Overview,
    queues: Vec<Value>,
    presence: Vec<Value>,
    calls: Vec<Value>,
    balances: Vec<Value>,
}

#[derive(Default)]
struct Views {
    /// Waiting and out, by tenant and address. An inbox has a part on each shard.
    queues: BTreeMap<(String, String), [usize; 2]>,
    presence: Vec<Value>,
    calls: Vec<Value>,
    balances: Vec<Value>,
}

/// It trusts no checkpoint, and holds one shard's state at a time.
pub fn state(log: &Log, until: &Until, progress: &ProgressBar) -> anyhow::Result<Report> {
    let count = usize::from(log.shard_count());
    ensure!(
        [0, count].contains(&until.positions.len()),
        "the log has {count} shards, so it takes as many positions"
    );
    let (mut summaries, mut views, mut registry) = (Vec::new(), Views::default(), Registry::default());
    for shard in log.shards() {
        let position = until.positions.get(usize::from(shard.0)).copied().map(Position);
        let state = rebuild(log, shard, (until.time, position), progress)?;
        let summary = state.summarize(ShardIndex(shard.0));
        ensure!(
            position.is_none_or(|position| position.0 == summary.position),
            "shard {} has no state at that position; the last before it is at {}",
            shard.0,
            summary.position
        );
        summaries.push(summary);
        views.add(ShardIndex(shard.0), &state);
        if shard.0 == ShardIndex::REGISTRY.0 {
            registry = state.registry;
        }
    }
    let Views { queues, presence, calls, balances } = views;
    let queue = |((tenant, address), [queued, out]): ((String, String), [usize; 2])| json!({ "tenant": tenant, "address": address, "queued": queued, "inFlight": out });
    Ok(Report {
        overview: Overview::new(summaries, &registry),
        queues: queues.into_iter().map(queue).collect(),
        presence,
        calls,
        balances,
    })
}

/// A command's records share their time, so a time never splits one.
fn rebuild(
    log: &Log,
    shard: ShardNumber,
    (time, position): (Timestamp, Option<Position>),
    progress: &ProgressBar,
) -> anyhow::Result<State> {
    let is_too_late = |state: &State| {
        state.trail.history.latest() > time || position.is_some_and(|at| state.trail.changed.0 > at)
    };
    let mut rebuild = Rebuild::from_base(log, shard)?;
    if is_too_late(&rebuild.state) {
        let (cut_at, origin) = (
            rebuild.state.trail.history.latest(),
            search::origin(Header::of_base(log, shard)?.as_ref(), rebuild.scan.segments()),
        );
        let gone = || {
            format!(
                "retention has cut shard {} off at {cut_at}, and no archive reaches back that far",
                shard.0
            )
        };
        let archived = log.archived_base_path(shard, origin);
        let base =
            || Snapshot::read_if_present(log, shard, &archived.with_context(gone)?)?.with_context(gone);
        rebuild = Rebuild::new(log, shard, (origin > Position(0)).then(base).transpose()?)?;
        ensure!(!is_too_late(&rebuild.state), gone());
    }
    let (end, mut is_stopped) = (log.extent(shard)?, false);
    while rebuild.scan.position() < end {
        let before = rebuild.scan.position();
        let admit = |found: &Found<'_>| {
            is_stopped = found.record.at_micros > time.0 || position.is_some_and(|at| found.position >= at);
            !is_stopped
        };
        if !rebuild.step(admit)? && (is_stopped || rebuild.scan.tail()? != Tail::Grown) {
            break;
        }
        progress.inc(rebuild.scan.position() - before);
    }
    Ok(rebuild.state)
}

impl Views {
    fn add(&mut self, shard: ShardIndex, state: &State) {
        for (_, queue) in state.messages.queues.iter() {
            let [queued, out] =
                self.queues.entry((queue.tenant_name.to_string(), queue.address.to_string())).or_default();
            (*queued, *out) = (*queued + queue.backlog.len(), *out + queue.held);
        }
        self.presence.extend(state.sessions.iter().map(|(position, it)| {
            json!({
                "id": ActorId::new(shard, position.0).to_string(), "tenant": it.tenant_name, "protocol": it.protocol,
                "client": it.principal, "remote": it.remote, "since": it.since.to_string(),
            })
        }));
        self.calls.extend(state.calls.iter().map(|(message, it)| {
            json!({
                "id": MessageId::new(shard, message.0).to_string(), "tenant": it.tenant_name, "address": it.address,
                "method": it.method, "label": it.label, "state": it.state.name(it.was_sent),
                "deadline": (it.state == CallState::Open).then(|| it.due.to_string()),
            })
        }));
        for (tenant, ledger) in state.ledgers.by_tenant.values() {
            self.balances.extend(ledger.balances().map(|(tag_nr, it)| {
                json!({
                    "tenant": tenant, "tagNr": tag_nr, "normalCredits": it.normal, "preGiftCredits": it.pre_gift,
                    "pureGiftCredits": it.pure_gift, "totalCredits": it.total().normalize(),
                })
            }));
        }
    }
}
