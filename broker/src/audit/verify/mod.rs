//! `broker log verify`. Segments are checked side by side, each up to its link with the next.

mod piece;

use std::collections::BTreeSet;
use std::io::Write;
use std::sync::Mutex;

use anyhow::{Context, anyhow, bail, ensure};
use indicatif::ProgressBar;
use tillwire_storage::{AtPath, Error, Flaw, Form, Head, Log, Position, Remnant, Segment, ShardNumber};

use self::piece::{Findings, Piece};
use super::anchor::Anchor;
use crate::history::{Latest, ReadError, search};
use crate::notary::PublicKey;
use crate::snapshot::Header;

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Fault {
    #[error("the signature does not hold")]
    Signature,
    #[error("this is signed with another key than {}", hex::encode(.0))]
    Key(PublicKey),
    #[error("the signature that belongs here is missing")]
    Unsigned,
    #[error("the log says that this body was erased, and it is still here")]
    NotErased,
    #[error("the index does not describe the segment before it")]
    Index,
    #[error("a body is missing, and no signed record of its erasure")]
    Unrecorded,
    #[error("the log differs here from what the anchor or the base has signed")]
    Diverged,
    #[error("the log ends here, and the anchor has it up to position {0}: its tail was cut")]
    Cut(u64),
    #[error("the log ends here, and it was committed up to position {0}")]
    Short(u64),
}

/// Says whether the log is intact. Every fault goes to `faults`, one for each shard at most.
pub fn verify(
    log: &Log,
    anchors: &[Anchor],
    (out, faults): (&mut impl Write, &mut impl Write),
    progress: &ProgressBar,
) -> anyhow::Result<bool> {
    let mut key = anchors.first().map(|anchor| anchor.public_key);
    let results: Vec<_> =
        log.shards().map(|shard| verify_shard(log, shard, (anchors, &mut key), progress)).collect();
    progress.finish_and_clear();
    for (shard, result) in log.shards().zip(&results) {
        match result {
            Ok(report) => writeln!(out, "shard {}: {report}", shard.0)?,
            Err(fault) => writeln!(faults, "shard {}: {fault:#}", shard.0)?,
        }
    }
    let Some(key) = key.filter(|_| results.iter().all(Result::is_ok)) else { return Ok(false) };
    let extent = if anchors.is_empty() {
        "Only --anchor can show a tail that was cut or replaced, or a rewritten log"
    } else {
        "It extends the anchor"
    };
    writeln!(out, "The log is intact, under the key {}. {extent}.", hex::encode(key))?;
    Ok(true)
}

fn verify_shard(
    log: &Log,
    shard: ShardNumber,
    (anchors, key): (&[Anchor], &mut Option<PublicKey>),
    progress: &ProgressBar,
) -> anyhow::Result<String> {
    let fault = |position, fault: Fault| ReadError::at(log, shard, position, fault);
    let committed = log.horizon(shard)?;
    let (segments, base) = (log.segments(shard)?, Header::of_whole_base(log, shard)?);
    let origin = search::origin(base.as_ref(), &segments);
    check_files(log, shard, &segments, (origin, base.as_ref()))?;
    let of_shard = anchors.iter().map(|anchor| &anchor.shards[usize::from(shard.0)]);
    let mut heads: Vec<Head> =
        of_shard.flat_map(|signed| [signed.head, signed.end]).filter(|it| it.position >= origin).collect();
    ensure!(
        anchors.is_empty() || !heads.is_empty(),
        "retention has cut off all that the anchor signs; use a later one, or the archive"
    );
    heads.extend(base.iter().map(|base| base.head).chain((origin == Position(0)).then(Head::default)));
    heads.sort_by_key(|head| head.position);

    let last = Latest::on_disk(log, shard)?.start;
    let starts: Vec<_> = [origin]
        .into_iter()
        .chain(segments.iter().map(|it| it.start).filter(|&it| it > origin && it <= last))
        .collect();
    let pieces = starts.iter().enumerate().map(|(index, &start)| Piece {
        log,
        shard,
        start,
        end: starts.get(index + 1).copied(),
        heads: &heads,
    });
    let mut all = check_pieces(pieces, progress)?;
    if let Some(beyond) = heads.last().filter(|head| head.position > all.end) {
        bail!(fault(all.end, Fault::Cut(beyond.position.0)));
    }
    if let Some(committed) = committed.filter(|&committed| committed > all.end) {
        bail!(fault(all.end, Fault::Short(committed.0)));
    }
    if let Some(base) = &base {
        all.keys.push((base.head.position, base.public_key));
        all.erasures.extend(base.erased.iter().map(|&record| (record, Position(0))));
        check_remnants(log, (base, base.files(log, shard)), &mut all.erased)?;
    }
    for (position, found) in all.keys {
        let expected = *key.get_or_insert(found);
        ensure!(found == expected, fault(position, Fault::Key(expected)));
    }
    let (signed, at) = all.signed.ok_or_else(|| {
        anyhow!("{}, offset 0: nothing is signed", log.segment_path(shard, origin).display())
    })?;
    let erasures: BTreeSet<_> =
        all.erasures.iter().filter(|(_, logged)| *logged < signed).map(|(record, _)| *record).collect();
    if let Some(&position) = all.erased.difference(&erasures).next() {
        bail!(fault(position, Fault::Unrecorded));
    }
    if let Some(&position) = all.wiped.range(origin..).find(|record| !all.erased.contains(*record)) {
        bail!(fault(position, Fault::NotErased));
    }
    let owed = erasures.range(origin..).filter(|record| !all.erased.contains(*record)).count();
    let has_archive = base.as_ref().is_some_and(|base| base.archived_from.is_some());
    let notes = [
        (all.is_closed, "closed cleanly".to_owned()),
        (all.last_record >= signed, format!("its last {} bytes are NOT SIGNED", all.end - signed)),
        (has_archive && log.archive_directory(shard).is_none(), "its archive was NOT READ".to_owned()),
        (all.is_torn, "its last write is incomplete".to_owned()),
        (origin > Position(0), format!("cut by retention at position {}", origin.0)),
        (!all.erased.is_empty(), format!("erased bodies: {}", all.erased.len())),
        (owed > 0, format!("erasures that are logged and not yet done: {owed}")),
    ];
    let notes: String =
        notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| format!(", {note}")).collect();
    Ok(format!(
        "{} records up to position {}, signed up to {} at {at}{notes}",
        all.records, all.end.0, signed.0
    ))
}

/// Gives the fault that comes first in the log.
fn check_pieces<'a>(
    pieces: impl Iterator<Item = Piece<'a>> + Send,
    progress: &ProgressBar,
) -> Result<Findings, ReadError> {
    let (pieces, all, fault) =
        (Mutex::new(pieces), Mutex::new(Findings::default()), Mutex::new(None::<(Position, ReadError)>));
    const SOUND: &str = "no checker panics";
    let next = || pieces.lock().expect(SOUND).next().filter(|_| fault.lock().expect(SOUND).is_none());
    let work = || {
        while let Some(piece) = next() {
            match piece.check(progress) {
                Ok(findings) => all.lock().expect(SOUND).merge(findings),
                Err(error) => {
                    let first = &mut *fault.lock().expect(SOUND);
                    *first =
                        first.take().filter(|(start, _)| *start < piece.start).or(Some((piece.start, error)));
                }
            }
        }
    };
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(8);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    fault.into_inner().expect(SOUND).map_or(Ok(all.into_inner().expect(SOUND)), |(_, error)| Err(error))
}

/// What reading by position would never come across.
fn check_files(
    log: &Log,
    shard: ShardNumber,
    segments: &[Segment],
    (origin, base): (Position, Option<&Header>),
) -> anyhow::Result<()> {
    let directory = log.shard_directory(shard);
    // In this order, a segment that a running broker adds meanwhile is no stray.
    let (names, (files, cut)) = (log.disk().list(&directory).at(&directory)?, log.files(shard)?);
    for name in names.iter().filter(|name| name.ends_with(".seg")) {
        let path = directory.join(name);
        ensure!(
            files.iter().any(|file| file.path == path),
            "{}, offset 0: this is no segment's name",
            path.display()
        );
    }
    let listed = base.map(|base| base.files(log, shard)).unwrap_or_default();
    if let Some(stray) = files
        .iter()
        .find(|it| it.form == Form::Remnant && it.start < cut && listed.binary_search(it).is_err())
    {
        bail!(
            "{}, offset 0: the base does not name this file. If a crash left it, a start removes it",
            stray.path.display()
        );
    }
    for (segment, next) in segments.iter().zip(segments.iter().skip(1)).filter(|(it, _)| it.start >= origin) {
        let surplus = segment
            .open(log)
            .and_then(|file| file.first_used(next.start - segment.start))
            .at(&segment.path)?;
        if let Some(offset) = surplus {
            bail!(Error::Damaged { path: segment.path.clone(), offset, flaw: Flaw::Surplus });
        }
    }
    let missing = base.and_then(|base| base.archived_from).filter(|&from| from != origin);
    if let Some(path) = missing.and_then(|from| log.archived_path(shard, from)) {
        bail!("{}, offset 0: this archived segment is missing", path.display());
    }
    Ok(())
}

pub(crate) fn check_remnants(
    log: &Log,
    (base, files): (&Header, Vec<Segment>),
    erased: &mut BTreeSet<Position>,
) -> anyhow::Result<()> {
    for (listed, segment) in base.remnants.iter().zip(files) {
        let damage = |offset, flaw| Error::Damaged { path: segment.path.clone(), offset, flaw };
        let hash = Remnant::open(log, &segment)
            .context("a file of kept records is missing or damaged")?
            .each(|kept, record| {
                erased.extend(record.is_erased().then_some(kept.position));
                piece::check_body(log, kept.position, &record).map_err(|flaw| damage(kept.offset, flaw))
            })?;
        ensure!(hash == listed.hash, damage(0, Flaw::Remnant));
    }
    Ok(())
}
