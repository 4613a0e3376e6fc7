//! The cluster: how it stands, and who joins or leaves it.

use std::time::Duration;

use serde::Serialize;
use serde_json::json;
use tillwire_protocols::http::{Problem, Response, Step};
use tillwire_protocols::model::{Amendment, Command, Frame, MemberChange, NodeId, ShardIndex, Survey};
use tillwire_protocols::{Context, Standing};

use super::inspect::answers;
use super::put;
use crate::cluster::View;

const INVITE_TTL: Duration = Duration::from_secs(15 * 60);

#[derive(Default, Serialize)]
struct Status {
    node: Option<NodeId>,
    nodes: Vec<NodeStatus>,
    shards: Vec<ShardStatus>,
}

#[derive(Serialize)]
struct NodeStatus {
    id: NodeId,
    /// None for a node that is being removed.
    peer: Option<String>,
    voter: bool,
    reachable: bool,
}

#[derive(Serialize)]
struct ShardStatus {
    shard: usize,
    leader: Option<NodeId>,
    term: u64,
    lag: Option<u64>,
}

/// Asks this node's own replicas, so it needs no majority.
pub fn with_views(
    cx: &mut Context<'_>,
    next: impl FnOnce(&mut Context<'_>, Vec<View>) -> Step + 'static,
) -> Step {
    ShardIndex::all(cx.host.shard_count())
        .for_each(|shard| cx.ask(shard, Command::Survey(Box::new(Survey::Replica)), None));
    Step::after(|cx, outcomes| next(cx, answers(&outcomes).collect()))
}

pub fn status(cx: &mut Context<'_>) -> Step {
    if cx.host.standing() == Standing::Alone {
        return Response::json(200, &Status::default()).into();
    }
    with_views(cx, |cx, views| {
        let members = &cx.host.registry().cluster.nodes;
        let mut ids: Vec<_> =
            members.keys().copied().chain(views.iter().flat_map(|view| view.roster.all())).collect();
        ids.sort_unstable();
        ids.dedup();
        let node = |id| NodeStatus {
            id,
            peer: members.get(&id).map(|member| member.peer.clone()),
            voter: views.iter().all(|view| view.roster.voters.contains(&id)),
            reachable: views.iter().all(|view| view.live.contains(&id)),
        };
        let shard = |(shard, &View { leader, term, lag, .. })| ShardStatus { shard, leader, term, lag };
        let (nodes, shards) =
            (ids.into_iter().map(node).collect(), views.iter().enumerate().map(shard).collect());
        Response::json(200, &Status { node: Some(views[0].node), nodes, shards }).into()
    })
}

pub fn invite(cx: &mut Context<'_>) -> Result<Step, Problem> {
    require_cluster(cx)?;
    let ((token, invite), until) = (cx.host.draft_invite(), cx.host.wall() + INVITE_TTL);
    let amendment = Amendment::Cluster(MemberChange::Invite { invite, until });
    Ok(put(cx, "POST /admin/v1/cluster/invites", amendment, move |_, _| {
        Ok(Response::json(200, &json!({ "token": token, "expiresAt": until.to_string() })).into())
    }))
}

/// Each shard's leader then takes the node off its roster.
pub fn remove(cx: &mut Context<'_>, id: &str) -> Result<Step, Problem> {
    require_cluster(cx)?;
    let members = &cx.host.registry().cluster.nodes;
    let node = id.parse().ok().map(NodeId).filter(|node| members.contains_key(node));
    let node = node.ok_or_else(|| Problem::new(404, format!("there is no node {id:?}")))?;
    Ok(with_views(cx, move |cx, views| {
        let can_go_on = |view: &View| view.roster.can_spare(node, &view.live);
        if cx.host.registry().cluster.nodes.len() > 1 && !views.iter().all(can_go_on) {
            let why = "the other nodes have no majority without it; first bring back, or remove, those that are down";
            return Problem::new(409, why).into();
        }
        cx.serve("admin", "DELETE /admin/v1/cluster/nodes/{id}");
        let removal = Command::Amend(Box::new(Amendment::Cluster(MemberChange::Remove { node })));
        cx.ask(ShardIndex::REGISTRY, removal, Some(Frame::new("204", "No Content")));
        Step::then(Response::problem, |_, _| Response::no_content().into())
    }))
}

fn require_cluster(cx: &Context<'_>) -> Result<(), Problem> {
    match cx.host.standing() {
        Standing::Alone => {
            Err(Problem::new(409, "this broker is a single node; `--peer` makes it a cluster's first"))
        }
        _ => Ok(()),
    }
}
