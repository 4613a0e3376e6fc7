//! The phases of a run: connect, fill, warm up, measure, drain, finish.
//!
//! Every phase ends. The load has its time or its number of messages, and after it only a finite number
//! of events count as progress, each of which must come within the plan's patience.

mod engine;
mod flow;
mod idle;
mod meter;
mod part;
mod schedule;
mod server_process;
mod tally;

use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use engine::Engine;
use idle::Crowd;
use part::Part;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{Dialect, Plan, Report, Scenario};

/// Files that a run has open besides its connections.
const SPARE_FILES: u64 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Connecting,
    Filling,
    WarmingUp,
    Measuring,
    Draining,
}

/// How far a run has come. The counts are from its start.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub phase: Phase,
    pub connections: usize,
    pub receipts: u64,
    pub deliveries: u64,
    pub reconnects: u64,
}

/// Is called about ten times a second. A break ends the load early, and what was sent is still checked.
pub type Observer<'a> = &'a mut dyn FnMut(Progress) -> ControlFlow<()>;

pub fn unobserved(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

/// Lifts this process's limit on open files as far as it may, and returns it.
pub fn raise_open_file_limit() -> Result<u64> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    Ok(maximum.unwrap_or(u64::MAX))
}

/// Runs `plan` on the calling thread, with one dialect for each of its workloads.
pub fn drive(plan: &Plan, dialects: Vec<Dialect>, observer: Observer) -> Result<Report> {
    plan.validate()?;
    assert_eq!(dialects.len(), plan.workloads.len(), "each workload has its dialect");
    let (files, connections) = (raise_open_file_limit()?, plan.connections());
    ensure!(
        connections as u64 + SPARE_FILES <= files,
        "{connections} connections do not fit the limit of {files} open files: raise `ulimit -n`"
    );

    let (mut crowds, mut parts) = (Vec::new(), Vec::new());
    for (workload, dialect) in plan.workloads.iter().zip(dialects) {
        match workload.scenario {
            Scenario::Idle => crowds.push(Crowd::new(*workload, dialect)),
            _ => parts.push(Part::new(*workload, dialect, plan.reconnects)),
        }
    }
    let mut engine = Engine::new(plan, parts, observer)?;
    for crowd in &mut crowds {
        crowd.gather(plan.patience, || engine.count_connection())?;
    }
    engine.connect()?;
    load(plan, &mut engine)?;

    engine.phase = Phase::Draining;
    engine.parts.iter_mut().for_each(Part::stop_sending);
    engine.turn_until(|engine| engine.parts.iter().all(Part::is_settled))?;
    engine.finish()?;

    let seconds = engine.meter.seconds();
    let (mut crowds, mut parts) = (crowds.into_iter(), engine.parts.iter());
    let figures = plan.workloads.iter().map(|workload| match workload.scenario {
        Scenario::Idle => crowds.next().expect("it has its crowd").disperse(),
        _ => Ok(parts.next().expect("it has its part").figures(seconds)),
    });
    Ok(engine.meter.report(figures.collect::<Result<_>>()?, engine.reconnects))
}

/// The phases that send. Workloads with a number of messages have no warm-up, and are measured whole.
fn load(plan: &Plan, engine: &mut Engine) -> Result<()> {
    if engine.parts.iter().any(Part::is_backlog) {
        engine.phase = Phase::Filling;
        engine.start(Part::is_backlog)?;
        engine.load_until(|engine| engine.parts.iter().all(Part::is_settled))?;
        engine.meter.note_memory_held()?;
    }

    let is_timed = engine.parts.iter().any(Part::is_timed);
    if is_timed {
        engine.phase = Phase::WarmingUp;
        engine.start(Part::is_timed)?;
        let end = engine.meter.clock.now() + plan.warm_up.as_nanos() as u64;
        engine.load_until(|engine| engine.meter.clock.now() >= end)?;
    }

    engine.phase = Phase::Measuring;
    engine.meter.start(&mut engine.parts)?;
    let duration = if is_timed || engine.parts.is_empty() { plan.measured.as_nanos() as u64 } else { 0 };
    let end = engine.meter.clock.now() + duration;
    engine.open_backlogs();
    engine.start(|part| !part.is_timed() && !part.is_backlog())?;
    let is_done = |part: &Part| part.is_timed() || part.is_settled();
    engine.load_until(|engine| engine.meter.clock.now() >= end && engine.parts.iter().all(is_done))?;
    if engine.parts.is_empty() {
        engine.meter.note_memory_held()?;
    }
    engine.meter.stop(&mut engine.parts)
}
