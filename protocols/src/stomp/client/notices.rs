//! Messages about a terminal's session. They are logged, and never queued.

use serde_json::json;

use super::{Client, Expected};
use crate::context::Context;
use crate::model::{Command, Frame, Message, MessageId, Timestamp};
use crate::session::Ending;
use crate::stomp::login::Party;
use crate::stomp::outgoing;
use crate::terminal::Due;
use crate::websocket::CloseCode;
use crate::wire::Wire;

impl Client {
    /// Does what the time or the registry now demands of a terminal's connection.
    pub fn check_terminal(&mut self, cx: &mut Context<'_>) {
        let Some(Party::Terminal(link)) = self.login.as_mut().map(|login| &mut login.party) else { return };
        let (reason, is_kick) = match link.poll(cx) {
            None => return,
            Some(Due::Notice(body)) => return self.notify(cx, body),
            Some(Due::Kick(reason)) => (reason, true),
            Some(Due::Expired(reason)) => (reason, false),
        };
        let (ending, id) = (Ending::by_broker(CloseCode::POLICY, reason), self.next_notice_id(cx));
        let Some(subscription) = self.subscriptions.first_open().filter(|_| is_kick) else {
            return cx.end(ending.saying("ERROR", outgoing::error(self.version(), reason, None)));
        };
        let (body, mut plain) =
            (json!({ "action": "SESSION_KICK", "reason": reason }).to_string(), Wire::default());
        subscription.write(&mut plain, self.version(), &notice(cx, id, &subscription.destination, &body));
        cx.end(ending.saying("MESSAGE", plain.unwritten().to_vec()));
    }

    /// A MESSAGE needs a subscription, so a notice may have to wait for one.
    pub(super) fn notify(&mut self, cx: &mut Context<'_>, body: &'static str) {
        if self.subscriptions.first_open().is_some() && cx.session.id.is_some() {
            cx.ask(
                cx.home(),
                Command::Note(None),
                Some(Frame { name: "MESSAGE", label: "", payload: body.as_bytes() }),
            );
            self.expected.push_back(Expected::Notice(body));
        } else if !self.early_notices.contains(&body) {
            self.early_notices.push(body);
        }
    }

    pub(super) fn deliver_notice(&mut self, cx: &mut Context<'_>, body: &str) {
        let id = self.next_notice_id(cx);
        if let Some((number, address)) =
            self.subscriptions.first_open().map(|to| (to.number, to.destination.clone()))
            && !cx.is_ending()
        {
            self.deliver(cx, number, &notice(cx, id, &address, body));
        }
    }

    /// No record is that far into a log, so an ack of this id touches nothing.
    fn next_notice_id(&mut self, cx: &Context<'_>) -> MessageId {
        self.notice_count = self.notice_count.wrapping_add(1);
        MessageId::new(cx.home(), 0xf_ffff_0000_0000 | u64::from(self.notice_count))
    }
}

fn notice<'a>(cx: &Context<'_>, id: MessageId, address: &'a str, body: &'a str) -> Message<'a> {
    Message {
        id,
        at: cx.host.wall(),
        expires_at: Timestamp::NEVER,
        address,
        source: "broker",
        kind: "",
        label: "",
        head: crate::stomp::JSON_HEAD.as_bytes(),
        body: body.as_bytes(),
        attempts: 1,
        dead: None,
        weight: 0,
        is_pushed: false,
        memo: None,
    }
}
