//! What survives a power cut, and what is refused as damage.

use std::path::Path;
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_storage::*;

const SHARD: ShardNumber = ShardNumber(0);
const OPTIONS: WriterOptions = WriterOptions { segment_bytes: 4096, block_bytes: 512, cache_bytes: 2048 };

fn new_log(disk: &MemoryDisk) -> Log {
    Log::create(Arc::new(disk.clone()), Path::new("/log"), LogId([7; 16]), 1).unwrap()
}

fn recover_with(log: &Log, options: WriterOptions) -> Result<(Vec<Vec<u8>>, Recovered), Error> {
    let mut scan = Scan::new(log, SHARD, Head::default())?;
    let mut payloads = Vec::new();
    while let Some(batch) = scan.next_batch()? {
        payloads.extend(batch.records().map(|(_, record)| record.payload.unwrap().to_vec()));
    }
    Ok((payloads, scan.recover(options)?))
}

fn recover(log: &Log) -> Result<(Vec<Vec<u8>>, Recovered), Error> {
    recover_with(log, OPTIONS)
}

fn append(writer: &mut Writer, payload: &[u8]) -> Appended {
    if writer.is_at_boundary() {
        writer.roll();
    }
    let payload = Payload { salt: [1; 16], parts: [b"", payload] };
    writer.append(RecordType { kind: 1, version: 1 }, 42, |fields| fields.extend(b"fields"), Some(payload))
}

fn commit(writer: &mut Writer, log: &Log) {
    writer.seal();
    while let Some(write) = writer.poll_write() {
        write.perform(log).unwrap();
        writer.handle_synced();
    }
}

/// A log of batches of 1,024 bytes each, four to a segment.
fn filled(batches: u8, close: bool) -> (MemoryDisk, Log) {
    let disk = MemoryDisk::default();
    let log = new_log(&disk);
    let mut writer = recover(&log).unwrap().1.writer;
    for index in 0..batches {
        append(&mut writer, &[index; 600]);
        commit(&mut writer, &log);
    }
    if close {
        writer.close();
        commit(&mut writer, &log);
    }
    (disk, log)
}

fn segment(disk: &MemoryDisk, log: &Log, start: u64) -> Box<dyn DiskFile> {
    disk.open_writable(&log.segment_path(SHARD, Position(start))).unwrap()
}

fn read(file: &dyn Source, offset: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    assert_eq!(file.read_at(&mut bytes, offset).unwrap(), length);
    bytes
}

fn flip(file: &dyn DiskFile, offset: u64, bit: u64) {
    file.write_at(&[read(file, offset, 1)[0] ^ (1 << bit)], offset).unwrap();
}

fn damage(log: &Log) -> (String, u64, Flaw) {
    match recover(log).map(|_| ()) {
        Err(Error::Damaged { path, offset, flaw }) => (path.display().to_string(), offset, flaw),
        other => panic!("expected damage, got {other:?}"),
    }
}

#[test]
fn confirmed_batches_survive_power_cuts_and_the_one_in_flight_is_whole_or_absent() {
    let mut tears = 0;
    for seed in 0..150 {
        let mut random = StdRng::seed_from_u64(seed);
        let disk = MemoryDisk::default();
        let log = new_log(&disk);
        let (mut confirmed, mut in_flight) = (Vec::new(), Vec::new());
        for _ in 0..6 {
            let (found, recovered) = recover(&log).unwrap();
            tears += usize::from(recovered.tear.is_some());
            assert!(found == confirmed || found == [confirmed, in_flight].concat(), "seed {seed}");
            confirmed = found;
            let mut writer = recovered.writer;
            let mut batch = |writer: &mut Writer| -> Vec<Vec<u8>> {
                let count = random.random_range(1..4);
                let payloads = (0..count).map(|_| vec![random.random(); random.random_range(0..900)]);
                payloads.inspect(|payload| _ = append(writer, payload)).collect()
            };
            for _ in 0..seed % 4 {
                confirmed.extend(batch(&mut writer));
                commit(&mut writer, &log);
            }
            in_flight = batch(&mut writer);
            writer.seal();
            let write = writer.poll_write().unwrap();
            let file = disk.open_writable(&log.segment_path(SHARD, write.segment)).unwrap();
            file.write_at(&write.bytes, write.offset).unwrap();
            disk.cut_power(|| random.random_bool(0.7));
        }
    }
    assert!(tears > 100, "only {tears} writes were torn");
}

#[test]
fn a_batch_found_after_a_process_crash_is_synced_before_it_is_trusted() {
    let (disk, log) = filled(4, false);
    let mut writer = recover(&log).unwrap().1.writer;
    append(&mut writer, b"only in the page cache");
    writer.seal();
    let write = writer.poll_write().unwrap();
    let file = disk.open_writable(&log.segment_path(SHARD, write.segment)).unwrap();
    file.write_at(&write.bytes, write.offset).unwrap();

    assert_eq!(recover(&log).unwrap().0.len(), 5);
    disk.cut_power(|| false);
    assert_eq!(recover(&log).unwrap().0.len(), 5);
}

#[test]
fn any_flipped_bit_before_the_shutdown_mark_is_refused_with_file_and_offset() {
    let (disk, log) = filled(6, true);
    for position in 0..6 * 1024 {
        let (start, offset) = (position / 4096 * 4096, position % 4096);
        let file = segment(&disk, &log, start);
        let size = file.size().unwrap();
        flip(&*file, offset, position % 8);
        let (path, reported, _) = damage(&log);
        assert_eq!((path, reported), (format!("/log/shard-0000/{start:020}.seg"), offset / 1024 * 1024));
        assert_eq!(file.size().unwrap(), size, "nothing is cut");
        flip(&*file, offset, position % 8);
    }
    assert!(recover(&log).unwrap().1.closed_cleanly);
}

#[test]
fn rot_in_the_last_batch_after_a_crash_is_cut_and_kept_aside() {
    let (disk, log) = filled(3, false);
    let file = segment(&disk, &log, 0);
    flip(&*file, 2048 + 300, 0);
    let rotten = read(&*file, 2048, 1024);

    let (found, recovered) = recover(&log).unwrap();
    let tear = recovered.tear.unwrap();
    assert_eq!((found.len(), tear.offset, file.size().unwrap()), (2, 2048, 2048));
    assert_eq!(read(&*disk.open(&tear.kept_in).unwrap(), 0, 1024), rotten);
}

#[test]
fn a_copy_of_a_batch_inside_a_torn_write_does_not_make_it_damage() {
    let (disk, log) = filled(1, false);
    let file = segment(&disk, &log, 0);
    file.write_at(&read(&*file, 0, 1024), 1536).unwrap();
    let (payloads, recovered) = recover(&log).unwrap();
    assert_eq!((payloads.len(), recovered.tear.unwrap().offset), (1, 1024));
}

#[test]
fn reserved_zeros_after_the_last_batch_are_no_tear() {
    let (disk, log) = filled(6, false);
    segment(&disk, &log, 0).truncate(20_000).unwrap();
    segment(&disk, &log, 4096).truncate(20_000).unwrap();
    let (found, recovered) = recover(&log).unwrap();
    assert_eq!((found.len(), recovered.tear.is_none(), recovered.closed_cleanly), (6, true, false));
}

#[test]
fn a_missing_segment_is_refused() {
    for (missing, expected_offset) in [(0, 0), (4096, 4096)] {
        let (disk, log) = filled(10, true);
        disk.rename(&log.segment_path(SHARD, Position(missing)), Path::new("/elsewhere")).unwrap();
        let (_, offset, flaw) = damage(&log);
        assert_eq!((offset, flaw), (expected_offset, Flaw::Gap));
    }
}

#[test]
fn a_repeated_or_zeroed_batch_is_refused() {
    let (disk, log) = filled(4, false);
    let file = segment(&disk, &log, 0);
    file.write_at(&read(&*file, 0, 1024), 1024).unwrap();
    assert_eq!(damage(&log).2, Flaw::Misplaced);
    file.write_at(&[0; 1024], 1024).unwrap();
    assert_eq!(damage(&log).2, Flaw::NoBatch);
}

#[test]
fn the_chain_covers_fields_and_payload_hashes_but_not_payloads() {
    // In the second batch: 96 bytes of header, 14 of record header, 6 of fields, 4 of length, the hash.
    for (offset, breaks_chain) in [(112, true), (125, true), (400, false)] {
        let (disk, log) = filled(3, true);
        let file = segment(&disk, &log, 0);
        flip(&*file, 1024 + offset, 0);
        file.write_at(&crc32fast::hash(&read(&*file, 1024 + 8, 1016)).to_le_bytes(), 1024 + 4).unwrap();
        match breaks_chain {
            true => assert_eq!(
                damage(&log),
                ("/log/shard-0000/00000000000000000000.seg".into(), 2048, Flaw::Chain)
            ),
            false => assert_eq!(recover(&log).unwrap().0.len(), 3),
        }
    }
}

#[test]
fn one_write_is_in_flight_while_the_next_batch_fills() {
    let (_, log) = filled(0, false);
    let mut writer = recover(&log).unwrap().1.writer;
    append(&mut writer, b"first");
    writer.seal();
    assert!(writer.poll_write().is_some());
    append(&mut writer, b"second");
    writer.seal();
    assert!(writer.poll_write().is_none());
    assert_eq!(writer.durable(), Position(0));
    writer.handle_synced();
    assert_eq!(writer.durable(), Position(512));
    assert_eq!(writer.poll_write().unwrap().offset, 512);
}

#[test]
fn a_record_is_read_alone_and_a_copy_inside_a_payload_does_not_pass_for_it() {
    let (disk, log) = filled(5, false);
    let mut writer = recover(&log).unwrap().1.writer;
    let real = append(&mut writer, b"real");
    let copy = writer.open_bytes()[writer.open_range(real.position, real.size).unwrap()].to_vec();
    let outer = append(&mut writer, &copy);
    commit(&mut writer, &log);

    let mut reader = Reader::new(&log, SHARD);
    assert_eq!(reader.known_record(real.position, real.size, 0).unwrap(), copy);
    let inner = outer.position + (outer.size - 4 - copy.len());
    let forged = reader.record(inner, 1 << 20).unwrap().unwrap();
    assert_eq!(forged.payload, Some(&b"real"[..]));
    assert!(!forged.is_intact(log.id(), inner));

    flip(&*segment(&disk, &log, 4096), real.position.0 - 4096 + 75, 3);
    let error = Reader::new(&log, SHARD).known_record(real.position, real.size, 0).unwrap_err();
    assert!(matches!(error, Error::Damaged { offset, .. } if offset == real.position.0 - 4096));
}

#[test]
fn a_log_moved_to_a_disk_with_larger_blocks_goes_on_in_an_aligned_segment() {
    let (_, log) = filled(1, true);
    let mut writer = recover_with(&log, WriterOptions { block_bytes: 4096, ..OPTIONS }).unwrap().1.writer;
    append(&mut writer, b"next");
    commit(&mut writer, &log);
    assert!(log.segments(SHARD).unwrap().iter().map(|segment| segment.start.0).eq([0, 1536]));
    assert_eq!(recover(&log).unwrap().0.len(), 2);
}

#[test]
fn segments_without_a_manifest_are_not_taken_for_an_empty_directory() {
    let (disk, _) = filled(1, true);
    disk.rename(Path::new("/log/manifest"), Path::new("/elsewhere")).unwrap();
    assert!(matches!(Log::open(Arc::new(disk), Path::new("/log")), Err(Error::Unusable { .. })));
}

#[test]
fn a_directory_is_locked_until_the_holder_lets_go() {
    let directory = tempfile::tempdir().unwrap();
    let lock = DirectoryLock::acquire(directory.path()).unwrap();
    assert!(matches!(DirectoryLock::acquire(directory.path()), Err(Error::Locked { .. })));
    drop(lock);
    assert!(DirectoryLock::acquire(directory.path()).is_ok());
}
