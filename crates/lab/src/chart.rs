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
    /// The setting that runs along it.
    pub(crate) x: Axis,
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
pub(crate) enum Axis {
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
        let varying: Vec<Axis> = AXES.into_iter().filter(|axis| axis.varies(samples)).collect();
        let (&x, others) = varying.split_first().unwrap_or((&Axis::Memory, &[]));
        let groups = group_into_curves(samples, x, others);
        let all_ask =
            samples.iter().all(|sample| sample.plan.site().asking() == sample.plan.site().users());
        // The bounds are for one site, in which all ask.
        let bounds =
            if others.is_empty() && all_ask { bounds(x, &groups[0].1) } else { Vec::new() };
        let mut curves = Vec::new();
        for (label, group) in groups {
            curves.push(Curve::new(label, x, &group, all_ask));
        }

        let first = &samples[0];
        let mut title = title(first, sizes, all_ask);
        for axis in AXES {
            let is_fixed = axis != x && !others.contains(&axis);
            if is_fixed
                && !axis.is_usual(first)
                && let Some(setting) = axis.setting(first)
            {
                title += &format!(", {setting}");
            }
        }
        Self { title, x, curves, bounds }
    }
}

/// The samples that share a scheme and the `others` settings, with their label, in order along `x`.
fn group_into_curves<'a>(
    samples: &'a [Sample],
    x: Axis,
    others: &[Axis],
) -> Vec<(String, Vec<&'a Sample>)> {
    let mut groups: Vec<(String, Vec<&Sample>)> = Vec::new();
    for sample in samples {
        let mut words = vec![sample.settings.scheme.to_string()];
        words.extend(others.iter().filter_map(|axis| axis.setting(sample)));
        let label = words.join(", ");
        match groups.iter_mut().find(|(other, _)| *other == label) {
            Some((_, group)) => group.push(sample),
            None => groups.push((label, vec![sample])),
        }
    }
    for (_, group) in &mut groups {
        group.sort_by(|a, b| x.value(a).total_cmp(&x.value(b)));
    }
    groups
}

/// The title, but for the settings that are fixed.
fn title(first: &Sample, sizes: &Sizes, all_ask: bool) -> String {
    let kind = if first.trial.is_some() { "Counted" } else { "Runnable" };
    let lines = if all_ask { "formula" } else { "expected" };
    let class = if sizes.classes.len() > 1 { " in the largest size class" } else { "" };
    let messages = first.plan.site().messages();
    format!("{kind} load (rings) and {lines} (lines), K = {messages}{class}")
}

impl Curve {
    fn new(label: String, x: Axis, samples: &[&Sample], all_ask: bool) -> Self {
        let scheme = samples[0].settings.scheme;
        let line = if !all_ask {
            x.points(samples, |sample| sample.plan.expected_load())
        } else if x == Axis::Memory && samples[0].settings.array.is_none() {
            let corners = ideal_corners(samples[0].plan.site(), scheme);
            corners.iter().map(|(memory, load)| (memory.to_f64(), load.to_f64())).collect()
        } else {
            x.points(samples, |sample| sample.plan.formula_load(scheme).to_f64())
        };
        Self { label, scheme, line, rings: x.points(samples, Sample::load) }
    }

    pub(crate) fn points(&self) -> impl Iterator<Item = &Xy> {
        self.line.iter().chain(&self.rings)
    }
}

impl Axis {
    fn varies(self, samples: &[Sample]) -> bool {
        let first = self.setting(&samples[0]);
        samples.iter().any(|sample| self.setting(sample) != first)
    }

    /// Each sample's place along it, with its `load`.
    fn points(self, samples: &[&Sample], load: impl Fn(&Sample) -> f64) -> Vec<Xy> {
        samples.iter().map(|sample| (self.value(sample), load(sample))).collect()
    }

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

    /// Whether it has only whole numbers.
    pub(crate) fn is_count(self) -> bool {
        self != Self::Memory
    }

    pub(crate) fn label(self) -> &'static str {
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
    let mut places: Vec<(f64, Site, Fraction)> = Vec::new();
    if x == Axis::Memory {
        let site = samples[0].plan.site();
        for step in 0..=BOUND_STEPS {
            let memory = Fraction::new(u64::from(site.messages()) * step, BOUND_STEPS);
            places.push((memory.to_f64(), site, memory));
        }
    } else {
        for sample in samples {
            places.push((x.value(sample), sample.plan.site(), sample.plan.memory()));
        }
    }
    let mut private = Vec::new();
    let mut open = Vec::new();
    for (x, site, memory) in places {
        private.push((x, lower_bound(site, &memory).to_f64()));
        open.push((x, optimum_without_privacy(site, &memory).to_f64()));
    }
    vec![("lower bound, uncoded", private), ("optimum, no privacy", open)]
}
