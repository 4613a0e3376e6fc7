//! `bench shards`: two shards on two cores against one on one, in process, since no core is left for a load.

use std::fmt::Write;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use tillwire_bench::in_process::{Kit, Placement, Rig};
use tillwire_loadgen::figure;

use crate::comparison::median;
use crate::machine::{self, Cpus};
use crate::server::fresh_directory;

const WARM_UP: Duration = Duration::from_millis(300);
const MEASURED: Duration = Duration::from_secs(2);
const RUNS: usize = 5;
const CASES: [(&str, u16, Placement); 3] = [
    ("One shard", 1, Placement::Local),
    ("Two, clients on their queue's core", 2, Placement::Local),
    ("Two, clients on any core", 2, Placement::Spread),
];

pub fn measure(directory: &Path, cpus: Cpus) -> Result<String> {
    let mut rates = CASES.map(|_| Vec::new());
    for _ in 0..RUNS {
        for ((_, cores, placement), rates) in CASES.into_iter().zip(&mut rates) {
            let data = fresh_directory(directory)?;
            rates.push(rate(Kit::for_cores(data.path(), cores, placement)?.0, cpus)?);
        }
    }
    let (rates, mut text) = (rates.map(median), String::new());
    for ((title, ..), rate) in CASES.into_iter().zip(rates) {
        writeln!(text, "  {title:36}{:>12} a second, {:.2} times", figure(rate), rate / rates[0])?;
    }
    let method = "16 queues a shard, 64 in flight each. The cores do all their work, but there are no sockets, \
                  and the sealed batches are dropped";
    Ok(format!("{text}Medians of {RUNS} × {MEASURED:?}, in turns. {method}.\n"))
}

fn rate(kits: Vec<Kit>, cpus: Cpus) -> Result<f64> {
    let started = Instant::now();
    let work = |kit, cpu| {
        machine::pin(cpu)?;
        let mut rig = Rig::new(kit);
        let [before, after] = [WARM_UP, WARM_UP + MEASURED].map(|until| {
            while started.elapsed() < until {
                rig.turn();
            }
            rig.deliveries()
        });
        Ok((after - before) as f64 / MEASURED.as_secs_f64())
    };
    thread::scope(|scope| {
        let places = kits.into_iter().zip([cpus.server, cpus.load]);
        let threads: Vec<_> = places.map(|(kit, cpu)| scope.spawn(move || work(kit, cpu))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a core does not panic")).sum()
    })
}
