//! Who belongs to the cluster, and who may join it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::{Fingerprint, NodeId, Timestamp};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Membership {
    pub nodes: BTreeMap<NodeId, Node>,
    /// The unused invitations, and until when each holds.
    pub invites: BTreeMap<Fingerprint, Timestamp>,
    /// No id is given twice.
    pub last_node: NodeId,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub peer: String,
    /// A keyed hash of what only the process that joined knows. That may ask again if its answer was lost.
    pub claim: Fingerprint,
}

impl Membership {
    pub fn is_unused(&self) -> bool {
        self.last_node == NodeId::default()
    }

    /// A copy of the registry may be behind, so a node that it does not know may be a new one.
    pub fn has_removed(&self, node: NodeId) -> bool {
        node <= self.last_node && !self.nodes.contains_key(&node)
    }

    pub fn claimed_by(&self, claim: Fingerprint) -> Option<NodeId> {
        self.nodes.iter().find(|(_, node)| node.claim == claim).map(|(&id, _)| id)
    }
}
