//! The steps of a message's path, each alone. `cargo bench --bench steps` runs them.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use tillwire_bench::in_process::{Kit, Placement, Rig, masked, send_frame};
use tillwire_broker::events::Event;
use tillwire_broker::history::Rebuild;
use tillwire_broker::state::{Stamp, State};
use tillwire_protocols::model::Timestamp;
use tillwire_protocols::stomp;
use tillwire_protocols::websocket::{Bounds, Decoder};
use tillwire_storage::{
    Head, Log, LogId, OsDisk, Payload, Record, RecordType, Scan, ShardNumber, WriterOptions,
};

const SHARD: ShardNumber = ShardNumber(0);
const BATCH_RECORDS: u64 = 256;

/// With the frame's header, and the check that its text is UTF-8.
fn unmask(criterion: &mut Criterion) {
    let frame = masked(&send_frame("/queue/orders"));
    let bounds = Bounds { message_bytes: (1 << 20, ""), frame_bytes: 1 << 20, fragments: 1 };
    let decode = |frame: &mut Vec<u8>| Decoder::default().decode(frame, bounds).unwrap().unwrap().1;
    criterion.bench_function("unmask", |it| {
        it.iter_batched_ref(|| frame.clone(), decode, BatchSize::NumIterations(256))
    });
}

fn parse(criterion: &mut Criterion) {
    let frame = send_frame("/queue/orders");
    criterion.bench_function("parse", |it| it.iter(|| stomp::body_bytes(black_box(&frame)).unwrap()));
}

/// A batch of records with a payload, with both hashes and both checksums, and without the write.
fn append(criterion: &mut Criterion) {
    let data = tempfile::tempdir().unwrap();
    let log = Log::create(Arc::new(OsDisk), &data.path().join("log"), LogId([1; 16]), 1).unwrap();
    let options = WriterOptions { segment_bytes: u64::MAX, block_bytes: 512, cache_bytes: 0 };
    let mut writer = Scan::new(&log, SHARD, Head::default()).unwrap().recover(options).unwrap().writer;
    let payload = Payload { salt: [1; 16], parts: [&[b'h'; 30], &[b'b'; 256]] };
    let mut batch = || {
        for _ in 0..BATCH_RECORDS {
            let fields = |out: &mut Vec<u8>| out.extend_from_slice(&[7; 112]);
            writer.append(RecordType { kind: 11, version: 1 }, 0, fields, Some(payload));
        }
        writer.seal();
        black_box(writer.poll_write());
        writer.handle_synced();
    };
    let mut group = criterion.benchmark_group("append");
    group.throughput(Throughput::Elements(BATCH_RECORDS)).bench_function("records", |it| it.iter(&mut batch));
}

/// Both work on the log of a pipelined run, which has four records for each message.
fn apply_and_replay(criterion: &mut Criterion) {
    let data = tempfile::tempdir().unwrap();
    let (mut kits, log) = Kit::for_cores(data.path(), 1, Placement::Local).unwrap();
    let mut rig = Rig::new(kits.remove(0));
    rig.keep_log(&log);
    rig.run_until(10_000);
    let (mut scan, mut stored) = (Scan::new(&log, SHARD, Head::default()).unwrap(), Vec::new());
    while let Some(batch) = scan.next_batch().unwrap() {
        stored.extend(batch.records().map(|(position, record)| (position, record.bytes().to_vec())));
    }
    let mut events = Vec::new();
    for (position, bytes) in &stored {
        let record = Record::parse(bytes).unwrap();
        let stamp = Stamp { position: *position, size: bytes.len(), at: Timestamp(record.at_micros) };
        events.push((stamp, Event::decode(&record).unwrap()));
    }
    let apply = || {
        let mut state = State::default();
        events.iter().for_each(|(stamp, event)| state.apply(*stamp, event).unwrap());
        state
    };
    let replay = || {
        let mut rebuild = Rebuild::new(&log, SHARD, None).unwrap();
        while rebuild.step(|_| true).unwrap() {}
        rebuild.head()
    };
    let records = Throughput::Elements(events.len() as u64);
    criterion
        .benchmark_group("apply")
        .throughput(records.clone())
        .bench_function("records", |it| it.iter(apply));
    criterion.benchmark_group("replay").throughput(records).bench_function("records", |it| it.iter(replay));
}

criterion_group!(steps, unmask, parse, append, apply_and_replay);
criterion_main!(steps);
