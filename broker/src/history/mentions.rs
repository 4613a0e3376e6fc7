//! How far each shard must go, to have every connection and request that records name. A replica of one
//! shard may lag behind its node's others.

use std::collections::BTreeMap;

use tillwire_protocols::model::ActorId;
use tillwire_storage::{Batch, Error, Log, Position, Scan, ShardNumber};

use crate::events::Event;

#[derive(Default)]
pub struct Mentions(BTreeMap<u16, Position>);

impl Mentions {
    /// Reads all that retention has not cut.
    pub fn of_log(log: &Log) -> Result<Self, Error> {
        let mut mentions = Self::default();
        for shard in log.shards() {
            let mut scan = Scan::from(log, shard, log.cut(shard)?)?;
            while let Some(batch) = scan.next_batch()? {
                mentions.add(&batch);
            }
        }
        Ok(mentions)
    }

    pub fn add(&mut self, batch: &Batch<'_>) {
        for event in batch.records().filter_map(|(_, record)| Event::decode(&record).ok()) {
            let actors = event.actors().map(ActorId).filter(|&actor| actor != ActorId::BROKER);
            for (shard, position) in actors.map(ActorId::place) {
                let reach = self.0.entry(shard.0).or_default();
                *reach = Position(position + 1).max(*reach);
            }
        }
    }

    /// Every actor that is named on the shard is before this.
    pub fn reach(&self, shard: ShardNumber) -> Position {
        self.0.get(&shard.0).copied().unwrap_or_default()
    }
}
