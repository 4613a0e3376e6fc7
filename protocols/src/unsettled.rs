//! The messages that one subscriber has been sent and has not settled.

use std::time::Duration;

use crate::context::Context;
use crate::model::{Holding, MessageId, Tick};
use crate::session::Mark;

#[derive(Default)]
pub(crate) struct Unsettled {
    pub ids: Holding,
    /// Since when the oldest has been the client's next job. A client that works through a long run of
    /// messages is thus timed on each, not on the run.
    since: Tick,
}

impl Unsettled {
    #[inline(always)]
    pub fn add(&mut self, id: MessageId, now: Tick) {
        if self.ids.is_empty() {
            self.since = now;
        }
        self.ids.push(id);
    }

    #[inline(always)]
    pub fn remove(&mut self, id: MessageId, now: Tick) -> bool {
        if self.ids.oldest() == Some(id) {
            self.since = now;
        }
        self.ids.remove(id)
    }

    /// Removes `last` and all before it, or all of them.
    pub fn remove_through(&mut self, last: Option<MessageId>, now: Tick) -> Vec<MessageId> {
        self.since = now;
        self.ids.remove_through(last)
    }

    pub fn handle_written(&mut self, mark: Mark, now: Tick) {
        if self.ids.oldest() == Some(mark.id) {
            self.since = now;
        }
    }

    /// When the oldest is overdue. While the socket is behind, the write timeout applies instead.
    pub fn deadline(&self, cx: &Context<'_>, timeout: Duration) -> Tick {
        let is_waiting = !self.ids.is_empty() && !timeout.is_zero() && cx.wire.unwritten().is_empty();
        if is_waiting { self.since + timeout } else { Tick::NEVER }
    }
}
