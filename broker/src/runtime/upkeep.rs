//! The keeper's thread. A failure of its own work is reported and stops nothing, since the log is whole
//! without it. That of a replica's task ends the node.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{DirectoryLock, Error, Head, Position};

use super::post::PostOffice;
use super::{Report, spawn, wall_clock};
use crate::cluster::{Desk, Task};
use crate::engine::Mail;
use crate::history::{Atlas, ReadError};
use crate::keeper::{Keeper, Retention};
use crate::settings::Settings;
use crate::shard::{Chore, CoreIndex};
use crate::state::State;

const LOCK_RETRY: Duration = Duration::from_millis(100);

struct Upkeep {
    keeper: Keeper,
    retention: Retention,
    atlas: Atlas,
    derived: PathBuf,
    post: PostOffice,
    desk: Option<Desk>,
    /// The chores that wait for the log's lock.
    waiting: VecDeque<Chore>,
}

pub fn start(
    keeper: Keeper,
    (settings, atlas, desk): (&Settings, Atlas, Option<Desk>),
    post: &PostOffice,
    reporter: &Sender<Report>,
) -> anyhow::Result<Sender<Chore>> {
    let (sender, chores) = mpsc::channel();
    let (retention, derived) = (settings.retention.clone(), settings.derived());
    let upkeep =
        Upkeep { keeper, retention, atlas, derived, post: post.clone(), desk, waiting: VecDeque::new() };
    spawn("keeper".to_owned(), reporter, move || upkeep.run(&chores)).map(|()| sender)
}

impl Upkeep {
    fn run(mut self, chores: &Receiver<Chore>) -> anyhow::Result<()> {
        for shard in ShardIndex::all(self.keeper.log().shard_count()) {
            self.want_snapshot(shard, self.keeper.next_checkpoint(shard));
        }
        let mut check_at = Instant::now();
        loop {
            let wait = if self.waiting.is_empty() {
                check_at.saturating_duration_since(Instant::now())
            } else {
                LOCK_RETRY
            };
            match chores.recv_timeout(wait) {
                Ok(Chore::Snapshot { shard, head, state, keep_from }) => {
                    self.handle_snapshot(shard, (head, keep_from), state)
                }
                Ok(Chore::Task(shard, task)) if !task.needs_lock() => self.perform(shard, task)?,
                Ok(chore) => self.waiting.push_back(chore),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            self.rewrite()?;
            if Instant::now() >= check_at {
                let due = self.retention.is_on().then(|| self.keeper.due_for_retention(wall_clock()));
                let due = due.and_then(|due| reported("apply retention", due));
                due.into_iter().flatten().for_each(|shard| self.want_snapshot(shard, Position(0)));
                let has_more = reported(
                    "update the atlas",
                    self.atlas.catch_up(&self.keeper.log().clone().only_committed(), &self.derived),
                );
                let rest =
                    if has_more == Some(true) { Duration::ZERO } else { self.retention.check_interval };
                check_at = Instant::now() + rest;
            }
        }
    }

    fn handle_snapshot(
        &mut self,
        shard: ShardIndex,
        (head, keep_from): (Head, Option<Position>),
        copy: Option<Box<State>>,
    ) {
        let state = copy.map_or_else(|| self.keeper.rebuild(shard, head), |state| Ok(*state));
        match reported("rebuild a shard's state", state) {
            None => self.keeper.put_off(shard, head, 0),
            Some(state) => {
                if head.position >= self.keeper.next_checkpoint(shard) {
                    reported("write a checkpoint", self.keeper.checkpoint(shard, head, &state, wall_clock()));
                }
                if self.retention.is_on()
                    && let Some(lock) = self.lock()
                {
                    reported(
                        "apply retention",
                        lock.and_then(|_lock| {
                            self.keeper.retire(shard, (head, keep_from), &state, wall_clock())
                        }),
                    );
                }
            }
        }
        self.want_snapshot(shard, self.keeper.next_checkpoint(shard));
    }

    fn rewrite(&mut self) -> anyhow::Result<()> {
        while !self.waiting.is_empty()
            && let Some(lock) = self.lock()
        {
            match self.waiting.pop_front() {
                Some(Chore::Wipe { shard, records, asker }) => {
                    let done = reported("erase", lock.and_then(|_lock| self.keeper.wipe(shard, &records)));
                    self.send(shard, Mail::Wiped(shard, done.map(|()| records.into_iter().collect()), asker));
                }
                Some(Chore::Task(shard, task)) => lock.map(|_lock| self.perform(shard, task))??,
                Some(Chore::Snapshot { .. }) | None => {}
            }
        }
        Ok(())
    }

    fn perform(&self, shard: ShardIndex, task: Task) -> anyhow::Result<()> {
        let desk = self.desk.as_ref().expect("only a member has replicas");
        desk.perform(shard, task).map(|done| self.send(shard, Mail::Done(shard, done)))
    }

    /// `None` means that a backup or an audit needs the files to stay as they are.
    fn lock(&self) -> Option<Result<DirectoryLock, ReadError>> {
        match DirectoryLock::acquire(self.keeper.log().root()) {
            Err(Error::Locked { .. }) => None,
            lock => Some(lock.map_err(ReadError::from)),
        }
    }

    fn want_snapshot(&self, shard: ShardIndex, at: Position) {
        self.send(shard, Mail::WantSnapshot(shard, at));
    }

    fn send(&self, shard: ShardIndex, mail: Mail) {
        self.post.post(CoreIndex::of(shard, self.post.core_count()), mail);
    }
}

fn reported<T>(task: &str, result: Result<T, impl Into<anyhow::Error>>) -> Option<T> {
    result.map_err(|error| tracing::error!(task, "cannot {task}: {:#}", error.into())).ok()
}
