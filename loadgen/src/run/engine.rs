//! The event loop: it serves the connections that are ready, and opens those that are missing.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use mio::{Events, Poll, Token};
use rustix::event::{PollFd, PollFlags};
use rustix::io::Errno;

use super::flow::{Buffers, Served};
use super::meter::Meter;
use super::part::{Part, Place};
use super::{Observer, Phase, Progress};
use crate::Plan;

/// How late the loop may notice a deadline when the server is silent, and how often it tries to reconnect.
const TICK: Duration = Duration::from_millis(10);
const OBSERVE_NANOS: u64 = 100_000_000;
/// Waking takes long enough to show in a latency, so the last stretch before a scheduled send is not slept.
/// It is short: a virtual CPU that never rests for long uses up its quota, and the host then pauses the server too.
const SPIN_NANOS: u64 = 25_000;
const EVENTS_PER_POLL: usize = 1024;

pub struct Engine<'a> {
    pub parts: Vec<Part>,
    pub meter: Meter,
    pub phase: Phase,
    pub reconnects: u64,
    plan: &'a Plan,
    observer: Observer<'a>,
    poll: Poll,
    events: Events,
    buffers: Buffers,
    /// Every connection of the run. A token is an index here.
    links: Vec<Link>,
    ready: VecDeque<Token>,
    /// What is to be opened, in order.
    missing: VecDeque<Token>,
    next_attempt_at: u64,
    last_failure: Option<anyhow::Error>,
    connections: usize,
    observed_at: u64,
    is_cut_short: bool,
}

struct Link {
    part: usize,
    place: Place,
    is_in_ready: bool,
    was_open: bool,
}

impl<'a> Engine<'a> {
    pub fn new(plan: &'a Plan, parts: Vec<Part>, observer: Observer<'a>) -> Result<Self> {
        let links = parts.iter().enumerate().flat_map(|(index, part)| {
            part.places().map(move |place| Link { part: index, place, is_in_ready: false, was_open: false })
        });
        // By default the kernel may add 50 µs to this thread's sleeps.
        rustix::thread::set_current_timer_slack(Some(NonZeroU64::MIN))?;
        Ok(Self {
            links: links.collect(),
            parts,
            meter: Meter::new(plan)?,
            phase: Phase::Connecting,
            reconnects: 0,
            plan,
            observer,
            poll: Poll::new()?,
            events: Events::with_capacity(EVENTS_PER_POLL),
            buffers: Buffers::new(),
            ready: VecDeque::new(),
            missing: VecDeque::new(),
            next_attempt_at: 0,
            last_failure: None,
            connections: 0,
            observed_at: 0,
            is_cut_short: false,
        })
    }

    /// Opens every connection but the consumers of a backlog.
    pub fn connect(&mut self) -> Result<()> {
        self.want(false);
        self.turn_until(|engine| engine.missing.is_empty())
    }

    pub fn open_backlogs(&mut self) {
        self.want(true);
        let now = self.meter.clock.now();
        self.parts.iter_mut().filter(|part| part.is_backlog()).for_each(|part| part.start_draining(now));
    }

    pub fn count_connection(&mut self) -> Result<()> {
        self.connections += 1;
        self.observe();
        ensure!(!self.is_cut_short || self.phase != Phase::Connecting, "stopped while connecting");
        Ok(())
    }

    pub fn start(&mut self, is_chosen: impl Fn(&Part) -> bool) -> Result<()> {
        let mut chosen = self.parts.iter_mut().filter(|part| !self.is_cut_short && is_chosen(part));
        chosen.try_for_each(|part| part.start_sending(self.meter.clock))
    }

    /// Has the server confirm the work of every connection.
    pub fn finish(&mut self) -> Result<()> {
        self.parts.iter_mut().try_for_each(|part| part.finish(self.meter.clock))?;
        self.turn_until(|engine| engine.parts.iter().all(Part::is_settled))
    }

    /// As [`Self::turn_until`], but the observer can end it, and so does a loss.
    pub fn load_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        self.turn_until(|engine| engine.is_cut_short || is_done(engine))
    }

    pub fn turn_until(&mut self, is_done: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_done(self) {
            self.wait()?;
            for part in &mut self.parts {
                part.keep_schedule(self.meter.clock)?;
            }
            self.serve_ready()?;
            self.open_next()?;
            self.meter.sample(&mut self.parts)?;
            self.observe();
            self.check_patience()?;
        }
        Ok(())
    }

    fn want(&mut self, are_drains: bool) {
        let is_drain = |link: &Link| self.parts[link.part].is_backlog() && !link.place.is_producer();
        let wanted = (0..self.links.len()).filter(|index| is_drain(&self.links[*index]) == are_drains);
        self.missing.extend(wanted.map(Token));
    }

    fn wait(&mut self) -> Result<()> {
        let began = self.meter.clock.now();
        let is_busy = !self.ready.is_empty() || (!self.missing.is_empty() && began >= self.next_attempt_at);
        let next_send = self.parts.iter().filter_map(Part::next_send_at).min();
        let mut timeout = if is_busy { Duration::ZERO } else { TICK };
        let mut is_spinning = false;
        if let Some(at) = next_send.filter(|_| !is_busy) {
            let sleep = Duration::from_nanos(at.saturating_sub(began + SPIN_NANOS)).min(TICK);
            (timeout, is_spinning) = (Duration::ZERO, sleep.is_zero());
            if !is_spinning {
                // epoll's own timeout counts whole milliseconds.
                let mut epoll = [PollFd::new(self.poll.registry(), PollFlags::IN)];
                match rustix::event::poll(&mut epoll, Some(&sleep.try_into()?)) {
                    Ok(_) | Err(Errno::INTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            outcome => outcome?,
        }
        let has_work = || !self.events.is_empty() || next_send.is_some_and(|at| at <= self.meter.clock.now());
        if is_busy || (is_spinning && has_work()) {
            self.meter.note_work();
        } else {
            self.meter.note_wait(began, is_spinning);
        }
        for event in &self.events {
            let link = &mut self.links[event.token().0];
            if let Some(connection) = self.parts[link.part].connection(link.place) {
                connection.note(event);
                if !std::mem::replace(&mut link.is_in_ready, true) {
                    self.ready.push_back(event.token());
                }
            }
        }
        Ok(())
    }

    /// Reads at most once from each, so that none starves another.
    fn serve_ready(&mut self) -> Result<()> {
        for _ in 0..self.ready.len() {
            let token = self.ready.pop_front().expect("it was counted");
            let link = &mut self.links[token.0];
            let served = self.parts[link.part].serve(link.place, &mut self.buffers, self.meter.clock)?;
            link.is_in_ready = matches!(served, Served::HasMore);
            match served {
                Served::HasMore => self.ready.push_back(token),
                Served::Done => {}
                Served::Lost(error) if self.plan.reconnects => {
                    self.missing.push_back(token);
                    self.last_failure = Some(error);
                }
                Served::Lost(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Opens one connection a turn, so that those already open still answer their pings.
    fn open_next(&mut self) -> Result<()> {
        let Some(&token) = self.missing.front() else { return Ok(()) };
        if self.meter.clock.now() < self.next_attempt_at {
            return Ok(());
        }
        let link = &mut self.links[token.0];
        let part = &mut self.parts[link.part];
        // Opening blocks, and what it waits for is the server.
        let began = self.meter.clock.now();
        let opened = part.open(link.place, self.plan.patience);
        self.meter.note_wait(began, false);
        match opened {
            Ok(connection) => connection.register(self.poll.registry(), token)?,
            Err(error) if self.plan.reconnects => {
                self.next_attempt_at = self.meter.clock.now() + TICK.as_nanos() as u64;
                self.last_failure = Some(error);
                return Ok(());
            }
            Err(error) => return Err(error),
        }
        self.missing.pop_front();
        link.is_in_ready = true;
        self.ready.push_back(token);
        if self.missing.is_empty() {
            self.last_failure = None;
        }
        if std::mem::replace(&mut link.was_open, true) {
            self.reconnects += 1;
            return Ok(());
        }
        let now = self.meter.clock.now();
        self.parts.iter_mut().for_each(|part| part.work.progress_at = now);
        self.count_connection()
    }

    fn observe(&mut self) {
        let now = self.meter.clock.now();
        if now - self.observed_at < OBSERVE_NANOS {
            return;
        }
        self.observed_at = now;
        let tallies = || self.parts.iter().map(|part| &part.work.tally);
        let progress = Progress {
            phase: self.phase,
            connections: self.connections,
            receipts: tallies().map(|tally| tally.receipts).sum(),
            deliveries: tallies().map(|tally| tally.deliveries).sum(),
            reconnects: self.reconnects,
        };
        self.is_cut_short |= (self.observer)(progress).is_break();
    }

    /// Deliveries that never come are for the checker to report. Any other silence is an error.
    fn check_patience(&mut self) -> Result<()> {
        let (now, patience) = (self.meter.clock.now(), self.plan.patience);
        for part in &mut self.parts {
            if now - part.work.progress_at <= patience.as_nanos() as u64 {
                continue;
            }
            if let Some(failure) = self.last_failure.take() {
                return Err(failure.context(format!("the server was away for {patience:?}")));
            }
            if let Some(owed) = part.answers_owed() {
                return Err(anyhow!("the server stalled: {owed} in {patience:?}"));
            }
            self.is_cut_short |= part.give_up_on_deliveries();
            part.work.progress_at = now;
        }
        Ok(())
    }
}

/// A process that this thread starts later would inherit its timer slack.
impl Drop for Engine<'_> {
    fn drop(&mut self) {
        let _ = rustix::thread::set_current_timer_slack(None);
    }
}
