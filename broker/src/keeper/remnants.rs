//! Which records outlive their segment: those that the state refers to, what is logged about them, and
//! who did it.

use hashbrown::HashSet;
use tillwire_protocols::model::ActorId;
use tillwire_storage::{Form, Log, Position, RemnantWriter, Scan, Segment, ShardNumber};

use crate::history::{Found, Lead, ReadError, search};
use crate::snapshot::Listed;
use crate::state::State;

pub(super) struct Needs {
    cut: Position,
    /// In order.
    messages: Vec<Position>,
    sessions: Vec<Position>,
    /// The actors of records that are kept. They come before those records, so files are read backwards.
    actors: HashSet<Position>,
}

impl Needs {
    pub fn new(state: &State, cut: Position) -> Self {
        let mut messages: Vec<_> = state.references().filter(|&record| record < cut).collect();
        messages.sort_unstable();
        let sessions = state.sessions.range(..cut).map(|(&session, _)| session).collect();
        Self { cut, messages, sessions, actors: HashSet::new() }
    }

    /// The records after the cut name the sessions that were open at it.
    pub fn add_sessions(&mut self, at_cut: &State) {
        self.actors.extend(at_cut.sessions.keys().chain(&self.sessions));
    }

    /// Half of a remnant is needless, which is worth a new base even without a cut.
    pub fn has_shrunk(&self, listed: &Listed) -> bool {
        let now = self.count(listed.start, listed.end, listed.oldest_subject);
        now.iter().zip(listed.needed).any(|(now, then)| then > 0 && 2 * now <= then)
    }

    /// Gives all remnants before the cut: the `old` ones that stay, and those that it writes.
    pub fn carry(
        &mut self,
        log: &Log,
        shard: ShardNumber,
        (old, retired): (&[Listed], &[Segment]),
    ) -> Result<Vec<Listed>, ReadError> {
        let (mut remnants, mut end) = (Vec::new(), self.cut);
        for segment in retired.iter().rev() {
            remnants.extend(self.filter((log, shard), segment, end)?);
            end = segment.start;
        }
        for listed in old.iter().rev() {
            // A message that stayed without the record of its end would look as if it were still queued.
            let [own, _] = self.count(listed.start, listed.end, listed.oldest_subject);
            match own < listed.needed[0] || self.has_shrunk(listed) || listed.needed == [0; 2] {
                true => remnants.extend(self.filter((log, shard), &listed.file(log, shard), listed.end)?),
                false => remnants.push(listed.clone()),
            }
        }
        remnants.reverse();
        Ok(remnants)
    }

    fn filter(
        &mut self,
        place @ (log, shard): (&Log, ShardNumber),
        segment: &Segment,
        end: Position,
    ) -> Result<Option<Listed>, ReadError> {
        let (start, mut oldest_subject) = (segment.start, end);
        let mut has_any = self.actors.iter().any(|actor| (start..end).contains(actor));
        if self.messages.first().is_some_and(|&first| first < end) {
            each_record(place, segment, end, |found| {
                if self.is_needed(&found) {
                    let actor = found.event.actor().map(|actor| ActorId(actor).place());
                    self.actors
                        .extend(actor.filter(|(home, _)| home.0 == shard.0).map(|(_, at)| Position(at)));
                    oldest_subject = found.event.message().map_or(end, Position).min(oldest_subject);
                    has_any = true;
                }
                Ok(())
            })?;
        }
        let mut hash = None;
        if has_any {
            let mut writer = RemnantWriter::create(log, shard, start)?;
            each_record(place, segment, end, |found| {
                match self.is_needed(&found) || self.actors.contains(&found.position) {
                    true => Ok(writer.add(found.position, found.number, &found.record)?),
                    false => Ok(()),
                }
            })?;
            hash = writer.finish(end, oldest_subject)?;
        }
        self.actors.retain(|&actor| actor < start);
        Ok(hash.map(|hash| Listed {
            start,
            end,
            oldest_subject,
            hash,
            needed: self.count(start, end, oldest_subject),
        }))
    }

    fn is_needed(&self, found: &Found<'_>) -> bool {
        [found.position]
            .into_iter()
            .chain(found.event.message().map(Position))
            .any(|it| self.messages.binary_search(&it).is_ok())
    }

    fn count(&self, start: Position, end: Position, oldest_subject: Position) -> [usize; 2] {
        let within = |all: &[Position], from| {
            all.partition_point(|&it| it < end) - all.partition_point(|&it| it < from)
        };
        [
            within(&self.messages, start) + within(&self.sessions, start),
            within(&self.messages, oldest_subject),
        ]
    }
}

fn each_record(
    place @ (log, shard): (&Log, ShardNumber),
    segment: &Segment,
    end: Position,
    mut take: impl FnMut(Found<'_>) -> Result<(), ReadError>,
) -> Result<(), ReadError> {
    if segment.form == Form::Remnant {
        return Found::each_kept(place, segment, take);
    }
    let mut scan = Scan::from(log, shard, segment.start)?;
    let records = search::opening(&scan.known_batch()?).map_or(0, |(records, _)| records);
    let mut lead = Lead { range: segment.start..end, records, is_only_for_purge: false, is_open: false };
    while lead.read_batch(place, &mut scan, &mut take)? {}
    Ok(())
}
