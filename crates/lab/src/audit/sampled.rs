//! Real draws for a few demand vectors.
//!
//! A request is reduced to yes-or-no features: each bit, each XOR of two neighbouring bits, and
//! the bits of its hash. Each feature should hold equally often whatever the demands.

use mupir_core::internal::Schedule;

use crate::audit::finding::{Finding, Method};
use crate::audit::trial::Trial;
use crate::error::Error;
use crate::progress::Progress;

/// The chance that a private scheme is reported to leak.
const FALSE_ALARM: f64 = 1e-9;
/// Bits to draw for each demand vector, in no fewer and no more draws than `DRAWS`.
const BUDGET: u64 = 1 << 28;
const DRAWS: (u64, u64) = (64, 20_000);
/// Bits in a round's requests, past which the counts would not fit in memory.
const LIMIT: u64 = 1 << 27;

/// How often each feature holds at one database.
type Counts = Vec<u16>;

pub(super) fn audit(
    trial: &Trial,
    draws: Option<u16>,
    progress: Progress<'_>,
) -> Result<Finding, Error> {
    let cost = trial.round_cost();
    if cost > LIMIT {
        return Err(Error::Case(format!(
            "these queries are too large to audit, at over {} bytes a round; take fewer messages or users",
            LIMIT / 8
        )));
    }
    let draws = draws.map_or((BUDGET / cost).clamp(DRAWS.0, DRAWS.1), u64::from);
    let vectors = demand_vectors(trial);
    let sample = |index: usize| -> Result<Vec<Counts>, Error> {
        let (schedule, demands) = &vectors[index];
        let mut counts = vec![Counts::new(); trial.view_count()];
        for draw in 0..draws {
            progress(index as u64 * draws + draw, vectors.len() as u64 * draws);
            let views = trial
                .views_of_draw(schedule, demands)
                .map_err(|error| Error::Random(error.into()))?;
            counts.iter_mut().zip(views).for_each(|(counts, view)| add(counts, &view));
        }
        Ok(counts)
    };

    let first = sample(0)?;
    let mut distances = vec![0.0; first.len()];
    let mut features = 0;
    for index in 1..vectors.len() {
        for ((first, other), distance) in first.iter().zip(sample(index)?).zip(&mut distances) {
            let gap = first.iter().zip(&other).map(|(a, b)| a.abs_diff(*b)).max().unwrap_or(0);
            let gap = if first.len() == other.len() { f64::from(gap) / draws as f64 } else { 1.0 };
            *distance = f64::max(*distance, gap);
            features += first.len();
        }
    }
    // Hoeffding's inequality for each feature, and a union bound over them all.
    let threshold = ((2.0 * features as f64 / FALSE_ALARM).ln() / draws as f64).sqrt();
    let demand_vectors = vectors.len() as u64;
    Ok(Finding {
        method: Method::Sampled,
        joint: trial.joint,
        databases: trial.parties(),
        demand_vectors,
        draws,
        distances,
        threshold,
    })
}

/// All want the first message, all want the last, neighbours differ, and other users ask.
fn demand_vectors(trial: &Trial) -> Vec<(Schedule, Vec<u32>)> {
    let messages = trial.site.messages();
    let requests = trial.requests();
    let vectors = [
        vec![0; requests as usize],
        vec![messages - 1; requests as usize],
        (1..=requests).map(|request| request % messages).collect(),
    ];
    let cases = vectors.into_iter().map(|demands| (trial.schedule.clone(), demands));
    cases.chain(trial.stand_ins.iter().cloned()).collect()
}

fn add(counts: &mut Vec<u16>, request: &[u8]) {
    let hash = blake3::hash(request);
    counts.resize(counts.len().max(16 * (32 + request.len())), 0);
    let mut carry = 0;
    for (counts, &byte) in counts.chunks_exact_mut(16).zip(hash.as_bytes().iter().chain(request)) {
        let features = u16::from_le_bytes([byte, byte ^ (byte << 1 | carry)]);
        (0..).zip(counts).for_each(|(bit, count)| *count += features >> bit & 1);
        carry = byte >> 7;
    }
}
