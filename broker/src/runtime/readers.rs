//! The threads that read the log. Each core has one for its backlogs, and all share one for histories,
//! so that no amount of looking back delays a delivery.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use tillwire_protocols::model::{Outcome, Refusal};
use tillwire_storage::{Error, Log, is_out_of_descriptors};

use super::post::PostOffice;
use super::turns::Turns;
use super::{Report, spawn};
use crate::engine::{self, Mail};
use crate::history::{Archive, Atlas, ReadError};
use crate::shard::{Effect, Job};

const IDLE: Duration = Duration::from_secs(2);

pub struct Readers {
    backlogs: Vec<Sender<Job>>,
    history: Sender<Job>,
}

/// One core's way to the readers. A shard bounds its fetches.
#[derive(Clone)]
pub struct ReaderLine {
    backlog: Sender<Job>,
    history: Sender<Job>,
}

impl Readers {
    pub fn start(
        (log, atlas): (&Log, &Atlas),
        post: &PostOffice,
        reporter: &Sender<Report>,
    ) -> anyhow::Result<Self> {
        let start = |name: String| {
            let ((sender, jobs), log, atlas, post) =
                (mpsc::channel(), log.clone(), atlas.clone(), post.clone());
            spawn(name, reporter, move || Ok(work((&log, atlas), &jobs, &post)?)).map(|()| sender)
        };
        let backlogs =
            (0..post.core_count()).map(|core| start(format!("backlog-{core}"))).collect::<Result<_, _>>()?;
        Ok(Self { backlogs, history: start("history".to_owned())? })
    }

    pub fn for_core(&self, core: usize) -> ReaderLine {
        ReaderLine { backlog: self.backlogs[core].clone(), history: self.history.clone() }
    }
}

impl ReaderLine {
    /// A reader that has stopped has reported why, and the process is ending.
    pub fn send(&self, job: Job) {
        if matches!(job, Job::Forget) {
            let _ = self.history.send(Job::Forget);
        }
        let _ = if job.inquirer().is_some() { &self.history } else { &self.backlog }.send(job);
    }
}

fn work((log, atlas): (&Log, Atlas), jobs: &Receiver<Job>, post: &PostOffice) -> Result<(), ReadError> {
    let (mut archive, mut turns, mut first) = (Archive::new(log), Turns::default(), None);
    archive.atlas = atlas;
    loop {
        // It must not wait for its turn, behind the jobs that it is to come before.
        let add = |job| if let Job::Forget = job { (archive.rest(), None).1 } else { turns.add(job) };
        for (connection, ticket) in first.take().into_iter().chain(jobs.try_iter()).filter_map(add) {
            let refusal = Effect::Done(connection, ticket, Outcome::Refused(Refusal::TooManyReads));
            post.post(connection.core, Mail::Effects(vec![refusal]));
        }
        let Some(job) = turns.take() else {
            match jobs.recv_timeout(IDLE) {
                Ok(job) => first = Some(job),
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => archive.rest(),
            }
            continue;
        };
        let (core, mail) = loop {
            match engine::perform(&mut archive, &job, post.core_count()) {
                Err(ReadError::Storage(Error::Io { source, .. })) if is_out_of_descriptors(&source) => {
                    archive.rest();
                    std::thread::sleep(Duration::from_millis(50));
                }
                result => break result?,
            }
        };
        post.post(core, mail);
    }
}
