//! A shard's open batch, and the effects that wait for their batch to be durable.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use rand::Rng;
use rand::rngs::StdRng;
use tillwire_protocols::model::{CoreIndex, Timestamp};
use tillwire_storage::{Head, Payload, Position, Write, Writer};

use super::effect::{Delivery, Effect, Recipients, RecordRef};
use crate::events::Event;
use crate::state::Stamp;

/// A longer run of fan-outs would save no more socket calls.
const MAX_RUN: usize = 64;

pub(super) struct Journal {
    writer: Writer,
    salts: StdRng,
    open: Vec<Effect>,
    /// Where in `open` the fan-outs are that can still grow.
    fan_outs: Vec<usize>,
    /// The weight of the orders behind `open`, by their cores.
    owed: Vec<(CoreIndex, usize)>,
    sealed: VecDeque<(Position, Release)>,
    /// Effects that show nothing of the log, and so wait for nothing.
    urgent: Vec<Effect>,
    spare: Vec<Effect>,
}

/// Effects that may now happen, in order, and the batch that they refer to.
pub struct Release {
    pub batch: Bytes,
    pub effects: Vec<Effect>,
}

impl Journal {
    pub fn new(writer: Writer, salts: StdRng) -> Self {
        let (open, urgent, spare) = (Vec::new(), Vec::new(), Vec::new());
        Self {
            writer,
            salts,
            open,
            fan_outs: Vec::new(),
            owed: Vec::new(),
            sealed: VecDeque::new(),
            urgent,
            spare,
        }
    }

    /// What the open batch continues.
    pub fn head(&self) -> Head {
        self.writer.head()
    }

    pub fn durable(&self) -> Position {
        self.writer.durable()
    }

    pub fn segment(&self) -> Position {
        self.writer.segment()
    }

    /// Whether the next record must begin a segment.
    pub fn is_at_boundary(&self) -> bool {
        self.writer.open_bytes().is_empty() && self.writer.is_at_boundary()
    }

    /// See [`Writer::pad`].
    pub fn pad(&mut self, bytes: usize) {
        self.writer.pad(bytes);
    }

    pub fn roll(&mut self) {
        self.writer.roll();
    }

    #[inline(always)]
    pub fn append(&mut self, at: Timestamp, event: &Event<'_>, parts: Option<[&[u8]; 2]>) -> Stamp {
        let payload =
            parts.map(|parts| Payload { salt: self.salts.random::<u128>().max(1).to_le_bytes(), parts });
        let appended = self.writer.append(
            event.record_type(),
            at.0,
            #[inline(always)]
            |out| event.encode(out),
            payload,
        );
        Stamp { position: appended.position, size: appended.size, at }
    }

    /// Holds an effect until all that has been logged so far is durable.
    #[inline(always)]
    pub fn emit(&mut self, effect: Effect) {
        if !matches!(effect, Effect::Done(..)) {
            self.fan_outs.clear();
        }
        self.open.push(effect);
    }

    /// Adds to the last fan-out to these recipients, if nothing but outcomes has come since. Their core then
    /// serves each of them once, for all of those messages.
    pub fn emit_fan_out(&mut self, audience: &[Recipients], delivery: &Delivery) {
        let is_same = |(&index, recipients)| matches!(&self.open[index], Effect::FanOut(known, run) if Arc::ptr_eq(known, recipients) && run.len() < MAX_RUN);
        if self.fan_outs.len() != audience.len() || !self.fan_outs.iter().zip(audience).all(is_same) {
            self.fan_outs.clear();
            self.fan_outs.extend(self.open.len()..self.open.len() + audience.len());
            self.open
                .extend(audience.iter().map(|recipients| Effect::FanOut(recipients.clone(), Vec::new())));
        }
        for &index in &self.fan_outs {
            if let Effect::FanOut(_, run) = &mut self.open[index] {
                run.push(delivery.clone());
            }
        }
    }

    /// See [`Writer::note_read`].
    pub fn note_read(&mut self) {
        self.writer.note_read();
    }

    pub fn emit_now(&mut self, effect: Effect) {
        self.urgent.push(effect);
    }

    #[inline(always)]
    pub fn owe(&mut self, core: CoreIndex, weight: usize) {
        match self.owed.iter_mut().find(|(creditor, _)| *creditor == core) {
            Some((_, owed)) => *owed += weight,
            None => self.owed.push((core, weight)),
        }
    }

    /// A record, if it is in memory. One that is not is on disk.
    #[inline(always)]
    pub fn record(&self, position: Position, size: usize) -> Option<RecordRef> {
        match self.writer.open_range(position, size) {
            Some(range) => Some(RecordRef::InBatch(range)),
            None => self.writer.recent(position, size).map(RecordRef::Stored),
        }
    }

    pub fn open_bytes(&self) -> &[u8] {
        self.writer.open_bytes()
    }

    /// Closes the open batch. It is called only between commands, so that each is atomic.
    pub fn seal(&mut self) {
        self.fan_outs.clear();
        let batch = self.writer.seal().unwrap_or_default();
        self.open.extend(self.owed.drain(..).map(|(core, weight)| Effect::Credit(core, weight)));
        if !self.open.is_empty() {
            let effects = std::mem::replace(&mut self.open, std::mem::take(&mut self.spare));
            self.sealed.push_back((self.writer.sealed_end(), Release { batch, effects }));
        }
    }

    /// While one batch is being written the next one fills. An idle shard seals at once.
    pub fn poll_write(&mut self) -> Option<Write> {
        if self.writer.is_synced() {
            self.seal();
        }
        self.writer.poll_write()
    }

    pub fn handle_synced(&mut self) {
        self.writer.handle_synced();
    }

    pub fn poll_release(&mut self) -> Option<Release> {
        if !self.urgent.is_empty() {
            return Some(Release { batch: Bytes::new(), effects: std::mem::take(&mut self.urgent) });
        }
        self.sealed.pop_front_if(|(end, _)| *end <= self.writer.durable()).map(|(_, release)| release)
    }

    pub fn recycle(&mut self, effects: Vec<Effect>) {
        if (self.spare.capacity()..=16 * 1024).contains(&effects.capacity()) {
            self.spare = effects;
        }
    }

    /// Whether there is nothing to write, to wait for or to release.
    pub fn is_settled(&self) -> bool {
        self.writer.is_synced() && self.sealed.is_empty() && self.urgent.is_empty() && !self.has_unsealed()
    }

    /// Whether the owner has something to do now.
    pub fn has_work(&self) -> bool {
        self.writer.is_synced() && !self.is_settled() || self.writer.has_write() || !self.urgent.is_empty()
    }

    pub fn close(&mut self) {
        self.seal();
        self.writer.close();
    }

    fn has_unsealed(&self) -> bool {
        !(self.writer.open_bytes().is_empty() && self.open.is_empty() && self.owed.is_empty())
    }
}
