//! One HTTP request of a SockJS session, which may live on another core.

use std::time::Duration;

use super::{Cors, plain};
use crate::context::Context;
use crate::http::{Interruption, Manner, Response, Step, Waiter};
use crate::model::{Fingerprint, Notice, Outcome, Peer, Signal, Tick};

const CONTENT_TYPE: &str = "application/javascript; charset=UTF-8";
/// Old browsers show a script nothing of a response before they have this much.
const PRELUDE_BYTES: usize = 2048;
/// A live session sends a heartbeat well before this, unless its core has already shut down.
const SLACK: Duration = Duration::from_secs(30);

pub(super) struct Leg {
    session: Peer,
    cors: Cors,
    is_streaming: bool,
    has_begun: bool,
    has_hung_up: bool,
    arrived: Option<Signal>,
    /// Where the output on the wire ends, and whether it is the last.
    writing: Option<(u64, bool)>,
    deadline: Tick,
}

impl Leg {
    pub fn start(cx: &mut Context<'_>, key: Fingerprint, cors: Cors, signal: Signal) -> Step {
        let (session, is_streaming) =
            (Peer::Session(key), matches!(signal, Signal::Poll { is_streaming: true, .. }));
        cx.host.signal(session, signal);
        let deadline = patience(cx);
        Step::Wait(Box::new(Self {
            session,
            cors,
            is_streaming,
            has_begun: false,
            has_hung_up: false,
            arrived: None,
            writing: None,
            deadline,
        }))
    }

    fn write(&mut self, cx: &mut Context<'_>, manner: Manner, bytes: Vec<u8>, is_last: bool) {
        let now = cx.host.wall();
        if !self.is_streaming {
            return self.cors.add(Response::bytes(200, CONTENT_TYPE, bytes)).write(
                cx.wire.raw(),
                manner,
                now,
            );
        }
        if !std::mem::replace(&mut self.has_begun, true) {
            self.cors.add(Response::bytes(200, CONTENT_TYPE, Vec::new())).write_open_ended(
                cx.wire.raw(),
                manner,
                now,
            );
            manner.write_part(cx.wire.raw(), &[&[b'h'; PRELUDE_BYTES][..], b"\n"].concat());
        }
        manner.write_part(cx.wire.raw(), &bytes);
        if is_last {
            manner.write_part(cx.wire.raw(), &[]);
        }
    }
}

impl Waiter for Leg {
    fn handle_notice(&mut self, notice: Notice<'_>) {
        if let Notice::Signal(_, signal) = notice {
            self.arrived = Some(signal);
        }
    }

    /// At a shutdown, the session itself sends the last words.
    fn interrupt(&mut self, cause: Interruption) {
        self.has_hung_up |= cause == Interruption::HungUp;
    }

    fn deadline(&self) -> Tick {
        self.deadline
    }

    fn advance(&mut self, cx: &mut Context<'_>, _: Vec<Outcome>, manner: Manner) -> Option<Step> {
        if let Some((_, is_last)) = self.writing.take_if(|(end, _)| cx.wire.written() >= *end) {
            cx.host.signal(self.session, Signal::Written);
            self.deadline = patience(cx);
            if is_last {
                return Some(Step::Sent { keeps_alive: !(self.is_streaming && manner.is_http_1_0) });
            }
        }
        match self.arrived.take() {
            Some(Signal::Output { bytes, is_last }) if !self.has_hung_up => {
                self.write(cx, manner, bytes, is_last);
                (self.writing, self.deadline) = (Some((cx.wire.end(), is_last)), Tick::NEVER);
                None
            }
            Some(Signal::Accepted) => Some(
                self.cors
                    .add(Response::no_content().with_header("Content-Type", "text/plain; charset=UTF-8"))
                    .into(),
            ),
            Some(Signal::NoSession) if !self.has_begun => {
                Some(self.cors.add(plain(404, "No such session.")).into())
            }
            None if !self.has_hung_up && cx.host.now() < self.deadline => None,
            _ => {
                self.abandon(cx);
                Some(Step::Sent { keeps_alive: false })
            }
        }
    }

    fn abandon(&mut self, cx: &mut Context<'_>) {
        cx.host.signal(self.session, Signal::Gone);
    }
}

fn patience(cx: &Context<'_>) -> Tick {
    cx.host.now() + cx.host.limits().sockjs_heartbeat + SLACK
}
