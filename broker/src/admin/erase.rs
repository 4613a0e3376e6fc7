//! `POST /admin/v1/erase`: finds every copy first, so that an unknown id erases nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::json;
use tillwire_protocols::Context;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Command, Erasure, MessageId, Outcome, ShardIndex};

use super::inspect::answers;
use super::{body, is_label, require};

const MAX_IDS: usize = 1000;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Wanted {
    ids: Vec<String>,
    reason: String,
    requested_by: Option<String>,
}

pub fn erase(cx: &mut Context<'_>, request: &Request<'_>) -> Result<Step, Problem> {
    cx.serve("admin", "POST /admin/v1/erase");
    let Wanted { ids, reason, requested_by } = body(request)?;
    let by = requested_by.unwrap_or_default();
    require((1..=MAX_IDS).contains(&ids.len()), "`ids` has 1 to 1,000 ids")?;
    require(
        !reason.trim().is_empty() && is_label(&reason, 1024),
        "`reason` is one line of 1 to 1,024 bytes",
    )?;
    require(is_label(&by, 256), "`requestedBy` is one line of up to 256 bytes")?;
    let mut by_shard = BTreeMap::<ShardIndex, Vec<MessageId>>::new();
    for text in &ids {
        let id = MessageId::parse(text)
            .filter(|id| id.shard().0 < cx.host.shard_count())
            .ok_or_else(|| unknown(text))?;
        by_shard.entry(id.shard()).or_default().push(id);
    }
    by_shard.iter().for_each(|(&shard, ids)| cx.ask(shard, Command::FindCopies { ids: ids.clone() }, None));
    Ok(Step::after(move |cx, outcomes| {
        let plan = check(&outcomes).and_then(|()| plan(by_shard, &outcomes));
        plan.map_or_else(Step::from, |plan| carry_out(cx, plan, (&by, &reason)))
    }))
}

fn plan(
    by_shard: BTreeMap<ShardIndex, Vec<MessageId>>,
    outcomes: &[Outcome],
) -> Result<Vec<(ShardIndex, BTreeSet<Erasure>)>, Problem> {
    let of_shard = |((shard, ids), copies): ((_, Vec<MessageId>), Vec<Vec<Erasure>>)| match copies
        .iter()
        .position(Vec::is_empty)
    {
        Some(index) => Err(unknown(&ids[index].to_string())),
        None => Ok((shard, copies.into_iter().flatten().collect())),
    };
    by_shard.into_iter().zip(answers(outcomes)).map(of_shard).collect()
}

fn carry_out(
    cx: &mut Context<'_>,
    plan: Vec<(ShardIndex, BTreeSet<Erasure>)>,
    (by, reason): (&str, &str),
) -> Step {
    let mut erased = Vec::new();
    for (shard, erasures) in plan {
        erased.extend(erasures.iter().map(|erasure| MessageId::new(shard, erasure.record).to_string()));
        cx.ask(shard, Command::Erase { erasures: erasures.into_iter().collect(), by, reason }, None);
    }
    Step::after(move |cx, outcomes| match check(&outcomes) {
        Ok(()) => Step::logged(cx, Response::json(200, &json!({ "erased": erased }))),
        Err(problem) => problem.into(),
    })
}

fn check(outcomes: &[Outcome]) -> Result<(), Problem> {
    outcomes.iter().find_map(Outcome::refusal).map_or(Ok(()), |refusal| Err(refusal.into()))
}

fn unknown(id: &str) -> Problem {
    Problem::new(404, format!("the log has no body with the id {id:?}, so nothing was erased"))
}
