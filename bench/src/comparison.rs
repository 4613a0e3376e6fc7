//! Runs each workload on each contender, in turns, and keeps the medians.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;
use tillwire_loadgen::{Percentiles, Plan, Workload, figure};

use crate::cases::Case;
use crate::contenders::{Contender, Entrant, Programs};
use crate::disk;
use crate::machine::{Cpus, Machine};
use crate::measures::{Measure, Run};
use crate::server::{Server, free_address, fresh_directory};

/// A peer on one core can be slow to work off what a run has sent it.
const PATIENCE: Duration = Duration::from_secs(60);

/// Where and how long each run is.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub directory: &'a Path,
    pub cpus: Cpus,
    pub warm_up: Duration,
    pub measured: Duration,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    pub machine: Machine,
    pub cpus: Cpus,
    pub disk_sync_micros: Percentiles,
    pub runs: u32,
    pub seconds: f64,
    pub contenders: Vec<Description>,
    pub workloads: Vec<Results>,
}

#[derive(Serialize)]
pub struct Description {
    pub contender: Entrant,
    pub version: String,
    pub settings: String,
}

#[derive(Serialize)]
pub struct Results {
    pub name: &'static str,
    #[serde(skip)]
    pub case: Case,
    pub rows: Vec<Row>,
}

/// One contender's runs of one workload.
#[derive(Serialize)]
pub struct Row {
    pub contender: Entrant,
    /// There are none if a run has failed.
    pub medians: BTreeMap<Measure, f64>,
    pub failures: Vec<String>,
    pub runs: Vec<Run>,
}

impl Setup<'_> {
    pub fn plan(&self, workloads: &[Workload]) -> Plan {
        Plan { warm_up: self.warm_up, measured: self.measured, patience: PATIENCE, ..Plan::new(workloads) }
    }

    /// One run, on a new server with a new directory.
    fn run(&self, case: &Case, entrant: Entrant, contender: &dyn Contender) -> Result<Run> {
        let directory = fresh_directory(self.directory)?;
        let mut server = Server::start(contender, directory.path(), free_address()?, self.cpus)?;
        let mut sent = 0;
        if let Some(prelude) = case.prelude {
            let plan = Plan { measured: Duration::from_millis(1), ..self.plan(&[prelude]) };
            sent += server.load(contender, &plan)?.scenarios[0].sent;
        }
        let report = server.load(contender, &self.plan(&case.workloads))?;
        drop(server);
        sent += report.scenarios.iter().map(|figures| figures.sent).sum::<u64>();
        let log_bytes = entrant.is_tillwire().then(|| disk::log_bytes(directory.path())).transpose()?;
        Ok(Run { log_bytes_per_message: log_bytes.map(|bytes| bytes as f64 / sent as f64), report })
    }
}

impl Comparison {
    /// A run that fails is recorded, and the others go on. Each case comes with whether it was asked for:
    /// a mere baseline does not run on the peers.
    pub fn measure(
        machine: Machine,
        setup: Setup,
        cases: Vec<(Case, bool)>,
        (entrants, programs): (&[Entrant], &Programs),
        runs: u32,
    ) -> Result<Self> {
        let mut workloads = Vec::new();
        for (case, is_asked) in cases {
            let takers = entrants.iter().filter(|it| it.is_tillwire() || (case.is_for_peers && is_asked));
            let row = |&contender| Row {
                contender,
                medians: BTreeMap::new(),
                failures: Vec::new(),
                runs: Vec::new(),
            };
            workloads.push(Results { name: case.name, rows: takers.map(row).collect(), case });
        }
        workloads.retain(|results| !results.rows.is_empty());
        anyhow::ensure!(!workloads.is_empty(), "these workloads are Tillwire's own: add it to --contenders");

        let (mut prepared, mut contenders) = (BTreeMap::new(), Vec::new());
        for &entrant in entrants {
            if workloads.iter().flat_map(|results| &results.rows).any(|row| row.contender == entrant) {
                let contender = entrant.prepare(programs)?;
                let (version, settings) = (contender.version()?, contender.settings());
                contenders.push(Description { contender: entrant, version, settings });
                prepared.insert(entrant, contender);
            }
        }
        let disk_sync_micros = disk::sync_micros(setup.directory)?;

        for round in 1..=runs {
            for Results { case, rows, .. } in &mut workloads {
                for row in rows {
                    let outcome = setup.run(case, row.contender, &*prepared[&row.contender]);
                    let words = row.add(outcome, case.measures[0]);
                    eprintln!("Run {round} of {runs}, {}, {}: {words}", case.name, row.contender.title());
                }
            }
        }
        for Results { case, rows, .. } in &mut workloads {
            rows.iter_mut().for_each(|row| row.take_medians(case.measures));
        }
        let (cpus, seconds) = (setup.cpus, setup.measured.as_secs_f64());
        Ok(Self { machine, cpus, disk_sync_micros, runs, seconds, contenders, workloads })
    }

    pub fn has_failures(&self) -> bool {
        self.workloads.iter().flat_map(|results| &results.rows).any(|row| !row.failures.is_empty())
    }
}

impl Row {
    /// Returns a few words on the run.
    fn add(&mut self, outcome: Result<Run>, headline: Measure) -> String {
        match outcome {
            Ok(run) => {
                let value = headline.of(&run).map_or("nothing".to_owned(), figure);
                self.runs.push(run);
                format!("{value} {}", headline.title())
            }
            Err(error) => {
                self.failures.push(format!("{error:#}"));
                format!("FAILED: {error:#}")
            }
        }
    }

    fn take_medians(&mut self, measures: &[Measure]) {
        for &measure in measures.iter().filter(|_| self.failures.is_empty()) {
            let values: Option<Vec<f64>> = self.runs.iter().map(|run| measure.of(run)).collect();
            self.medians.extend(values.map(|values| (measure, median(values))));
        }
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_between_the_middle_two() {
        assert_eq!(median(vec![7.0]), 7.0);
        assert_eq!(median(vec![90.0, 1.0, 5.0]), 5.0);
        assert_eq!(median(vec![90.0, 1.0, 5.0, 2.0]), 3.5);
    }
}
