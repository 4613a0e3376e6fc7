//! A replica's links: making them, reading them, and giving up those that are silent.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use tillwire_protocols::model::NodeId;

use super::{Departure, Outlook, Replica, Role};
use crate::cluster::gateway::Way;
use crate::cluster::link::{self, Kind, Link};
use crate::cluster::wire::{Note, Status};
use crate::cluster::{LinkId, Network, Task};

/// Then the core's other work gets a turn.
const MAX_READS_PER_TURN: usize = 8;

impl Replica {
    pub fn handle_link(&mut self, node: NodeId) {
        self.forget_link(node);
        self.links.insert(node, Link::new(self.now.tick));
        self.tell_status();
        self.raft.ping();
    }

    pub fn listen(&mut self, network: &mut impl Network, buffer: &mut [u8]) {
        self.has_unread = false;
        let mut last = NodeId::default();
        while let Some(&node) = self.links.range(NodeId(last.0 + 1)..).next().map(|(node, _)| node) {
            if let Err(why) = self.read_link(node, network, buffer) {
                self.close_link(node, network, &why);
            }
            last = node;
        }
    }

    /// This node, and those that it reaches and that mean to stay.
    pub(super) fn live(&self) -> BTreeSet<NodeId> {
        let is_live = |link: &Link| !link.status.is_leaving && self.now.tick < link.heard_at + self.election;
        self.links
            .iter()
            .filter(|(_, link)| is_live(link))
            .map(|(&node, _)| node)
            .chain([self.node])
            .collect()
    }

    pub(super) fn say(&mut self, to: NodeId, note: &Note<'_>) {
        self.links.get_mut(&to).into_iter().for_each(|link| link.say(note));
    }

    pub(super) fn tell_status(&mut self) {
        let status = Note::Status(Status {
            knows: self.known(),
            wiped: self.chores.wiped,
            would_lead: self.would_lead(),
            is_leaving: self.departure != Departure::None,
            lead: if let Role::Leader(reign) = &self.role { Some(self.proclaim(reign)) } else { None },
        });
        self.links.values_mut().for_each(|link| link.say(&status));
    }

    pub(super) fn tend_links(&mut self, outlook: Outlook<'_>, network: &mut impl Network) {
        // A leader lets a node's connections go before that node tells their clients to come again. They
        // would otherwise find their messages still held, and get later ones first.
        let patience =
            |link: &Link| if link.guests.is_some() { self.election * 3 / 4 } else { 2 * self.election };
        let silent = self.links.iter().filter(|(_, link)| self.now.tick >= link.heard_at + patience(link));
        for node in silent.map(|(&node, _)| node).collect::<Vec<_>>() {
            self.close_link(node, network, "it is silent");
        }
        let is_wanted = |&node: &NodeId| self.roster.has(node) || !outlook.registry.cluster.has_removed(node);
        for &node in self.elders.iter().filter(|node| is_wanted(node) && !self.links.contains_key(node)) {
            network.dial(LinkId { shard: self.shard, node });
        }
    }

    pub(super) fn flush_links(&mut self, network: &mut impl Network) {
        let shard = self.shard;
        let flush =
            |(&node, link): (_, &mut Link)| Some((node, link.flush(network, LinkId { shard, node }).err()?));
        for (node, error) in self.links.iter_mut().filter_map(flush).collect::<Vec<_>>() {
            self.close_link(node, network, &error.to_string());
        }
    }

    fn close_link(&mut self, node: NodeId, network: &mut impl Network, why: &str) {
        tracing::info!(shard = self.shard.0, node = node.0, "a link is down: {why}");
        network.close(LinkId { shard: self.shard, node });
        self.forget_link(node);
    }

    fn forget_link(&mut self, node: NodeId) {
        self.drop_guests(node);
        self.links.remove(&node);
        self.raft.report_unreachable(node.0.into());
        if matches!(self.gateway.way, Way::Asking(leader, _) | Way::Through(leader, _) if leader == node) {
            self.gateway.lose(self.now.tick);
        }
    }

    fn read_link(
        &mut self,
        node: NodeId,
        network: &mut impl Network,
        buffer: &mut [u8],
    ) -> Result<(), String> {
        for _ in 0..MAX_READS_PER_TURN {
            let count = match network.read(LinkId { shard: self.shard, node }, buffer) {
                Ok(0) => return Err("the peer has closed it".to_owned()),
                Ok(count) => count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                Err(error) => return Err(error.to_string()),
            };
            let Some(link) = self.links.get_mut(&node) else { break };
            link.heard_at = self.now.tick;
            let mut inbox = std::mem::take(&mut link.inbox);
            inbox.extend_from_slice(&buffer[..count]);
            let mut rest = &inbox[..];
            while let Some((kind, items)) = link::next_frame(&mut rest) {
                let handled = kind.and_then(|kind| match kind {
                    Kind::Notes => self.handle_notes(node, items, network),
                    Kind::Orders => self.handle_orders(node, items),
                    Kind::Effects => self.handle_effects(node, items),
                });
                handled.ok_or("the peer has sent what is malformed")?;
            }
            inbox.drain(..inbox.len() - rest.len());
            link::trim(&mut inbox);
            self.links.entry(node).and_modify(|link| link.inbox = inbox);
        }
        self.has_unread = true;
        Ok(())
    }

    fn handle_notes(&mut self, from: NodeId, mut items: &[u8], network: &mut impl Network) -> Option<()> {
        while !items.is_empty() {
            let note;
            (note, items) = postcard::take_from_bytes(items).ok()?;
            match note {
                Note::Raft(note) => {
                    self.step(from, note.open((&self.charter.log, self.number()), from, self.node)?)
                }
                Note::Status(status) => self.links.get_mut(&from)?.status = status,
                Note::Attach { reign, attempt } => self.handle_attach(from, reign, attempt),
                Note::Attached { attempt } => self.handle_attached(from, attempt),
                Note::Detach => self.drop_guests(from),
                Note::WantCopy { term } if term <= self.raft.raft.term => {
                    self.probe(from);
                    self.prepare_offer(from);
                }
                Note::WantCopy { term } => self.hear_of_term(from, term),
                Note::Offer { base, committed } => self.handle_offer(from, base, committed),
                Note::WantPart(part) => self.tasks.push(Task::ReadPart(from, part)),
                Note::Part(part, bytes) => self.handle_part(from, part, bytes.map(|bytes| &bytes[..])),
                Note::Search(number, ids) => self.tasks.push(Task::Search(from, number, ids)),
                Note::Found(number, found) => self.handle_found(from, number, found),
                Note::Probe => self.probe(from),
                Note::Dismissed if std::mem::replace(&mut self.is_dismissed, true) => {}
                Note::Dismissed => network.dismiss(),
            }
        }
        Some(())
    }
}
