//! One workload while it runs: its flows, and what they share.

use std::time::Duration;

use anyhow::{Context, Result};

use super::flow::{Buffers, Flow, Served};
use super::meter::Clock;
use super::schedule::Schedule;
use super::tally::Tally;
use crate::body::Bodies;
use crate::{Connection, Dialect, Figures, QueueNumber, Scenario, Workload};

/// One of a part's connections. Seat 0 is its queue's producer, and the others are consumers.
#[derive(Clone, Copy)]
pub struct Place {
    pub queue: usize,
    pub seat: usize,
}

impl Place {
    pub fn is_producer(self) -> bool {
        self.seat == 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Waiting,
    Sending,
    Stopped,
    /// Each connection asks the server to confirm its work. Later deliveries are checked but not acked.
    Finishing,
}

/// What all flows of a part share.
pub struct Work {
    pub workload: Workload,
    pub dialect: Dialect,
    pub bodies: Bodies,
    pub tally: Tally,
    pub schedule: Option<Schedule>,
    pub stage: Stage,
    /// When the last receipt, first delivery or confirmation came.
    pub progress_at: u64,
}

impl Work {
    /// How many messages the producer of a queue may have sent by now.
    pub fn send_limit(&self, QueueNumber(queue): QueueNumber) -> u64 {
        let released = self.schedule.as_ref().map_or(u64::MAX, |schedule| schedule.released);
        let total = self.workload.messages.map_or(released, |messages| released.min(messages as u64));
        total.saturating_sub(queue as u64).div_ceil(self.workload.queues as u64)
    }
}

pub struct Part {
    pub work: Work,
    flows: Vec<Flow>,
    /// False while a backlog fills, and once the deliveries that are missing count as lost.
    awaits_deliveries: bool,
    started_at: u64,
    fill_seconds: Option<f64>,
}

impl Part {
    pub fn new(workload: Workload, dialect: Dialect, reconnects: bool) -> Self {
        let consumers = if dialect.receiver.is_some() { workload.subscribers } else { 0 };
        let flows = (0..workload.queues).map(|queue| Flow::new(QueueNumber(queue), consumers, reconnects));
        let (bodies, tally) = (Bodies::new(workload.body_bytes), Tally::new());
        Self {
            flows: flows.collect(),
            work: Work {
                workload,
                dialect,
                bodies,
                tally,
                schedule: None,
                stage: Stage::Waiting,
                progress_at: 0,
            },
            awaits_deliveries: workload.scenario != Scenario::Backlog,
            started_at: 0,
            fill_seconds: None,
        }
    }

    pub fn is_backlog(&self) -> bool {
        self.work.workload.scenario == Scenario::Backlog
    }

    pub fn is_timed(&self) -> bool {
        self.work.workload.messages.is_none()
    }

    /// Its connections, in the order of opening: a queue's consumers come before its producer.
    pub fn places(&self) -> impl Iterator<Item = Place> {
        let seats = self.flows[0].seats();
        (0..self.flows.len()).flat_map(move |queue| (0..seats).rev().map(move |seat| Place { queue, seat }))
    }

    pub fn connection(&mut self, place: Place) -> Option<&mut Connection> {
        self.flows[place.queue].connection(place.seat)
    }

    pub fn open(&mut self, place: Place, patience: Duration) -> Result<&mut Connection> {
        let scenario = self.work.workload.scenario;
        self.flows[place.queue]
            .open(place.seat, &mut self.work, patience)
            .with_context(|| name(scenario, place))
    }

    pub fn serve(&mut self, place: Place, buffers: &mut Buffers, clock: Clock) -> Result<Served> {
        let scenario = self.work.workload.scenario;
        let served = self.flows[place.queue].serve(place.seat, &mut self.work, buffers, clock);
        match served.with_context(|| name(scenario, place))? {
            Served::Lost(error) => Ok(Served::Lost(error.context(name(scenario, place)))),
            served => Ok(served),
        }
    }

    pub fn start_sending(&mut self, clock: Clock) -> Result<()> {
        let Workload { rate, queues, .. } = self.work.workload;
        self.started_at = clock.now();
        self.work.schedule = rate.map(|rate| Schedule::new(self.started_at, rate, queues));
        (self.work.stage, self.work.progress_at) = (Stage::Sending, self.started_at);
        self.flows.iter_mut().try_for_each(|flow| flow.produce(&mut self.work, clock))
    }

    pub fn start_draining(&mut self, now: u64) {
        self.fill_seconds =
            Some(self.work.tally.last_receipt_at.saturating_sub(self.started_at) as f64 / 1e9);
        (self.awaits_deliveries, self.started_at, self.work.progress_at) = (true, now, now);
    }

    pub fn stop_sending(&mut self) {
        self.work.stage = Stage::Stopped;
    }

    pub fn finish(&mut self, clock: Clock) -> Result<()> {
        (self.work.stage, self.work.progress_at) = (Stage::Finishing, clock.now());
        self.flows.iter_mut().try_for_each(|flow| flow.finish(&self.work))
    }

    pub fn next_send_at(&self) -> Option<u64> {
        let schedule = self.work.schedule.as_ref().filter(|_| self.work.stage == Stage::Sending)?;
        let has_more = self.work.workload.messages.is_none_or(|messages| schedule.released < messages as u64);
        has_more.then(|| schedule.next_at())
    }

    /// Sends what has come due.
    pub fn keep_schedule(&mut self, clock: Clock) -> Result<()> {
        let Some((due_at, schedule)) = self.next_send_at().zip(self.work.schedule.as_mut()) else {
            return Ok(());
        };
        let now = clock.now();
        if now >= due_at {
            let before = schedule.released;
            let mut queues = schedule.release(now);
            self.work.tally.lateness(now - due_at, schedule.released - before);
            queues.try_for_each(|queue| self.flows[queue].produce(&mut self.work, clock))?;
        }
        Ok(())
    }

    /// Whether it has nothing to send or to wait for in its present stage.
    pub fn is_settled(&self) -> bool {
        match self.work.stage {
            Stage::Finishing => self.flows.iter().all(Flow::is_finished),
            Stage::Sending if self.work.workload.messages != Some(self.work.tally.receipts as usize) => false,
            _ => self.flows.iter().all(|flow| {
                flow.unreceipted() == 0 && (!self.awaits_deliveries || flow.deliveries_due() == 0)
            }),
        }
    }

    /// What it waits for, other than deliveries.
    pub fn answers_owed(&self) -> Option<String> {
        match self.flows.iter().map(Flow::unreceipted).sum::<usize>() {
            0 if self.work.stage == Stage::Finishing && !self.is_settled() => {
                Some("it did not confirm the acks".to_owned())
            }
            0 => None,
            count => Some(format!("{count} messages had no receipt")),
        }
    }

    /// Returns whether any were due.
    pub fn give_up_on_deliveries(&mut self) -> bool {
        let are_due = self.awaits_deliveries && self.flows.iter().any(|flow| flow.deliveries_due() > 0);
        self.awaits_deliveries &= !are_due;
        are_due
    }

    /// A workload with a number of messages is measured until its last delivery.
    pub fn figures(&self, measured_seconds: f64) -> Figures {
        let Work { workload, tally, schedule, .. } = &self.work;
        let own_seconds = tally.last_delivery_at.saturating_sub(self.started_at) as f64 / 1e9;
        let seconds = if self.is_timed() { measured_seconds } else { own_seconds.min(measured_seconds) };
        let sent: u64 = self.flows.iter().map(Flow::sent).sum();
        let due = schedule.as_ref().map_or(0, |schedule| schedule.released);
        Figures {
            sent,
            unsent: workload.messages.map_or(due, |messages| due.min(messages as u64)).saturating_sub(sent),
            fill_per_second: self
                .fill_seconds
                .filter(|seconds| *seconds > 0.0)
                .map(|seconds| sent as f64 / seconds),
            checked: sent * workload.subscribers as u64,
            redelivered: self.flows.iter().map(Flow::redelivered).sum(),
            faults: self.flows.iter().map(Flow::faults).sum(),
            ..tally.figures(*workload, seconds)
        }
    }
}

fn name(scenario: Scenario, place: Place) -> String {
    format!(
        "{scenario}, {} of queue {}",
        if place.is_producer() { "the producer" } else { "a consumer" },
        place.queue
    )
}
