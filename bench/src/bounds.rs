//! `bench bounds`: what the disk, the socket calls and SHA-256 allow on this machine, without a broker.

use std::fs::File;
use std::hint::black_box;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ring::digest::{SHA256, digest};
use rustix::fs::{FallocateFlags, OFlags};
use rustix::time::{ClockId, clock_gettime};
use tillwire_loadgen::figure;

use crate::machine::{self, Cpus};
use crate::server::fresh_directory;

/// Of the pipelined workload's log, for each message: all, what its own hash covers, and what the chain's does.
const LOG_BYTES: usize = 600;
const SALTED_BYTES: usize = 302;
const CHAINED_BYTES: usize = 294;
/// About the sizes of SEND and MESSAGE, and of RECEIPT and ACK.
const LARGE_FRAME_BYTES: usize = 400;
const SMALL_FRAME_BYTES: usize = 48;
const SPAN: Duration = Duration::from_secs(2);

pub fn measure(directory: &Path, cpus: Cpus) -> Result<String> {
    let rows = [
        ("SHA-256, of a body and of the chain", hashing()),
        ("The disk, in synced writes of 256 messages", writing(directory, 256)?),
        ("Socket calls, 16 queues with 64 at a time", calling(cpus, 16, 64)?),
        ("Socket calls, 500 queues with 1 at a time", calling(cpus, 500, 1)?),
    ];
    let line = |(title, micros): &(&str, f64)| {
        format!("  {title:44}{micros:7.2} µs a message, so at most {} a second\n", figure(1e6 / micros))
    };
    Ok(rows.iter().map(line).collect())
}

fn hashing() -> f64 {
    const MESSAGES: usize = 256;
    let (bytes, started, mut count) = (vec![7; MESSAGES * CHAINED_BYTES], Instant::now(), 0);
    while started.elapsed() < SPAN {
        (0..MESSAGES).for_each(|_| _ = black_box(digest(&SHA256, black_box(&bytes[..SALTED_BYTES]))));
        black_box(digest(&SHA256, black_box(&bytes)));
        count += MESSAGES;
    }
    started.elapsed().as_secs_f64() * 1e6 / count as f64
}

/// As the broker writes: direct and synchronous, from a huge page, into allocated space.
fn writing(directory: &Path, messages: usize) -> Result<f64> {
    const WRITES: usize = 2000;
    let (directory, size) = (fresh_directory(directory)?, (messages * LOG_BYTES).next_multiple_of(4096));
    let flags = (OFlags::DIRECT | OFlags::DSYNC).bits() as i32;
    let file = File::options()
        .create_new(true)
        .write(true)
        .custom_flags(flags)
        .open(directory.path().join("log"))?;
    rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, (WRITES * size) as u64)?;
    let (mut stage, bytes) =
        (tillwire_broker::Stage::huge(), (0..size).map(|_| rand::random()).collect::<Vec<u8>>());
    let (bytes, started) = (stage.hold(&bytes), Instant::now());
    (0..WRITES).try_for_each(|index| file.write_all_at(bytes, (index * size) as u64))?;
    Ok(started.elapsed().as_secs_f64() * 1e6 / (WRITES * messages) as f64)
}

/// The CPU time of a server that only reads and writes each queue's two sockets in turn, and does not poll.
fn calling(cpus: Cpus, queues: usize, at_a_time: usize) -> Result<f64> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let (mut servers, mut clients) = (Vec::new(), Vec::new());
    for _ in 0..2 * queues {
        clients.push(TcpStream::connect(listener.local_addr()?)?);
        servers.push(listener.accept()?.0);
    }
    servers.iter().chain(&clients).try_for_each(|socket| socket.set_nodelay(true))?;
    let rounds = 100_000 / queues;
    let sizes = [LARGE_FRAME_BYTES, SMALL_FRAME_BYTES].map(|bytes| bytes * at_a_time);
    let serve = move || {
        machine::pin(cpus.server)?;
        let cpu = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
        let before = cpu()?;
        exchange(&mut servers, rounds, (sizes, false))?;
        anyhow::Ok(cpu()? - before)
    };
    let server = thread::spawn(serve);
    exchange(&mut clients, rounds, (sizes, true))?;
    let spent = server.join().expect("it does not panic")?;
    Ok(spent.as_secs_f64() * 1e6 / (rounds * queues * at_a_time) as f64)
}

/// A producer sends large frames and gets small ones, and a consumer the reverse. Each side serves all sockets
/// before the other has answered, so a read seldom waits.
fn exchange(sockets: &mut [TcpStream], rounds: usize, (sizes, is_client): ([usize; 2], bool)) -> Result<()> {
    let mut buffer = vec![0; sizes[0]];
    for round in 0..rounds + usize::from(is_client) {
        for (index, socket) in sockets.iter_mut().enumerate() {
            let written = (index + usize::from(!is_client)) % 2;
            if round > 0 || !is_client {
                socket.read_exact(&mut buffer[..sizes[1 - written]])?;
            }
            if round < rounds {
                socket.write_all(&buffer[..sizes[written]])?;
            }
        }
    }
    Ok(())
}
