//! The simulator: the production cores, dialects and storage on a simulated clock, network and disk.
//!
//! Without flags it runs its tests. `--seed N` repeats one run, and `--hours H` goes on from there. With
//! `--cluster`, those are runs of three nodes for an even seed, and of five for an odd one.

mod cashless;
mod checker;
mod clients;
mod cluster;
mod link;
mod network;
mod node;
mod peers;
mod process;
mod run;
mod segments;
mod world;

use std::fmt::Debug;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use libtest_mimic::{Arguments, Failed, Trial};

use self::run::{Tally, run};
use self::world::Bug;

#[derive(Parser)]
struct Soak {
    /// The first seed [default: any]
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, default_value_t = 0.0)]
    hours: f64,
    #[arg(long)]
    cluster: bool,
    /// Print the broker's diagnostics
    #[arg(long)]
    verbose: bool,
}

fn main() -> ExitCode {
    if std::env::args().any(|argument| argument.starts_with("--seed") || argument.starts_with("--hours")) {
        return soak(&Soak::parse());
    }
    let mut trials = vec![
        Trial::test("a_seed_reproduces_a_run", a_seed_reproduces_a_run),
        Trial::test("every_credit_is_accounted_for_and_every_job_has_one_outcome", cashless::festivals),
    ];
    for first in [0, 80] {
        trials.push(Trial::test(format!("every_promise_holds_from_seed_{first}"), move || {
            every_promise_holds(first)
        }));
    }
    trials.push(Trial::test("every_promise_holds_in_clusters_of_three_and_five", clusters_hold));
    trials.push(Trial::test("a_seed_reproduces_a_clusters_run", || {
        assert_eq!(cluster::run(2, None)?, cluster::run(2, None)?);
        Ok(())
    }));
    for (bug, words) in [
        (Bug::ReceiptBeforeSync, "lost: the log lacks"),
        (Bug::NoSync, "is damaged"),
        (Bug::NoDirectorySync, "lost: the log lacks"),
        (Bug::FailedSyncRepeated, "is damaged"),
        (Bug::OrdersOvertake, "disordered"),
    ] {
        trials.push(Trial::test(format!("a_planted_bug_is_found::{bug:?}"), move || {
            is_found(|seed| run(seed, Some(bug)).err(), words)
        }));
    }
    // A failure is reported with its seed, and a planted one is no news.
    std::panic::set_hook(Box::new(|_| {}));
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}

fn soak(&Soak { seed, hours, cluster, verbose }: &Soak) -> ExitCode {
    let (first, started) = (seed.unwrap_or_else(|| rand::random::<u32>().into()), Instant::now());
    let (mut tally, mut of_clusters) = (Tally::default(), cluster::Tally::new());
    if verbose {
        tracing_subscriber::fmt().without_time().with_target(false).init();
    }
    for seed in first.. {
        let result = match cluster {
            true => cluster::run(seed, None).map(|more| add(&mut of_clusters, more)),
            false => run(seed, None).map(|more| tally += more),
        };
        if let Err(failure) = result {
            eprintln!("{failure}\n`--seed {seed}{}` repeats it", if cluster { " --cluster" } else { "" });
            return ExitCode::FAILURE;
        }
        let is_over = started.elapsed().as_secs_f64() >= hours * 3600.0;
        if is_over || (seed - first) % 1000 == 999 {
            println!(
                "seeds {first} to {seed}: {:?}",
                if cluster { &of_clusters as &dyn Debug } else { &tally }
            );
        }
        if is_over {
            break;
        }
    }
    ExitCode::SUCCESS
}

fn add(tally: &mut cluster::Tally, more: cluster::Tally) {
    more.into_iter().for_each(|(name, count)| *tally.entry(name).or_default() += count);
}

/// Two of these make more than 1,000 crashes.
fn every_promise_holds(first: u64) -> Result<(), Failed> {
    let mut tally = Tally::default();
    (first..first + 80).try_for_each(|seed| run(seed, None).map(|more| tally += more))?;
    let Tally {
        crashes,
        crashes_in_recovery,
        failed_writes,
        full_disks,
        torn_writes,
        cut_logs,
        erased,
        digests,
        ..
    } = tally;
    let rare = [crashes_in_recovery, failed_writes, full_disks, torn_writes, cut_logs, erased, digests];
    let is_busy = crashes > 500
        && rare.iter().all(|&count| count >= 20)
        && tally.sent_again.min(tally.delivered_again) > 500;
    if is_busy { Ok(()) } else { Err(format!("the runs met too little: {tally:?}").into()) }
}

fn clusters_hold() -> Result<(), Failed> {
    let mut tally = cluster::Tally::new();
    (0..2).try_for_each(|seed| cluster::run(seed, None).map(|more| add(&mut tally, more)))?;
    let is_busy = tally.len() == cluster::KINDS && tally.values().all(|&count| count > 0);
    if is_busy { Ok(()) } else { Err(format!("the runs met too little: {tally:?}").into()) }
}

fn a_seed_reproduces_a_run() -> Result<(), Failed> {
    for seed in 1000..1005 {
        assert_eq!(run(seed, None)?, run(seed, None)?);
    }
    assert_ne!(run(1000, None)?.checksum, run(1001, None)?.checksum);
    Ok(())
}

fn is_found(failure_of: impl Fn(u64) -> Option<String>, words: &str) -> Result<(), Failed> {
    let mut others = Vec::new();
    for failure in (0..60).filter_map(failure_of) {
        if failure.contains(words) {
            return Ok(());
        }
        others.push(failure);
    }
    Err(format!("no failure says {words:?}: {others:#?}").into())
}
