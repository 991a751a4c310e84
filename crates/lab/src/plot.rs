//! Drawing a chart as SVG.

use std::ops::Range;

use mupir_core::Scheme;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::chart::{Chart, Curve, Quantity, Xy};
use crate::error::Error;
use crate::scale::Scale;

/// How a plot starts, so that a later one may replace it.
pub const MAGIC: &str = "<svg class=\"mupir\"";
/// In pixels. The legend has a strip of its own beside the axes, so it covers nothing.
const AXES_WIDTH: u32 = 760;
const HEIGHT: u32 = 540;
const LEGEND_TOP: i32 = 40;
const LEGEND_ROW: i32 = 28;
/// Room in the legend for a key, and for each letter of a label.
const KEY_WIDTH: u32 = 60;
const LETTER_WIDTH: u32 = 9;
/// Where the line of a key ends.
const KEY_END: i32 = KEY_WIDTH as i32 / 2;
pub(crate) const FONT: (&str, u32) = ("sans-serif", 17);
/// How much larger a ring is than the one that it would hide.
const RING_STEP: i32 = 3;
/// The dash and the gap of each bound.
const DASHES: [(u32, u32); 2] = [(8, 6), (2, 4)];
/// In a large library a broadcast costs so much that it would flatten every other line. So the plot
/// ends at this multiple of the highest load of any other scheme.
const HEADROOM: f64 = 1.5;
/// An axis goes on past the points by this factor, on a linear and on a logarithmic scale.
const MARGIN: f64 = 1.05;
const LOG_MARGIN: f64 = 1.25;

/// Okabe and Ito's colours, which suit colour-blind readers, a grey and a brown.
pub(crate) const BLUE: RGBColor = RGBColor(0, 114, 178);
pub(crate) const GREEN: RGBColor = RGBColor(0, 158, 115);
pub(crate) const VERMILION: RGBColor = RGBColor(213, 94, 0);
const PURPLE: RGBColor = RGBColor(204, 121, 167);
const ORANGE: RGBColor = RGBColor(230, 159, 0);
const SKY: RGBColor = RGBColor(86, 180, 233);
pub(crate) const GREY: RGBColor = RGBColor(120, 120, 120);
const BROWN: RGBColor = RGBColor(102, 51, 0);
const IN_TURN: [RGBColor; 8] = [BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY, BROWN];
/// Further hues lie this part of the circle apart, which never brings one back.
const HUE_STEP: f64 = 0.381_966;
/// The title shrinks from this size to fit, where a letter is about this part of its size wide.
const TITLE_SIZE: f64 = 21.0;
const LETTER_SHAPE: f64 = 0.5;

/// What a user may set of a plot. Without a value, the data decide.
#[derive(Clone, Default)]
pub struct Frame {
    /// An empty one leaves the title out.
    pub title: Option<String>,
    /// The width and the height of it all, in pixels.
    pub size: Option<(u32, u32)>,
    /// The range along it.
    pub x: Option<Range<f64>>,
    /// The range up it.
    pub y: Option<Range<f64>>,
}

pub(crate) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(crate) type Drawn = Result<(), Box<dyn std::error::Error>>;

#[derive(Clone, Copy)]
struct Style {
    line: ShapeStyle,
    ring: ShapeStyle,
    radius: i32,
}

impl Chart {
    /// The text of its SVG file.
    pub fn to_svg(&self, frame: &Frame) -> Result<String, Error> {
        let mut labels: Vec<&str> = self.curves.iter().map(|curve| &*curve.label).collect();
        labels.extend(self.bounds.iter().map(|(label, _)| label));
        let longest = labels.iter().map(|label| label.len()).max().unwrap_or(0);
        let legend_width = KEY_WIDTH + LETTER_WIDTH * longest as u32;
        let height = HEIGHT.max((2 * LEGEND_TOP + LEGEND_ROW * labels.len() as i32) as u32);
        let usual_width = AXES_WIDTH + legend_width;
        let size = frame.size.unwrap_or((usual_width, height));
        // A narrower plot is drawn at the usual width and shrunk, text and all, so that nothing collides.
        let width = size.0.max(usual_width);
        let drawn_size = (width, size.1 * width / size.0);
        let mut svg = String::new();
        self.draw(SVGBackend::with_string(&mut svg, drawn_size), legend_width, frame)
            .map_err(|error| Error::Plot(error.to_string()))?;
        Ok(svg.replacen(&opening_tag("<svg", drawn_size), &opening_tag(MAGIC, size), 1))
    }

    fn draw(&self, backend: SVGBackend<'_>, legend_width: u32, frame: &Frame) -> Drawn {
        let area = backend.into_drawing_area();
        let (width, _) = area.dim_in_pixel();
        area.fill(&WHITE)?;
        let title = frame.title.as_ref().unwrap_or(&self.title);
        let below = if title.is_empty() {
            area.clone()
        } else {
            let fitting_size = f64::from(width) / LETTER_SHAPE / title.chars().count() as f64;
            area.titled(title, (FONT.0, TITLE_SIZE.min(fitting_size)))?
        };
        let (axes, legend) = below.split_horizontally(width - legend_width);
        self.draw_axes(&axes, frame)?;
        self.draw_legend(&legend)?;
        Ok(area.present()?)
    }

    /// The scale along it, whose range must show some of its points.
    fn x_scale(&self, frame: &Frame) -> Result<Scale, String> {
        let places: Vec<f64> =
            self.curves.iter().flat_map(Curve::points).map(|point| point.0).collect();
        let left = places.iter().copied().fold(f64::INFINITY, f64::min);
        let right = places.iter().copied().fold(0.0, f64::max);
        let x = frame.x.clone().unwrap_or(left..right.max(left + 1.0));
        let has_point = places.iter().any(|&place| is_within(place, &x));
        if !has_point && (x.end <= left || x.start >= right) {
            return Err(format!(
                "its points lie from {left} to {right}; choose an x range that has some"
            ));
        }
        let logarithmic = Scale::logarithmic(&x).filter(|_| self.x.is_size());
        Ok(logarithmic.unwrap_or(Scale::linear(x, self.x.is_count())))
    }

    /// Loads are always on a linear scale, where sharing memory between two corners is a straight line.
    fn y_scale(&self, frame: &Frame) -> Scale {
        if self.y == Quantity::Load {
            return Scale::linear(frame.y.clone().unwrap_or(0.0..self.top()), false);
        }
        let heights = self.curves.iter().flat_map(Curve::points).map(|point| point.1);
        let highest = heights.clone().fold(1.0, f64::max);
        let lowest = heights.filter(|&height| height > 0.0).fold(highest, f64::min);
        match &frame.y {
            Some(y) => Scale::logarithmic(y).unwrap_or(Scale::linear(y.clone(), true)),
            None => Scale::logarithmic(&(lowest / LOG_MARGIN..highest * LOG_MARGIN))
                .unwrap_or(Scale::linear(0.0..MARGIN * highest, true)),
        }
    }

    fn draw_axes(&self, area: &Area<'_>, frame: &Frame) -> Drawn {
        let (across, up) = (self.x_scale(frame)?, self.y_scale(frame));
        let (x, y) = (across.range(), up.range());
        let placed = |points: &[Xy]| -> Vec<Xy> {
            points.iter().filter_map(|&(x, y)| across.place(x).zip(up.place(y))).collect()
        };
        let mut axes = ChartBuilder::on(area)
            .margin(20)
            .margin_right(30)
            .x_label_area_size(50)
            .y_label_area_size(if self.y == Quantity::Load { 65 } else { 90 })
            .build_cartesian_2d(x.clone(), y.clone())?;
        axes.configure_mesh()
            .x_labels(across.most_ticks())
            .y_labels(up.most_ticks())
            .max_light_lines(0)
            .set_all_tick_mark_size(8)
            .bold_line_style(BLACK.mix(0.08))
            .x_desc(self.x.label())
            .y_desc(self.y.label())
            .x_label_formatter(&|&place| across.tick_text(place))
            .y_label_formatter(&|&place| up.tick_text(place))
            .label_style(FONT)
            .draw()?;

        for (curve, Style { line, ring, radius }) in self.curves.iter().zip(self.styles()) {
            for run in within(&placed(&curve.line), &x, &y) {
                axes.draw_series(LineSeries::new(run, line))?;
            }
            let mut rings = placed(&curve.rings);
            rings.retain(|point| is_within(point.0, &x) && is_within(point.1, &y));
            axes.draw_series(rings.into_iter().map(|point| Circle::new(point, radius, ring)))?;
        }
        for ((_, line), (dash, gap)) in self.bounds.iter().zip(DASHES) {
            for run in within(&placed(line), &x, &y) {
                axes.draw_series(DashedLineSeries::new(run, dash, gap, BLACK.stroke_width(1)))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area<'_>) -> Drawn {
        let mut y = LEGEND_TOP;
        for (curve, Style { line, ring, radius }) in self.curves.iter().zip(self.styles()) {
            area.draw(&PathElement::new([(0, y), (KEY_END, y)], line))?;
            area.draw(&Circle::new((KEY_END / 2, y), radius, ring))?;
            draw_label(area, &curve.label, y)?;
            y += LEGEND_ROW;
        }
        for ((label, _), (dash, gap)) in self.bounds.iter().zip(DASHES) {
            for x in (0..KEY_END).step_by((dash + gap) as usize) {
                area.draw(&PathElement::new([(x, y), (KEY_END.min(x + dash as i32), y)], BLACK))?;
            }
            draw_label(area, label, y)?;
            y += LEGEND_ROW;
        }
        Ok(())
    }

    /// The highest load that is shown.
    fn top(&self) -> f64 {
        let all = highest_load(self.curves.iter()).unwrap_or(0.0);
        let others = self.curves.iter().filter(|curve| curve.scheme != Scheme::Broadcast);
        MARGIN * all.min(HEADROOM * highest_load(others).unwrap_or(all)).max(0.01)
    }

    /// Schemes often coincide, so `best` is a wide band under the others, and the rings nest. Where a
    /// scheme has several curves, colours go by curve.
    fn styles(&self) -> Vec<Style> {
        let has_repeats = self.curves.windows(2).any(|pair| pair[0].scheme == pair[1].scheme);
        let has_others = self.curves.iter().any(|curve| curve.scheme != Scheme::Best);
        let mut styles = Vec::new();
        for (index, curve) in self.curves.iter().enumerate() {
            if curve.scheme == Scheme::Best && has_others && !has_repeats {
                let line = BLACK.mix(0.18).stroke_width(8);
                styles.push(Style { line, ring: BLACK.stroke_width(1), radius: 13 });
                continue;
            }
            let hidden = self.curves[..index]
                .iter()
                .filter(|other| other.scheme == curve.scheme && other.rings == curve.rings)
                .count();
            let (colour, radius) = colour_and_radius(curve.scheme);
            let colour = if has_repeats { colour_in_turn(index) } else { colour.to_rgba() };
            let radius = radius + RING_STEP * hidden as i32;
            let line = colour.stroke_width(2);
            styles.push(Style { line, ring: line, radius });
        }
        styles
    }
}

fn colour_and_radius(scheme: Scheme) -> (RGBColor, i32) {
    match scheme {
        Scheme::Best | Scheme::Aligned => (BLUE, 3),
        Scheme::Compact => (GREEN, 7),
        Scheme::Product => (VERMILION, 5),
        Scheme::Broadcast => (GREY, 11),
        Scheme::Cia => (ORANGE, 6),
        Scheme::Sealed => (SKY, 7),
        Scheme::Threshold => (BROWN, 9),
        _ => (PURPLE, 4),
    }
}

fn colour_in_turn(index: usize) -> RGBAColor {
    match IN_TURN.get(index) {
        Some(colour) => colour.to_rgba(),
        None => HSLColor(((index - IN_TURN.len()) as f64 * HUE_STEP).fract(), 0.8, 0.3).to_rgba(),
    }
}

fn highest_load<'a>(curves: impl Iterator<Item = &'a Curve>) -> Option<f64> {
    curves.flat_map(Curve::points).map(|point| point.1).reduce(f64::max)
}

fn draw_label(legend: &Area<'_>, label: &str, y: i32) -> Drawn {
    Ok(legend.draw(&Text::new(label.to_owned(), (KEY_END + 10, y - 7), FONT))?)
}

fn opening_tag(start: &str, (width, height): (u32, u32)) -> String {
    format!("{start} width=\"{width}\" height=\"{height}\"")
}

/// The end of `range` counts too.
fn is_within(value: f64, range: &Range<f64>) -> bool {
    (range.start..=range.end).contains(&value)
}

/// The runs of `line` that lie within the ranges `x` and `y`.
fn within(line: &[Xy], x: &Range<f64>, y: &Range<f64>) -> Vec<Vec<Xy>> {
    let mut runs: Vec<Vec<Xy>> = Vec::new();
    let mut is_joined = false;
    for (&(x0, y0), &(x1, y1)) in line.iter().zip(line.iter().skip(1)) {
        let [across, up] = [inside(x0, x1, x), inside(y0, y1, y)];
        let start = across.start.max(up.start).max(0.0);
        let end = across.end.min(up.end).min(1.0);
        let at = |share: f64| (x0 + share * (x1 - x0), y0 + share * (y1 - y0));
        if start < end {
            match runs.last_mut() {
                Some(run) if is_joined => run.push(at(end)),
                _ => runs.push(vec![at(start), at(end)]),
            }
        }
        is_joined = start < end && end == 1.0;
    }
    runs
}

/// The shares of the way `from` one value `to` another for which the value is in `range`.
fn inside(from: f64, to: f64, range: &Range<f64>) -> Range<f64> {
    if from == to {
        return if is_within(from, range) { 0.0..1.0 } else { 0.0..0.0 };
    }
    let [one, other] = [range.start, range.end].map(|edge| (edge - from) / (to - from));
    one.min(other)..one.max(other)
}
