//! What a plot of a sweep shows: which setting runs along it, and its curves.

use mupir_core::internal::{ideal_corners, lower_bound, optimum_without_privacy};
use mupir_core::{Fraction, Queries, Scheme, Site};

use crate::points::Sample;

/// Bounds are drawn through this many steps of M.
const BOUND_STEPS: u64 = 240;

pub(crate) type Xy = (f64, f64);

/// A plot, before it is drawn. It holds numbers and scheme names, and no text from a library.
pub struct Chart {
    pub(crate) title: String,
    /// The setting that runs along it.
    pub(crate) x: Axis,
    pub(crate) y: Quantity,
    pub(crate) curves: Vec<Curve>,
    /// Each with its label.
    pub(crate) bounds: Vec<(&'static str, Vec<Xy>)>,
}

/// One scheme, with all settings but one fixed.
pub(crate) struct Curve {
    pub(crate) label: String,
    pub(crate) scheme: Scheme,
    /// By the formula, or for the upload as planned.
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
    Messages,
    MessageSize,
    Array,
    Queries,
}

/// What a plot shows of each point.
#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    /// R.
    Load,
    /// The bytes that a round sends to the databases.
    Upload,
    /// L.
    Packets,
}

/// The first of these that varies and is a number runs along the plot.
const AXES: [Axis; 10] = [
    Axis::Memory,
    Axis::Messages,
    Axis::MessageSize,
    Axis::Users,
    Axis::Asking,
    Axis::Databases,
    Axis::Collude,
    Axis::Spare,
    Axis::Array,
    Axis::Queries,
];

impl Chart {
    /// There is at least one of `samples`.
    pub fn new(samples: &[Sample], y: Quantity) -> Self {
        let mut others: Vec<Axis> = AXES.into_iter().filter(|axis| axis.varies(samples)).collect();
        let x = others.iter().copied().find(|axis| axis.is_number()).unwrap_or(Axis::Memory);
        others.retain(|&axis| axis != x);
        let groups = group_into_curves(samples, x, &others);
        let mut bounds = Vec::new();
        // The bounds are for one site.
        if y == Quantity::Load && others.is_empty() {
            let longest = groups.iter().map(|(_, group)| group).max_by_key(|group| group.len());
            bounds.extend(longest.into_iter().flat_map(|group| bound_lines(x, group)));
        }
        let mut curves = Vec::new();
        for (label, group) in groups {
            curves.push(Curve::new(label, x, y, &group));
        }

        let first = &samples[0];
        let mut title = y.title(first.trial.is_some()).to_owned();
        if first.sizes.classes.len() > 1 {
            title += " in the largest size class";
        }
        for axis in AXES {
            let is_fixed = axis != x && !others.contains(&axis);
            if is_fixed
                && !axis.is_usual(first, y)
                && let Some(setting) = axis.setting(first)
            {
                title += &format!(", {setting}");
            }
        }
        Self { title, x, y, curves, bounds }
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

impl Quantity {
    fn title(self, is_counted: bool) -> &'static str {
        match (self, is_counted) {
            (Self::Load, true) => "Counted load (rings) and formula (lines)",
            (Self::Load, false) => "Runnable load (rings) and formula (lines)",
            (Self::Upload, true) => "Counted upload (rings) and its queries (lines)",
            (Self::Upload, false) => "Queries of one round",
            (Self::Packets, _) => "Packets in a stripe",
        }
    }

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Load => "load R, in messages",
            Self::Upload => "upload to all databases, in bytes",
            Self::Packets => "packets L",
        }
    }

    fn on_line(self, sample: &Sample) -> f64 {
        match self {
            Self::Load => sample.formula_load().to_f64(),
            Self::Upload => sample.round.query_bytes as f64,
            Self::Packets => sample.parts()[0].0.layout().packets().into(),
        }
    }

    fn at_ring(self, sample: &Sample) -> f64 {
        match (self, &sample.trial) {
            (Self::Load, _) => sample.load(),
            (Self::Upload, Some(trial)) => {
                trial.report.databases.iter().map(|link| link.wire_bytes_up as f64).sum()
            }
            _ => self.on_line(sample),
        }
    }
}

impl Curve {
    fn new(label: String, x: Axis, y: Quantity, samples: &[&Sample]) -> Self {
        let Sample { settings, plan, .. } = samples[0];
        let scheme = settings.scheme;
        let line = if y == Quantity::Load && x == Axis::Memory && settings.array.is_none() {
            let corners = ideal_corners(plan.site(), scheme);
            corners.iter().map(|(memory, load)| (memory.to_f64(), load.to_f64())).collect()
        } else {
            x.points(samples, |sample| y.on_line(sample))
        };
        Self { label, scheme, line, rings: x.points(samples, |sample| y.at_ring(sample)) }
    }

    pub(crate) fn points(&self) -> impl Iterator<Item = &Xy> + Clone {
        self.line.iter().chain(&self.rings)
    }
}

impl Axis {
    fn varies(self, samples: &[Sample]) -> bool {
        let first = self.setting(&samples[0]);
        samples.iter().any(|sample| self.setting(sample) != first)
    }

    /// Each sample's place along it, with its `height`.
    fn points(self, samples: &[&Sample], height: impl Fn(&Sample) -> f64) -> Vec<Xy> {
        samples.iter().map(|sample| (self.value(sample), height(sample))).collect()
    }

    fn value(self, Sample { settings, plan, .. }: &Sample) -> f64 {
        match self {
            Self::Memory => plan.memory().to_f64(),
            Self::Users => plan.site().users().into(),
            Self::Asking => plan.site().asking().into(),
            Self::Databases => plan.site().databases().into(),
            Self::Collude => settings.collude.into(),
            Self::Spare => settings.spare.into(),
            Self::Messages => plan.site().messages().into(),
            Self::MessageSize => plan.message_bytes() as f64,
            Self::Array | Self::Queries => 0.0,
        }
    }

    /// As it was set, if it was.
    fn setting(
        self,
        Sample { settings, plan, sizes, queries, array_number, .. }: &Sample,
    ) -> Option<String> {
        match self {
            Self::Memory => Some(format!("M = {}", settings.memory)),
            Self::Users => Some(format!("Ku = {}", settings.users)),
            Self::Asking => settings.asking.map(|asking| format!("{asking} ask")),
            Self::Databases => Some(format!("N = {}", plan.site().databases())),
            Self::Collude => Some(format!("T = {}", settings.collude)),
            Self::Spare => Some(format!("{} spare", settings.spare)),
            Self::Messages => Some(format!("K = {}", plan.site().messages())),
            Self::MessageSize => sizes.is_sized.then(|| format!("{} bytes", plan.message_bytes())),
            Self::Array => array_number.map(|number| format!("array {number}")),
            Self::Queries => Some(queries.to_string()),
        }
    }

    /// Whether it goes without saying.
    fn is_usual(self, Sample { settings, queries, .. }: &Sample, y: Quantity) -> bool {
        match self {
            Self::Collude => settings.collude == 1,
            Self::Spare => settings.spare == 0,
            Self::MessageSize => y == Quantity::Load,
            Self::Array => true,
            Self::Queries => *queries == Queries::Bits && y != Quantity::Upload,
            _ => false,
        }
    }

    fn is_number(self) -> bool {
        !matches!(self, Self::Array | Self::Queries)
    }

    /// Whether its values often span several powers of ten.
    pub(crate) fn is_size(self) -> bool {
        matches!(self, Self::Messages | Self::MessageSize)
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
            Self::Messages => "messages K",
            Self::MessageSize => "message size, in bytes",
            Self::Array | Self::Queries => "",
        }
    }
}

/// Both are for uncoded caches.
fn bound_lines(x: Axis, samples: &[&Sample]) -> Vec<(&'static str, Vec<Xy>)> {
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
