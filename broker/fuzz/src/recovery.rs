//! The target for the log: the golden files, damaged or forged, go through a start and each audit command.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use indicatif::ProgressBar;
use tillwire_broker::audit::{self, Anchor, Format, Selection, Until};
use tillwire_broker::settings::Settings;
use tillwire_protocols::model::{MessageId, Timestamp};
use tillwire_storage::Log;

use crate::rig::{self, Image};

/// The log as retention has cut it, and the same history in plain segments.
static IMAGES: LazyLock<[Image; 2]> = LazyLock::new(|| {
    let cut =
        read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/format-1"), Path::new("/data"));
    let unpack = |(path, bytes): &(PathBuf, Vec<u8>)| match path.extension().and_then(|it| it.to_str()) {
        Some("base" | "kept") => None,
        Some("zst") => {
            let shard = Path::new("/data/log").join(path.parent()?.file_name()?);
            Some((shard.join(path.file_stem()?), zstd::decode_all(&bytes[..]).expect("it is sound")))
        }
        _ => Some((path.clone(), bytes.clone())),
    };
    [cut.iter().filter_map(unpack).collect(), cut]
});

/// The first byte picks the image. Then each five are an edit: what to do, the file, the offset and a value.
pub fn recovery(input: &[u8]) {
    let Some((&choice, edits)) = input.split_first() else { return };
    let sound = &IMAGES[usize::from(choice % 2)];
    let (mut image, mut is_only_rot) = (sound.clone(), true);
    for &[action, file, high, low, value] in edits.as_chunks().0.iter().take(8) {
        let (path, bytes) = &mut image[usize::from(file) % sound.len()];
        let Some(offset) = usize::from(u16::from_be_bytes([high, low])).checked_rem(bytes.len()) else {
            continue;
        };
        // A replica's reserved space is beyond what is committed, where no audit looks.
        let is_covered = match path.extension().and_then(|it| it.to_str()) {
            Some("seg") => batch_around(&sound[usize::from(file) % sound.len()].1, offset)
                .is_some_and(|it| it.contains(&offset)),
            other => other == Some("kept"),
        };
        is_only_rot &= action % 8 == 0 && is_covered;
        match action % 8 {
            0 => bytes[offset] ^= value,
            1 => bytes.truncate(offset),
            2 => bytes[offset..].iter_mut().take(16 * usize::from(value)).for_each(|byte| *byte = 0),
            3 => bytes.extend_from_within(offset / 512 * 512..),
            _ => {
                bytes[offset] = value;
                mend_checksum(bytes, offset);
            }
        }
    }
    let is_intact = audit(&image);
    assert!(is_intact == (image == *sound) || !is_only_rot, "`verify` is wrong about flipped bits");
    let mut settings = Settings { admin_token: Some("admin".to_owned()), ..Settings::standard() };
    settings.data = "/data".into();
    let opened = rig::open(&rig::disk_with(&image), &settings);
    assert!(opened.is_ok() || image != *sound, "{:?}", opened.err());
}

/// Says whether `verify` passes.
fn audit(image: &Image) -> bool {
    let (hidden, sink) = (&ProgressBar::hidden(), &mut io::sink());
    let Ok(Some(log)) = Log::open(Arc::new(rig::disk_with(image)), Path::new("/data/log")) else {
        return false;
    };
    let log = log.with_archive(Some(Path::new("/data/archive"))).only_committed();
    let window =
        Selection { tenant: None, address: None, window: Timestamp(1)..Timestamp::NEVER, follows: false };
    let _ = audit::replay(&log, (&window, Format::Jsonl), sink, (|| Timestamp(0), hidden));
    let _ = audit::state(&log, &Until { time: Timestamp::NEVER, positions: Vec::new() }, hidden);
    let _ = Anchor::take(&log);
    let text_of =
        |name| image.iter().find(|(path, _)| path.ends_with(name)).map_or(&[][..], |(_, bytes)| bytes);
    let lines = String::from_utf8_lossy(text_of("replay.jsonl"));
    let published = lines.lines().filter(|line| line.contains(r#""kind":"published""#)).step_by(7);
    for id in published.filter_map(|line| MessageId::parse(line.split_once(r#""id":""#)?.1.get(..16)?)) {
        let _ = audit::trace(&log, id, Format::Table, sink);
    }
    let anchors = Anchor::parse_all(&log, text_of("anchor.json")).unwrap_or_default();
    audit::verify(&log, &anchors, (sink, &mut io::sink()), hidden).unwrap_or(false)
}

/// Makes the batch around `offset` pass for one that was written so.
fn mend_checksum(segment: &mut [u8], offset: usize) -> Option<()> {
    let Range { start, end } = batch_around(segment, offset)?;
    let checksum = crc32fast::hash(segment.get(start + 8..end)?);
    segment[start + 4..start + 8].copy_from_slice(&checksum.to_le_bytes());
    Some(())
}

/// The last one that starts at or before `offset`.
fn batch_around(segment: &[u8], offset: usize) -> Option<Range<usize>> {
    let starts_batch = |&at: &usize| segment.get(at..).is_some_and(|rest| rest.starts_with(b"TWLB"));
    let start = (0..=offset / 512).rev().map(|sector| sector * 512).find(starts_batch)?;
    Some(start..start + u32::from_le_bytes(*segment.get(start + 60..)?.first_chunk()?) as usize)
}

fn read(from: &Path, to: &Path) -> Image {
    let Ok(entries) = from.read_dir() else {
        return vec![(to.to_owned(), std::fs::read(from).expect("it is a file"))];
    };
    let names = entries.map(|entry| entry.expect("it can be read").file_name());
    let mut image: Image = names.flat_map(|name| read(&from.join(&name), &to.join(name))).collect();
    image.sort();
    image
}
