//! Who may join the cluster, and who leaves it. Shard 0 decides, and each shard's leader follows.

use tillwire_protocols::model::{MemberChange, Refusal};

use super::Shard;
use crate::events::{NodeInvited, NodeJoined, NodeRemoved};
use crate::state::Stamp;

impl Shard {
    pub(super) fn change_members(
        &mut self,
        actor: u64,
        change: MemberChange,
    ) -> Result<Option<Stamp>, Refusal> {
        let cluster = &self.state.registry.cluster;
        let node = cluster.last_node.0 + 1;
        Ok(Some(match change {
            MemberChange::Found { ref peer } => {
                self.log(NodeJoined { actor, node, is_founder: true, invite: [0; 32], claim: [0; 32], peer })
            }
            MemberChange::Invite { invite, until } => {
                self.log(NodeInvited { actor, until: until.0, invite: invite.0 })
            }
            MemberChange::Join { claim, .. } if cluster.claimed_by(claim).is_some() => return Ok(None),
            MemberChange::Join { invite, ref peer, claim } => {
                cluster
                    .invites
                    .get(&invite)
                    .filter(|&&until| until >= self.now)
                    .ok_or(Refusal::NotInvited)?;
                if cluster.nodes.values().any(|member| member.peer == *peer) {
                    return Err(Refusal::PeerInUse);
                }
                self.log(NodeJoined {
                    actor,
                    node,
                    is_founder: false,
                    invite: invite.0,
                    claim: claim.0,
                    peer,
                })
            }
            MemberChange::Remove { node } if !cluster.nodes.contains_key(&node) => {
                return Err(Refusal::NotFound);
            }
            MemberChange::Remove { .. } if cluster.nodes.len() == 1 => return Err(Refusal::LastNode),
            MemberChange::Remove { node } => self.log(NodeRemoved { actor, node: node.0 }),
        }))
    }
}
