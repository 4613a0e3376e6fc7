//! Carrying out effects: on this core's connections, or by mail on another's.

use bytes::Bytes;
use tillwire_protocols::model::{Memo, Message, Notice, Outcome, Registry, ShardIndex, TenantId};
use tillwire_storage::Record;

use super::hub::Hub;
use super::replicas::APPLICANT_SLOT;
use super::{Core, Driver, Stage};
use crate::cluster::Replica;
use crate::events::Event;
use crate::history::Views;
use crate::owed;
use crate::shard::{Amended, CoreIndex, Delivery, Effect, Onset, Release};
use crate::state::{Stamp, registry};

impl Core {
    pub(super) fn release(&mut self, driver: &mut impl Driver) {
        for index in 0..self.hub.shards.len() {
            while let Some(Release { batch, mut effects }) = self.hub.shards[index].poll_release() {
                self.carry_out_all(driver, &mut effects, &batch);
                self.hub.shards[index].recycle(effects);
            }
        }
        for index in 0..self.hub.replicas.len() {
            while let Some(Release { batch, mut effects }) = self.hub.replicas[index].poll_release() {
                self.carry_out_all(driver, &mut effects, &batch);
            }
        }
    }

    /// Empties the list. The two effects of every message need no call.
    pub(super) fn carry_out_all(
        &mut self,
        driver: &mut impl Driver,
        effects: &mut Vec<Effect>,
        batch: &Bytes,
    ) {
        let mut views = Views::default();
        for effect in effects.iter_mut() {
            let (sockets, hub) = (&mut self.sockets, &mut self.hub);
            let is_usual = matches!(effect, Effect::Done(to, _, Outcome::Published(_)) | Effect::Deliver(to, ..) if to.core == hub.index);
            if !is_usual {
                self.carry_out(driver, std::mem::replace(effect, Effect::Credit(CoreIndex(0), 0)), batch);
            } else if let Effect::Done(to, ticket, Outcome::Published(receipt)) = *effect {
                sockets.notify_inline(hub, to, Notice::Done(ticket, Outcome::Published(receipt)));
            } else if let Effect::Deliver(to, subscription, delivery) = effect {
                sockets.notify_inline(
                    hub,
                    *to,
                    Notice::Deliver(*subscription, &view(&mut views, delivery, batch)),
                );
            }
        }
        effects.clear();
    }

    #[inline(never)]
    fn carry_out(&mut self, driver: &mut impl Driver, effect: Effect, batch: &Bytes) {
        let core = effect.core().unwrap_or(self.hub.index);
        if core != self.hub.index {
            return self.forward(core, effect, batch);
        }
        let (sockets, hub) = (&mut self.sockets, &mut self.hub);
        match effect {
            Effect::Done(to, _, outcome) if to.slot == APPLICANT_SLOT => {
                self.judge_applicant(to.generation, &outcome)
            }
            Effect::Done(to, ticket, outcome) => sockets.notify(hub, to, Notice::Done(ticket, outcome)),
            Effect::Deliver(to, subscription, delivery) => {
                sockets.notify(
                    hub,
                    to,
                    Notice::Deliver(subscription, &view(&mut Views::default(), &delivery, batch)),
                );
            }
            Effect::FanOut(recipients, run) => {
                let memos: Vec<Memo> = run.iter().map(|_| Memo::default()).collect();
                let mut views = Views::default();
                let with_memo = |(delivery, memo)| Message {
                    memo: Some(memo).filter(|_| recipients.len() > 1),
                    ..view(&mut views, delivery, batch)
                };
                let messages: Vec<_> = run.iter().zip(&memos).map(with_memo).collect();
                for &(to, subscription) in &*recipients {
                    sockets.deliver_run(hub, driver, (to, subscription), &messages);
                }
            }
            Effect::Available(to, subscription, shard) => {
                sockets.notify(hub, to, Notice::Available(subscription, shard))
            }
            Effect::Recalled(to, subscription, id) => {
                sockets.notify(hub, to, Notice::Recalled(subscription, id))
            }
            Effect::Signal(letter) => self.handle_signal(letter.0, letter.1, letter.2),
            Effect::Debit(_, weight) => hub.weight_in_flight += weight,
            Effect::Evicted(to) => sockets.notify(hub, to, Notice::Evicted),
            Effect::Credit(_, weight) => hub.weight_in_flight -= weight,
            Effect::CallEnded(to, watch, view) => sockets.notify(hub, to, Notice::CallEnded(watch, view)),
            Effect::CallOut(errand) => driver.call_out(*errand),
            Effect::Keep(chore) => driver.hand_over(*chore),
            Effect::Read(job) => driver.read_log(*job),
            Effect::Amended(amended) => self.pass_on(driver, amended, batch),
            Effect::SearchPeers(..) => unreachable!("only a member asks for it, and its replica takes it"),
            Effect::Rerouted(shard, route) => self.reroute(shard, route),
            Effect::Registry(registry) => {
                self.replace_registry(&registry);
                self.next_core()
                    .into_iter()
                    .for_each(|next| self.forward(next, Effect::Registry(registry.clone()), batch));
            }
            Effect::Fence(index) => match self.next_core() {
                Some(next) => self.forward(next, Effect::Fence(index), batch),
                None => self.carry_out(driver, Effect::Fenced(index), batch),
            },
            Effect::Fenced(index) => {
                hub.replica(ShardIndex::REGISTRY).into_iter().for_each(|it| it.handle_fenced(index))
            }
        }
    }

    fn forward(&mut self, core: CoreIndex, mut effect: Effect, batch: &Bytes) {
        let local = core.local(self.hub.core_count);
        if let Some(shard) = core.host().filter(|_| local == self.hub.index) {
            return self
                .hub
                .replica(shard)
                .into_iter()
                .for_each(|replica| replica.relay(core, &effect, batch));
        }
        match &mut effect {
            Effect::Deliver(_, _, delivery) => delivery.record.detach(batch),
            Effect::FanOut(_, run) => run.iter_mut().for_each(|delivery| delivery.record.detach(batch)),
            Effect::Amended(amended) => {
                amended.change.iter_mut().for_each(|(_, record)| record.detach(batch))
            }
            _ => {}
        }
        self.hub.effects[local.index()].push(effect);
    }

    fn next_core(&self) -> Option<CoreIndex> {
        Some(CoreIndex(self.hub.index.0 + 1)).filter(|next| next.0 < self.hub.core_count.into())
    }

    /// Any change may lie between the two.
    fn replace_registry(&mut self, registry: &Registry) {
        self.hub.registry.clone_from(registry);
        self.sockets.each(&mut self.hub, |connection, hub| connection.handle_registry_change(hub));
        let Hub { replicas, keyring, shard_count, now, .. } = &mut self.hub;
        for shard in replicas.iter_mut().filter_map(Replica::led) {
            shard.drop_removed_tenants(registry, Onset::Election, now.wall);
            owed::pay(shard, (*shard_count, keyring), owed::all_terminals(registry), now.wall);
        }
    }

    /// A change starts on core 0, which has shard 0, and visits the cores in their order.
    fn pass_on(&mut self, driver: &mut impl Driver, amended: Box<Amended>, batch: &Bytes) {
        if let Some((stamp, record)) = &amended.change {
            let event = Record::parse(record.resolve(batch)).and_then(|record| Event::decode(&record).ok());
            self.amend(*stamp, &event.expect("shard 0 has just logged it"));
        }
        if let Some(next) = self.next_core() {
            self.forward(next, Effect::Amended(amended), batch);
        } else if let Some((to, ticket, outcome)) = amended.answer {
            self.carry_out(driver, Effect::Done(to, ticket, outcome), batch);
        }
    }

    fn amend(&mut self, stamp: Stamp, event: &Event<'_>) {
        let threatened = registry::threatens(&self.hub.registry, event);
        registry::apply(&mut self.hub.registry, stamp, event);
        if let Some(tenant) = threatened {
            self.sockets.each_where(
                &mut self.hub,
                |it| it.tenant() == tenant,
                |connection, hub| connection.handle_registry_change(hub),
            );
        }
        let Hub { shards, replicas, registry, keyring, shard_count, now, .. } = &mut self.hub;
        // A shard that is closed does the rest at its next start.
        let open = shards.iter_mut().filter(|_| self.stage != Stage::Closed);
        let shards = open.chain(replicas.iter_mut().filter_map(Replica::led));
        match *event {
            Event::MaintenanceSet(_) => {
                self.sockets.each(&mut self.hub, |connection, hub| connection.handle_registry_change(hub))
            }
            Event::TenantRemoved(event) => {
                shards.for_each(|shard| shard.drop_tenant(TenantId(event.tenant), now.wall))
            }
            Event::TerminalPut(event) => {
                let terminal =
                    registry.tenant(TenantId(event.tenant)).map(|tenant| (tenant, event.config_id));
                shards.for_each(|shard| {
                    owed::pay(shard, (*shard_count, keyring), terminal.into_iter(), now.wall)
                });
            }
            _ => {}
        }
    }
}

#[inline(always)]
fn view<'a>(views: &mut Views<'a>, delivery: &'a Delivery, batch: &'a [u8]) -> Message<'a> {
    let message = views
        .view(delivery.record.resolve(batch), delivery.id, delivery.attempts, delivery.dead)
        .expect("a queue holds only messages, and their records are checked when read");
    Message { is_pushed: delivery.is_pushed, ..message }
}
