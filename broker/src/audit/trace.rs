//! `broker log trace`: one message, and each record about it.

use std::io::Write;

use anyhow::Context;
use tillwire_protocols::model::{ActorId, MessageId};
use tillwire_storage::{Log, Position, ShardNumber};

use super::formats::{Format, printable};
use super::line::Line;
use crate::events::Event;
use crate::history::{self, Archive, Latest};

/// The table has a heading with the message's state. The other formats are those of `replay`.
pub fn trace(log: &Log, id: MessageId, format: Format, out: &mut impl Write) -> anyhow::Result<()> {
    let (shard, mut archive, mut lines) = (ShardNumber(id.shard().0), Archive::new(log), Vec::new());
    let unknown = || format!("the log has no message {id}");
    anyhow::ensure!(shard.0 < log.shard_count(), unknown());
    let story =
        history::tell_each(&mut archive, (None, id), Latest::on_disk(log, shard)?, |archive, found| {
            let mut line = Line::tell(archive, shard, found)?;
            // The body stands once.
            line.body = line.body.filter(|_| found.record.payload.is_some());
            if let Event::FannedOut(event) = found.event {
                let clients = event.actors().map(|actor| Ok(archive.who(ActorId(actor))?.principal.clone()));
                line.details.insert("clients", clients.collect::<Result<_, history::ReadError>>()?);
            }
            lines.push(line);
            Ok(())
        })?;
    let is_cut_off = Position(id.position()) < log.cut(shard)?;
    let story = story.with_context(|| {
        if is_cut_off { unknown() + "; retention has cut that part off" } else { unknown() }
    })?;
    if format == Format::Table {
        let (to, source) = (printable(&story.to), printable(&story.source));
        writeln!(out, "{id} from {source} to {to}: {}, deliveries: {}\n", story.state, story.attempts)?;
    }
    format.write_head(out)?;
    Ok(lines.iter().try_for_each(|line| format.write(out, line))?)
}
