//! Looking at queues, ledgers, the log's end and single messages.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::value::RawValue;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Command, Outcome, ShardIndex, Survey, TailQuery};
use tillwire_protocols::{Context, cashless};

use super::inspect::answers;
use super::page::Page;
use super::{require, tenant};
use crate::audit::Tail;
use crate::shard::QueueView;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Tailed<'a> {
    items: Vec<&'a RawValue>,
    next_cursor: String,
    skipped: bool,
}

pub fn queues(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    tenant(cx)?;
    let (page, prefix) = (Page::of(request)?, text(request, "prefix"));
    let max = page.limit as usize + 1;
    let (after, shards) = (page.cursor.clone(), ShardIndex::all(cx.host.shard_count()));
    let survey = |_| Survey::Queues { after: after.clone(), prefix: prefix.clone(), max };
    Ok(ask(cx, (shards, survey), move |outcomes| {
        let mut whole = BTreeMap::<String, QueueView>::new();
        for part in answers::<Vec<QueueView>>(outcomes).flatten() {
            let queue = whole.entry(part.address.clone()).or_default();
            *queue = QueueView {
                queued: queue.queued + part.queued,
                in_flight: queue.in_flight + part.in_flight,
                consumers: queue.consumers.max(part.consumers),
                oldest_at: queue.oldest_at.take().into_iter().chain(part.oldest_at).min(),
                address: part.address,
            };
        }
        page.answer(whole.into_values(), |queue| &queue.address)
    }))
}

pub fn tags(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    of_ledger(cx, request, |after, max| Survey::Tags { after, max })
}

pub fn jobs(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let status = text(request, "status");
    require(matches!(&*status, "" | "pending" | "ended"), "`status` is pending or ended")?;
    of_ledger(cx, request, |after, max| Survey::Jobs { after, max, only_pending: status == "pending" })
}

/// The cursor has two numbers for each shard.
pub fn tail(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    let (page, count) = (Page::of(request)?, cx.host.shard_count());
    let pair = |pair: &str| {
        pair.split_once('-').and_then(|(left, right)| left.parse().ok().zip(right.parse::<u64>().ok()))
    };
    let places: Option<Vec<(u64, u64)>> = page.cursor.split_terminator('.').map(pair).collect();
    let is_fit = |places: &Vec<(u64, u64)>| {
        [0, count.into()].contains(&places.len())
            && places.iter().all(|(position, records)| records <= position)
    };
    let places =
        places.filter(is_fit).ok_or_else(|| Problem::new(400, "`cursor` is not one that the tail gave"))?;
    let max = page.limit as usize;
    let query = TailQuery {
        after: None,
        tenant: text(request, "tenant"),
        prefix: text(request, "prefix"),
        protocol: text(request, "protocol"),
        kinds: text(request, "kinds").split_terminator(',').map(str::to_owned).collect(),
        max,
    };
    let survey = |shard: ShardIndex| {
        Survey::Tail(TailQuery { after: places.get(usize::from(shard.0)).copied(), ..query.clone() })
    };
    let is_first = places.is_empty();
    Ok(ask(cx, (ShardIndex::all(count), survey), move |outcomes| {
        let (mut lines, mut cursor, mut has_gap) = (Vec::new(), Vec::new(), false);
        for tail in answers::<Tail>(outcomes) {
            lines.extend(tail.lines);
            cursor.push(format!("{}-{}", tail.after.0, tail.after.1));
            has_gap |= tail.has_gap;
        }
        lines.sort_by(|left, right| left.0.cmp(&right.0));
        let (left_out, newest) = lines.split_at(lines.len().saturating_sub(max));
        let (items, next_cursor) = (newest.iter().map(|(_, line)| &**line).collect(), cursor.join("."));
        let skipped = !is_first && (has_gap || !left_out.is_empty());
        Response::json(200, &Tailed { items, next_cursor, skipped }).into()
    }))
}

/// Asks each shard, and answers unless one has refused.
pub(super) fn ask(
    cx: &mut Context<'_>,
    (shards, survey): (impl Iterator<Item = ShardIndex>, impl Fn(ShardIndex) -> Survey),
    answer: impl FnOnce(&[Outcome]) -> Step + 'static,
) -> Step {
    shards.for_each(|shard| cx.ask(shard, Command::Survey(Box::new(survey(shard))), None));
    Step::after(|_, outcomes| match outcomes.iter().find_map(Outcome::refusal) {
        Some(refusal) => Problem::from(refusal).into(),
        None => answer(&outcomes),
    })
}

fn of_ledger(
    cx: &mut Context<'_>,
    request: &Request<'_>,
    survey: impl Fn(String, usize) -> Survey,
) -> Result<Step, Problem> {
    #[derive(Serialize)]
    #[serde(transparent)]
    struct Item {
        #[serde(skip)]
        key: String,
        view: Box<RawValue>,
    }
    tenant(cx)?;
    let (page, home) = (Page::of(request)?, cashless::home(cx));
    let (after, max) = (page.cursor.clone(), page.limit as usize + 1);
    Ok(ask(cx, ([home].into_iter(), |_| survey(after.clone(), max)), move |outcomes| {
        let items = answers::<Vec<_>>(outcomes).flatten().map(|(key, view)| Item { key, view });
        page.answer(items, |item| &item.key)
    }))
}

fn text(request: &Request<'_>, name: &str) -> String {
    request.query(name).unwrap_or_default().into_owned()
}
