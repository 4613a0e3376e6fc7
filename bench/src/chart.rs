//! A comparison as an SVG chart: a panel of bars for each workload's main figure.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use tillwire_loadgen::figure;

use crate::comparison::{Comparison, Results};
use crate::measures::Measure;

const COLUMNS: usize = 2;
const PANEL_WIDTH: i32 = 450;
const MARGIN: i32 = 18;
const HEADING_HEIGHT: i32 = 60;
const ROW_HEIGHT: i32 = 23;
const BAR_START: i32 = 128;
const LONGEST_BAR: f64 = 230.0;
const OURS: RGBColor = RGBColor(0, 114, 178);
const THEIRS: RGBColor = RGBColor(170, 178, 186);
const FAINT: RGBColor = RGBColor(89, 99, 110);

pub fn svg(comparison: &Comparison) -> Result<String> {
    let workloads = &comparison.workloads;
    let most_rows = workloads.iter().map(|results| results.rows.len()).max().unwrap_or_default() as i32;
    let grid = (workloads.len().div_ceil(COLUMNS), workloads.len().min(COLUMNS));
    let size =
        (grid.1 as i32 * PANEL_WIDTH, grid.0 as i32 * (HEADING_HEIGHT + most_rows * ROW_HEIGHT + MARGIN));
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (size.0 as u32, size.1 as u32)).into_drawing_area();
        // A page with a dark theme would otherwise hide the words.
        area.fill(&WHITE)?;
        area.split_evenly(grid)
            .iter()
            .zip(workloads)
            .try_for_each(|(panel, results)| draw(panel, results))?;
        area.present()?;
    }
    Ok(svg)
}

fn draw(panel: &DrawingArea<SVGBackend, Shift>, Results { case, rows, .. }: &Results) -> Result<()> {
    let measure = case.measures[0];
    let text = ("sans-serif", 16).into_font().color(&BLACK);
    let heading = ("sans-serif", 18, FontStyle::Bold).into_font().color(&BLACK);
    let better = if measure.is_better_high() { "more" } else { "less" };
    panel.draw_text(case.title, &heading, (MARGIN, 16))?;
    panel.draw_text(
        &format!("{}; {better} is better", meaning(measure)),
        &text.color(&FAINT),
        (MARGIN, 37),
    )?;

    let largest =
        rows.iter().filter_map(|row| row.medians.get(&measure).copied()).fold(f64::MIN_POSITIVE, f64::max);
    for (index, row) in rows.iter().enumerate() {
        let (top, value) = (HEADING_HEIGHT + index as i32 * ROW_HEIGHT, row.medians.get(&measure).copied());
        let end = BAR_START + (value.unwrap_or_default().max(0.0) / largest * LONGEST_BAR).ceil() as i32;
        let colour = if row.contender.is_tillwire() { OURS } else { THEIRS };
        panel.draw_text(row.contender.title(), &text, (MARGIN, top + 3))?;
        panel.draw(&Rectangle::new([(BAR_START, top), (end, top + ROW_HEIGHT - 6)], colour.filled()))?;
        panel.draw_text(&value.map_or("failed".to_owned(), figure), &text, (end + 6, top + 3))?;
    }
    Ok(())
}

fn meaning(measure: Measure) -> &'static str {
    match measure {
        Measure::Rate => "Messages delivered and acked a second",
        Measure::CpuEach => "Server CPU per delivery, µs",
        Measure::P50 => "Send to delivery, median, ms",
        Measure::MemoryEach => "Resident memory for each, bytes",
        Measure::FillRate | Measure::P99 | Measure::LogBytes => measure.title(),
    }
}
