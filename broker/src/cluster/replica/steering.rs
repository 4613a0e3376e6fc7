//! What a leader decides about its group: it follows the registry's members one change at a time, and
//! hands the lead to the node whose turn it is.

use std::collections::BTreeSet;

use tillwire_protocols::model::{Membership, NodeId};

use super::{Departure, Outlook, Replica, Role};
use crate::cluster::wire::Note;
use crate::state::Roster;

impl Replica {
    pub(super) fn steer(&mut self, outlook: Outlook<'_>) {
        let (members, fit, applied) = (&outlook.registry.cluster, self.fit(), self.applied);
        let Some(reign) = self.reign() else { return self.pass_on_lead() };
        reign.mark = applied;
        let since = reign.since;
        if reign.is_closing || reign.is_changing_roster {
            return;
        }
        // A crash must not bring back a roster that needs the vote of a node which has stopped for good.
        let is_final = self.chores.has_noted(self.roster_index);
        let is_out = |node: NodeId| is_final && members.has_removed(node) && !self.roster.has(node);
        for (_, link) in self.links.iter_mut().filter(|(node, _)| is_out(**node)) {
            link.say(&Note::Dismissed);
        }
        if let Some(roster) = self.next_roster(members, &fit).filter(|_| outlook.registry_route.is_open) {
            tracing::info!(shard = self.shard.0, "changing the roster to {roster}");
            let Role::Leader(reign) = &mut self.role else { return };
            reign.is_changing_roster = true;
            return reign.shard.log_roster(&roster, self.now.wall);
        }
        let staying: Vec<_> =
            self.roster.voters.iter().copied().filter(|&node| !members.has_removed(node)).collect();
        // A handover ends connections, so neither end may be one that has only just come.
        let is_old = |since| self.now.tick >= since + 2 * self.election;
        let is_able = |node: &NodeId| {
            fit.contains(node)
                && self.links.get(node).is_some_and(|link| link.status.would_lead && is_old(link.since))
        };
        let preferred =
            staying.get(usize::from(self.shard.0) % staying.len().max(1)).copied().filter(is_able);
        // A node that is removed may be cut off from the registry before it has read that.
        let is_unfit = members.has_removed(self.node) || !self.would_lead();
        let any = || staying.iter().copied().find(is_able).filter(|_| is_unfit);
        if let Some(successor) = preferred.or_else(any).filter(|_| is_old(since)) {
            self.close_reign(Some(successor));
        }
    }

    pub(super) fn would_lead(&self) -> bool {
        !self.has_rot && !self.is_cut_off && !matches!(self.role, Role::Rebuilding)
    }

    pub(super) fn depart(&mut self) {
        let Departure::Leaving { until, has_led } = self.departure else { return };
        let (live, is_reigning) = (self.live(), matches!(self.role, Role::Leader(_)));
        let others =
            self.roster.voters.iter().copied().filter(|&node| node != self.node && live.contains(&node));
        let successor = others.max_by_key(|&node| self.matched(node));
        let is_over = match self.is_elected() {
            _ if self.now.tick >= until => true,
            true => !is_reigning && successor.is_none(),
            // The successor may need this node's vote.
            false => !has_led || self.raft.raft.leader_id != raft::INVALID_ID,
        };
        if is_over {
            if is_reigning {
                self.end_reign();
            }
            self.departure = Departure::Left;
        } else if self.is_elected() {
            self.departure = Departure::Leaving { until, has_led: true };
            match successor {
                Some(node) if !is_reigning && self.raft.raft.lead_transferee.is_none() => {
                    self.raft.transfer_leader(node.0.into())
                }
                _ => self.close_reign(successor),
            }
        }
    }

    /// A node that was elected while it reads its state again may wait long for the keeper.
    fn pass_on_lead(&mut self) {
        let is_able = |node: &&NodeId| self.links.get(node).is_some_and(|link| link.status.would_lead);
        if matches!(self.role, Role::Rebuilding)
            && self.is_elected()
            && self.raft.raft.lead_transferee.is_none()
            && let Some(&node) = self.roster.voters.intersection(&self.live()).find(is_able)
        {
            self.raft.transfer_leader(node.0.into());
        }
    }

    /// The live nodes that have all that was committed a tick ago.
    fn fit(&self) -> BTreeSet<NodeId> {
        let Role::Leader(reign) = &self.role else { return BTreeSet::new() };
        self.live().into_iter().filter(|&node| self.matched(node) >= reign.mark).collect()
    }

    /// A node gets its vote only once it has caught up, and loses it only if the rest can go on without it.
    fn next_roster(&self, members: &Membership, fit: &BTreeSet<NodeId>) -> Option<Roster> {
        let mut roster = self.roster.clone();
        let is_removed = |node: &NodeId| members.has_removed(*node) && *node != self.node;
        let is_spare = |node: &NodeId| self.roster.can_spare(*node, fit);
        if let Some(node) = self.roster.learners.iter().find(|node| is_removed(node)) {
            roster.learners.remove(node);
        } else if let Some(&node) = members.nodes.keys().find(|&&node| !roster.has(node)) {
            roster.learners.insert(node);
        } else if let Some(&node) = self.roster.learners.intersection(fit).next() {
            roster.learners.remove(&node);
            roster.voters.insert(node);
        } else {
            roster.voters.remove(self.roster.voters.iter().find(|node| is_removed(node) && is_spare(node))?);
        }
        Some(roster)
    }
}
