//! What a replica knows of its own log: whose terms wrote it, and which nodes hold it.
//!
//! A batch's Raft *index* is its sequence number plus one.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use tillwire_protocols::model::NodeId;

use crate::events::RosterSet;

/// The first index of each term. What a single node wrote has term zero, which to Raft means no entry
/// at all, and so counts as term one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Terms(Vec<(u64, u64)>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    pub voters: BTreeSet<NodeId>,
    /// They get the log, and count towards no majority.
    pub learners: BTreeSet<NodeId>,
}

impl Terms {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// As the last batch's header has it.
    pub fn last(&self) -> u64 {
        self.0.last().map_or(0, |&(_, term)| term)
    }

    pub fn note(&mut self, index: u64, term: u64) {
        if term > self.last() {
            self.0.push((index, term));
        }
    }

    /// As Raft counts it.
    pub fn at(&self, index: u64) -> u64 {
        let earlier = &self.0[..self.0.partition_point(|&(first, _)| first <= index)];
        earlier.last().map_or(index.min(1), |&(_, term)| term)
    }

    pub fn cut_from(&mut self, index: u64) {
        self.0.retain(|&(first, _)| first < index);
    }
}

impl Roster {
    pub fn of_one(node: NodeId) -> Self {
        Self { voters: BTreeSet::from([node]), learners: BTreeSet::new() }
    }

    pub fn all(&self) -> impl Iterator<Item = NodeId> {
        self.voters.union(&self.learners).copied()
    }

    pub fn has(&self, node: NodeId) -> bool {
        self.voters.contains(&node) || self.learners.contains(&node)
    }

    /// Whether most of the other voters are among `able`.
    pub fn can_spare(&self, node: NodeId, able: &BTreeSet<NodeId>) -> bool {
        let rest = || self.voters.iter().filter(|&&voter| voter != node);
        2 * rest().filter(|voter| able.contains(voter)).count() > rest().count()
    }

    pub fn encode(&self) -> [Vec<u8>; 2] {
        [&self.voters, &self.learners]
            .map(|nodes| nodes.iter().flat_map(|node| node.0.to_le_bytes()).collect())
    }
}

/// A single node's log is that of a cluster with one member.
impl Default for Roster {
    fn default() -> Self {
        Self::of_one(NodeId(1))
    }
}

impl fmt::Display for Roster {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [voters, learners] =
            [&self.voters, &self.learners].map(|it| Vec::from_iter(it.iter().map(|node| node.0)));
        write!(out, "voters {voters:?} and learners {learners:?}")
    }
}

impl From<RosterSet<'_>> for Roster {
    fn from(event: RosterSet<'_>) -> Self {
        let nodes =
            |bytes: &[u8]| bytes.as_chunks().0.iter().map(|&id| NodeId(u32::from_le_bytes(id))).collect();
        Self { voters: nodes(event.voters), learners: nodes(event.learners) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_nodes_batches_have_term_one_and_a_cut_forgets_later_terms() {
        let mut terms = Terms::default();
        [(1, 0), (2, 0), (3, 2), (4, 2), (5, 7)]
            .into_iter()
            .for_each(|(index, term)| terms.note(index, term));
        assert_eq!([0, 1, 2, 3, 4, 5].map(|index| terms.at(index)), [0, 1, 1, 2, 2, 7]);
        terms.cut_from(5);
        assert_eq!((terms.at(5), terms.last()), (2, 2));
    }
}
