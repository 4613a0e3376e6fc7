//! The event loop, and the phases of a run: load, drain, finish.
//!
//! Every phase ends. The load has its extent, and after it only a finite number of events count as
//! progress, each of which must come within the workload's patience.

use std::io::ErrorKind;
use std::time::Duration;

use anyhow::{Result, ensure};
use mio::{Events, Poll, Token};

use crate::body::Bodies;
use crate::meter::Meter;
use crate::queue::{Queue, ROLES, Run};
use crate::{Dialect, Extent, QueueNumber, Report, Workload};

/// How late the loop may notice a deadline when the server is silent.
const TICK: Duration = Duration::from_millis(20);

/// Runs `workload` on the calling thread.
pub fn drive(dialect: &mut impl Dialect, workload: &Workload) -> Result<Report> {
    workload.validate()?;
    let mut engine = Engine::connect(dialect, workload)?;
    match workload.extent {
        Extent::Timed { warm_up, measured } => {
            engine.load_for(warm_up)?;
            engine.run.meter.start()?;
            engine.load_for(measured)?;
            engine.run.meter.stop()?;
            engine.drain(0)?;
        }
        Extent::MessagesPerQueue(count) => {
            engine.run.meter.start()?;
            engine.drain(count)?;
            engine.run.meter.stop()?;
        }
    }
    engine.finish()?;
    let checkers = || engine.queues.iter().map(|queue| &queue.checker);
    let checked = checkers().map(|checker| checker.sent()).sum();
    Ok(engine.run.meter.report(workload, checked, checkers().map(|checker| checker.faults()).sum()))
}

struct Engine<'a, D> {
    poll: Poll,
    events: Events,
    queues: Vec<Queue>,
    run: Run<'a, D>,
    patience: Duration,
}

impl<'a, D: Dialect> Engine<'a, D> {
    fn connect(dialect: &'a mut D, workload: &Workload) -> Result<Self> {
        let poll = Poll::new()?;
        let mut queues = Vec::with_capacity(workload.queues);
        for number in 0..workload.queues {
            let mut queue = Queue::open(QueueNumber(number), dialect, workload.patience)?;
            for role in ROLES {
                let connection = queue.connection(role).expect("a new queue has both connections");
                connection.register(poll.registry(), Token(number * ROLES.len() + role as usize))?;
            }
            queues.push(queue);
        }
        let run = Run {
            dialect,
            bodies: Bodies::new(workload.body_bytes),
            meter: Meter::new(workload.server_process),
            in_flight: workload.in_flight,
            send_limit: u64::MAX,
            progress_at: Duration::ZERO,
        };
        let events = Events::with_capacity(queues.len() * ROLES.len());
        Ok(Self { poll, events, queues, run, patience: workload.patience })
    }

    fn load_for(&mut self, duration: Duration) -> Result<()> {
        let end = self.run.meter.now() + duration;
        let reached_end = self.turn_until(|engine| engine.run.meter.now() >= end)?;
        ensure!(reached_end, "the server stalled: no receipt or delivery in {:?}", self.patience);
        Ok(())
    }

    /// Sends up to `send_limit` messages a queue in all, and waits for every receipt and delivery.
    /// Deliveries that never come are for the checker to report.
    fn drain(&mut self, send_limit: u64) -> Result<()> {
        self.run.send_limit = send_limit;
        let is_drained = |queue: &Queue| {
            queue.checker.sent() >= send_limit && queue.unreceipted() == 0 && queue.checker.is_drained()
        };
        self.turn_until(|engine| engine.queues.iter().all(is_drained))?;
        let unreceipted: usize = self.queues.iter().map(Queue::unreceipted).sum();
        ensure!(
            unreceipted == 0,
            "the server stalled: {unreceipted} messages had no receipt in {:?}",
            self.patience
        );
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        for queue in &mut self.queues {
            queue.finish(self.run.dialect);
        }
        self.run.progress_at = self.run.meter.now();
        let confirmed = self.turn_until(|engine| engine.queues.iter().all(Queue::is_finished))?;
        ensure!(confirmed, "the server stalled: it did not confirm the acks in {:?}", self.patience);
        Ok(())
    }

    /// Returns false if patience ran out first.
    fn turn_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<bool> {
        loop {
            for queue in &mut self.queues {
                queue.turn(&mut self.run)?;
            }
            if is_done(self) {
                return Ok(true);
            }
            if self.run.meter.now() - self.run.progress_at > self.patience {
                return Ok(false);
            }
            self.wait()?;
        }
    }

    fn wait(&mut self) -> Result<()> {
        let timeout = if self.queues.iter().any(Queue::has_input) { Duration::ZERO } else { TICK };
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        for event in &self.events {
            let Token(token) = event.token();
            if let Some(connection) = self.queues[token / ROLES.len()].connection(ROLES[token % ROLES.len()])
            {
                connection.note(event);
            }
        }
        Ok(())
    }
}
