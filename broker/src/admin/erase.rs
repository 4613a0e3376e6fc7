//! `POST /admin/v1/erase`: finds every copy first, so that an unknown id erases nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde_json::json;
use tillwire_protocols::http::{Problem, Request, Response, Step};
use tillwire_protocols::model::{Command, Erasure, MessageId, Outcome, ShardIndex};
use tillwire_protocols::{Context, Standing};

use super::inspect::answers;
use super::{body, is_label, require};

const MAX_IDS: usize = 1000;

type Ids = BTreeMap<ShardIndex, Vec<MessageId>>;
type Plan = BTreeMap<ShardIndex, BTreeSet<Erasure>>;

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
    let mut by_shard = Ids::new();
    for text in &ids {
        let id = MessageId::parse(text)
            .filter(|id| id.shard().0 < cx.host.shard_count())
            .ok_or_else(|| unknown(text))?;
        by_shard.entry(id.shard()).or_default().push(id);
    }
    Ok(search(cx, (by_shard, Plan::new()), false, (by, reason)))
}

/// In a cluster, the other nodes are asked for what a leader does not have.
fn search(
    cx: &mut Context<'_>,
    (wanted, mut plan): (Ids, Plan),
    of_peers: bool,
    request: (String, String),
) -> Step {
    for (&shard, ids) in &wanted {
        let ids = ids.clone();
        cx.ask(
            shard,
            if of_peers { Command::FindCopiesOfPeers { ids } } else { Command::FindCopies { ids } },
            None,
        );
    }
    Step::after(move |cx, outcomes| {
        if let Err(problem) = check(&outcomes) {
            return problem.into();
        }
        let mut missing = Ids::new();
        for ((shard, ids), found) in wanted.into_iter().zip(answers::<Vec<Vec<Erasure>>>(&outcomes)) {
            for (id, copies) in ids.into_iter().zip(found) {
                match copies.is_empty() {
                    true => missing.entry(shard).or_default().push(id),
                    false => plan.entry(shard).or_default().extend(copies),
                }
            }
        }
        match missing.values().flatten().next() {
            None => carry_out(cx, plan, (&request.0, &request.1)),
            Some(id) if of_peers || cx.host.standing() == Standing::Alone => unknown(&id.to_string()).into(),
            Some(_) => search(cx, (missing, plan), true, request),
        }
    })
}

fn carry_out(cx: &mut Context<'_>, plan: Plan, (by, reason): (&str, &str)) -> Step {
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
