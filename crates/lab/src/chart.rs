//! What a plot of a sweep shows: which setting runs along it, and its curves.

use mupir_core::internal::{ideal_corners, lower_bound, optimum_without_privacy};
use mupir_core::{Fraction, Scheme, Site};

use crate::sizes::Sizes;
use crate::sweep::Sample;

/// Bounds are drawn through this many steps of M.
const BOUND_STEPS: u64 = 240;

pub(crate) type Xy = (f64, f64);

/// A plot, before it is drawn. It holds numbers and scheme names, and no text from a library.
pub struct Chart {
    pub(crate) title: String,
    pub(crate) x_label: &'static str,
    pub(crate) curves: Vec<Curve>,
    /// Each with its label.
    pub(crate) bounds: Vec<(&'static str, Vec<Xy>)>,
}

/// One scheme, with all settings but one fixed.
pub(crate) struct Curve {
    pub(crate) label: String,
    pub(crate) scheme: Scheme,
    /// By the formula.
    pub(crate) line: Vec<Xy>,
    /// As counted or planned.
    pub(crate) rings: Vec<Xy>,
}

/// A setting that a sweep may vary.
#[derive(Clone, Copy, PartialEq)]
enum Axis {
    Memory,
    Users,
    Asking,
    Databases,
    Collude,
    Spare,
}

/// The first of these that varies runs along the plot.
const AXES: [Axis; 6] =
    [Axis::Memory, Axis::Users, Axis::Asking, Axis::Databases, Axis::Collude, Axis::Spare];

impl Chart {
    /// There is at least one of `samples`.
    pub fn new(samples: &[Sample], sizes: &Sizes) -> Self {
        let varies = |axis: &Axis| {
            samples.iter().any(|sample| axis.setting(sample) != axis.setting(&samples[0]))
        };
        let (varying, fixed): (Vec<Axis>, Vec<Axis>) = AXES.into_iter().partition(varies);
        let (&x, others) = varying.split_first().unwrap_or((&Axis::Memory, &[]));

        let mut groups: Vec<(String, Vec<&Sample>)> = Vec::new();
        for sample in samples {
            let settings = others.iter().filter_map(|axis| axis.setting(sample));
            let label = [sample.settings.scheme.to_string()]
                .into_iter()
                .chain(settings)
                .collect::<Vec<_>>()
                .join(", ");
            match groups.iter_mut().find(|(other, _)| *other == label) {
                Some((_, group)) => group.push(sample),
                None => groups.push((label, vec![sample])),
            }
        }
        groups
            .iter_mut()
            .for_each(|(_, group)| group.sort_by(|a, b| x.value(a).total_cmp(&x.value(b))));

        let first = &samples[0];
        let kind = if samples[0].trial.is_some() { "Counted" } else { "Runnable" };
        let all_ask =
            samples.iter().all(|sample| sample.plan.site().asking() == sample.plan.site().users());
        let fixed = fixed
            .into_iter()
            .filter(|&axis| axis != x && !axis.is_usual(first))
            .filter_map(|axis| axis.setting(first));
        let fixed: String = fixed.map(|setting| format!(", {setting}")).collect();
        let class = if sizes.classes.len() > 1 { " in the largest size class" } else { "" };
        let lines = if all_ask { "formula" } else { "expected" };
        Self {
            title: format!(
                "{kind} load (rings) and {lines} (lines), K = {}{class}{fixed}",
                first.plan.site().messages()
            ),
            x_label: x.label(),
            // The bounds are for one site, in which all ask.
            bounds: if others.is_empty() && all_ask { bounds(x, &groups[0].1) } else { Vec::new() },
            curves: groups
                .into_iter()
                .map(|(label, group)| Curve::new(label, x, &group, all_ask))
                .collect(),
        }
    }
}

impl Curve {
    fn new(label: String, x: Axis, samples: &[&Sample], all_ask: bool) -> Self {
        let scheme = samples[0].settings.scheme;
        let through = |y: &dyn Fn(&Sample) -> f64| {
            samples.iter().map(|sample| (x.value(sample), y(sample))).collect()
        };
        let line = if !all_ask {
            through(&|sample| sample.plan.expected_load())
        } else if x == Axis::Memory && samples[0].settings.array.is_none() {
            let corners = ideal_corners(samples[0].plan.site(), scheme);
            corners.iter().map(|(memory, load)| (memory.to_f64(), load.to_f64())).collect()
        } else {
            through(&|Sample { plan, .. }| plan.formula_load(scheme).to_f64())
        };
        Self { label, scheme, line, rings: through(&Sample::load) }
    }

    pub(crate) fn points(&self) -> impl Iterator<Item = &Xy> {
        self.line.iter().chain(&self.rings)
    }
}

impl Axis {
    fn value(self, Sample { settings, plan, .. }: &Sample) -> f64 {
        match self {
            Self::Memory => plan.memory().to_f64(),
            Self::Users => plan.site().users().into(),
            Self::Asking => plan.site().asking().into(),
            Self::Databases => plan.site().databases().into(),
            Self::Collude => settings.collude.into(),
            Self::Spare => settings.spare.into(),
        }
    }

    /// As it was set, if it was.
    fn setting(self, Sample { settings, plan, .. }: &Sample) -> Option<String> {
        match self {
            Self::Memory => Some(format!("M = {}", settings.memory)),
            Self::Users => Some(format!("Ku = {}", settings.users)),
            Self::Asking => settings.asking.map(|asking| format!("{asking} ask")),
            Self::Databases => Some(format!("N = {}", plan.site().databases())),
            Self::Collude => Some(format!("T = {}", settings.collude)),
            Self::Spare => Some(format!("{} spare", settings.spare)),
        }
    }

    /// Whether it goes without saying.
    fn is_usual(self, Sample { settings, .. }: &Sample) -> bool {
        (self == Self::Collude && settings.collude == 1)
            || (self == Self::Spare && settings.spare == 0)
    }

    fn label(self) -> &'static str {
        match self {
            Self::Memory => "memory M, in messages",
            Self::Users => "users Ku",
            Self::Asking => "users who ask",
            Self::Databases => "databases N",
            Self::Collude => "colluding databases T",
            Self::Spare => "spare databases",
        }
    }
}

/// Both are for uncoded caches.
fn bounds(x: Axis, samples: &[&Sample]) -> Vec<(&'static str, Vec<Xy>)> {
    let site = samples[0].plan.site();
    let step = |step: u64| Fraction::new(u64::from(site.messages()) * step, BOUND_STEPS);
    let places: Vec<(f64, Site, Fraction)> = match x {
        Axis::Memory => {
            (0..=BOUND_STEPS).map(step).map(|memory| (memory.to_f64(), site, memory)).collect()
        }
        _ => samples
            .iter()
            .map(|sample| (x.value(sample), sample.plan.site(), sample.plan.memory()))
            .collect(),
    };
    let line = |bound: fn(Site, &Fraction) -> Fraction| {
        places.iter().map(|(x, site, memory)| (*x, bound(*site, memory).to_f64())).collect()
    };
    vec![
        ("lower bound, uncoded", line(lower_bound)),
        ("optimum, no privacy", line(optimum_without_privacy)),
    ]
}
