//! Runs the cashless ledgers, and sends their events to listeners.

use std::sync::Arc;

use bytes::Bytes;
use tillwire_protocols::cashless::Definitions;
use tillwire_protocols::cashless::ledger::{Action, Callback, Change, Ledger, Operation, Reply};
use tillwire_protocols::json;
use tillwire_protocols::model::{ActorId, Frame, Outcome, Refusal, TenantId, Timestamp};

use super::{CallbackId, Decision, Effect, Errand, Sender, Shard};
use crate::events::{CallbackEnded, CallbackSent, LedgerChanged};

impl Shard {
    /// `result` is the listener's status, or why there is none.
    pub fn handle_callback_result(
        &mut self,
        id: &CallbackId,
        url: &str,
        result: Result<u16, &str>,
        now: Timestamp,
    ) {
        self.now = now;
        let (status, error) = (result.unwrap_or_default().into(), result.err().unwrap_or_default());
        self.log(CallbackEnded { callback: id.position.0, status, tenant_name: &id.tenant_name, url, error });
        self.finish();
    }

    /// All of an operation's changes share a batch.
    pub(super) fn operate(
        &mut self,
        sender: &mut Sender<'_>,
        operation: &Operation,
        request: &[u8],
    ) -> Decision {
        if self.dropped.contains(&sender.tenant) {
            return Err(Refusal::NotFound);
        }
        if self.is_disk_low && matches!(operation.action, Action::Start { .. } | Action::Listen { .. }) {
            return Err(Refusal::DiskFull);
        }
        let (tenant, rules, blank) =
            ((sender.tenant, sender.tenant_name), self.policy.cashless, Ledger::default());
        for change in self.ledger(sender.tenant).unwrap_or(&blank).decide_first(operation, self.now, rules) {
            self.change_ledger(tenant, (ActorId::BROKER, &[]), &change, &operation.fields);
        }
        let (changes, reply) =
            self.ledger(sender.tenant).unwrap_or(&blank).decide(operation, self.now, rules);
        for (index, change) in changes.iter().enumerate() {
            let cause = (self.actor(sender), if index == 0 { request } else { &[] });
            self.change_ledger(tenant, cause, change, &operation.fields);
        }
        // Tills poll, and a poll is a read.
        if !matches!(operation.action, Action::Status { .. } | Action::ReadTag | Action::Probe { .. }) {
            let (name, payload) = match &reply {
                Reply::Nothing => ("204", Vec::new()),
                Reply::Data(_) => ("200", Vec::new()),
                Reply::Error(error) => ("error", json::to_vec(error)),
            };
            self.log_frame(sender, true, Frame { name, label: "", payload: &payload });
        }
        Ok(Some(Outcome::Ledger(Box::new(reply))))
    }

    /// Cancels or forgets up to `budget` jobs whose time has come.
    pub(super) fn tend_ledgers(&mut self, budget: usize) {
        for _ in 0..budget {
            let Some((_, tenant)) = self.state.ledgers.next_due() else { return };
            let (name, ledger) = &self.state.ledgers.by_tenant[&tenant];
            let Some(change) = ledger.decide_timeout(self.now, self.policy.cashless) else { return };
            self.change_ledger(
                (tenant, &name.clone()),
                (ActorId::BROKER, &[]),
                &change,
                &Definitions::default(),
            );
        }
    }

    fn ledger(&self, tenant: TenantId) -> Option<&Ledger> {
        self.state.ledgers.by_tenant.get(&tenant).map(|(_, ledger)| ledger)
    }

    fn change_ledger(
        &mut self,
        (tenant, tenant_name): (TenantId, &str),
        (actor, request): (ActorId, &[u8]),
        change: &Change,
        fields: &Definitions,
    ) {
        let event =
            LedgerChanged { tenant: tenant.0, actor: actor.0, tenant_name, change: &json::to_vec(change) };
        self.log_with(&event.into(), (!request.is_empty()).then_some([request, &[]]));
        let Some(Callback { reader, urls, body }) =
            self.ledger(tenant).and_then(|ledger| ledger.callback(change, fields))
        else {
            return;
        };
        let stamp =
            self.log_with(&CallbackSent { tenant_name, urls: &urls.join("\n") }.into(), Some([&body, &[]]));
        let (id, body) = (
            CallbackId {
                shard: self.index,
                position: stamp.position,
                tenant_name: Arc::from(tenant_name),
                reader: reader.into(),
            },
            Bytes::from(body),
        );
        for url in urls {
            self.journal.emit(Effect::CallOut(Box::new(Errand::Callback {
                id: id.clone(),
                url,
                body: body.clone(),
            })));
        }
    }
}
