//! Goodput against loss, as an SVG image.
//!
//! It has no background, and only mid-tones, so that one file suits light and dark pages.

use std::path::Path as FilePath;

use anyhow::{Context, Result, ensure};
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::contender::LONGHAUL;
use super::figure::Figure;
use super::path::Path;
use super::record::Records;
use super::scenario::{ROUND_TRIP, SCENARIOS, Scenario};
use super::workload::Workload;

const SIZE: (u32, u32) = (820, 420);
const PLOT_WIDTH: u32 = 660;
const TEXT_COLOUR: RGBColor = RGBColor(0x76, 0x7e, 0x89);
const COLOURS: [RGBColor; 8] = [
    RGBColor(0x2f, 0x81, 0xf7),
    RGBColor(0x8b, 0x94, 0x9e),
    RGBColor(0xe0, 0x7b, 0x1f),
    RGBColor(0xe5, 0x53, 0x4b),
    RGBColor(0x2e, 0xa0, 0x43),
    RGBColor(0xa3, 0x71, 0xf7),
    RGBColor(0xdb, 0x61, 0xa2),
    RGBColor(0x1b, 0xa3, 0xa3),
];

pub(super) fn draw(records: &Records, file: &FilePath) -> Result<()> {
    let varies_only_loss = |scenario: &&Scenario| {
        scenario.workload == Workload::Bulk && scenario.path == Path::losing(scenario.path.loss_percent)
    };
    let scenarios: Vec<_> = SCENARIOS.iter().filter(varies_only_loss).collect();
    let line_of = |contender| {
        let medians = scenarios.iter().zip(0..).filter_map(|(scenario, step)| {
            Some((step, records.spread(&scenario.name, contender, Figure::GoodputMbit)?.median))
        });
        Line { contender, points: medians.collect() }
    };
    let lines: Vec<_> =
        records.contenders().into_iter().map(line_of).filter(|line| !line.points.is_empty()).collect();
    ensure!(!lines.is_empty(), "there is nothing to chart; run the loss-* scenarios");
    plot(&scenarios, &lines, file).with_context(|| format!("cannot draw {}", file.display()))
}

struct Line<'a> {
    contender: &'a str,
    /// The index of the scenario, and the goodput in Mbit/s.
    points: Vec<(usize, f64)>,
}

fn plot(scenarios: &[&Scenario], lines: &[Line], file: &FilePath) -> Result<()> {
    let text = |size| ("sans-serif", size).into_font().color(&TEXT_COLOUR);
    let root = SVGBackend::new(file, SIZE).into_drawing_area();
    let (plot, legend) = root.split_horizontally(PLOT_WIDTH);
    let mbit = Path::CLEAN.mbit;
    let mut chart = ChartBuilder::on(&plot)
        .caption(format!("One flow on a path of {mbit} Mbit/s and {ROUND_TRIP:?}"), text(21))
        .margin(16)
        .x_label_area_size(48)
        .y_label_area_size(60)
        .build_cartesian_2d(0..scenarios.len() - 1, 0.0..mbit as f64)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .y_max_light_lines(0)
        .bold_line_style(TEXT_COLOUR.mix(0.25))
        .axis_style(TEXT_COLOUR.mix(0.6))
        .label_style(text(17))
        .x_desc("Packet loss in each direction")
        .x_label_formatter(&|&step| format!("{}%", scenarios[step].path.loss_percent))
        .y_desc("Goodput, Mbit/s")
        .y_labels(6)
        .y_label_formatter(&|goodput| format!("{goodput:.0}"))
        .draw()?;

    // Backwards, so that Longhaul's line lies on top.
    for (index, Line { contender, points }) in lines.iter().enumerate().rev() {
        let colour = COLOURS[index % COLOURS.len()];
        let width = if contender.starts_with(LONGHAUL) { 4 } else { 2 };
        chart.draw_series(LineSeries::new(points.iter().copied(), colour.stroke_width(width)))?;
        chart.draw_series(points.iter().map(|&point| Circle::new(point, width + 1, colour.filled())))?;

        let y = 60 + 26 * i32::try_from(index)?;
        legend.draw(&PathElement::new([(8, y), (32, y)], colour.stroke_width(width)))?;
        legend.draw_text(contender, &text(17).pos(Pos::new(HPos::Left, VPos::Center)), (40, y))?;
    }
    Ok(root.present()?)
}
