//! SEND, ACK and NACK, on their own or in a transaction.

use std::borrow::Cow;

use super::outcomes::reply;
use super::{Client, Expected, Hold, Receipt, kept};
use crate::context::Context;
use crate::model::{Command, MessageId, Verdict};
use crate::stomp::frame::Frame;
use crate::stomp::login::Party;
use crate::stomp::send::Send;
use crate::stomp::subscriptions::Released;
use crate::stomp::transactions::Transaction;
use crate::stomp::{Fault, Version};

impl Client {
    pub(super) fn send(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        transaction: Option<&str>,
        receipt: Option<&str>,
    ) -> Result<(), Fault> {
        let secret = match self.login.as_ref().map(|login| &login.party) {
            Some(Party::Terminal(_)) if transaction.is_some() => {
                return Err("a terminal has no transactions".into());
            }
            Some(Party::Terminal(link)) => {
                let notice = link.send(cx, frame.require("destination")?, frame.body, reply(receipt))?;
                self.expected.push_back(Expected::Frame(kept(receipt)));
                notice.into_iter().for_each(|notice| self.notify(cx, notice));
                return Ok(());
            }
            party => party.map_or("", Party::secret),
        };
        let send = Send::read(cx, frame, secret, &mut self.head)?;
        if let Some(name) = transaction {
            let max_bytes = cx.host.limits().stomp_max_transaction_bytes;
            self.transactions.grow(name, send.size(), max_bytes)?.sends.push(send.into_owned());
            self.note(cx, "SEND", name, kept(receipt));
            return Ok(());
        }
        cx.ask(send.shard, Command::Publish(send.publication()), reply(receipt));
        self.expected.push_back(Expected::Frame(kept(receipt)));
        Ok(())
    }

    /// ACK and NACK.
    pub(super) fn judge(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        transaction: Option<&str>,
        receipt: Receipt,
    ) -> Result<(), Fault> {
        let text = match (frame.get("id"), frame.get("message-id"), self.version()) {
            (Some(id), _, Version::V1_2) | (_, Some(id), _) | (Some(id), ..) => id,
            (.., Version::V1_2) => frame.require("id")?,
            _ => frame.require("message-id")?,
        };
        let id = MessageId::parse(text).ok_or("the id is not one that a MESSAGE carried")?;
        let verdict = match frame.command {
            "ACK" => Verdict::Ack,
            _ if frame.get("requeue") == Some("false") => Verdict::Discard,
            _ => Verdict::Nack,
        };
        match transaction {
            _ if self.login.as_ref().is_some_and(|login| matches!(login.party, Party::Observer { .. })) => {
                self.note(cx, "ACK", text, receipt)
            }
            Some(name) => {
                let max_bytes = cx.host.limits().stomp_max_transaction_bytes;
                self.transactions
                    .grow(name, 2 * size_of::<MessageId>(), max_bytes)?
                    .verdicts
                    .push((id, verdict));
                self.note(cx, frame.command, name, receipt);
            }
            None => self.settle(cx, (id, verdict), receipt, false),
        }
        Ok(())
    }

    /// BEGIN, ABORT and COMMIT.
    #[cold]
    pub(super) fn steer_transaction(
        &mut self,
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        receipt: Receipt,
    ) -> Result<(), Fault> {
        let name = frame.require("transaction")?;
        if frame.command == "BEGIN" {
            self.transactions.begin(name, cx.host.limits().stomp_max_transactions)?;
        } else if let (transaction, "COMMIT") = (self.transactions.close(name)?, frame.command) {
            self.commit(cx, transaction, receipt);
            return Ok(());
        }
        self.note(cx, frame.command, name, receipt);
        Ok(())
    }

    /// The acks follow once the messages are durable: a failure between them repeats work, and loses none.
    pub(super) fn commit(&mut self, cx: &mut Context<'_>, mut transaction: Transaction, receipt: Receipt) {
        let mut sends = std::mem::take(&mut transaction.sends);
        if sends.is_empty() {
            transaction.verdicts.iter().for_each(|&judged| self.settle(cx, judged, None, true));
            return self.note(cx, "COMMIT", &transaction.name, receipt);
        }
        sends.sort_by_key(|send| send.shard);
        for group in sends.chunk_by(|left, right| left.shard == right.shard) {
            cx.ask(group[0].shard, Command::PublishAll(group.iter().map(Send::publication).collect()), None);
            self.expected.push_back(Expected::Frame(None));
        }
        self.expected.pop_back();
        self.wait_for(Hold::Commit(transaction, receipt));
    }

    /// The usual verdict, on one message that is held here, needs no outcome. Any other waits for one,
    /// which bounds how many a client can have in a turn. With `is_awaited`, later receipts wait for it.
    #[inline(always)]
    fn settle(
        &mut self,
        cx: &mut Context<'_>,
        (id, verdict): (MessageId, Verdict),
        receipt: Receipt,
        is_awaited: bool,
    ) {
        let Some(login) = &self.login else { return };
        let (scope, released) = (login.party.scope(), self.subscriptions.release(id, cx.host.now()));
        let ids = match released {
            Released::One if receipt.is_none() && !is_awaited => return cx.settle(id, verdict, scope),
            Released::One | Released::Nothing => vec![id],
            Released::Many(ids) => ids,
        };
        self.ask_to_settle(cx, (ids, verdict), receipt);
    }

    fn ask_to_settle(
        &mut self,
        cx: &mut Context<'_>,
        (ids, verdict): (Vec<MessageId>, Verdict),
        mut receipt: Receipt,
    ) {
        let Some(scope) = self.login.as_ref().map(|login| login.party.scope()) else { return };
        let mut groups = cx.by_shard(ids).into_iter().peekable();
        while let Some((shard, ids)) = groups.next() {
            let receipt = receipt.take_if(|_| groups.peek().is_none());
            cx.ask(
                shard,
                Command::Settle { ids: Cow::Owned(ids), verdict, scope },
                reply(receipt.as_deref()),
            );
            self.expected.push_back(Expected::Frame(receipt));
        }
    }
}
