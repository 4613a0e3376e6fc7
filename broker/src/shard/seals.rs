//! What the log says of itself: signatures, the start of each segment, and snapshots for the keeper.

use tillwire_protocols::model::Timestamp;
use tillwire_storage::{Head, Log, Position, ShardNumber};

use super::{Chore, Effect, Shard};
use crate::events::{Event, Indexed, RosterSet, Signed};
use crate::notary::{Claim, Notary};
use crate::state::Roster;

pub(super) struct Seals {
    log: Log,
    notary: Notary,
    sign_at: Timestamp,
    roll_at: Timestamp,
    /// The time that those two last followed from.
    prepared_at: Option<Timestamp>,
    /// The keeper wants a snapshot once the log is this long.
    snapshot_at: Option<Position>,
}

impl Seals {
    pub fn new(log: Log, notary: Notary) -> Self {
        Self {
            log,
            notary,
            sign_at: Timestamp::NEVER,
            roll_at: Timestamp::NEVER,
            prepared_at: None,
            snapshot_at: None,
        }
    }

    pub fn shard_count(&self) -> u16 {
        self.log.shard_count()
    }

    pub fn deadline(&self) -> Timestamp {
        self.sign_at.min(self.roll_at)
    }
}

impl Shard {
    /// Where the sealed batches end.
    pub fn head(&self) -> Head {
        self.journal.head()
    }

    /// The batch is a change of Raft's configuration, so it holds nothing else.
    pub fn log_roster(&mut self, roster: &Roster, now: Timestamp) {
        self.now = now;
        self.journal.seal();
        let [voters, learners] = &roster.encode();
        self.log(RosterSet { voters, learners });
        self.journal.seal();
    }

    /// Signs all that has been logged.
    pub fn sign(&mut self, now: Timestamp, is_final: bool) {
        self.now = now;
        self.journal.seal();
        self.roll_if_full();
        self.append_signature(is_final);
        (self.seals.sign_at, self.seals.prepared_at) = (Timestamp::NEVER, None);
    }

    /// Makes the log longer, by a signature and zeros.
    pub fn pad_towards(&mut self, end: Position, now: Timestamp) {
        const MAX_BYTES: u64 = 1024 * 1024;
        self.sign(now, false);
        self.journal.pad(end.0.saturating_sub(self.head().position.0).min(MAX_BYTES) as usize);
        self.journal.seal();
    }

    pub fn want_snapshot(&mut self, at: Position) {
        self.seals.snapshot_at = Some(at);
        self.offer_snapshot();
    }

    pub(super) fn tend_seals(&mut self) {
        if self.seals.roll_at < self.now {
            self.roll();
        }
        if self.seals.sign_at < self.now {
            self.sign(self.now, false);
        }
    }

    /// Comes before each record but a signature and an index.
    #[inline(always)]
    pub(super) fn prepare_record(&mut self) {
        if self.journal.open_bytes().is_empty() || self.seals.prepared_at != Some(self.now) {
            self.prepare_first_record();
        }
    }

    /// The first of its batch, of its moment, or since a signature.
    fn prepare_first_record(&mut self) {
        self.roll_if_full();
        self.seals.prepared_at = Some(self.now);
        self.seals.sign_at = self.seals.sign_at.min(self.now + self.policy.sign_interval);
        if let Some(age) = self.policy.segment_age {
            self.seals.roll_at = self.seals.roll_at.min(self.now + age);
        }
    }

    /// Ends the segment. The next begins with a batch of its own, so that its index is a short read.
    pub(super) fn roll(&mut self) {
        self.journal.seal();
        self.journal.roll();
        let (records, index) = (self.state.trail.records, &self.state.trail.history.encode());
        self.append_own(Indexed { records, index }.into());
        self.append_signature(false);
        self.journal.seal();
        self.seals.roll_at = Timestamp::NEVER;
    }

    /// The keeper rebuilds a large state from the log instead, so that no connection waits for a copy.
    #[inline(always)]
    pub(super) fn offer_snapshot(&mut self) {
        if self.seals.snapshot_at.take_if(|at| *at <= self.journal.head().position).is_some() {
            self.hand_over_snapshot();
        }
    }

    fn hand_over_snapshot(&mut self) {
        self.journal.seal();
        let chore = Chore::Snapshot {
            shard: self.index,
            head: self.journal.head(),
            state: self.state.quick_copy(),
            keep_from: None,
        };
        self.journal.emit(Effect::Keep(Box::new(chore)));
    }

    fn roll_if_full(&mut self) {
        if self.journal.is_at_boundary() {
            self.roll();
        }
    }

    fn append_signature(&mut self, is_final: bool) {
        let (Seals { log, notary, .. }, head) = (&self.seals, self.journal.head());
        let signature =
            notary.sign(&Claim { head, at: self.now, is_final }.text(log, ShardNumber(self.index.0)));
        self.append_own(Signed { is_final, public_key: notary.public_key(), signature }.into());
    }

    /// Logs what sets no deadline.
    fn append_own(&mut self, event: Event<'_>) {
        self.append(&event, None);
    }
}
