//! Every draw of every demand vector.

use std::collections::HashMap;

use mupir_core::internal::Schedule;

use crate::audit::comparison::Comparison;
use crate::audit::finding::{Finding, Method};
use crate::progress::Progress;

/// A few seconds of work.
const BUDGET: u64 = 1 << 29;

/// How often each view comes up for one party.
type ViewCounts = HashMap<Vec<u8>, u64>;

/// `None` if there is too much to enumerate.
pub(super) fn audit(comparison: &Comparison, progress: Progress<'_>) -> Option<Finding> {
    let Comparison { schedule, stand_ins, .. } = comparison;
    let mut demands = vec![0; comparison.requests() as usize];
    let demand_vectors = u64::from(comparison.messages()).checked_pow(comparison.requests())?;
    let ranges = choices(comparison, schedule, &demands);
    let mut draws: u64 = 1;
    for &range in &ranges {
        draws = draws.checked_mul(range.into())?;
    }
    let rounds = demand_vectors.checked_add(stand_ins.len() as u64)?.checked_mul(draws)?;
    if rounds.checked_mul(comparison.round_cost())? > BUDGET {
        return None;
    }

    let first = counts(comparison, schedule, &demands, &ranges);
    let mut distances = Distances { largest: vec![0.0; first.len()], first, ranges, draws };
    let messages = vec![comparison.messages(); demands.len()];
    for done in 1..demand_vectors {
        progress(done, demand_vectors);
        advance(&mut demands, &messages);
        distances.add(comparison, schedule, &demands);
    }
    for (schedule, demands) in stand_ins {
        distances.add(comparison, schedule, demands);
    }
    Some(Finding {
        method: Method::Exact,
        joint: comparison.is_joint(),
        databases: comparison.parties(),
        demand_vectors,
        draws,
        distances: distances.largest,
        threshold: 0.0,
    })
}

/// How far the views of other rounds are from those of the first.
struct Distances {
    /// For each party.
    first: Vec<ViewCounts>,
    /// The choices of the first round, and how many draws they make.
    ranges: Vec<u32>,
    draws: u64,
    /// For each party.
    largest: Vec<f64>,
}

impl Distances {
    fn add(&mut self, comparison: &Comparison, schedule: &Schedule, demands: &[u32]) {
        // A round that makes other choices has other queries.
        if choices(comparison, schedule, demands) != self.ranges {
            self.largest.fill(1.0);
            return;
        }
        let other = counts(comparison, schedule, demands, &self.ranges);
        for (party, largest) in self.largest.iter_mut().enumerate() {
            let apart = excess(&other[party], &self.first[party]);
            *largest = largest.max(apart as f64 / self.draws as f64);
        }
    }
}

/// The number of outcomes of each choice in a draw.
fn choices(comparison: &Comparison, schedule: &Schedule, demands: &[u32]) -> Vec<u32> {
    let mut ranges = Vec::new();
    comparison.views_of_choices(schedule, demands, |below| {
        ranges.push(below);
        0
    });
    ranges
}

/// For each party.
fn counts(
    comparison: &Comparison,
    schedule: &Schedule,
    demands: &[u32],
    ranges: &[u32],
) -> Vec<ViewCounts> {
    let mut counts = vec![ViewCounts::new(); comparison.parties().len()];
    let mut choices = vec![0; ranges.len()];
    loop {
        let mut made = 0;
        let views = comparison.views_of_choices(schedule, demands, |below| {
            // Every draw makes the same kinds of choice, so all draws are equally likely.
            assert_eq!(ranges.get(made), Some(&below), "draws have one shape");
            made += 1;
            choices[made - 1]
        });
        for (counts, view) in counts.iter_mut().zip(views) {
            *counts.entry(view).or_default() += 1;
        }
        if !advance(&mut choices, ranges) {
            return counts;
        }
    }
}

/// How many of the draws in `these` have no match in `those`.
fn excess(these: &ViewCounts, those: &ViewCounts) -> u64 {
    these.iter().map(|(view, count)| count.saturating_sub(*those.get(view).unwrap_or(&0))).sum()
}

/// Counts `digits` up by one, each in its own base. It gives false once all are back at 0.
fn advance(digits: &mut [u32], bases: &[u32]) -> bool {
    for (digit, base) in digits.iter_mut().zip(bases) {
        *digit = (*digit + 1) % base;
        if *digit != 0 {
            return true;
        }
    }
    false
}
