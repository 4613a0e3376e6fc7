//! Which parts of a shard's log mention a message, without an entry per message.
//!
//! The log is cut into stretches at batch boundaries. For each stretch, the index lists the later ones
//! that mention its messages, with a 64-bit filter of which.

use std::ops::Range;

use hashbrown::HashMap;
use tillwire_protocols::model::{TenantId, Timestamp};
use tillwire_storage::Position;

const STRETCH_BYTES: u64 = 512 * 1024;

#[derive(Default)]
pub struct Index {
    stretches: Vec<Stretch>,
    /// The stretches that have a tenant's notifications, each with the time of its latest.
    notifications: HashMap<TenantId, Vec<(u32, Timestamp)>>,
}

struct Stretch {
    start: Position,
    mentioned_in: Vec<(u32, u64)>,
}

impl Index {
    pub fn begin_batch(&mut self, start: Position) {
        if self.stretches.last().is_none_or(|last| start - last.start >= STRETCH_BYTES) {
            self.stretches.push(Stretch { start, mentioned_in: Vec::new() });
        }
    }

    /// The batch that was begun last has a record about `message`.
    pub fn mention(&mut self, message: Position) {
        let Some(index) = self.stretch_of(message) else { return };
        let current = self.stretches.len() as u32 - 1;
        match &mut self.stretches[index].mentioned_in[..] {
            [.., (stretch, filter)] if *stretch == current => *filter |= bit(message),
            _ => self.stretches[index].mentioned_in.push((current, bit(message))),
        }
    }

    /// The ranges to read for a message's story, in a log whose records end at `end`.
    pub fn ranges(&self, message: Position, end: Position) -> Vec<Range<Position>> {
        let mentions = self.stretch_of(message).map_or(&[][..], |index| &self.stretches[index].mentioned_in);
        mentions
            .iter()
            .filter(|(_, filter)| filter & bit(message) != 0)
            .map(|&(index, _)| self.range(index, end))
            .collect()
    }

    /// The batch that was begun last has a notification of this tenant.
    pub fn note_notification(&mut self, tenant: TenantId, at: Timestamp) {
        let (current, stretches) =
            (self.stretches.len() as u32 - 1, self.notifications.entry(tenant).or_default());
        match &mut stretches[..] {
            [.., (stretch, latest)] if *stretch == current => *latest = at.max(*latest),
            _ => stretches.push((current, at)),
        }
    }

    /// The ranges to read for a tenant's notifications from `since` on.
    pub fn of_tenant(
        &self,
        tenant: TenantId,
        since: Timestamp,
        end: Position,
    ) -> impl Iterator<Item = Range<Position>> {
        let stretches = self.notifications.get(&tenant).into_iter().flatten();
        stretches.filter(move |(_, latest)| *latest >= since).map(move |&(index, _)| self.range(index, end))
    }

    fn range(&self, index: u32, end: Position) -> Range<Position> {
        self.stretches[index as usize].start
            ..self.stretches.get(index as usize + 1).map_or(end, |next| next.start)
    }

    fn stretch_of(&self, message: Position) -> Option<usize> {
        if self.stretches.last()?.start <= message {
            return Some(self.stretches.len() - 1);
        }
        self.stretches.partition_point(|stretch| stretch.start <= message).checked_sub(1)
    }
}

fn bit(message: Position) -> u64 {
    1 << (message.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58)
}
