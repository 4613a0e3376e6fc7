//! A message's record, as its recipient sees it.

use tillwire_protocols::model::{DeadReason, Message, MessageId, Timestamp};
use tillwire_storage::{Record, RecordType};

use crate::events::{Event, Published};

/// One sender's messages to one address have the same fields, which are then validated once for the run.
#[derive(Default)]
pub struct Views<'a> {
    last: Option<(RecordType, &'a [u8], Published<'a>)>,
}

impl<'a> Views<'a> {
    /// `None` if the record is not a message's.
    #[inline(always)]
    pub fn view(
        &mut self,
        bytes: &'a [u8],
        id: MessageId,
        attempts: u16,
        dead: Option<DeadReason>,
    ) -> Option<Message<'a>> {
        let record = Record::parse(bytes)?;
        if self.last.as_ref().is_none_or(|last| (last.0, last.1) != (record.record_type, record.fields)) {
            let Ok(Event::Published(event)) = Event::decode(&record) else { return None };
            self.last = Some((record.record_type, record.fields, event));
        }
        let &(.., Published { address, source, kind, label, head_bytes, expires_at, .. }) =
            self.last.as_ref()?;
        let (head, body) = record.payload?.split_at_checked(head_bytes as usize)?;
        Some(Message {
            id,
            at: Timestamp(record.at_micros),
            expires_at: Timestamp(expires_at),
            is_pushed: false,
            memo: None,
            address,
            source,
            kind,
            label,
            head,
            body,
            attempts,
            dead,
            weight: bytes.len() as u32,
        })
    }
}

/// The same for a single record.
pub fn view(bytes: &[u8], id: MessageId, attempts: u16, dead: Option<DeadReason>) -> Option<Message<'_>> {
    Views::default().view(bytes, id, attempts, dead)
}
