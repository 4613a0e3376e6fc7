//! A report as one HTML page, which has no script and loads nothing.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::plot::Plot;
use super::text::Rows;
use super::{Figures, Percentiles, Report};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2024; background: #fff; max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1, h2 { overflow-wrap: anywhere }
h1 { font-size: 1.5em }
h2 { font-size: 1.1em; margin-top: 2em; border-bottom: 1px solid #d5d9dd }
th { text-align: left; font-weight: normal; color: #59636e; padding-right: 2em; white-space: nowrap; vertical-align: top }
p { padding: .5em 1em; border-left: 4px solid }
.passed { border-color: #1a7f37; background: #eaf7ee }
.failed { border-color: #cf222e; background: #fdecec }
.caveat { border-color: #bf8700; background: #fff8e1 }
.plots { display: flex; flex-wrap: wrap; gap: 1em 2em; margin-top: 1em }
figure { margin: 0; max-width: 100% }
figcaption { font-weight: 600 }
svg { max-width: 100%; height: auto }
";

/// `subject` names what was under load.
pub fn html(report: &Report, subject: &str) -> Result<String> {
    let mebibytes =
        report.server_memory_bytes.iter().map(|(at, bytes)| (*at, *bytes as f64 / f64::from(1 << 20)));
    let memory = over_time("The server's resident memory, MiB", vec![("", mebibytes.collect())]);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                link rel="icon" href="data:,";
                title { "Load on " (subject) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { "Load on " (subject) }
                @if report.faults.is_clean() {
                    p.passed { "The check passed: every message arrived, in order and intact." }
                } @else {
                    p.failed { "The check failed: " (report.faults) "." }
                }
                @if report.load_was_bottleneck {
                    p.caveat { "loadgen was itself the bottleneck, so the server may be faster than this." }
                }
                @for figures in &report.scenarios {
                    (section(&figures.workload.to_string(), figures.rows(), &plots(figures))?)
                }
                (section("The whole run", report.rows(), &[memory])?)
            }
        }
    };
    Ok(page.into_string())
}

fn section(title: &str, rows: Rows, plots: &[Plot]) -> Result<Markup> {
    Ok(html! {
        h2 { (title) }
        table { @for (name, value) in rows { tr { th scope="row" { (name) } td { (value) } } } }
        .plots {
            @for plot in plots {
                // A plot holds only numbers and this program's own words.
                @if let Some(svg) = plot.svg()? { figure { figcaption { (plot.title) } (PreEscaped(svg)) } }
            }
        }
    })
}

fn plots(figures: &Figures) -> [Plot; 3] {
    let samples = || figures.timeline.iter();
    let millis = |pick: fn(Percentiles) -> f64| {
        samples().filter_map(|it| Some((it.at_seconds, pick(it.send_to_delivery_micros?) / 1e3))).collect()
    };
    let rates = samples().map(|sample| (sample.at_seconds, sample.messages_per_second));
    let curve = figures
        .delivery_curve_micros
        .iter()
        .map(|(quantile, micros)| (-(1.0 - quantile).log10(), micros / 1e3));
    let latencies =
        vec![("p50", millis(|it| it.p50)), ("p99", millis(|it| it.p99)), ("max", millis(|it| it.max))];
    [
        over_time("Deliveries a second", vec![("", rates.collect())]),
        over_time("Send to delivery, ms", latencies),
        Plot {
            title: "Send to delivery by percentile, ms",
            x_title: "percentile",
            x_label: |nines| short(100.0 - 100.0 * 0.1_f64.powf(*nines)),
            lines: vec![("", curve.collect())],
        },
    ]
}

fn over_time(title: &'static str, lines: Vec<(&'static str, Vec<(f64, f64)>)>) -> Plot {
    Plot { title, x_title: "seconds", x_label: |seconds| short(*seconds), lines }
}

fn short(value: f64) -> String {
    ((value * 1e3).round() / 1e3).to_string()
}
