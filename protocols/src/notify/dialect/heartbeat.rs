//! Pings, and the count of pongs that were missed in a row.

use crate::context::Context;
use crate::model::Tick;

const MAX_MISSES: u8 = 2;

pub(super) struct Heartbeat {
    next_ping: Tick,
    pong_due: Tick,
    misses: u8,
    is_unanswered: bool,
}

pub(super) enum Beat {
    Ping,
    Dead,
}

impl Heartbeat {
    pub fn new(cx: &Context<'_>) -> Self {
        Self {
            next_ping: cx.host.now() + cx.host.limits().notify_ping_interval,
            pong_due: Tick::NEVER,
            misses: 0,
            is_unanswered: false,
        }
    }

    /// A pong after its time has already counted as missed. Says whether it is the first to a ping.
    pub fn handle_pong(&mut self) -> bool {
        if std::mem::replace(&mut self.pong_due, Tick::NEVER) != Tick::NEVER {
            self.misses = 0;
        }
        std::mem::take(&mut self.is_unanswered)
    }

    /// With `is_unread`, a pong may be waiting behind frames that the broker has put off.
    pub fn poll(&mut self, cx: &Context<'_>, is_unread: bool) -> Option<Beat> {
        let (now, limits) = (cx.host.now(), cx.host.limits());
        if now >= self.pong_due {
            self.pong_due = Tick::NEVER;
            self.misses = if is_unread || !cx.wire.unwritten().is_empty() { 0 } else { self.misses + 1 };
        }
        if self.misses == MAX_MISSES {
            return Some(Beat::Dead);
        }
        (now >= self.next_ping).then(|| {
            self.next_ping = now + limits.notify_ping_interval;
            self.pong_due = self.pong_due.min(now + limits.notify_pong_timeout);
            self.is_unanswered = true;
            Beat::Ping
        })
    }

    pub fn deadline(&self) -> Tick {
        self.next_ping.min(self.pong_due)
    }
}
