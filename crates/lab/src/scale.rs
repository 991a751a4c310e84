//! Where a value lies on an axis of a plot, and what its ticks say.

use std::ops::Range;

const MOST_TICKS: usize = 11;
/// A range that spans this factor has at least two powers of ten to mark.
const LOGARITHMIC_SPAN: f64 = 100.0;
const RAISED_DIGITS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];

pub(crate) struct Scale {
    /// Of places, which on a logarithmic scale are not the values.
    range: Range<f64>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Linear,
    /// Linear, with text only at whole numbers.
    Count,
    Logarithmic,
}

impl Scale {
    pub(crate) fn linear(range: Range<f64>, is_count: bool) -> Self {
        Self { range, kind: if is_count { Kind::Count } else { Kind::Linear } }
    }

    /// `None` if `values` are too narrow for it, or reach 0.
    pub(crate) fn logarithmic(values: &Range<f64>) -> Option<Self> {
        if values.start <= 0.0 || values.end < LOGARITHMIC_SPAN * values.start {
            return None;
        }
        Some(Self { range: values.start.log10()..values.end.log10(), kind: Kind::Logarithmic })
    }

    pub(crate) fn range(&self) -> Range<f64> {
        self.range.clone()
    }

    /// A logarithmic scale has no place for 0.
    pub(crate) fn place(&self, value: f64) -> Option<f64> {
        match self.kind {
            Kind::Logarithmic => (value > 0.0).then(|| value.log10()),
            Kind::Linear | Kind::Count => Some(value),
        }
    }

    pub(crate) fn most_ticks(&self) -> usize {
        match self.kind {
            Kind::Linear => MOST_TICKS,
            Kind::Count | Kind::Logarithmic => {
                ((self.range.end - self.range.start) as usize + 1).clamp(2, MOST_TICKS)
            }
        }
    }

    pub(crate) fn tick_text(&self, place: f64) -> String {
        let text = ((place * 1e6).round() / 1e6 + 0.0).to_string();
        match self.kind {
            Kind::Linear => text,
            _ if text.contains('.') => String::new(),
            Kind::Count => text,
            Kind::Logarithmic => "10".chars().chain(text.chars().map(raised)).collect(),
        }
    }
}

fn raised(sign: char) -> char {
    sign.to_digit(10).map_or('⁻', |digit| RAISED_DIGITS[digit as usize])
}
