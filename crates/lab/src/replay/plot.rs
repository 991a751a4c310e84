//! Drawing a replay as SVG: its bytes beside a plain download's and a mirror's, and its latencies.

use std::ops::Range;

use plotters::prelude::*;

use crate::chart::Xy;
use crate::error::Error;
use crate::plot::{Area, BLUE, Drawn, FONT, GREEN, GREY, MAGIC, VERMILION};
use crate::replay::outcome::{Outcome, Reply};
use crate::scale::Scale;

/// In pixels.
const SIZE: (u32, u32) = (1100, 520);
const BYTES_WIDTH: u32 = 640;
const LEGEND_HEIGHT: u32 = 40;
const LEGEND_STEP: i32 = 260;
const KEY_WIDTH: i32 = 30;
/// A line has at most about so many points.
const MOST_POINTS: usize = 500;
/// The axis of time takes the first unit of which it has at least two.
const UNITS: [(f64, &str); 3] = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")];

/// Bytes over time.
struct Series {
    label: &'static str,
    colour: RGBColor,
    points: Vec<Xy>,
}

impl Outcome {
    /// The text of its SVG file.
    pub fn to_svg(&self) -> Result<String, Error> {
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
            .map_err(|error| Error::Plot(error.to_string()))?;
        Ok(svg.replacen("<svg", MAGIC, 1))
    }

    fn draw(&self, area: Area<'_>) -> Drawn {
        area.fill(&WHITE)?;
        let (charts, legend) = area.split_vertically(SIZE.1 - LEGEND_HEIGHT);
        let (left, right) = charts.split_horizontally(BYTES_WIDTH);
        let series = self.series();
        draw_bytes(&left, &series)?;
        self.draw_latencies(&right)?;
        for (x, Series { label, colour, .. }) in (40..).step_by(LEGEND_STEP as usize).zip(&series) {
            legend
                .draw(&PathElement::new([(x, 14), (x + KEY_WIDTH, 14)], colour.stroke_width(2)))?;
            legend.draw(&Text::new(*label, (x + KEY_WIDTH + 10, 7), FONT))?;
        }
        Ok(area.present()?)
    }

    fn series(&self) -> Vec<Series> {
        let mut replies: Vec<&Reply> = self.replies.iter().collect();
        replies.sort_by_key(|reply| reply.ended);
        let mut databases = vec![(0.0, self.setup.databases.both() as f64)];
        let mut site = vec![(0.0, self.setup.site.both() as f64)];
        let mut plain = Vec::new();
        let (mut time, mut plain_bytes) = (0.0, 0);
        for reply in replies {
            time = reply.ended.as_secs_f64();
            plain_bytes += reply.file.as_ref().map_or(0, |file| file.stored_bytes);
            databases.push((time, reply.moved.databases.both() as f64));
            site.push((time, reply.moved.site.both() as f64));
            plain.push((time, plain_bytes as f64));
        }
        databases.push((time, self.total.databases.both() as f64));
        site.push((time, self.total.site.both() as f64));
        let mirror = vec![(0.0, self.mirror_bytes as f64), (time, self.mirror_bytes as f64)];
        let mut series = vec![
            Series { label: "database links", colour: BLUE, points: databases },
            Series { label: "site link", colour: VERMILION, points: site },
            Series { label: "plain download, as stored", colour: GREEN, points: plain },
            Series { label: "mirror", colour: GREY, points: mirror },
        ];
        // A logarithmic scale has no place for 0.
        series.iter_mut().for_each(|one| one.points.retain(|point| point.1 > 0.0));
        series.retain(|one| !one.points.is_empty());
        series
    }

    fn draw_latencies(&self, area: &Area<'_>) -> Drawn {
        let latencies = self.latencies();
        let mut points = Vec::new();
        for (place, latency) in latencies.iter().enumerate() {
            for done in [place, place + 1] {
                points.push((latency.as_secs_f64(), 100.0 * done as f64 / latencies.len() as f64));
            }
        }
        let longest = points.last().map_or(1.0, |point| point.0.max(0.001));
        let scales = [0.0..1.05 * longest, 0.0..100.0].map(|range| Scale::linear(range, false));
        let line = Series { label: "", colour: BLUE, points };
        draw_lines(area, &scales, ["latency, in seconds", "% of reads that were as quick"], &[line])
    }
}

fn draw_bytes(area: &Area<'_>, series: &[Series]) -> Drawn {
    let points = || series.iter().flat_map(|one| &one.points);
    let end = points().map(|point| point.0).fold(0.001, f64::max);
    let (unit, name) =
        UNITS.into_iter().find(|(unit, _)| end >= 2.0 * unit).unwrap_or((1.0, "seconds"));
    let most = points().map(|point| point.1).fold(1.0, f64::max);
    let least = points().map(|point| point.1).fold(most, f64::min);
    let bytes = whole_powers(least..most);
    let up = Scale::logarithmic(&bytes).unwrap_or(Scale::linear(bytes, true));
    let in_unit = series.iter().map(|one| Series {
        points: one.points.iter().map(|&(time, bytes)| (time / unit, bytes)).collect(),
        ..*one
    });
    let titles = [&format!("time, in {name}"), "bytes so far, both ways, with set-up"];
    draw_lines(area, &[Scale::linear(0.0..end / unit, false), up], titles, &Vec::from_iter(in_unit))
}

/// The powers of ten around `range`, which are at least two apart.
fn whole_powers(range: Range<f64>) -> Range<f64> {
    let first = range.start.log10().floor() as i32;
    let last = (range.end.log10().floor() as i32 + 1).max(first + 2);
    10_f64.powi(first)..10_f64.powi(last)
}

fn draw_lines(
    area: &Area<'_>,
    [across, up]: &[Scale; 2],
    titles: [&str; 2],
    series: &[Series],
) -> Drawn {
    let mut axes = ChartBuilder::on(area)
        .margin(20)
        .x_label_area_size(50)
        .y_label_area_size(70)
        .build_cartesian_2d(across.range(), up.range())?;
    axes.configure_mesh()
        .x_labels(7)
        .y_labels(up.most_ticks())
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.08))
        .x_desc(titles[0])
        .y_desc(titles[1])
        .x_label_formatter(&|&place| across.tick_text(place))
        .y_label_formatter(&|&place| up.tick_text(place))
        .label_style(FONT)
        .draw()?;
    for Series { colour, points, .. } in series {
        let some = points.iter().step_by(points.len() / MOST_POINTS + 1).chain(points.last());
        let placed = some.filter_map(|&(x, y)| across.place(x).zip(up.place(y)));
        axes.draw_series(LineSeries::new(placed, colour.stroke_width(2)))?;
    }
    Ok(())
}
