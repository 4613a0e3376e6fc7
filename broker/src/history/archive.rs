//! Reads the records that ids name.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use hashbrown::HashMap;
use tillwire_protocols::model::{ActorId, MessageId, ShardIndex, Timestamp};
use tillwire_storage::{Flaw, Log, Position, Reader, Record, Scan, ShardNumber};

use super::atlas::Atlas;
use crate::events::{Event, Published};

/// No record is larger, whatever the settings were when it was written.
const MAX_RECORD_BYTES: usize = 257 * 1024 * 1024;
const MAX_CACHED_ACTORS: usize = 100_000;
/// By then a replica in service has noted a commit.
pub const REPLICA_DELAY: Duration = Duration::from_secs(1);

pub struct Archive {
    /// Only the broker has one with entries.
    pub atlas: Atlas,
    log: Log,
    readers: HashMap<(ShardIndex, Purpose), Reader>,
    actors: HashMap<ActorId, Rc<Who>>,
    cuts: HashMap<ShardIndex, Position>,
    /// The horizons that did not move while they were waited for.
    stuck: HashMap<ShardIndex, Position>,
}

/// Each has its own reader, so that one keeps its window while another jumps.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Purpose {
    /// What the state refers to is in `log/`, so no delivery depends on the archive.
    Delivery,
    Messages,
    Actors,
}

/// A connection or a request, as the log describes it. The default is the broker, one that
/// retention has dropped, or one that this replica does not have yet.
#[derive(Debug, Default)]
pub struct Who {
    pub tenant: String,
    pub protocol: String,
    pub principal: String,
    pub remote: String,
    pub seat: String,
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error(transparent)]
    Storage(#[from] tillwire_storage::Error),
    #[error("{}, offset {offset}: {cause}", path.display())]
    Record { path: PathBuf, offset: u64, cause: Box<dyn std::error::Error + Send + Sync> },
}

impl Archive {
    pub fn new(log: &Log) -> Self {
        Self {
            atlas: Atlas::default(),
            log: log.clone(),
            readers: HashMap::new(),
            actors: HashMap::new(),
            cuts: HashMap::new(),
            stuck: HashMap::new(),
        }
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// A message's record, where the id and the size come from the state.
    pub fn known(&mut self, id: MessageId, size: usize, ahead: usize) -> Result<&[u8], ReadError> {
        Ok(self.reader(id.shard(), Purpose::Delivery).known_record(Position(id.position()), size, ahead)?)
    }

    /// The message that `id` names, if it names one. The id may be made up.
    pub fn message(&mut self, id: MessageId) -> Result<Option<(Record<'_>, Published<'_>)>, ReadError> {
        let (log, position) = (self.log.id(), Position(id.position()));
        let is_intact = |record: &Record<'_>| record.is_intact(log, position);
        let reader = self.reader(id.shard(), Purpose::Messages);
        let mut found = false;
        for is_stale in [true, false] {
            found = reader.starts_kind(position, Published::KIND)?
                && reader.record(position, MAX_RECORD_BYTES)?.as_ref().is_some_and(is_intact);
            if found || !is_stale {
                break;
            }
            reader.refresh()?;
        }
        let record = if found { reader.record(position, MAX_RECORD_BYTES)? } else { None };
        Ok(record.and_then(|record| match Event::decode(&record) {
            Ok(Event::Published(event)) => Some((record, event)),
            _ => None,
        }))
    }

    /// When a message was sent, where the id comes from the state.
    pub fn sent_at(&mut self, id: MessageId) -> Result<Option<Timestamp>, ReadError> {
        let reader = self.reader(id.shard(), Purpose::Messages);
        Ok(reader.time_of(Position(id.position()), Published::KIND)?.map(Timestamp))
    }

    /// Whether `id` names a record with a payload. The id may be made up.
    pub fn has_body(&mut self, id: MessageId) -> Result<bool, ReadError> {
        let (log, position) = (self.log.id(), Position(id.position()));
        let reader = self.reader(id.shard(), Purpose::Messages);
        reader.refresh()?;
        Ok(reader.record(position, MAX_RECORD_BYTES)?.is_some_and(|record| record.is_intact(log, position)))
    }

    /// The message that a record names, unless retention has dropped it.
    pub fn known_message(&mut self, id: MessageId) -> Result<Option<(Record<'_>, Published<'_>)>, ReadError> {
        let (shard, position) = (ShardNumber(id.shard().0), Position(id.position()));
        match self.message(id)?.is_some() {
            true => self.message(id),
            false if self.is_retired(id.shard(), position.0)? => Ok(None),
            false => Err(ReadError::at(&self.log, shard, position, Flaw::Checksum)),
        }
    }

    /// Whether a record that cannot be found is before the shard's cut.
    pub fn is_retired(&mut self, shard: ShardIndex, position: u64) -> Result<bool, ReadError> {
        let cut = self.cuts.entry(shard).or_default();
        if position >= cut.0 {
            *cut = self.log.cut(ShardNumber(shard.0))?;
        }
        Ok(position < cut.0)
    }

    /// The actor that a record names.
    pub fn who(&mut self, actor: ActorId) -> Result<Rc<Who>, ReadError> {
        if let Some(who) = self.actors.get(&actor) {
            return Ok(who.clone());
        }
        let who = if actor == ActorId::BROKER { Some(Who::default()) } else { self.read_actor(actor)? };
        let Some(who) = who.map(Rc::new) else { return Ok(Rc::default()) };
        if self.actors.len() >= MAX_CACHED_ACTORS {
            self.actors.clear();
        }
        self.actors.insert(actor, who.clone());
        Ok(who)
    }

    /// Closes the files and frees the buffers.
    pub fn rest(&mut self) {
        self.readers.clear();
        self.actors = HashMap::new();
    }

    /// A node's replicas each go at their own pace, so one may name what another has yet to get.
    fn read_actor(&mut self, actor: ActorId) -> Result<Option<Who>, ReadError> {
        let (shard, position) = (actor.place().0, Position(actor.place().1));
        if let Some(who) = self.find_actor(shard, position)? {
            return Ok(Some(who));
        }
        self.await_commit(shard, position)?;
        let is_to_come = self.log.committed(ShardNumber(shard.0))?.is_some_and(|it| it.position <= position);
        self.reader(shard, Purpose::Actors).refresh()?;
        match self.find_actor(shard, position)? {
            None if self.is_retired(shard, position.0)? => Ok(Some(Who::default())),
            None if !is_to_come => self.check_batch_at(shard, position).map(|()| Some(Who::default())),
            who => Ok(who),
        }
    }

    /// Where a sound batch lacks an actor, that was lost with its cluster.
    fn check_batch_at(&self, shard: ShardIndex, position: Position) -> Result<(), ReadError> {
        let mut scan = Scan::from(&self.log, ShardNumber(shard.0), position)?;
        let mut starts = scan.segments().iter().map(|segment| segment.start);
        scan.seek(starts.rfind(|&start| start <= position).unwrap_or(position));
        while scan.known_batch()?.end() <= position {}
        Ok(())
    }

    fn find_actor(&mut self, shard: ShardIndex, position: Position) -> Result<Option<Who>, ReadError> {
        let record = self.reader(shard, Purpose::Actors).record(position, 64 * 1024)?;
        Ok(record.and_then(|record| Who::of(&Event::decode(&record).ok()?)))
    }

    /// Only the audit commands have a horizon, and so only they wait.
    fn await_commit(&mut self, shard: ShardIndex, position: Position) -> Result<(), ReadError> {
        const LOOKS: u32 = 50;
        for look in 0..=LOOKS {
            let horizon = self.log.horizon(ShardNumber(shard.0))?;
            match horizon.filter(|&it| it <= position && self.stuck.get(&shard) != Some(&it)) {
                None => break,
                Some(horizon) if look == LOOKS => _ = self.stuck.insert(shard, horizon),
                Some(_) => std::thread::sleep(REPLICA_DELAY / LOOKS),
            }
        }
        Ok(())
    }

    fn reader(&mut self, shard: ShardIndex, purpose: Purpose) -> &mut Reader {
        let log = || {
            if purpose == Purpose::Delivery { self.log.clone().with_archive(None) } else { self.log.clone() }
        };
        self.readers.entry((shard, purpose)).or_insert_with(|| Reader::new(&log(), ShardNumber(shard.0)))
    }
}

impl Who {
    pub fn of(event: &Event<'_>) -> Option<Self> {
        let parts = match event {
            Event::Connected(it) => [it.tenant_name, it.protocol, it.principal, it.remote, it.seat],
            Event::Requested(it) => [it.tenant_name, it.protocol, it.principal, it.remote, ""],
            _ => return None,
        };
        let [tenant, protocol, principal, remote, seat] = parts.map(str::to_owned);
        Some(Self { tenant, protocol, principal, remote, seat })
    }
}

impl ReadError {
    /// Names the file and the offset of a record that has a sound checksum and still cannot be used.
    pub fn at(
        log: &Log,
        shard: ShardNumber,
        position: Position,
        cause: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        let mut reader = Reader::new(log, shard);
        if let Err(error) = reader.refresh() {
            return error.into();
        }
        let (path, offset) = reader.locate(position);
        Self::Record { path, offset, cause: Box::new(cause) }
    }
}
