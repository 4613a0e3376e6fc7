//! A core as a cluster's: its replicas' traffic, the ways to the leaders, and the nodes that ask to join.

use tillwire_protocols::Host;
use tillwire_protocols::model::{
    Actor, Amendment, Caller, Command, ConnectionId, MemberChange, Order, Outcome, Refusal, ShardIndex,
    TenantId, Ticket,
};

use super::{Core, Driver};
use crate::cluster::{Applicant, Network, Outlook};
use crate::shard::{CoreIndex, Effect, Route};

/// An applicant is a connection with this slot, and with its number as the generation.
pub(super) const APPLICANT_SLOT: u32 = u32::MAX;
/// More than wait at any time. The others have had no verdict, and have gone.
const MAX_APPLICANTS: usize = 1000;
const READ_BYTES: usize = 256 * 1024;
/// These fit a WebSocket's close frame.
pub const NO_MAJORITY: &str =
    "this node reaches no majority of its cluster, and confirms nothing; try another node";
const LEADER_LOST: &str = "a shard's leader has changed; connect again, and repeat what was not confirmed";

impl Core {
    /// Comes before [`Self::take_in`], and reads what the other nodes have sent.
    pub fn listen(&mut self, network: &mut impl Network) {
        while let Some(link) = network.poll_link() {
            self.hub.replica(link.shard).into_iter().for_each(|replica| replica.handle_link(link.node));
        }
        self.peer_buffer.resize(READ_BYTES, 0);
        self.hub.replicas.iter_mut().for_each(|replica| replica.listen(network, &mut self.peer_buffer));
    }

    /// Comes after each half of a turn, and lets the replicas go on. An error ends the node.
    pub fn speak(&mut self, driver: &mut impl Driver, network: &mut impl Network) -> anyhow::Result<()> {
        let hub = &mut self.hub;
        let outlook =
            Outlook { registry: &hub.registry, keyring: &hub.keyring, registry_route: hub.routes[0] };
        for replica in &mut hub.replicas {
            replica.advance(outlook, network)?;
            replica.poll_write().into_iter().for_each(|write| driver.append(write));
        }
        self.verdicts.drain(..).for_each(|(number, verdict)| network.admit(number, verdict));
        Ok(())
    }

    /// Whether every shard's leader is in reach.
    pub fn is_ready(&self) -> bool {
        self.hub.routes.iter().all(|route| route.is_open)
    }

    /// The shard's own core tells the others.
    pub(super) fn reroute(&mut self, shard: ShardIndex, route: Route) {
        let hub = &mut self.hub;
        if CoreIndex::of(shard, hub.core_count) == hub.index {
            let others = hub.effects.iter_mut().enumerate().filter(|(core, _)| *core != hub.index.index());
            others.for_each(|(_, effects)| effects.push(Effect::Rerouted(shard, route)));
        }
        // None of these may live to send an order on the new way.
        self.end_stranded();
        let earlier = std::mem::replace(&mut self.hub.routes[usize::from(shard.0)], route);
        if earlier.epoch != route.epoch {
            let all = ShardIndex::all(self.hub.shard_count);
            let is_cut_off = shard == ShardIndex::REGISTRY && route.is_given_up;
            let lost: Vec<_> = all.filter(|&other| other == shard || is_cut_off).collect();
            let reason = if route.is_given_up { NO_MAJORITY } else { LEADER_LOST };
            self.sockets.each_where(
                &mut self.hub,
                |connection| lost.iter().any(|&shard| connection.relies_on(shard)),
                |connection, hub| connection.handle_outage(hub, shard, reason),
            );
        }
    }

    /// Ends the connections that have given an order for a shard that is given up.
    pub(super) fn end_stranded(&mut self) {
        while let Some((stranded, shard)) = self.hub.stranded.pop() {
            self.sockets.with(&mut self.hub, stranded, |connection, hub| {
                connection.handle_outage(hub, shard, NO_MAJORITY)
            });
        }
    }

    /// If the way to the leader is lost meanwhile, there is no verdict, and the applicant asks again.
    pub(super) fn handle_applicant(
        &mut self,
        Applicant { number, remote, certificate, peer, claim }: Applicant,
    ) {
        // The registry's form of a claim is in the log, so it must be one that nobody can present.
        let claim = self.hub.keyring.fingerprint(&[b"claim", &certificate, &claim.0]);
        let (invite, members) = (self.hub.invite_fingerprint(&certificate), &self.hub.registry.cluster);
        // A certificate outlives its invitation, and must not be a way to fill the log.
        let is_invited = members.invites.get(&invite).is_some_and(|&until| until >= self.hub.now.wall);
        if self.hub.routes[0].is_open && !is_invited && members.claimed_by(claim).is_none() {
            return self.verdicts.push((number, Err(Refusal::NotInvited)));
        }
        self.hub.current = ConnectionId { core: self.hub.index, slot: APPLICANT_SLOT, generation: number };
        self.claims.drain(..self.claims.len().saturating_sub(MAX_APPLICANTS));
        self.claims.push((number, claim));
        let order = Order {
            ticket: Some(Ticket::default()),
            tenant: TenantId::default(),
            tenant_name: "",
            principal: "applicant",
            actor: Actor::Caller(Caller { protocol: "cluster", remote, call: "join" }),
            command: Command::Amend(Box::new(Amendment::Cluster(MemberChange::Join { invite, peer, claim }))),
            reply: None,
        };
        self.hub.submit(ShardIndex::REGISTRY, &order);
    }

    pub(super) fn judge_applicant(&mut self, number: u32, outcome: &Outcome) {
        let members = &self.hub.registry.cluster;
        for (_, claim) in self.claims.extract_if(.., |(known, _)| *known == number) {
            let node =
                outcome.refusal().map_or_else(|| members.claimed_by(claim).ok_or(Refusal::NotInvited), Err);
            self.verdicts.push((number, node.map(|node| (node, members.clone()))));
        }
    }
}
