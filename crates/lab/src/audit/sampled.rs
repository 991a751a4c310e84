//! Real draws for a few demand vectors.
//!
//! A request is reduced to yes-or-no features: each bit, each XOR of two neighbouring bits, and
//! the bits of its hash. Each feature should hold equally often whatever the demands.

use mupir_core::internal::Schedule;

use crate::audit::comparison::Comparison;
use crate::audit::finding::{Finding, Method};
use crate::audit::keys;
use crate::error::Error;
use crate::progress::Progress;

/// The chance that a private scheme is reported to leak.
const FALSE_ALARM: f64 = 1e-9;
/// Bits to draw for each demand vector, in no fewer and no more draws than `DRAWS`.
const BUDGET: u64 = 1 << 28;
const DRAWS: (u64, u64) = (64, 20_000);
/// The control for keys has gaps of a half, which fewer draws could not tell from chance.
const FEWEST_KEY_DRAWS: u64 = 400;
/// Bits in a round's requests, past which the counts would not fit in memory.
const LIMIT: u64 = 1 << 27;

/// How often each feature holds for one party.
type FeatureCounts = Vec<u16>;

pub(super) fn audit(
    comparison: &Comparison,
    draws: Option<u16>,
    progress: Progress<'_>,
) -> Result<Finding, Error> {
    let cost = comparison.round_cost();
    if cost > LIMIT {
        return Err(Error::Case(format!(
            "these queries are too large to audit, at over {} bytes a round; take fewer messages or users",
            LIMIT / 8
        )));
    }
    let fewest = if keys::are_in(&comparison.schedule) { FEWEST_KEY_DRAWS } else { DRAWS.0 };
    let draws = draws.map_or((BUDGET / cost).clamp(fewest, DRAWS.1), u64::from);
    let vectors = demand_vectors(comparison);
    let total = vectors.len() as u64 * draws;

    let first = sample(comparison, &vectors[0], draws, |draw| progress(draw, total))?;
    let mut distances = vec![0.0; first.len()];
    let mut features = 0;
    for (index, vector) in (1..).zip(&vectors[1..]) {
        let other =
            sample(comparison, vector, draws, |draw| progress(index * draws + draw, total))?;
        for (party, distance) in distances.iter_mut().enumerate() {
            *distance = f64::max(*distance, gap(&first[party], &other[party], draws));
            features += first[party].len();
        }
    }
    // Hoeffding's inequality for each feature, and a union bound over them all.
    let threshold = ((2.0 * features as f64 / FALSE_ALARM).ln() / draws as f64).sqrt();
    Ok(Finding {
        method: Method::Sampled,
        joint: comparison.is_joint(),
        databases: comparison.parties(),
        demand_vectors: vectors.len() as u64,
        draws,
        distances,
        threshold,
    })
}

/// All want the first message, all want the last, neighbours differ, and other users ask.
fn demand_vectors(comparison: &Comparison) -> Vec<(Schedule, Vec<u32>)> {
    let messages = comparison.messages();
    let requests = comparison.requests();
    let vectors = [
        vec![0; requests as usize],
        vec![messages - 1; requests as usize],
        (1..=requests).map(|request| request % messages).collect(),
    ];
    let own = vectors.into_iter().map(|demands| (comparison.schedule.clone(), demands));
    own.chain(comparison.stand_ins.iter().cloned()).collect()
}

/// Each party's counts over so many `draws` of one round. It tells `progress` the number of each.
fn sample(
    comparison: &Comparison,
    (schedule, demands): &(Schedule, Vec<u32>),
    draws: u64,
    progress: impl Fn(u64),
) -> Result<Vec<FeatureCounts>, Error> {
    let mut counts = vec![FeatureCounts::new(); comparison.parties().len()];
    for draw in 0..draws {
        progress(draw);
        let views = comparison.views_of_draw(schedule, demands);
        let views = views.map_err(|error| Error::Random(error.into()))?;
        for (counts, view) in counts.iter_mut().zip(views) {
            add(counts, &view);
        }
    }
    Ok(counts)
}

/// The largest difference in the rate of a feature. Views of different lengths are as far apart as can be.
fn gap(one: &FeatureCounts, other: &FeatureCounts, draws: u64) -> f64 {
    if one.len() != other.len() {
        return 1.0;
    }
    let largest = one.iter().zip(other).map(|(a, b)| a.abs_diff(*b)).max().unwrap_or(0);
    f64::from(largest) / draws as f64
}

fn add(counts: &mut FeatureCounts, view: &[u8]) {
    let hash = blake3::hash(view);
    counts.resize(counts.len().max(16 * (32 + view.len())), 0);
    let mut carry = 0;
    for (counts, &byte) in counts.chunks_exact_mut(16).zip(hash.as_bytes().iter().chain(view)) {
        let features = u16::from_le_bytes([byte, byte ^ (byte << 1 | carry)]);
        for (bit, count) in counts.iter_mut().enumerate() {
            *count += features >> bit & 1;
        }
        carry = byte >> 7;
    }
}
