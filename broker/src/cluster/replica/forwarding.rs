//! Orders on their way to the leader, wherever it is, and its effects on their way back.

use std::collections::BTreeMap;

use bytes::Bytes;
use tillwire_protocols::json;
use tillwire_protocols::model::{
    Command, ConnectionId, CoreIndex, NodeId, Order, Outcome, ShardIndex, Survey, Tick,
};

use super::{Replica, Role};
use crate::cluster::gateway::Way;
use crate::cluster::link::Kind;
use crate::cluster::relay::Relayed;
use crate::cluster::wire::{Lead, Note, ReignId};
use crate::shard::{Effect, Release};

/// How far this node's cores know the registry, as an index of shard 0.
#[derive(Default)]
pub(super) struct Knowledge {
    /// The last change that it has heard of.
    pub required: u64,
    fenced: u64,
    known: u64,
    /// An index that it has lacked since a time.
    lacked: Option<(u64, Tick)>,
}

impl Knowledge {
    pub fn require(&mut self, index: u64) {
        self.required = self.required.max(index);
    }
}

impl Replica {
    /// Whether an order needs no leader.
    pub fn answers_itself(order: &Order<'_>) -> bool {
        matches!(&order.command, Command::Survey(survey) if matches!(**survey, Survey::Replica))
    }

    /// Takes an order of this node, as [`crate::shard::Shard::handle_order`] does.
    pub fn handle_order(&mut self, (connection, epoch): (ConnectionId, u32), order: &Order<'_>) -> usize {
        if Self::answers_itself(order) {
            let view = Outcome::Json(json::to_vec(&self.view()).into());
            order
                .ticket
                .into_iter()
                .for_each(|it| self.gateway.emit(Effect::Done(connection, it, view.clone())));
        } else if epoch == self.gateway.route.epoch {
            self.gateway.owe(connection.core, order.weight());
            let surcharge = self.forward(connection, order);
            self.gateway.owe(connection.core, surcharge);
            return surcharge;
        }
        self.gateway.emit(Effect::Credit(connection.core, order.weight()));
        0
    }

    /// Sends an effect to the node of a guest, unless that is gone.
    pub fn relay(&mut self, guest: CoreIndex, effect: &Effect, batch: &Bytes) {
        if let Some(&(node, core)) = self.reign().and_then(|reign| reign.guests.get(&guest))
            && let Some((link, relayed)) = self.links.get_mut(&node).zip(Relayed::of(effect, batch))
        {
            link.send(Kind::Effects, &(core, relayed));
        }
    }

    pub fn handle_fenced(&mut self, index: u64) {
        self.knowledge.known = index.min(self.knowledge.fenced);
        self.tell_status();
    }

    pub(super) fn known(&self) -> u64 {
        if self.shard == ShardIndex::REGISTRY { self.knowledge.known } else { u64::MAX }
    }

    /// The other node that Raft follows, if that has said that it takes orders.
    pub(super) fn leader(&self) -> Option<(NodeId, &Lead)> {
        let node = NodeId(self.raft.raft.leader_id as u32);
        let lead = self.links.get(&node)?.status.lead.as_ref()?;
        (lead.reign.0 == self.raft.raft.term && !self.is_damaged).then_some((node, lead))
    }

    /// Opens the way to the leader, or gives up one that has gone.
    pub(super) fn find_way(&mut self) {
        let leader = self.leader().map(|(node, lead)| (node, lead.reign, lead.amended));
        let is_stale = self.learn(leader.map_or(0, |(.., amended)| amended));
        match (self.gateway.way, &self.role, leader) {
            (Way::Asking(node, reign) | Way::Through(node, reign), ..)
                if is_stale || leader.is_none_or(|now| (now.0, now.1) != (node, reign)) =>
            {
                self.gateway.lose(self.now.tick);
                if is_stale {
                    self.gateway.give_up();
                }
                self.say(node, &Note::Detach);
            }
            (Way::None, Role::Leader(reign), _) if self.known() >= reign.id.1 && !reign.is_closing => {
                self.open_way(Way::Here)
            }
            (Way::None, _, Some((node, reign, amended))) if self.known() >= amended => {
                (self.gateway.way, self.gateway.attempt) =
                    (Way::Asking(node, reign), self.gateway.attempt.wrapping_add(1));
                self.say(node, &Note::Attach { reign, attempt: self.gateway.attempt });
            }
            _ => {}
        }
    }

    pub(super) fn handle_attach(&mut self, node: NodeId, id: ReignId, attempt: u32) {
        self.drop_guests(node);
        if self.reign().is_some_and(|reign| reign.id == id && !reign.is_closing)
            && let Some(link) = self.links.get_mut(&node)
        {
            link.guests = Some(BTreeMap::new());
            link.say(&Note::Attached { attempt });
        }
    }

    pub(super) fn handle_attached(&mut self, from: NodeId, attempt: u32) {
        if let Way::Asking(node, reign) = self.gateway.way
            && (node, self.gateway.attempt) == (from, attempt)
        {
            self.open_way(Way::Through(node, reign));
        }
    }

    pub(super) fn drop_guests(&mut self, node: NodeId) {
        let guests = self.links.get_mut(&node).and_then(|link| link.guests.take());
        let (Role::Leader(reign), Some(guests)) = (&mut self.role, guests) else { return };
        let is_gone = |core| reign.guests.get(&core).is_some_and(|&(of, _)| of == node);
        reign.shard.drop_cores(is_gone, "its node is out of reach", self.now.wall);
        guests.values().for_each(|guest| _ = reign.guests.remove(guest));
    }

    /// `None` means that the frame is malformed, here and for effects.
    pub(super) fn handle_orders(&mut self, node: NodeId, mut items: &[u8]) -> Option<()> {
        while !items.is_empty() {
            let guests = self.links.get_mut(&node).and_then(|link| link.guests.as_mut());
            let (Role::Leader(reign), Some(guests)) = (&mut self.role, guests) else { break };
            let (connection, order): (ConnectionId, Order<'_>);
            ((connection, order), items) = postcard::take_from_bytes(items).ok()?;
            let core = *guests.entry(connection.core).or_insert_with(|| {
                self.guest_serial = self.guest_serial.wrapping_add(1);
                let guest = CoreIndex::guest(self.shard, self.guest_serial);
                reign.guests.insert(guest, (node, connection.core));
                guest
            });
            if !reign.is_closing
                && let surcharge @ 1.. =
                    reign.shard.handle_order(ConnectionId { core, ..connection }, &order, self.now.wall)
            {
                self.relay(core, &Effect::Debit(core, surcharge), &Bytes::new());
            }
        }
        Some(())
    }

    pub(super) fn handle_effects(&mut self, from: NodeId, items: &[u8]) -> Option<()> {
        if !matches!(self.gateway.way, Way::Through(node, _) if node == from) {
            return Some(());
        }
        let (frame, mut effects) = (Bytes::copy_from_slice(items), Vec::new());
        let mut items = &frame[..];
        while !items.is_empty() {
            let (core, relayed): (CoreIndex, Relayed<'_>);
            ((core, relayed), items) = postcard::take_from_bytes(items).ok()?;
            effects.push(relayed.into_effect(core, &frame)?);
        }
        self.gateway.deliver(Release { batch: Bytes::new(), effects });
        Some(())
    }

    /// An order that a closing reign drops is written off with the way, a moment later.
    fn forward(&mut self, connection: ConnectionId, order: &Order<'_>) -> usize {
        match (self.gateway.way, &mut self.role) {
            (Way::Here, Role::Leader(reign)) if !reign.is_closing => {
                return reign.shard.handle_order(connection, order, self.now.wall);
            }
            (Way::Here, _) => {}
            (Way::Through(node, _), _) => self
                .links
                .get_mut(&node)
                .into_iter()
                .for_each(|link| link.send(Kind::Orders, &(connection, order))),
            (Way::None | Way::Asking(..), _) => self.gateway.keep_waiting(connection, order),
        }
        0
    }

    fn open_way(&mut self, way: Way) {
        let waiting = self.gateway.open(way);
        let mut items = &waiting[..];
        while !items.is_empty() {
            let (connection, order): (ConnectionId, Order<'_>);
            ((connection, order), items) = postcard::take_from_bytes(items).expect("the gateway encoded it");
            if let surcharge @ 1.. = self.forward(connection, &order) {
                let effects = vec![Effect::Debit(connection.core, surcharge)];
                self.gateway.deliver(Release { batch: Bytes::new(), effects });
            }
        }
    }

    /// Has the cores confirm what they know. Says whether they have been behind the leader for too long:
    /// they would then go on honouring a key that is revoked.
    fn learn(&mut self, amended: u64) -> bool {
        if self.shard != ShardIndex::REGISTRY {
            return false;
        }
        let (patience, knowledge) = (self.patience(), &mut self.knowledge);
        knowledge.require(amended);
        if knowledge.fenced < knowledge.required.min(self.applied) && self.backlog.is_empty() {
            knowledge.fenced = self.applied;
            self.gateway.emit(Effect::Fence(self.applied));
        }
        knowledge.lacked.take_if(|(index, _)| *index <= knowledge.known);
        if knowledge.known < knowledge.required {
            knowledge.lacked.get_or_insert((knowledge.required, self.now.tick));
        }
        knowledge.lacked.is_some_and(|(_, since)| self.now.tick >= since + patience)
    }
}
