//! What a shard has done since the process started, and how it stands.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{ActorId, Timestamp};
use tillwire_storage::Position;

use super::Shard;
use crate::events::{Event, How};
use crate::state::State;

/// The upper bounds of the commit times' buckets. One more takes all that is slower.
pub const COMMIT_BOUNDS_MICROS: [u64; 14] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 5_000_000,
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub published: u64,
    pub duplicates: u64,
    pub delivered: u64,
    pub acked: u64,
    pub returned: u64,
    pub buried: u64,
    pub refused: u64,
    pub failed_logins: u64,
    /// By protocol.
    pub connections: BTreeMap<String, u64>,
    pub commits: [u64; COMMIT_BOUNDS_MICROS.len() + 1],
    pub commit_micros: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reading {
    pub counts: Counts,
    pub log_bytes: u64,
    pub queues: usize,
    pub queued: usize,
    pub in_flight: usize,
    pub dead_letters: usize,
    pub unsynced_micros: u64,
    pub is_disk_low: bool,
}

#[derive(Default)]
pub(super) struct Meter {
    pub counts: Counts,
    /// Each batch that is not durable yet, with the time of its first record.
    unsynced: VecDeque<(Position, Timestamp)>,
}

impl Meter {
    pub fn count_batch(&mut self, start: Position, now: Timestamp) {
        self.unsynced.push_back((start, now));
    }

    /// Comes before the event is applied to `state`.
    #[inline(always)]
    pub fn count(&mut self, state: &State, event: &Event<'_>) {
        let counts = &mut self.counts;
        match event {
            Event::Published(_) => counts.published += 1,
            Event::Repeated(_) => counts.duplicates += 1,
            Event::Sent(_) | Event::Leased(_) => counts.delivered += 1,
            Event::FannedOut(event) => {
                counts.delivered += (event.recipients.len() / size_of::<ActorId>()) as u64
            }
            Event::Settled(event) if event.how == How::ACKED => counts.acked += 1,
            Event::Returned(_) => counts.returned += 1,
            Event::Buried(_) => counts.buried += 1,
            Event::Connected(event) => *counts.connections.entry(event.protocol.to_owned()).or_default() += 1,
            Event::Disconnected(event) => {
                // Those that a crash cut short were never counted.
                let session = state.sessions.get(&Position(ActorId(event.actor).place().1));
                if let Some(count) =
                    session.and_then(|session| counts.connections.get_mut(&*session.protocol))
                {
                    *count -= 1;
                }
            }
            _ => {}
        }
    }

    pub fn count_commits(&mut self, durable: Position, now: Timestamp) {
        while let Some((_, began)) = self.unsynced.pop_front_if(|(batch, _)| *batch < durable) {
            let micros = now.0.saturating_sub(began.0);
            self.counts.commits[COMMIT_BOUNDS_MICROS.partition_point(|&bound| bound < micros)] += 1;
            self.counts.commit_micros += micros;
        }
    }
}

impl Shard {
    pub fn reading(&self, now: Timestamp) -> Reading {
        let messages = &self.state.messages;
        Reading {
            counts: self.meter.counts.clone(),
            log_bytes: self.journal.durable().0,
            queues: messages.queues.count(),
            queued: messages.queues.total_depth() - messages.held.len(),
            in_flight: messages.held.len(),
            dead_letters: messages.dead.len(),
            unsynced_micros: self
                .meter
                .unsynced
                .front()
                .map_or(0, |(_, began)| now.0.saturating_sub(began.0)),
            is_disk_low: self.is_disk_low,
        }
    }
}
