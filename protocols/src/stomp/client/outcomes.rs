//! Asking the shards, and turning their outcomes into RECEIPTs and ERRORs.

use super::{Client, Expected, Hold, Receipt};
use crate::context::Context;
use crate::model::{Command, Frame, Outcome, Refusal, ShardIndex};
use crate::session::Ending;
use crate::stomp::outgoing;
use crate::websocket::CloseCode;

impl Client {
    #[inline(always)]
    pub fn handle_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        if let (Some(Expected::Frame(Some(id))), &Outcome::Published(stored), false) =
            (self.expected.front(), outcome, self.is_refused)
        {
            outgoing::receipt(cx.wire, self.version(), id, Some(stored));
            return drop(self.expected.pop_front());
        }
        self.handle_rarer_outcome(cx, outcome);
    }

    #[inline(never)]
    fn handle_rarer_outcome(&mut self, cx: &mut Context<'_>, outcome: &Outcome) {
        let expected = self.expected.pop_front().expect("each command that is asked has its entry");
        match (expected, outcome.refusal()) {
            _ if self.is_refused => {}
            (expected, Some(refusal)) => self.handle_refusal(cx, &expected, refusal),
            (Expected::Frame(None), None) => {}
            (Expected::Frame(Some(id)), None) => {
                outgoing::receipt(cx.wire, self.version(), &id, outcome.receipts().first().copied())
            }
            (Expected::Take(number, shard), None) => {
                self.subscriptions.handle_taken(number);
                if *outcome == (Outcome::Taken { more: true }) {
                    self.subscriptions.handle_available(number, shard);
                }
            }
            (Expected::Notice(body), None) => self.deliver_notice(cx, body),
            (Expected::Hold, None) => match (self.hold.take().map(|hold| *hold), &self.login) {
                (Some(Hold::Connect), Some(login)) => {
                    outgoing::connected(cx.wire, login.version, cx.session.id, login.heartbeats)
                }
                _ if cx.is_ending() => {}
                (Some(Hold::Subscribe(receipt)), _) => self.announce_subscription(cx, receipt),
                (Some(Hold::Commit(transaction, receipt)), _) => self.commit(cx, transaction, receipt),
                _ => {}
            },
        }
    }

    /// Logs a frame that changes nothing on a shard.
    pub(super) fn note(&mut self, cx: &mut Context<'_>, name: &str, label: &str, receipt: Receipt) {
        cx.ask(cx.home(), Command::Note(Some(Frame::new(name, label))), reply(receipt.as_deref()));
        self.expected.push_back(Expected::Frame(receipt));
    }

    /// Asks each shard, and sends the receipt after the last outcome.
    pub(super) fn ask_all<'a>(
        &mut self,
        cx: &mut Context<'_>,
        commands: impl Iterator<Item = (ShardIndex, Command<'a>)>,
        mut receipt: Receipt,
    ) {
        let mut commands = commands.peekable();
        while let Some((shard, command)) = commands.next() {
            let receipt = receipt.take_if(|_| commands.peek().is_none());
            cx.ask(shard, command, reply(receipt.as_deref()));
            self.expected.push_back(Expected::Frame(receipt));
        }
    }

    #[cold]
    fn handle_refusal(&mut self, cx: &mut Context<'_>, expected: &Expected, refusal: Refusal) {
        let receipt = match (expected, self.hold.as_deref()) {
            (Expected::Frame(receipt @ Some(_)), _) | (_, Some(Hold::Commit(_, receipt))) => {
                receipt.as_deref()
            }
            _ => None,
        };
        let error =
            outgoing::error(self.version(), &refusal.to_string(), receipt.map(|id| ("receipt-id", id)));
        let code = if refusal == Refusal::NoSuchCall { CloseCode::POLICY } else { CloseCode::TRY_LATER };
        self.is_refused = true;
        cx.end_instead(Ending::by_broker(code, refusal.to_string()).saying("ERROR", error));
    }
}

pub(super) fn reply(receipt: Option<&str>) -> Option<Frame<'_>> {
    receipt.map(|id| Frame::new("RECEIPT", id))
}
