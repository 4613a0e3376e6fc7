//! Carrying out effects: on this core's connections, or by mail on another's.

use bytes::Bytes;
use tillwire_protocols::model::{Memo, Message, Notice, TenantId};
use tillwire_storage::Record;

use super::hub::Hub;
use super::{Core, Driver, Stage};
use crate::events::Event;
use crate::shard::{Amended, CoreIndex, Delivery, Effect, Release};
use crate::state::{Stamp, registry};
use crate::{history, owed};

impl Core {
    pub(super) fn release(&mut self, driver: &mut impl Driver) {
        for index in 0..self.hub.shards.len() {
            while let Some(Release { batch, mut effects }) = self.hub.shards[index].poll_release() {
                effects.drain(..).for_each(|effect| self.carry_out(driver, effect, &batch));
                self.hub.shards[index].recycle(effects);
            }
        }
    }

    pub(super) fn carry_out(&mut self, driver: &mut impl Driver, effect: Effect, batch: &Bytes) {
        let core = match &effect {
            Effect::Done(to, ..)
            | Effect::Deliver(to, ..)
            | Effect::Available(to, ..)
            | Effect::Recalled(to, ..)
            | Effect::CallEnded(to, ..)
            | Effect::Evicted(to) => to.core,
            Effect::FanOut(recipients, _) => recipients[0].0.core,
            Effect::Credit(core, _) | Effect::Debit(core, _) => *core,
            Effect::Amended(_)
            | Effect::Read(_)
            | Effect::Signal(_)
            | Effect::CallOut(_)
            | Effect::Keep(_) => self.hub.index,
        };
        if core != self.hub.index {
            return self.forward(core, effect, batch);
        }
        let (sockets, hub) = (&mut self.sockets, &mut self.hub);
        match effect {
            Effect::Done(to, ticket, outcome) => sockets.notify(hub, to, Notice::Done(ticket, outcome)),
            Effect::Deliver(to, subscription, delivery) => {
                sockets.notify(hub, to, Notice::Deliver(subscription, &view(&delivery, batch)));
            }
            Effect::FanOut(recipients, run) => {
                let memos: Vec<Memo> = run.iter().map(|_| Memo::default()).collect();
                let with_memo = |(delivery, memo)| Message {
                    memo: Some(memo).filter(|_| recipients.len() > 1),
                    ..view(delivery, batch)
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
        }
    }

    fn forward(&mut self, core: CoreIndex, mut effect: Effect, batch: &Bytes) {
        match &mut effect {
            Effect::Deliver(_, _, delivery) => delivery.record.detach(batch),
            Effect::FanOut(_, run) => run.iter_mut().for_each(|delivery| delivery.record.detach(batch)),
            Effect::Amended(amended) => {
                amended.change.iter_mut().for_each(|(_, record)| record.detach(batch))
            }
            _ => {}
        }
        self.hub.effects[usize::from(core.0)].push(effect);
    }

    /// A change starts on core 0, which has shard 0, and visits the cores in their order.
    fn pass_on(&mut self, driver: &mut impl Driver, amended: Box<Amended>, batch: &Bytes) {
        if let Some((stamp, record)) = &amended.change {
            let event = Record::parse(record.resolve(batch)).and_then(|record| Event::decode(&record).ok());
            self.amend(*stamp, &event.expect("shard 0 has just logged it"));
        }
        let next = CoreIndex(self.hub.index.0 + 1);
        if next.0 < self.hub.core_count {
            self.forward(next, Effect::Amended(amended), batch);
        } else if let Some((to, ticket, outcome)) = amended.answer {
            self.carry_out(driver, Effect::Done(to, ticket, outcome), batch);
        }
    }

    fn amend(&mut self, stamp: Stamp, event: &Event<'_>) {
        let threatened = registry::threatens(&self.hub.registry, event);
        registry::apply(&mut self.hub.registry, stamp, event);
        if let Some(tenant) = threatened {
            self.sockets
                .each_of(&mut self.hub, tenant, |connection, hub| connection.handle_registry_change(hub));
        }
        let Hub { shards, registry, keyring, shard_count, now, .. } = &mut self.hub;
        match *event {
            Event::MaintenanceSet(_) => {
                self.sockets.each(&mut self.hub, |connection, hub| connection.handle_registry_change(hub))
            }
            // A shard that is closed does the rest at its next start.
            _ if self.stage == Stage::Closed => {}
            Event::TenantRemoved(event) => {
                shards.iter_mut().for_each(|shard| shard.drop_tenant(TenantId(event.tenant), now.wall))
            }
            Event::TerminalPut(event) => {
                let terminal =
                    registry.tenant(TenantId(event.tenant)).map(|tenant| (tenant, event.config_id));
                shards.iter_mut().for_each(|shard| {
                    owed::pay(shard, (*shard_count, keyring), terminal.into_iter(), now.wall)
                });
            }
            _ => {}
        }
    }
}

fn view<'a>(delivery: &'a Delivery, batch: &'a [u8]) -> Message<'a> {
    let message =
        history::view(delivery.record.resolve(batch), delivery.id, delivery.attempts, delivery.dead)
            .expect("a queue holds only messages, and their records are checked when read");
    Message { is_pushed: delivery.is_pushed, ..message }
}
