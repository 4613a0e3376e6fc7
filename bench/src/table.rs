//! A comparison as text.

use std::fmt::{self, Formatter};

use tillwire_loadgen::{Report, figure};

use crate::comparison::{Comparison, Results, Row, median};
use crate::contenders::Entrant;
use crate::machine::Cpus;
use crate::measures::Measure;

impl fmt::Display for Comparison {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        for results in &self.workloads {
            self.write_workload(formatter, results)?;
        }
        let mut runs = self.workloads.iter().flat_map(|results| &results.rows).flat_map(|row| &row.runs);
        let checked: u64 = runs.clone().map(|run| run.report.checked).sum();
        if runs.any(|run| run.report.load_was_bottleneck) {
            writeln!(formatter, "* The load was the bottleneck in a run, so that server may be faster.")?;
        }
        let Self { machine, cpus: Cpus { server, load }, disk_sync_micros, runs, seconds, .. } = self;
        writeln!(
            formatter,
            "Medians of {runs} × {seconds} s, in turns. WebSocket, 256 B of JSON, one frame a message."
        )?;
        writeln!(formatter, "Deliveries checked: {}", figure(checked as f64))?;
        for it in &self.contenders {
            writeln!(formatter, "{} ({}): {}", it.contender.title(), it.version, it.settings)?;
        }
        writeln!(formatter, "The disk's sync of 4 KiB: {disk_sync_micros}")?;
        writeln!(formatter, "Machine: {machine}; server on CPU {server}, load on CPU {load}")
    }
}

impl Comparison {
    fn write_workload(
        &self,
        formatter: &mut Formatter<'_>,
        Results { case, rows, .. }: &Results,
    ) -> fmt::Result {
        let measures = case.measures;
        writeln!(formatter, "{}: {}", case.name, case.title)?;
        let titles = measures.iter().map(|measure| measure.title().to_owned());
        line(formatter, "", titles, &format!("{:>8}{:>7}  runs", "server", "load"))?;
        for row in rows {
            match row.failures.first() {
                Some(failure) => line(
                    formatter,
                    row.contender.title(),
                    [],
                    &format!("FAILED: {failure:.90}").replace('\n', " "),
                )?,
                None => line(
                    formatter,
                    row.contender.title(),
                    cells(measures, |it| row.medians.get(it).copied()),
                    &notes(row, measures[0]),
                )?,
            }
        }

        let Some(own) = rows.iter().find(|row| row.contender == Entrant::Tillwire) else { return Ok(()) };
        let others = rows.iter().filter(|row| row.contender != own.contender);
        let baseline = self.workloads.iter().filter(|results| Some(results.name) == case.baseline);
        let named =
            others.map(|row| (row.contender.title().to_owned(), row)).chain(baseline.flat_map(|results| {
                results.rows.iter().map(|row| (format!("{}'s {}", row.contender.title(), results.name), row))
            }));
        for (title, other) in named.filter(|(_, other)| !own.medians.is_empty() && !other.medians.is_empty())
        {
            let ratio = |measure: &Measure| Some(own.medians.get(measure)? / other.medians.get(measure)?);
            line(formatter, &format!("Tillwire ÷ {title}"), cells(measures, ratio), "")?;
        }
        writeln!(formatter)
    }
}

fn cells(measures: &[Measure], value: impl Fn(&Measure) -> Option<f64>) -> impl Iterator<Item = String> {
    measures.iter().map(move |measure| value(measure).map(figure).unwrap_or_default())
}

/// How busy both cores were, and the range of the first figure over the runs.
fn notes(row: &Row, headline: Measure) -> String {
    let percent =
        |share: fn(&Report) -> f64| median(row.runs.iter().map(|run| 100.0 * share(&run.report)).collect());
    let server = percent(|report| report.server_cpu_share.expect("every run names its server's process"));
    let load = percent(|report| report.load_busy_share);
    let mark = if row.runs.iter().any(|run| run.report.load_was_bottleneck) { '*' } else { ' ' };
    let values = || row.runs.iter().filter_map(|run| headline.of(run));
    let [low, high] = [f64::min, f64::max].map(|pick| values().reduce(pick).map(figure).unwrap_or_default());
    format!("{server:7.0}%{load:6.0}%{mark} {low} to {high}")
}

fn line(
    formatter: &mut Formatter<'_>,
    title: &str,
    cells: impl IntoIterator<Item = String>,
    rest: &str,
) -> fmt::Result {
    let cells: String = cells.into_iter().map(|cell| format!("{cell:>15}")).collect();
    writeln!(formatter, "{}", format!("  {title:36}{cells}{rest}").trim_end())
}
