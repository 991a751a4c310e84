//! Every draw of every demand vector.

use std::collections::HashMap;

use mupir_core::Plan;
use mupir_core::internal::Round;

use super::{Finding, Method, requests, round_cost};
use crate::progress::Bar;

/// A few seconds of work.
const BUDGET: u64 = 1 << 29;

/// How often each request comes up at one database.
type Counts = HashMap<Vec<u8>, u64>;

/// `None` if there is too much to enumerate.
pub(super) fn audit(plan: &Plan) -> Option<Finding> {
    let site = plan.site();
    let demand_vectors = u64::from(site.messages()).checked_pow(site.users())?;
    let mut demands = vec![0; site.users() as usize];
    let mut ranges: Vec<u32> = Vec::new();
    Round::with_choices(plan, &demands, |below| {
        ranges.push(below);
        0
    });
    let draws = ranges.iter().try_fold(1, |draws: u64, &below| draws.checked_mul(below.into()))?;
    demand_vectors
        .checked_mul(draws)?
        .checked_mul(round_cost(plan))
        .filter(|&work| work <= BUDGET)?;

    let (first, bar) = (counts(plan, &demands, &ranges), Bar::steps("enumerating"));
    let mut distances = vec![0.0; first.len()];
    for done in 1.. {
        if !advance(&mut demands, |_| site.messages()) {
            break;
        }
        bar.set(done, demand_vectors);
        for ((first, other), distance) in
            first.iter().zip(counts(plan, &demands, &ranges)).zip(&mut distances)
        {
            let excess = |(request, &count): (&Vec<u8>, &u64)| {
                count.saturating_sub(*first.get(request).unwrap_or(&0))
            };
            *distance =
                f64::max(*distance, other.iter().map(excess).sum::<u64>() as f64 / draws as f64);
        }
    }
    Some(Finding { method: Method::Exact, demand_vectors, draws, distances, threshold: 0.0 })
}

/// For each database. `ranges` has the number of outcomes of each choice in a draw.
fn counts(plan: &Plan, demands: &[u32], ranges: &[u32]) -> Vec<Counts> {
    let mut counts = vec![Counts::new(); plan.site().databases() as usize];
    let mut choices = vec![0; ranges.len()];
    loop {
        let mut next = choices.iter().zip(ranges);
        // Every draw makes the same kinds of choice, so all draws are equally likely.
        let round = Round::with_choices(plan, demands, |below| {
            *next.next().filter(|(_, range)| **range == below).expect("draws have one shape").0
        });
        for (counts, request) in counts.iter_mut().zip(requests(plan, &round)) {
            *counts.entry(request).or_default() += 1;
        }
        if !advance(&mut choices, |index| ranges[index]) {
            return counts;
        }
    }
}

/// Steps an odometer, and says whether it has yet to come round.
fn advance(digits: &mut [u32], base: impl Fn(usize) -> u32) -> bool {
    digits.iter_mut().enumerate().any(|(index, digit)| {
        *digit = (*digit + 1) % base(index);
        *digit != 0
    })
}
