//! Load against memory, as SVG. It holds numbers and scheme names, and no text from a library.

use mupir_core::internal::lower_bound;
use mupir_core::{Fraction, Scheme, Site};
use plotters::prelude::*;

use crate::error::Error;

/// The lower bound is drawn through this many steps of M.
const BOUND_STEPS: u64 = 240;
/// How a plot starts, so that a later one may replace it.
pub const MAGIC: &str = "<svg class=\"mupir\"";

type Xy = (f64, f64);

/// One scheme's line, and the points measured on it.
#[allow(missing_docs)]
pub struct Series {
    pub scheme: Scheme,
    pub corners: Vec<(Fraction, Fraction)>,
    pub measured: Vec<Xy>,
}

/// The text of the SVG file.
pub fn draw(site: Site, title: &str, series: &[Series]) -> Result<String, Error> {
    let mut svg = String::new();
    chart(&mut svg, site, title, series).map_err(|error| Error::Plot(error.to_string()))?;
    Ok(svg.replacen("<svg", MAGIC, 1))
}

fn chart(
    svg: &mut String,
    site: Site,
    title: &str,
    series: &[Series],
) -> Result<(), Box<dyn std::error::Error>> {
    let messages = u64::from(site.messages());
    // In a large library a broadcast costs so much that it would flatten every other line.
    let starts = || series.iter().map(|series| series.corners[0].1.to_f64());
    let private =
        series.iter().zip(starts()).filter(|(series, _)| series.scheme != Scheme::NoPrivacy);
    let lowest = private.map(|(_, start)| start).fold(f64::INFINITY, f64::min);
    let top = 1.05 * starts().fold(0.0, f64::max).min(1.5 * lowest);

    let area = SVGBackend::with_string(svg, (800, 540)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 22))
        .margin(20)
        .margin_right(40)
        .x_label_area_size(50)
        .y_label_area_size(65)
        .build_cartesian_2d(0.0..messages as f64, 0.0..top)?;
    let number = |value: &f64| ((value * 1e6).round() / 1e6).to_string();
    chart
        .configure_mesh()
        .max_light_lines(0)
        .set_all_tick_mark_size(8)
        .bold_line_style(BLACK.mix(0.08))
        .x_desc("memory M, in messages")
        .y_desc("load R, in messages")
        .x_label_formatter(&number)
        .y_label_formatter(&number)
        .label_style(("sans-serif", 17))
        .draw()?;

    for Series { scheme, corners, measured } in series {
        let (line, radius) = style(*scheme);
        let corners = corners.iter().map(|(memory, load)| (memory.to_f64(), load.to_f64()));
        let key_radius = if measured.is_empty() { 0 } else { radius.min(8) };
        chart
            .draw_series(LineSeries::new(below(top, corners), line))?
            .label(scheme.to_string())
            .legend(move |at| {
                let key = Circle::new((14, 0), key_radius, line.stroke_width(2));
                EmptyElement::at(at) + PathElement::new([(0, 0), (28, 0)], line) + key
            });
        let visible = measured.iter().filter(|point| point.1 <= top);
        chart
            .draw_series(visible.map(|&point| Circle::new(point, radius, line.stroke_width(2))))?;
    }
    let memories = (0..=BOUND_STEPS).map(|step| Fraction::new(messages * step, BOUND_STEPS));
    let bound = memories.map(|memory| (memory.to_f64(), lower_bound(site, &memory).to_f64()));
    let dashed = BLACK.stroke_width(1);
    chart
        .draw_series(DashedLineSeries::new(below(top, bound), 6, 6, dashed))?
        .label("lower bound")
        .legend(move |at| {
            let dash = |x: i32| PathElement::new([(x, 0), (x + 6, 0)], dashed);
            EmptyElement::at(at) + dash(0) + dash(11) + dash(22)
        });
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .legend_area_size(38)
        .label_font(("sans-serif", 17))
        .background_style(WHITE)
        .border_style(BLACK.mix(0.3))
        .draw()?;
    Ok(area.present()?)
}

/// A line and a marker's radius. Schemes often coincide, so `best` is a wide band under the others
/// and the rings nest. The colours are Okabe and Ito's, which suit colour-blind readers.
fn style(scheme: Scheme) -> (ShapeStyle, i32) {
    match scheme {
        Scheme::Best => (RGBColor(240, 228, 66).mix(0.6).stroke_width(8), 12),
        Scheme::Aligned => (RGBColor(0, 114, 178).stroke_width(2), 3),
        Scheme::Compact => (RGBColor(0, 158, 115).stroke_width(2), 8),
        Scheme::Product => (RGBColor(213, 94, 0).stroke_width(2), 6),
        Scheme::Broadcast => (RGBColor(150, 150, 150).stroke_width(2), 10),
        _ => (RGBColor(204, 121, 167).stroke_width(2), 5),
    }
}

/// The part of a falling line that is at or below `top`.
fn below(top: f64, line: impl Iterator<Item = Xy>) -> Vec<Xy> {
    let mut line: Vec<Xy> = line.collect();
    if let Some(above) = line.iter().rposition(|point| point.1 > top) {
        let ((x0, y0), (x1, y1)) = (line[above], line[above + 1]);
        line.splice(..=above, [(x0 + (x1 - x0) * (y0 - top) / (y0 - y1), top)]);
    }
    line
}
