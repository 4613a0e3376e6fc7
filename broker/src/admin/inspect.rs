//! The broker's state and its connections, gathered from every shard.

use serde::de::DeserializeOwned;
use tillwire_protocols::Context;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{ActorId, Command, MessageId, Outcome, ShardIndex};

use super::page::Page;
use super::{act_for, tenant};
use crate::shard::SessionView;
use crate::state::Overview;

pub fn state(cx: &mut Context<'_>) -> Step {
    ShardIndex::all(cx.host.shard_count()).for_each(|shard| cx.ask(shard, Command::Inspect, None));
    Step::after(|cx, outcomes| match outcomes.iter().find_map(Outcome::refusal) {
        Some(refusal) => Problem::from(refusal).into(),
        None => Response::json(200, &Overview::new(answers(&outcomes).collect(), cx.host.registry())).into(),
    })
}

pub fn connections(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    if let Some(name) = request.query("tenant") {
        act_for(cx, &name);
        tenant(cx)?;
    }
    let page = Page::of(request)?;
    let after = if page.cursor.is_empty() { Some(MessageId(0)) } else { MessageId::parse(&page.cursor) };
    let after = ActorId(after.ok_or_else(|| Problem::new(400, "`cursor` is not one that this list gave"))?.0);
    for shard in ShardIndex::all(cx.host.shard_count()) {
        cx.ask(shard, Command::Sessions { after, max: page.limit + 1 }, None);
    }
    Ok(Step::after(move |_, outcomes| {
        page.answer(answers::<Vec<SessionView>>(&outcomes).flatten(), |session| &session.id)
    }))
}

pub(super) fn answers<T: DeserializeOwned>(outcomes: &[Outcome]) -> impl Iterator<Item = T> {
    outcomes.iter().map(|outcome| match outcome {
        Outcome::Json(bytes) => serde_json::from_slice(bytes).expect("a shard wrote it from the same type"),
        other => unreachable!("a shard always describes itself, and gave {other:?}"),
    })
}
