//! A replica's work on its files. It blocks, so it runs off the cores.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::{Erasure, MessageId, NodeId, ShardIndex};
use tillwire_storage::{AtPath, Error, Head, Log, Position, Scan, ShardNumber, Write};

use super::identity::Vote;
use super::opening::Opened;
use super::window::MAX_MESSAGE_BYTES;
use crate::audit;
use crate::history::{Archive, Latest, Rebuild, copies};
use crate::notary::Notary;
use crate::snapshot::Header;
use crate::state::State;

#[derive(Clone)]
pub struct Desk {
    pub(super) log: Log,
    pub(super) data: PathBuf,
    pub(super) derived: PathBuf,
    pub(super) notary: Notary,
}

#[derive(Debug)]
pub enum Task {
    Vote(Vote),
    Cut(Position),
    /// A single node's batches, whose padding may not suit this disk's direct writes.
    Write(Write),
    NoteCommitted(Head),
    /// Batches by their sequence numbers, with the first one's position if that is known.
    Fetch(Range<u64>, Option<Position>),
    /// What this node needs, to start from the shard's cut.
    Describe {
        node: NodeId,
        checks: bool,
    },
    ReadPart(NodeId, Part),
    Stage(Part, Bytes),
    Search(NodeId, u64, Vec<MessageId>),
    Rebuild(Position),
    Replace(Vec<String>),
}

#[derive(Debug)]
pub enum Done {
    /// A vote, a cut or a write is durable.
    Written,
    Noted(Head),
    /// By the first sequence number. `None` means that retention has cut them off.
    Fetched(u64, Option<Vec<Bytes>>),
    /// Without a sequence number, it is the base.
    Unreadable(Option<u64>, String),
    Described(NodeId, Base),
    PartRead(NodeId, Part, Option<Vec<u8>>),
    Staged(bool),
    Found(NodeId, u64, Option<Vec<Vec<Erasure>>>),
    Rebuilt(Box<State>),
    Replaced(Box<Opened>),
}

/// Tasks of one lane run in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// A commit or an election waits for these.
    Quick,
    Slow,
    /// These go to the keeper as chores, in order with its others.
    Keeper,
}

/// What a replica starts from. Without files, that is the log's beginning.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Base {
    /// Each name, and how many of the file's bytes are meant.
    pub files: Vec<(String, u64)>,
    /// The index and the term of the one batch in them.
    pub entry: (u64, u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Part {
    pub name: String,
    pub range: Range<u64>,
}

impl Task {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Vote(_) | Self::Cut(_) | Self::Write(_) | Self::NoteCommitted(_) => Lane::Quick,
            Self::Fetch(..)
            | Self::Describe { .. }
            | Self::ReadPart(..)
            | Self::Stage(..)
            | Self::Search(..) => Lane::Slow,
            Self::Rebuild(_) | Self::Replace(_) => Lane::Keeper,
        }
    }

    /// The same again, if it may wait for room on the disk.
    pub fn repetition(&self) -> Option<Self> {
        if let &Self::Vote(vote) = self { Some(Self::Vote(vote)) } else { None }
    }

    /// Whether it changes files that a backup or an audit may be reading.
    pub fn needs_lock(&self) -> bool {
        matches!(self, Self::Replace(_))
    }
}

impl Desk {
    /// An error ends the node.
    pub fn perform(&self, shard: ShardIndex, task: Task) -> anyhow::Result<Done> {
        let (log, shard) = (&self.log, ShardNumber(shard.0));
        Ok(match task {
            Task::Vote(vote) => vote.write(log.disk(), &self.data, shard).map(|()| Done::Written)?,
            Task::Cut(end) => log.cut_tail(shard, end).map(|()| Done::Written)?,
            Task::Write(write) => write.perform(log).map(|()| Done::Written)?,
            Task::NoteCommitted(head) => log.note_committed(shard, head).map(|()| Done::Noted(head))?,
            Task::Fetch(sequences, start) => {
                match log.batches(shard, (sequences.clone(), start), MAX_MESSAGE_BYTES) {
                    Err(damage @ Error::Damaged { .. }) => {
                        Done::Unreadable(Some(sequences.start), damage.to_string())
                    }
                    batches => Done::Fetched(sequences.start, batches?),
                }
            }
            Task::Describe { node, checks } => match self.describe(shard, checks) {
                Ok(base) => Done::Described(node, base),
                Err(error) => Done::Unreadable(None, format!("{error:#}")),
            },
            Task::ReadPart(node, part) => {
                // Retention may have removed it, and the peer then asks for the new base.
                let bytes = log.read_part(shard, &part.name, part.range.clone()).ok();
                Done::PartRead(node, part, bytes)
            }
            Task::Stage(part, bytes) => {
                let staged = log.stage(shard, &part.name, (part.range.start, &bytes));
                Done::Staged(
                    staged
                        .inspect_err(|error| {
                            tracing::warn!(shard = shard.0, "cannot copy {}: {error}", part.name)
                        })
                        .is_ok(),
                )
            }
            Task::Search(node, number, ids) => {
                let mut archive = Archive::new(&log.clone().only_committed());
                let find = |id| {
                    Latest::on_disk(archive.log(), shard)
                        .and_then(|latest| copies::find(&mut archive, id, latest))
                };
                let found: Result<_, _> = ids.into_iter().map(find).collect();
                Done::Found(
                    node,
                    number,
                    found.inspect_err(|error| tracing::error!("cannot search the log: {error}")).ok(),
                )
            }
            Task::Rebuild(end) => {
                let mut rebuild = Rebuild::from_checkpoint(log, shard, &self.derived)?;
                rebuild.run_to(end, |_| {})?;
                Done::Rebuilt(Box::new(rebuild.state))
            }
            Task::Replace(names) => Done::Replaced(Box::new(self.replace(shard, &names)?)),
        })
    }

    fn describe(&self, shard: ShardNumber, checks: bool) -> anyhow::Result<Base> {
        loop {
            let Some(header) = Header::of_base(&self.log, shard)? else { return Ok(Base::default()) };
            let checked = if checks { self.check(shard, &header) } else { Ok(()) };
            match checked.and_then(|()| self.list(shard, &header)) {
                Err(_) if Header::of_base(&self.log, shard)?.is_some_and(|now| now.at != header.at) => {}
                result => return result,
            }
        }
    }

    fn check(&self, shard: ShardNumber, header: &Header) -> anyhow::Result<()> {
        Header::of_whole_base(&self.log, shard)?;
        audit::check_remnants(&self.log, (header, header.files(&self.log, shard)), &mut BTreeSet::new())
    }

    fn list(&self, shard: ShardNumber, header: &Header) -> anyhow::Result<Base> {
        let (log, cut) = (&self.log, header.head.position);
        let name = |path: &PathBuf| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let whole =
            |path: PathBuf| Ok((name(&path), log.disk().open(&path).and_then(|it| it.size()).at(&path)?));
        let paths =
            header.files(log, shard).into_iter().map(|file| file.path).chain([log.base_path(shard, cut)]);
        let mut files = paths.map(whole).collect::<anyhow::Result<Vec<_>>>()?;
        let mut scan = Scan::new(log, shard, header.head)?;
        let batch = scan.known_batch()?;
        files.push((name(&log.segment_path(shard, cut)), batch.end() - cut));
        Ok(Base { files, entry: (header.head.sequence + 1, batch.term().max(1)) })
    }
}
