//! Drawing a chart as SVG.

use std::ops::Range;

use mupir_core::Scheme;
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::chart::{Chart, Curve, Xy};
use crate::error::Error;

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
const FONT: (&str, u32) = ("sans-serif", 17);
const MOST_TICKS: usize = 11;
/// How much larger a ring is than the one that it would hide.
const RING_STEP: i32 = 3;
/// The dash and the gap of each bound.
const DASHES: [(u32, u32); 2] = [(8, 6), (2, 4)];
/// In a large library a broadcast costs so much that it would flatten every other line. So the plot
/// ends at this multiple of the highest load of any other scheme.
const HEADROOM: f64 = 1.5;

/// Okabe and Ito's colours, which suit colour-blind readers, a grey and a brown.
const YELLOW: RGBColor = RGBColor(240, 228, 66);
const BLUE: RGBColor = RGBColor(0, 114, 178);
const GREEN: RGBColor = RGBColor(0, 158, 115);
const VERMILION: RGBColor = RGBColor(213, 94, 0);
const PURPLE: RGBColor = RGBColor(204, 121, 167);
const ORANGE: RGBColor = RGBColor(230, 159, 0);
const SKY: RGBColor = RGBColor(86, 180, 233);
const GREY: RGBColor = RGBColor(150, 150, 150);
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
    /// The range of the loads.
    pub y: Option<Range<f64>>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), Box<dyn std::error::Error>>;

#[derive(Clone, Copy)]
struct Style {
    line: ShapeStyle,
    radius: i32,
}

impl Chart {
    /// The text of its SVG file.
    pub fn to_svg(&self, frame: &Frame) -> Result<String, Error> {
        let labels = self
            .curves
            .iter()
            .map(|curve| &*curve.label)
            .chain(self.bounds.iter().map(|bound| bound.0));
        let legend_width =
            KEY_WIDTH + LETTER_WIDTH * labels.clone().map(str::len).max().unwrap_or(0) as u32;
        let height = HEIGHT.max((2 * LEGEND_TOP + LEGEND_ROW * labels.count() as i32) as u32);
        let usual_width = AXES_WIDTH + legend_width;
        let size = frame.size.unwrap_or((usual_width, height));
        // A narrower plot is drawn at the usual width and shrunk, text and all, so that nothing collides.
        let width = size.0.max(usual_width);
        let height = size.1 * width / size.0;
        let title = frame.title.as_ref().unwrap_or(&self.title);
        let title_size =
            TITLE_SIZE.min(f64::from(width) / LETTER_SHAPE / title.chars().count() as f64);
        let mut svg = String::new();
        let draw = |svg: &mut String| -> Drawn {
            let area = SVGBackend::with_string(svg, (width, height)).into_drawing_area();
            area.fill(&WHITE)?;
            let below = if title.is_empty() {
                area.clone()
            } else {
                area.titled(title, (FONT.0, title_size))?
            };
            let (axes, legend) = below.split_horizontally(width - legend_width);
            self.draw_axes(&axes, frame)?;
            self.draw_legend(&legend)?;
            Ok(area.present()?)
        };
        draw(&mut svg).map_err(|error| Error::Plot(error.to_string()))?;
        let opening =
            |start, (width, height)| format!("{start} width=\"{width}\" height=\"{height}\"");
        Ok(svg.replacen(&opening("<svg", (width, height)), &opening(MAGIC, size), 1))
    }

    fn draw_axes(&self, area: &Area<'_>, frame: &Frame) -> Drawn {
        let xs = || self.curves.iter().flat_map(Curve::points).map(|point| point.0);
        let left = xs().fold(f64::INFINITY, f64::min);
        let right = xs().fold(0.0, f64::max);
        let x = frame.x.clone().unwrap_or(left..right.max(left + 1.0));
        let y = frame.y.clone().unwrap_or(0.0..self.top());
        if !xs().any(|value| (x.start..=x.end).contains(&value))
            && (x.end <= left || x.start >= right)
        {
            return Err(format!(
                "its points lie from {left} to {right}; choose an x range that has some"
            )
            .into());
        }
        let mut axes = ChartBuilder::on(area)
            .margin(20)
            .margin_right(30)
            .x_label_area_size(50)
            .y_label_area_size(65)
            .build_cartesian_2d(x.clone(), y.clone())?;
        let number = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
        let is_count = !self.x_label.starts_with("memory");
        let x_number = |value: &f64| {
            Some(number(value)).filter(|text| !(is_count && text.contains('.'))).unwrap_or_default()
        };
        axes.configure_mesh()
            .x_labels(if is_count {
                MOST_TICKS.min((x.end - x.start) as usize + 1).max(2)
            } else {
                MOST_TICKS
            })
            .max_light_lines(0)
            .set_all_tick_mark_size(8)
            .bold_line_style(BLACK.mix(0.08))
            .x_desc(self.x_label)
            .y_desc("load R, in messages")
            .x_label_formatter(&x_number)
            .y_label_formatter(&number)
            .label_style(FONT)
            .draw()?;

        for (curve, Style { line, radius }) in self.curves.iter().zip(self.styles()) {
            for run in within(&curve.line, &x, &y) {
                axes.draw_series(LineSeries::new(run, line))?;
            }
            let visible = curve.rings.iter().filter(|point| {
                (x.start..=x.end).contains(&point.0) && (y.start..=y.end).contains(&point.1)
            });
            axes.draw_series(
                visible.map(|&point| Circle::new(point, radius, line.stroke_width(2))),
            )?;
        }
        for ((_, line), (dash, gap)) in self.bounds.iter().zip(DASHES) {
            for run in within(line, &x, &y) {
                axes.draw_series(DashedLineSeries::new(run, dash, gap, BLACK.stroke_width(1)))?;
            }
        }
        Ok(())
    }

    fn draw_legend(&self, area: &Area<'_>) -> Drawn {
        let key_end = KEY_WIDTH as i32 / 2;
        let mut rows = (LEGEND_TOP..).step_by(LEGEND_ROW as usize);
        let label = |text: &str, y: i32| {
            area.draw(&Text::new(text.to_owned(), (key_end + 10, y - 7), FONT))
        };
        for ((curve, Style { line, radius }), y) in
            self.curves.iter().zip(self.styles()).zip(&mut rows)
        {
            area.draw(&PathElement::new([(0, y), (key_end, y)], line))?;
            area.draw(&Circle::new((key_end / 2, y), radius, line.stroke_width(2)))?;
            label(&curve.label, y)?;
        }
        for (((text, _), (dash, gap)), y) in self.bounds.iter().zip(DASHES).zip(rows) {
            for x in (0..key_end).step_by((dash + gap) as usize) {
                area.draw(&PathElement::new([(x, y), (key_end.min(x + dash as i32), y)], BLACK))?;
            }
            label(text, y)?;
        }
        Ok(())
    }

    /// The highest load that is shown.
    fn top(&self) -> f64 {
        let highest = |with_broadcast: bool| {
            let curves = self
                .curves
                .iter()
                .filter(|curve| with_broadcast || curve.scheme != Scheme::Broadcast);
            curves.flat_map(Curve::points).map(|point| point.1).reduce(f64::max)
        };
        let all = highest(true).unwrap_or(0.0);
        1.05 * all.min(HEADROOM * highest(false).unwrap_or(all)).max(0.01)
    }

    /// Schemes often coincide, so `best` is a wide band under the others, and the rings nest. Where a
    /// scheme has several curves, colours go by curve.
    fn styles(&self) -> impl Iterator<Item = Style> {
        let has_repeats = self.curves.windows(2).any(|pair| pair[0].scheme == pair[1].scheme);
        let further = (0..)
            .map(|turn: u32| HSLColor((f64::from(turn) * HUE_STEP).fract(), 0.8, 0.3).to_rgba());
        let colours = IN_TURN.iter().map(RGBColor::to_rgba).chain(further);
        let has_others = self.curves.iter().any(|curve| curve.scheme != Scheme::Best);
        self.curves.iter().zip(colours).enumerate().map(move |(index, (curve, in_turn))| {
            let is_hidden =
                |other: &&Curve| other.scheme == curve.scheme && other.rings == curve.rings;
            let hidden = self.curves[..index].iter().filter(is_hidden).count() as i32;
            let (colour, radius) = match curve.scheme {
                Scheme::Best if has_others && !has_repeats => {
                    return Style { line: YELLOW.mix(0.6).stroke_width(8), radius: 12 };
                }
                Scheme::Best | Scheme::Aligned => (BLUE, 3),
                Scheme::Compact => (GREEN, 8),
                Scheme::Product => (VERMILION, 6),
                Scheme::Broadcast => (GREY, 10),
                Scheme::Cia => (ORANGE, 5),
                Scheme::Sealed => (SKY, 7),
                Scheme::Threshold => (BROWN, 9),
                _ => (PURPLE, 4),
            };
            Style {
                line: if has_repeats { in_turn } else { colour.to_rgba() }.stroke_width(2),
                radius: radius + RING_STEP * hidden,
            }
        })
    }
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
        match runs.last_mut().filter(|_| is_joined) {
            _ if start >= end => {}
            Some(run) => run.push(at(end)),
            None => runs.push(vec![at(start), at(end)]),
        }
        is_joined = start < end && end == 1.0;
    }
    runs
}

/// The shares of the way `from` one value `to` another for which the value is in `range`.
fn inside(from: f64, to: f64, range: &Range<f64>) -> Range<f64> {
    if from == to {
        return 0.0..f64::from((range.start..=range.end).contains(&from));
    }
    let [one, other] = [range.start, range.end].map(|edge| (edge - from) / (to - from));
    one.min(other)..one.max(other)
}
