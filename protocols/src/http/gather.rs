//! Collects a queue's messages for one response, from one shard or from all, waiting if it must.

use std::collections::VecDeque;
use std::time::Duration;

use super::response::{Manner, Problem};
use super::step::Step;
use super::waiter::{Interruption, Waiter};
use crate::context::Context;
use crate::model::{
    Address, Command, DeadReason, Feed, Message, MessageId, Notice, Outcome, ShardIndex, SubscriptionNumber,
    Tick, Timestamp,
};

/// A response takes no further message once it is this large.
const MAX_RESPONSE_BYTES: u32 = 8 * 1024 * 1024;

type Finish = Box<dyn FnOnce(Timestamp, Result<Vec<Collected>, Problem>) -> Step>;

pub struct Gather {
    subscription: SubscriptionNumber,
    /// The shards that may have something. They are asked one at a time, so that `max` is exact.
    available: VecDeque<ShardIndex>,
    max: u32,
    bytes: u32,
    messages: Vec<Collected>,
    failure: Option<Problem>,
    deadline: Tick,
    finish: Option<Finish>,
}

#[derive(Clone, Copy)]
pub(crate) enum Wanted {
    Peek,
    Lease { duration: Duration, token: u64, wait: Duration },
}

/// A message that outlives its delivery.
pub(crate) struct Collected {
    pub id: MessageId,
    pub at: Timestamp,
    pub address: String,
    pub source: String,
    pub kind: String,
    pub label: String,
    pub head: Vec<u8>,
    pub body: Vec<u8>,
    pub attempts: u16,
    pub dead: Option<DeadReason>,
    /// Merges the shards by time. It never falls within one shard, whatever the clock did.
    order: Timestamp,
}

impl Gather {
    pub(crate) fn start(
        cx: &mut Context<'_>,
        (address, max): (Address<'_>, u32),
        wanted: Wanted,
        finish: impl FnOnce(Timestamp, Result<Vec<Collected>, Problem>) -> Step + 'static,
    ) -> Step {
        let subscription = cx.session.next_subscription();
        let mut available: VecDeque<_> =
            address.shards(cx.identity().tenant, cx.host.shard_count()).collect();
        let mut deadline = Tick::default();
        match wanted {
            Wanted::Peek => {
                let max_bytes = MAX_RESPONSE_BYTES / available.len() as u32;
                for shard in std::mem::take(&mut available) {
                    cx.ask(
                        shard,
                        Command::Peek { subscription, address: address.text, max, max_bytes },
                        None,
                    );
                }
            }
            Wanted::Lease { duration, token, wait } => {
                // A random start keeps a busy part from starving the others.
                let mut turn = [0; 2];
                cx.host.random(&mut turn);
                available.rotate_left(usize::from(u16::from_le_bytes(turn)) % available.len());
                let feed = Feed::Lease { duration, token };
                for &shard in &available {
                    cx.ask(
                        shard,
                        Command::Subscribe { subscription, address: address.text, label: "", feed },
                        None,
                    );
                }
                deadline = cx.host.now() + wait;
                if let Some(shard) = available.pop_front() {
                    cx.ask(shard, Command::Take { subscription, max, max_bytes: MAX_RESPONSE_BYTES }, None);
                }
            }
        }
        let (messages, finish) = (Vec::new(), Some(Box::new(finish) as Finish));
        Step::Wait(Box::new(Self {
            subscription,
            available,
            max,
            bytes: 0,
            messages,
            failure: None,
            deadline,
            finish,
        }))
    }

    fn collect(&mut self, message: &Message<'_>) {
        self.bytes = self.bytes.saturating_add(message.weight);
        let before = self.messages.iter().rev().find(|before| before.id.shard() == message.id.shard());
        self.messages.push(Collected {
            order: before.map_or(message.at, |before| before.order.max(message.at)),
            id: message.id,
            at: message.at,
            address: message.address.to_owned(),
            source: message.source.to_owned(),
            kind: message.kind.to_owned(),
            label: message.label.to_owned(),
            head: message.head.to_vec(),
            body: message.body.to_vec(),
            attempts: message.attempts,
            dead: message.dead,
        });
    }

    fn fail(&mut self, problem: Problem) {
        self.messages.clear();
        (self.failure, self.max) = (Some(problem), 0);
    }
}

impl Waiter for Gather {
    fn handle_notice(&mut self, notice: Notice<'_>) {
        match notice {
            Notice::Deliver(_, message) => self.collect(message),
            Notice::Available(subscription, shard)
                if subscription == self.subscription && !self.available.contains(&shard) =>
            {
                self.available.push_back(shard);
            }
            _ => {}
        }
    }

    fn interrupt(&mut self, cause: Interruption) {
        self.deadline = Tick::default();
        if cause == Interruption::Revoked {
            self.fail(Problem::revoked());
        }
    }

    fn deadline(&self) -> Tick {
        self.deadline
    }

    fn advance(&mut self, cx: &mut Context<'_>, outcomes: Vec<Outcome>, _: Manner) -> Option<Step> {
        if let Some(refusal) = outcomes.iter().find_map(Outcome::refusal).filter(|_| self.messages.is_empty())
        {
            self.fail(refusal.into());
        }
        let max = self.max.saturating_sub(self.messages.len() as u32);
        let max_bytes = MAX_RESPONSE_BYTES.saturating_sub(self.bytes);
        if max > 0 && max_bytes > 0 {
            if let Some(shard) = self.available.pop_front() {
                cx.ask(shard, Command::Take { subscription: self.subscription, max, max_bytes }, None);
                return None;
            }
            if self.messages.is_empty() && cx.host.now() < self.deadline {
                return None;
            }
        }
        cx.leave();
        self.messages.sort_by_key(|message| message.order);
        self.messages.truncate(self.max as usize);
        Some(self.finish.take()?(
            cx.host.wall(),
            self.failure.take().map_or(Ok(std::mem::take(&mut self.messages)), Err),
        ))
    }
}
