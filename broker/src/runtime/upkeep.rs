//! The keeper's thread. A failure here is reported and stops nothing, since the log is whole without it.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tillwire_protocols::model::ShardIndex;
use tillwire_storage::{DirectoryLock, Error, Head, Position};

use super::post::PostOffice;
use super::{Report, spawn, wall_clock};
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
    /// The erasures that wait for the log's lock.
    wipes: VecDeque<Chore>,
}

pub fn start(
    keeper: Keeper,
    (settings, atlas): (&Settings, Atlas),
    post: &PostOffice,
    reporter: &Sender<Report>,
) -> anyhow::Result<Sender<Chore>> {
    let (sender, chores) = mpsc::channel();
    let (retention, derived) = (settings.retention.clone(), settings.derived());
    let upkeep = Upkeep { keeper, retention, atlas, derived, post: post.clone(), wipes: VecDeque::new() };
    let work = move || {
        upkeep.run(&chores);
        Ok(())
    };
    spawn("keeper".to_owned(), reporter, work).map(|()| sender)
}

impl Upkeep {
    fn run(mut self, chores: &Receiver<Chore>) {
        for shard in ShardIndex::all(self.keeper.log().shard_count()) {
            self.want_snapshot(shard, self.keeper.next_checkpoint(shard));
        }
        let mut check_at = Instant::now();
        loop {
            let wait = if self.wipes.is_empty() {
                check_at.saturating_duration_since(Instant::now())
            } else {
                LOCK_RETRY
            };
            match chores.recv_timeout(wait) {
                Ok(Chore::Snapshot { shard, head, state }) => self.handle_snapshot(shard, head, state),
                Ok(wipe) => self.wipes.push_back(wipe),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.wipe();
            if Instant::now() >= check_at {
                let due = self.retention.is_on().then(|| self.keeper.due_for_retention(wall_clock()));
                let due = due.and_then(|due| reported("apply retention", due));
                due.into_iter().flatten().for_each(|shard| self.want_snapshot(shard, Position(0)));
                let has_more =
                    reported("update the atlas", self.atlas.catch_up(self.keeper.log(), &self.derived));
                let rest =
                    if has_more == Some(true) { Duration::ZERO } else { self.retention.check_interval };
                check_at = Instant::now() + rest;
            }
        }
    }

    fn handle_snapshot(&mut self, shard: ShardIndex, head: Head, copy: Option<Box<State>>) {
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
                        lock.and_then(|_lock| self.keeper.retire(shard, head, &state, wall_clock())),
                    );
                }
            }
        }
        self.want_snapshot(shard, self.keeper.next_checkpoint(shard));
    }

    fn wipe(&mut self) {
        while !self.wipes.is_empty()
            && let Some(lock) = self.lock()
            && let Some(Chore::Wipe { shard, records, asker }) = self.wipes.pop_front()
        {
            let done = reported("erase", lock.and_then(|_lock| self.keeper.wipe(shard, &records)));
            self.send(shard, Mail::Wiped(shard, done.map(|()| records.into_iter().collect()), asker));
        }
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
        self.post.post(CoreIndex(shard.0 % self.post.core_count()), mail);
    }
}

fn reported<T>(task: &str, result: Result<T, impl Into<anyhow::Error>>) -> Option<T> {
    result.map_err(|error| tracing::error!(task, "cannot {task}: {:#}", error.into())).ok()
}
