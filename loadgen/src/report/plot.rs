//! Line plots, as SVG.

use anyhow::Result;
use plotters::prelude::*;

use super::figure;

const SIZE: (u32, u32) = (480, 260);
/// These stay apart under the usual kinds of colour blindness.
const COLOURS: [RGBColor; 3] = [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(204, 121, 167)];

pub struct Plot {
    pub title: &'static str,
    pub x_title: &'static str,
    pub x_label: fn(&f64) -> String,
    /// Up to three, each with its name.
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

impl Plot {
    /// Returns `None` if there is no line to draw.
    pub fn svg(&self) -> Result<Option<String>> {
        if self.lines.iter().all(|(_, points)| points.len() < 2) {
            return Ok(None);
        }
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let (right, top) = points.fold((0.0, 1e-3), |(right, top), (x, y)| (x.max(right), y.max(top)));
        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            let mut chart = ChartBuilder::on(&area)
                .margin(12)
                .margin_right(28)
                .x_label_area_size(40)
                .y_label_area_size(64)
                .build_cartesian_2d(0.0..right, 0.0..top * 1.1)?;
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.08))
                .label_style(("sans-serif", 14))
                .x_labels(6)
                .y_labels(6)
                .x_desc(self.x_title)
                .x_label_formatter(&self.x_label)
                .y_label_formatter(&|value| figure(*value))
                .draw()?;
            for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
                let style = colour.stroke_width(2);
                let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
                line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
            }
            if self.lines.len() > 1 {
                let mut legend = chart.configure_series_labels();
                legend.position(SeriesLabelPosition::UpperRight).label_font(("sans-serif", 14));
                legend.background_style(WHITE.mix(0.8)).draw()?;
            }
            area.present()?;
        }
        Ok(Some(svg))
    }
}
