//! What `broker log verify` catches.

use std::fs;
use std::path::{Path, PathBuf};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tillwire_storage::Record;

use super::erasure::erase;
use super::{audit, churn, copy_of, files};
use crate::harness::{Broker, eventually};

/// A log that is closed cleanly, with several segments on one of its two shards. Gives those.
fn closed() -> (Broker, Vec<PathBuf>) {
    let mut broker = Broker::start(&["shards=2", "log.segment_bytes=16384", "log.block_bytes=512"]);
    let id = churn(&broker, &broker.tenant("shop"), 20).swap_remove(0);
    assert!(broker.terminate().success());
    assert!(audit(&broker.data, &["verify"]).unwrap().contains("closed cleanly"));
    let segments = files(&broker.data.join(format!("log/shard-0{}", &id[..3])), ".seg");
    (broker, segments)
}

/// Each batch's range in its segment.
fn batches(segment: &[u8]) -> Vec<std::ops::Range<usize>> {
    let end =
        |start: usize| Some(start + u32::from_le_bytes(*segment.get(start + 60..)?.first_chunk()?) as usize);
    std::iter::successors(end(0).map(|end| 0..end), |last| Some(last.end..end(last.end)?)).collect()
}

/// Verifies with `path` changed, and gives the fault.
#[track_caller]
fn fault_with(broker: &Broker, path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> String {
    let original = fs::read(path).unwrap();
    let mut bytes = original.clone();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
    let fault = audit(&broker.data, &["verify"]).unwrap_err();
    fs::write(path, original).unwrap();
    fault
}

#[track_caller]
fn assert_names(fault: &str, path: &Path, offset: usize) {
    assert!(
        fault.contains(path.to_str().unwrap()) && fault.contains(&format!("offset {offset}:")),
        "not {path:?} at {offset}: {fault}"
    );
}

/// Changes the first message of 2 KB and mends its CRCs, as one who can write the files would. Gives its offset.
fn forge(broker: &Broker, path: &Path, bytes: &mut [u8], change: impl FnOnce(&mut [u8])) -> usize {
    let batch = batches(bytes).into_iter().find(|batch| batch.len() > 2000).unwrap();
    let mut start = batch.start + 96;
    let (size, payload) = loop {
        let record = Record::parse(&bytes[start..]).unwrap();
        match record.payload {
            Some(payload) => break (record.bytes().len(), payload.len()),
            None => start += record.bytes().len(),
        }
    };
    let end = start + size - 4;
    change(&mut bytes[end - payload - 16..end]);
    let manifest = fs::read_to_string(broker.data.join("log/manifest")).unwrap();
    let id = u32::from_str_radix(&manifest.split_once("id=").unwrap().1[..8], 16).unwrap().swap_bytes();
    let segment: usize = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
    let mut crc = crc32fast::Hasher::new_with_initial(id ^ (segment + start) as u32);
    crc.update(&bytes[start..end]);
    bytes[end..end + 4].copy_from_slice(&crc.finalize().to_le_bytes());
    reseal(&mut bytes[batch]);
    start
}

fn reseal(batch: &mut [u8]) {
    let crc = crc32fast::hash(&batch[8..]);
    batch[4..8].copy_from_slice(&crc.to_le_bytes());
}

#[test]
fn a_flipped_bit_in_any_batch_is_named_with_its_file_and_offset() {
    let ((broker, segments), mut random) = (closed(), StdRng::seed_from_u64(1));
    for path in broker.segments() {
        let all = batches(&fs::read(&path).unwrap());
        let mut flips: Vec<_> =
            all.iter().map(|batch| (batch.start, random.random_range(batch.clone()))).collect();
        // The mark of the shutdown is the one batch that nothing follows.
        let mark = all.last().filter(|_| Some(&path) == segments.last()).map(|batch| batch.start);
        flips.extend(mark.into_iter().flat_map(|start| (start..start + 97).map(move |byte| (start, byte))));
        for (start, byte) in flips {
            assert_names(
                &fault_with(&broker, &path, |bytes| bytes[byte] ^= 1 << random.random_range(0..8)),
                &path,
                start,
            );
        }
    }
}

#[test]
fn a_removed_swapped_or_repeated_batch_is_named() {
    let (broker, segments) = closed();
    for path in [&segments[1], segments.last().unwrap()] {
        let (all, size) = (batches(&fs::read(path).unwrap()), path.metadata().unwrap().len() as usize);
        let (first, second) = (all[all.len() - 3].clone(), all[all.len() - 2].clone());
        assert_names(&fault_with(&broker, path, |bytes| drop(bytes.drain(first.clone()))), path, first.start);
        assert_names(&fault_with(&broker, path, |bytes| bytes[first.clone()].fill(0)), path, first.start);
        assert_names(
            &fault_with(&broker, path, |bytes| bytes[first.start..second.end].rotate_left(first.len())),
            path,
            first.start,
        );
        assert_names(&fault_with(&broker, path, |bytes| bytes.extend_from_within(first.clone())), path, size);
    }
}

#[test]
fn a_removed_swapped_or_repeated_segment_and_a_missing_shard_are_named() {
    let (broker, segments) = closed();
    let fault_after = |change: &dyn Fn(&[PathBuf])| {
        let copy = copy_of(&[broker.data.join("log")]);
        change(
            &segments
                .iter()
                .map(|path| copy.path().join(path.strip_prefix(&broker.data).unwrap()))
                .collect::<Vec<_>>(),
        );
        audit(copy.path(), &["verify"])
            .unwrap_err()
            .replace(copy.path().to_str().unwrap(), broker.data.to_str().unwrap())
    };
    assert_names(&fault_after(&|paths| fs::remove_file(&paths[0]).unwrap()), &segments[0], 0);
    let size = segments[0].metadata().unwrap().len() as usize;
    assert_names(&fault_after(&|paths| fs::remove_file(&paths[1]).unwrap()), &segments[0], size);
    let swapped = fault_after(&|paths| {
        [(1, 2), (2, 1)].iter().for_each(|&(from, to)| drop(fs::copy(&segments[from], &paths[to])))
    });
    assert!(segments[1..3].iter().any(|path| swapped.contains(path.to_str().unwrap())), "{swapped}");
    for name in ["00000000000009000000.seg", "copy.seg"] {
        let repeated = fault_after(&|paths| drop(fs::copy(&paths[1], paths[1].with_file_name(name))));
        assert_names(&repeated, &segments[1].with_file_name(name), 0);
    }
    let shard = segments[0].parent().unwrap().to_str().unwrap();
    assert!(fault_after(&|paths| fs::remove_dir_all(paths[0].parent().unwrap()).unwrap()).contains(shard));
    assert_names(
        &fault_after(&|paths| paths.iter().for_each(|path| fs::remove_file(path).unwrap())),
        &segments[0],
        0,
    );
}

#[test]
fn a_body_that_was_changed_or_blanked_is_caught_although_every_crc_holds() {
    let (broker, segments) = closed();
    for (blanks, words) in [(false, "does not match its hash"), (true, "no signed record of its erasure")] {
        let change = |salted: &mut [u8]| if blanks { salted.fill(0) } else { salted[100] ^= 1 };
        let mut offset = 0;
        let fault =
            fault_with(&broker, &segments[1], |bytes| offset = forge(&broker, &segments[1], bytes, change));
        assert_names(&fault, &segments[1], offset);
        assert!(fault.contains(words), "{fault}");
    }
}

#[test]
fn a_changed_record_or_signature_is_caught_although_every_crc_holds() {
    let (broker, segments) = closed();
    let (path, all) = (segments.last().unwrap(), batches(&fs::read(segments.last().unwrap()).unwrap()));
    let [.., last, signature, mark] = &all[..] else { panic!("{all:?}") };
    for (batch, byte, words) in
        [(last, 103, ""), (signature, 96 + 14 + 50, "signature"), (mark, 200, "outside")]
    {
        let fault = fault_with(&broker, path, |bytes| {
            bytes[batch.start + byte] ^= 1;
            reseal(&mut bytes[batch.clone()]);
        });
        assert!(fault.contains(path.to_str().unwrap()) && fault.contains(words), "{fault}");
    }
}

#[test]
fn a_body_that_was_put_back_after_its_erasure_is_caught() {
    let mut broker = Broker::start(&["shards=1", "log.segment_bytes=16384"]);
    let id = churn(&broker, &broker.tenant("shop"), 20).swap_remove(0);
    let originals: Vec<_> =
        broker.segments().into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect();
    erase(&broker, &[&id]).expect(200);
    broker.terminate();
    let (original, path) =
        originals.into_iter().find(|(bytes, path)| *bytes != fs::read(path).unwrap()).unwrap();
    let fault = fault_with(&broker, &path, |bytes| *bytes = original);
    assert!(fault.contains(path.to_str().unwrap()) && fault.contains("it is still here"), "{fault}");
}

/// One who cannot sign can still add a segment to a log that a crash has left open.
#[test]
fn a_segment_that_begins_without_a_signature_is_caught() {
    let (broker, segments) = closed();
    let fault = fault_with(&broker, segments.last().unwrap(), |bytes| {
        let index = Record::parse(&bytes[96..]).unwrap().bytes().len();
        bytes.truncate(batches(bytes)[0].end);
        bytes[96 + index..].fill(0);
        bytes[56..60].copy_from_slice(&(index as u32).to_le_bytes());
        reseal(bytes);
    });
    assert_names(&fault, segments.last().unwrap(), 0);
    assert!(fault.contains("the signature that belongs here is missing"), "{fault}");
}

#[test]
fn an_anchor_catches_a_cut_tail_and_a_log_that_was_rewritten_and_signed_again() {
    let mut broker = Broker::start(&["shards=1", "log.block_bytes=512"]);
    let (tenant, anchors) = (broker.tenant("shop"), broker.data.with_file_name("anchors"));
    let verify = |data: &Path| audit(data, &["verify", "--anchor", anchors.to_str().unwrap()]);
    let early = audit(&broker.data, &["anchor"]).unwrap();
    broker.terminate();
    let before = copy_of(&[broker.data.join("log")]);
    broker.start_again();
    broker.publish(&tenant, "/queue/pay", 100);
    broker.terminate();
    fs::write(&anchors, early.clone() + &audit(&broker.data, &["anchor"]).unwrap()).unwrap();
    assert!(verify(&broker.data).unwrap().contains("extends the anchor"));

    let cut = copy_of(&[broker.data.join("log")]);
    let path = &files(cut.path(), ".seg")[0];
    let size = path.metadata().unwrap().len() - 512;
    fs::File::options().write(true).open(path).unwrap().set_len(size).unwrap();
    audit(cut.path(), &["verify"]).unwrap();
    assert_names(&verify(cut.path()).unwrap_err(), path, size as usize);

    fs::remove_dir_all(broker.data.join("log")).unwrap();
    fs::rename(before.path().join("log"), broker.data.join("log")).unwrap();
    broker.start_again();
    (0..5).for_each(|_| drop(broker.publish(&tenant, "/queue/pay", 999)));
    broker.terminate();
    audit(&broker.data, &["verify"]).unwrap();
    let fault = verify(&broker.data).unwrap_err();
    assert!(fault.contains(".seg, offset") && fault.contains("differs"), "{fault}");

    let stranger = Broker::start(&["shards=1"]);
    for (text, words) in [
        (audit(&stranger.data, &["anchor"]).unwrap(), "another log"),
        (early.replace("false", "true"), "signature"),
        (String::new(), "empty"),
    ] {
        fs::write(&anchors, text).unwrap();
        assert!(verify(&broker.data).unwrap_err().contains(words));
    }
}

#[test]
fn a_running_broker_signs_at_intervals_and_a_crash_leaves_a_log_that_verifies() {
    let mut broker =
        Broker::start(&["shards=1", "log.sign_interval_seconds=0.05", "log.segment_bytes=16384"]);
    let tenant = broker.tenant("shop");
    std::thread::scope(|scope| {
        let load = scope.spawn(|| churn(&broker, &tenant, 100));
        while !load.is_finished() {
            audit(&broker.data, &["verify"]).unwrap();
        }
    });
    eventually("the end was signed", || broker.replay(&[]).last().unwrap()["kind"] == "signed");
    broker.kill();
    let report = audit(&broker.data, &["verify"]).unwrap();
    assert!(!report.contains("closed cleanly") && !report.contains("NOT SIGNED"), "{report}");

    broker.settings.push("log.sign_interval_seconds=3600".to_owned());
    broker.start_again();
    broker.publish(&tenant, "/queue/q", 1);
    assert!(audit(&broker.data, &["verify"]).unwrap().contains("NOT SIGNED"));
}
