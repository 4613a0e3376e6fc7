//! The socket of a session that has none: its output goes to whichever request is waiting for it.
//!
//! Output counts as written only when that request's own socket has taken it.

use super::frames;
use crate::context::Context;
use crate::model::{ConnectionId, Messages, Peer, Signal, Tick};
use crate::websocket::CloseCode;

/// A browser keeps all of a streamed response in memory, so one ends after this much.
const STREAM_BYTES: usize = 128 * 1024;
/// A client sends one request at a time.
const MAX_SENDERS: usize = 4;

pub(crate) struct Tunnel {
    receiver: Option<Receiver>,
    /// A poll that overtook the news that the one before it has ended.
    next: Option<Receiver>,
    /// The size of the output that the receiver is writing.
    in_flight: Option<usize>,
    senders: Vec<ConnectionId>,
    alone_since: Tick,
}

#[derive(Clone, Copy)]
struct Receiver {
    request: ConnectionId,
    /// How much more it takes. At zero, the output in flight is its last.
    room: usize,
}

/// What a signal means for the connection.
pub(crate) enum Turn {
    Nothing,
    Input(Messages),
    Written(usize),
    Interrupted,
}

impl Tunnel {
    pub fn new(now: Tick) -> Self {
        Self { receiver: None, next: None, in_flight: None, senders: Vec::new(), alone_since: now }
    }

    pub fn handle_signal(&mut self, cx: &mut Context<'_>, from: ConnectionId, signal: Signal) -> Turn {
        let is_receiver = self.receiver.is_some_and(|receiver| receiver.request == from);
        match signal {
            Signal::Poll { is_streaming, .. } => {
                let receiver =
                    Some(Receiver { request: from, room: if is_streaming { STREAM_BYTES } else { 1 } });
                match self.receiver {
                    None => self.receiver = receiver,
                    Some(Receiver { room: 0, .. }) if self.next.is_none() => self.next = receiver,
                    Some(_) => dismiss(cx, from, CloseCode(2010), "Another connection still open"),
                }
            }
            Signal::Written if is_receiver => {
                if self.receiver.take_if(|receiver| receiver.room == 0).is_some() {
                    (self.receiver, self.alone_since) = (self.next.take(), cx.host.now());
                }
                return self.in_flight.take().map_or(Turn::Nothing, Turn::Written);
            }
            Signal::Gone if is_receiver => {
                self.receiver = None;
                return Turn::Interrupted;
            }
            Signal::Gone => self.next = self.next.filter(|next| next.request != from),
            Signal::Input(_) if self.senders.len() == MAX_SENDERS => {
                cx.host.signal(Peer::Request(from), Signal::NoSession);
                return Turn::Interrupted;
            }
            Signal::Input(messages) => {
                self.senders.push(from);
                return Turn::Input(messages);
            }
            _ => {}
        }
        Turn::Nothing
    }

    /// Answers the senders if their input is read, and hands the output on.
    pub fn advance(&mut self, cx: &mut Context<'_>, has_input: bool, is_closing: bool) {
        if !has_input {
            self.senders.drain(..).for_each(|sender| cx.host.signal(Peer::Request(sender), Signal::Accepted));
        }
        let Some(receiver) = self.receiver.as_mut().filter(|_| self.in_flight.is_none()) else { return };
        let output = cx.wire.unwritten();
        if !output.is_empty() {
            receiver.room = if is_closing { 0 } else { receiver.room.saturating_sub(output.len()) };
            self.in_flight = Some(output.len());
            let signal = Signal::Output { bytes: frames::merged(output), is_last: receiver.room == 0 };
            cx.host.signal(Peer::Request(receiver.request), signal);
        } else if is_closing {
            self.dissolve(cx, (CloseCode(3000), "Go away!"));
        }
    }

    /// Ends the requests that wait.
    pub fn dissolve(&mut self, cx: &mut Context<'_>, (code, reason): (CloseCode, &str)) {
        let waiting = self.receiver.take().filter(|receiver| receiver.room > 0);
        waiting
            .into_iter()
            .chain(self.next.take())
            .for_each(|receiver| dismiss(cx, receiver.request, code, reason));
        self.senders.drain(..).for_each(|sender| cx.host.signal(Peer::Request(sender), Signal::NoSession));
    }

    /// When a session that nobody polls counts as lost.
    pub fn deadline(&self, cx: &Context<'_>) -> Tick {
        if self.receiver.is_some() {
            Tick::NEVER
        } else {
            self.alone_since + cx.host.limits().sockjs_disconnect
        }
    }
}

fn dismiss(cx: &mut Context<'_>, request: ConnectionId, code: CloseCode, reason: &str) {
    let bytes = (frames::close(code, reason) + "\n").into_bytes();
    cx.host.signal(Peer::Request(request), Signal::Output { bytes, is_last: true });
}
