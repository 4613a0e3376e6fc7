//! What a replica has to make durable, in order, and what may be said once it is.

use std::collections::VecDeque;

use raft::eraftpb::Message;
use tillwire_protocols::model::Tick;
use tillwire_storage::{Position, Write};

use super::identity::Vote;
use super::{BLOCK_BYTES, Task};

/// Batches that wait together are written together, up to about this size.
const MAX_JOINED_BYTES: usize = 2 * 1024 * 1024;

#[derive(Default)]
pub struct Scribe {
    steps: VecDeque<Step>,
    busy: Option<(Tick, bool)>,
    /// Whether the driver's open segment is still as it left it.
    has_own_file: bool,
}

pub enum Step {
    Vote(Vote),
    Cut(Position),
    Write(Write),
    /// The number of one of Raft's `Ready`, and the messages that wait for it.
    Mark(u64, Vec<Message>),
}

pub enum Work {
    Append(Write),
    Task(Task),
}

impl Scribe {
    pub fn push(&mut self, step: Step) {
        self.steps.push_back(step);
    }

    pub fn is_idle(&self) -> bool {
        self.busy.is_none() && self.steps.is_empty()
    }

    pub fn has_work(&self) -> bool {
        self.busy.is_none() && !self.steps.is_empty()
    }

    pub fn busy_since(&self) -> Option<Tick> {
        self.busy.map(|(since, _)| since)
    }

    pub fn owes_vote(&self) -> bool {
        self.busy.is_some_and(|(_, is_vote)| is_vote)
            || self.steps.iter().any(|step| matches!(step, Step::Vote(_)))
    }

    pub fn poll_mark(&mut self) -> Option<(u64, Vec<Message>)> {
        match self.steps.pop_front_if(|step| self.busy.is_none() && matches!(step, Step::Mark(..)))? {
            Step::Mark(number, messages) => Some((number, messages)),
            _ => None,
        }
    }

    /// One thing at a time, whose end comes through [`Self::handle_written`].
    pub fn poll_work(&mut self, now: Tick) -> Option<Work> {
        let step = self.steps.pop_front_if(|step| self.busy.is_none() && !matches!(step, Step::Mark(..)))?;
        self.busy = Some((now, matches!(step, Step::Vote(_))));
        let task = match step {
            Step::Vote(vote) => return Some(Work::Task(Task::Vote(vote))),
            Step::Mark(..) => return None,
            Step::Cut(end) => Task::Cut(end),
            Step::Write(first) => {
                let write = self.join(first);
                if [write.offset, write.bytes.len() as u64]
                    .iter()
                    .all(|it| it.is_multiple_of(BLOCK_BYTES as u64))
                {
                    let reopens = !std::mem::replace(&mut self.has_own_file, true);
                    return Some(Work::Append(Write { reopens, ..write }));
                }
                Task::Write(write)
            }
        };
        self.has_own_file = false;
        Some(Work::Task(task))
    }

    pub fn handle_written(&mut self) {
        self.busy = None;
    }

    /// Takes the writes that continue this one out of the line. Their marks stay.
    fn join(&mut self, first: Write) -> Write {
        let (mut parts, mut bytes, mut is_open) = (vec![first.bytes.clone()], first.bytes.len(), true);
        self.steps.retain(|step| match step {
            Step::Mark(..) => true,
            Step::Write(next) if is_open && next.segment == first.segment && bytes < MAX_JOINED_BYTES => {
                parts.push(next.bytes.clone());
                bytes += next.bytes.len();
                false
            }
            _ => {
                is_open = false;
                true
            }
        });
        if parts.len() == 1 { first } else { Write { bytes: parts.concat().into(), ..first } }
    }
}
