//! Logging an event, and applying it.

use tillwire_protocols::http::Problem;
use tillwire_protocols::model::{Actor, ActorId, Caller, Frame, Refusal};

use super::{Sender, Shard};
use crate::events::{self, Event};
use crate::state::Stamp;

impl Shard {
    pub(super) fn log<'a>(&mut self, event: impl Into<Event<'a>>) -> Stamp {
        self.log_with(&event.into(), None)
    }

    #[inline(never)]
    pub(super) fn log_with(&mut self, event: &Event<'_>, payload: Option<[&[u8]; 2]>) -> Stamp {
        self.log_inline(event, payload)
    }

    /// For the four records of every message. The kind of event is known where this is inlined, so each
    /// `match` on the way falls away.
    #[inline(always)]
    pub(super) fn log_inline(&mut self, event: &Event<'_>, payload: Option<[&[u8]; 2]>) -> Stamp {
        self.prepare_record();
        self.append(event, payload)
    }

    #[inline(always)]
    pub(super) fn append(&mut self, event: &Event<'_>, payload: Option<[&[u8]; 2]>) -> Stamp {
        if self.journal.open_bytes().is_empty() {
            self.state.trail.history.batch = self.journal.head().position;
            self.meter.count_batch(self.state.trail.history.batch, self.now);
        }
        self.meter.count(&self.state, event);
        let stamp = self.journal.append(self.now, event, payload);
        // The panic comes before the batch is written, so the log stays one that replays.
        if let Err(error) = self.state.apply_inline(stamp, event) {
            panic!("{error}: {:?}", *event);
        }
        stamp
    }

    pub(super) fn log_frame(
        &mut self,
        sender: &mut Sender<'_>,
        is_outbound: bool,
        Frame { name, label, payload }: Frame<'_>,
    ) {
        let event = events::Frame { actor: self.actor(sender).0, is_outbound, name, label };
        self.log_inline(&event.into(), (!payload.is_empty()).then_some([payload, &[]]));
    }

    #[cold]
    pub(super) fn log_refusal(&mut self, sender: &mut Sender<'_>, refusal: Refusal) {
        self.meter.counts.refused += u64::from(Problem::from(refusal).status >= 413);
        // What a client can repeat without end gets no record per attempt.
        let is_routine = self.is_disk_low || refusal == Refusal::RateExceeded;
        if !is_routine || self.throttle.admit_rejection(self.now, self.policy.rejections_per_second).is_some()
        {
            self.log_frame(sender, true, Frame::new("refused", &refusal.to_string()));
        }
    }

    /// The sender's id in the log. A request that changes nothing never gets one.
    #[inline(always)]
    pub(super) fn actor(&mut self, sender: &mut Sender<'_>) -> ActorId {
        match (sender.actor, sender.logged) {
            (&Actor::Session(id), _) | (_, Some(id)) => id,
            (Actor::Caller(caller), None) => self.log_request(sender, caller),
        }
    }

    fn log_request(&mut self, sender: &mut Sender<'_>, caller: &Caller<'_>) -> ActorId {
        let Sender { tenant_name, principal, .. } = *sender;
        let (protocol, remote, call) = (caller.protocol, &caller.remote.to_string(), caller.call);
        let stamp = self.log(events::Requested { tenant_name, protocol, principal, remote, call });
        *sender.logged.insert(ActorId::new(self.index, stamp.position.0))
    }
}
