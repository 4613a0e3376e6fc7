//! The messages that one subscriber has been sent and has not settled.

use std::collections::VecDeque;
use std::time::Duration;

use crate::context::Context;
use crate::model::{Command, Message, MessageId, SubscriptionNumber, Tick, WINDOW_BYTES};
use crate::session::Mark;

#[derive(Default)]
pub(crate) struct Unsettled {
    ids: VecDeque<MessageId>,
    /// Since when the oldest has been the client's next job. A client that works through a long run of
    /// messages is thus timed on each, not on the run.
    since: Tick,
    /// What the socket has taken and the shard does not know of yet.
    unreported_bytes: u32,
}

impl Unsettled {
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn oldest(&self) -> Option<MessageId> {
        self.ids.front().copied()
    }

    pub fn position(&self, id: MessageId) -> Option<usize> {
        self.ids.iter().position(|&held| held == id)
    }

    /// Adds a message that was just put on the wire.
    pub fn add(&mut self, cx: &mut Context<'_>, subscription: SubscriptionNumber, message: &Message<'_>) {
        if self.ids.is_empty() {
            self.since = cx.host.now();
        }
        self.ids.push_back(message.id);
        cx.mark(subscription, message);
    }

    pub fn remove(&mut self, index: usize, now: Tick) {
        self.ids.remove(index);
        if index == 0 {
            self.since = now;
        }
    }

    pub fn remove_oldest(&mut self, count: usize, now: Tick) -> Vec<MessageId> {
        self.since = now;
        self.ids.drain(..count).collect()
    }

    pub fn handle_written(&mut self, cx: &Context<'_>, mark: Mark) {
        if self.oldest() == Some(mark.id) {
            self.since = cx.host.now();
        }
    }

    /// Opens the shard's window again, a quarter at a time.
    pub fn report_written(&mut self, cx: &mut Context<'_>, mark: Mark) {
        self.unreported_bytes += mark.weight;
        if self.unreported_bytes >= WINDOW_BYTES / 4 {
            let bytes = std::mem::take(&mut self.unreported_bytes);
            cx.tell(mark.id.shard(), Command::Flushed { subscription: mark.subscription, bytes });
        }
    }

    /// When the oldest is overdue. While the socket is behind, the write timeout applies instead.
    pub fn deadline(&self, cx: &Context<'_>, timeout: Duration) -> Tick {
        let is_waiting = !self.is_empty() && !timeout.is_zero() && cx.wire.unwritten().is_empty();
        if is_waiting { self.since + timeout } else { Tick::NEVER }
    }
}
