//! Calls. The request is an ordinary message in an ordinary queue; the call adds a deadline, a key for
//! its answer, and exactly one outcome.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use tillwire_protocols::model::{
    ANSWER_KIND, ActorId, Answer, CallState, CallView, Fingerprint, Frame, Outcome, Publication, Refusal,
    SubscriptionNumber, TIMEOUT_KIND, TenantId, Terms,
};
use tillwire_protocols::stomp::stored_header;
use tillwire_storage::{Position, Record};

use super::publish::Origin;
use super::{ConnectionId, Decision, Effect, Job, Sender, Shard, Wanted};
use crate::events::{CallEnded, CallForgotten, CallOpened, CallReplied, How, Reissued, Why, Withheld};
use crate::state::idempotency::shorten;
use crate::state::{Call, Holder};

/// The requests that wait for a call's end. A connection waits for one call at a time.
#[derive(Default)]
pub(super) struct Watchers {
    by_call: HashMap<Position, BTreeSet<ConnectionId>>,
    by_connection: HashMap<ConnectionId, (Position, SubscriptionNumber)>,
}

impl Watchers {
    pub fn connections(&self) -> impl Iterator<Item = ConnectionId> {
        self.by_connection.keys().copied()
    }

    pub fn remove(&mut self, connection: ConnectionId) {
        if let Some((message, _)) = self.by_connection.remove(&connection)
            && let Some(watchers) = self.by_call.get_mut(&message)
            && watchers.remove(&connection)
            && watchers.is_empty()
        {
            self.by_call.remove(&message);
        }
    }
}

impl Shard {
    pub(super) fn call(
        &mut self,
        sender: &mut Sender<'_>,
        request: &Publication<'_>,
        terms: Terms<'_>,
        watch: Option<SubscriptionNumber>,
    ) -> Decision {
        self.end_overdue_call(sender.tenant, terms.key);
        let earlier = self.state.calls.find(sender.tenant, shorten(&terms.key));
        let is_same =
            |call: &Call| terms.reply_to.is_none_or(|(_, content)| shorten(&content) == call.content);
        let message = match earlier {
            Some((message, call)) if is_same(call) => {
                self.log_repeat(sender, message, request.body);
                self.reissue_reply(message);
                message
            }
            Some((_, call)) if call.state == CallState::Open => return Err(Refusal::CallInUse),
            _ => self.open_call(sender, request, terms)?,
        };
        // A request that is never queued is delivered now, or not at all.
        self.dispatch_stirred();
        if let Some(watch) =
            watch.filter(|_| self.state.calls.get(message).is_some_and(|call| call.state == CallState::Open))
        {
            self.watchers.by_call.entry(message).or_default().insert(sender.connection);
            self.watchers.by_connection.insert(sender.connection, (message, watch));
        }
        self.call_status(sender, terms.key)
    }

    pub(super) fn call_status(&mut self, sender: &Sender<'_>, key: Fingerprint) -> Decision {
        self.end_overdue_call(sender.tenant, key);
        let Some((message, call)) = self.state.calls.find(sender.tenant, shorten(&key)) else {
            return Ok(Some(Outcome::Done));
        };
        let mut view = self.view(message, call);
        let (Some((position, size)), Some(ticket)) = (call.answer, sender.ticket) else {
            return Ok(Some(Outcome::Call(view)));
        };
        let Some(record) = self.journal.record(position, size as usize) else {
            let answer = Wanted { id: self.id(position), size, attempts: 0, dead: None };
            self.journal.emit(Effect::Read(Box::new(Job::Answer {
                asker: (sender.connection, ticket),
                view,
                answer,
            })));
            return Ok(None);
        };
        view.answer = payload(record.resolve(self.journal.open_bytes()));
        Ok(Some(Outcome::Call(view)))
    }

    /// An answer that is not the outcome is logged all the same.
    pub(super) fn answer(&mut self, sender: &mut Sender<'_>, answer: &Answer<'_>) -> Decision {
        self.end_overdue_call(sender.tenant, answer.key);
        let found = self
            .state
            .calls
            .find(sender.tenant, shorten(&answer.key))
            .filter(|(_, call)| *call.address == *answer.address);
        let found = found.map(|(message, call)| (message, call.state));
        let messages = match found {
            Some((_, CallState::Open)) => &answer.on_time[..],
            Some((_, CallState::TimedOut)) => &answer.late,
            Some((_, CallState::Answered)) => &[],
            None => &answer.unknown,
        };
        if !messages.is_empty() {
            self.admit(sender, messages)?;
        }
        match found {
            Some((message, CallState::Open)) => {
                let actor = self.actor(sender);
                self.end_call(message, (actor, sender.principal), Some(answer.body));
            }
            _ if messages.is_empty() => {
                let label = &found.map(|(message, _)| self.id(message).to_string()).unwrap_or_default();
                self.log_frame(sender, false, Frame { name: "answer", label, payload: answer.body });
            }
            _ => {}
        }
        self.publish_all(sender, messages);
        if found.is_none() && messages.is_empty() {
            return Err(Refusal::NoSuchCall);
        }
        Ok(Some(Outcome::Count(matches!(found, Some((_, CallState::Open))).into())))
    }

    /// Times out or forgets up to `budget` calls whose time has come.
    pub(super) fn tend_calls(&mut self, budget: usize) {
        for _ in 0..budget {
            let Some((_, message)) = self.state.calls.next_due().filter(|&(due, _)| due < self.now) else {
                return;
            };
            if self.is_open_call(message) {
                self.time_out(message);
            } else {
                self.forget_call(message);
            }
        }
    }

    pub(super) fn is_open_call(&self, message: Position) -> bool {
        self.state.calls.get(message).is_some_and(|call| call.state == CallState::Open)
    }

    pub(super) fn time_out(&mut self, message: Position) {
        self.end_call(message, (ActorId::BROKER, "broker"), None);
    }

    /// Keeps a held request from going back to its queue, if its call forbids that or is over.
    pub(super) fn withhold(&mut self, message: Position, actor: ActorId, why: Why) -> bool {
        match self.state.calls.get(message) {
            Some(call) if call.state != CallState::Open => {
                self.remove(message, call.queue, ActorId::BROKER, final_state(call.state))
            }
            Some(call) if !call.resends => {
                self.take_from_holder(message, call.queue);
                self.log(Withheld { message: message.0, actor: actor.0, why });
            }
            _ => return false,
        }
        true
    }

    fn view(&self, message: Position, call: &Call) -> Box<CallView> {
        Box::new(CallView {
            id: self.id(message),
            state: call.state,
            was_sent: call.was_sent,
            address: call.address.to_string(),
            caller: call.caller.to_string(),
            method: call.method.to_string(),
            answer: Vec::new(),
        })
    }

    /// The caller that repeats a call has not seen its outcome, which may have gone into a dead connection.
    fn reissue_reply(&mut self, message: Position) {
        let Some(call @ &Call { reply: Some((reply, size)), due, .. }) = self.state.calls.get(message) else {
            return;
        };
        let queue = self.open_queue(call.tenant, &call.tenant_name.clone(), &call.reply_to.clone());
        if self.state.messages.locate(reply).is_none()
            && !self.state.messages.queues[queue].backlog.contains(reply)
        {
            self.log(Reissued { message: reply.0, queue: queue.0, size, expires_at: due.0 });
            self.lanes.stir(queue);
            self.lanes.watch_expiry(queue, due);
        }
    }

    /// Without its call, a request that a backend still holds would come back as an ordinary message.
    fn forget_call(&mut self, message: Position) {
        if let (Some(held), Some(call)) =
            (self.state.messages.held.get(&message), self.state.calls.get(message))
        {
            self.remove(message, held.queue, ActorId::BROKER, final_state(call.state));
        }
        self.log(CallForgotten { message: message.0 });
    }

    fn open_call(
        &mut self,
        sender: &mut Sender<'_>,
        request: &Publication<'_>,
        terms: Terms<'_>,
    ) -> Result<Position, Refusal> {
        self.admit(sender, &[*request])?;
        let (count, first_ended) = self.state.calls.tally(sender.tenant);
        if count >= self.policy.max_calls {
            let oldest = first_ended.ok_or_else(|| self.refuse(sender, Refusal::TooManyCalls))?;
            self.forget_call(oldest);
        }
        let message = Position(self.publish(sender, request).id.position());
        let queue = self.open_queue(sender.tenant, sender.tenant_name, request.address);
        self.log(CallOpened {
            message: message.0,
            queue: queue.0,
            tenant: sender.tenant.0,
            deadline: (self.now + terms.timeout).0,
            key: shorten(&terms.key),
            content: terms.reply_to.map(|(_, content)| shorten(&content)).unwrap_or_default(),
            resends: terms.resends,
            tenant_name: sender.tenant_name,
            address: request.address,
            caller: sender.principal,
            method: terms.method,
            label: request.label,
            reply_to: terms.reply_to.map_or("", |(address, _)| address),
        });
        Ok(message)
    }

    /// The deadline decides, not the moment at which the timer gets its turn.
    fn end_overdue_call(&mut self, tenant: TenantId, key: Fingerprint) {
        let found = self.state.calls.find(tenant, shorten(&key));
        if let Some((message, _)) =
            found.filter(|(_, call)| call.state == CallState::Open && call.due < self.now)
        {
            self.time_out(message);
        }
    }

    fn end_call(&mut self, message: Position, (actor, source): (ActorId, &str), answer: Option<&[u8]>) {
        let has_reply = self.state.calls.get(message).is_some_and(|call| !call.reply_to.is_empty());
        let keep = if has_reply { self.policy.call_reply_ttl } else { self.policy.call_keep };
        let event = CallEnded {
            message: message.0,
            actor: actor.0,
            is_answered: answer.is_some(),
            keep_until: (self.now + keep).0,
        };
        self.log_with(&event.into(), answer.map(|answer| [answer, &[]]));
        let call = self.state.calls.get(message).expect("it has just ended").clone();
        let is_over = self.state.messages.queues.get(call.queue).is_some_and(|queue| {
            match self.state.messages.held.get(&message) {
                // A backend that holds it will ack it.
                Some(held) => queue.is_mailbox || held.holder == Holder::Nobody,
                None => queue.backlog.contains(message),
            }
        });
        if is_over {
            self.remove(message, call.queue, actor, final_state(call.state));
        }
        if has_reply {
            let outcome = Publication {
                address: &call.reply_to,
                kind: if answer.is_some() { ANSWER_KIND } else { TIMEOUT_KIND },
                label: &call.label,
                head: &stored_header("method", &call.method),
                body: answer.unwrap_or(b"{}"),
                ttl: Some(self.policy.call_reply_ttl),
                ..Publication::default()
            };
            let reply = self.store(
                Origin { tenant: call.tenant, tenant_name: &call.tenant_name, source, actor },
                &outcome,
            );
            self.log(CallReplied { message: message.0, reply: reply.position.0, size: reply.size as u32 });
        }
        for connection in self.watchers.by_call.remove(&message).unwrap_or_default() {
            if let Some((_, watch)) = self.watchers.by_connection.remove(&connection) {
                let view =
                    CallView { answer: answer.unwrap_or_default().to_vec(), ..*self.view(message, &call) };
                self.journal.emit(Effect::CallEnded(connection, watch, Box::new(view)));
            }
        }
    }
}

/// The payload of a record that has been checked.
pub fn payload(record: &[u8]) -> Vec<u8> {
    Record::parse(record)
        .filter(|record| !record.is_erased())
        .and_then(|record| record.payload)
        .unwrap_or_default()
        .to_vec()
}

fn final_state(state: CallState) -> How {
    if state == CallState::Answered { How::ACKED } else { How::EXPIRED }
}
