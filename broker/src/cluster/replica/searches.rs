//! Finding a body that the leader's own files no longer have. Each node cuts and archives on its own, so
//! another may still have it, and an erasure must not miss that.

use std::collections::BTreeSet;

use rand::Rng;
use tillwire_protocols::json;
use tillwire_protocols::model::{Erasure, MessageId, NodeId, Outcome, Refusal, Tick};

use super::{Replica, Role};
use crate::cluster::wire::Note;
use crate::shard::{Asker, Effect};

/// It waits this many election times for a node that is in reach.
const PATIENCE: u32 = 60;

pub(super) struct Search {
    number: u64,
    asker: Asker,
    until: Tick,
    awaited: BTreeSet<NodeId>,
    /// For each id.
    found: Vec<Vec<Erasure>>,
}

impl Replica {
    pub(super) fn search_peers(&mut self, asker: Asker, ids: Vec<MessageId>) {
        let (number, until) = (self.random.random(), self.now.tick + PATIENCE * self.election);
        let (awaited, found) = (
            BTreeSet::from_iter(self.roster.all().filter(|&it| it != self.node)),
            vec![Vec::new(); ids.len()],
        );
        awaited.iter().for_each(|&node| self.say(node, &Note::Search(number, ids.clone())));
        if let Some(reign) = self.reign() {
            reign.searches.push(Search { number, asker, until, awaited, found });
        }
    }

    pub(super) fn handle_found(&mut self, from: NodeId, number: u64, found: Vec<Vec<Erasure>>) {
        if let Some(search) =
            self.reign().and_then(|reign| reign.searches.iter_mut().find(|it| it.number == number))
        {
            search.awaited.remove(&from);
            search.found.iter_mut().zip(found).for_each(|(all, more)| all.extend(more));
        }
    }

    pub(super) fn tend_searches(&mut self) {
        let Role::Leader(reign) = &mut self.role else { return };
        let is_over = |it: &mut Search| {
            self.now.tick >= it.until || !it.awaited.iter().any(|node| self.links.contains_key(node))
        };
        for Search { asker: (to, ticket), awaited, found, .. } in reign.searches.extract_if(.., is_over) {
            let outcome = match awaited.is_empty() || !found.iter().any(Vec::is_empty) {
                true => Outcome::Json(json::to_vec(&found).into()),
                false => Outcome::Refused(Refusal::NotSearchedEverywhere),
            };
            self.gateway.emit(Effect::Done(to, ticket, outcome));
        }
    }
}
