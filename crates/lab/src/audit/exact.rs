//! Every draw of every demand vector.

use std::collections::HashMap;

use mupir_core::internal::Schedule;

use crate::audit::finding::{Finding, Method};
use crate::audit::trial::Trial;
use crate::progress::Progress;

/// A few seconds of work.
const BUDGET: u64 = 1 << 29;

/// How often each view comes up at one database.
type Counts = HashMap<Vec<u8>, u64>;

/// `None` if there is too much to enumerate.
pub(super) fn audit(trial: &Trial, progress: Progress<'_>) -> Option<Finding> {
    let messages = trial.site.messages();
    let mut demands = vec![0; trial.requests() as usize];
    let demand_vectors = u64::from(messages).checked_pow(trial.requests())?;
    let ranges = choices(trial, &trial.schedule, &demands);
    let draws = ranges.iter().try_fold(1, |draws: u64, &below| draws.checked_mul(below.into()))?;
    let rounds = demand_vectors.checked_add(trial.stand_ins.len() as u64)?.checked_mul(draws)?;
    rounds.checked_mul(trial.round_cost()).filter(|&work| work <= BUDGET)?;

    let first = counts(trial, &trial.schedule, &demands, &ranges);
    let mut distances = vec![0.0; first.len()];
    let mut compare = |schedule: &Schedule, demands: &[u32]| {
        // A round that makes other choices has other queries.
        let alike = choices(trial, schedule, demands) == ranges;
        let other = alike.then(|| counts(trial, schedule, demands, &ranges));
        for (database, distance) in distances.iter_mut().enumerate() {
            let apart =
                other.as_ref().map_or(draws, |other| excess(&other[database], &first[database]));
            *distance = f64::max(*distance, apart as f64 / draws as f64);
        }
    };
    for done in 1..demand_vectors {
        progress(done, demand_vectors);
        advance(&mut demands, |_| messages);
        compare(&trial.schedule, &demands);
    }
    trial.stand_ins.iter().for_each(|(schedule, demands)| compare(schedule, demands));
    Some(Finding {
        method: Method::Exact,
        joint: trial.joint,
        databases: trial.parties(),
        demand_vectors,
        draws,
        distances,
        threshold: 0.0,
    })
}

/// The number of outcomes of each choice in a draw.
fn choices(trial: &Trial, schedule: &Schedule, demands: &[u32]) -> Vec<u32> {
    let mut ranges = Vec::new();
    trial.views_of_choices(schedule, demands, |below| {
        ranges.push(below);
        0
    });
    ranges
}

/// For each database.
fn counts(trial: &Trial, schedule: &Schedule, demands: &[u32], ranges: &[u32]) -> Vec<Counts> {
    let mut counts = vec![Counts::new(); trial.view_count()];
    let mut choices = vec![0; ranges.len()];
    loop {
        let mut next = choices.iter().zip(ranges);
        // Every draw makes the same kinds of choice, so all draws are equally likely.
        let views = trial.views_of_choices(schedule, demands, |below| {
            *next.next().filter(|(_, range)| **range == below).expect("draws have one shape").0
        });
        for (counts, view) in counts.iter_mut().zip(views) {
            *counts.entry(view).or_default() += 1;
        }
        if !advance(&mut choices, |index| ranges[index]) {
            return counts;
        }
    }
}

/// How many of the draws in `these` have no match in `those`.
fn excess(these: &Counts, those: &Counts) -> u64 {
    these.iter().map(|(view, count)| count.saturating_sub(*those.get(view).unwrap_or(&0))).sum()
}

/// Steps an odometer, and says whether it has yet to come round.
fn advance(digits: &mut [u32], base: impl Fn(usize) -> u32) -> bool {
    digits.iter_mut().enumerate().any(|(index, digit)| {
        *digit = (*digit + 1) % base(index);
        *digit != 0
    })
}
