//! Real draws for a few demand vectors.
//!
//! A request is reduced to yes-or-no features: each bit, each XOR of two neighbouring bits, and
//! the bits of its hash. Each feature should hold equally often whatever the demands.

use anyhow::{Result, ensure};
use mupir_core::Plan;
use mupir_core::internal::Round;

use super::{Finding, Method, requests, round_cost};
use crate::process::Usage;
use crate::progress::Bar;

/// The chance that a private scheme is reported to leak.
const FALSE_ALARM: f64 = 1e-9;
/// Bits to draw for each demand vector, in no fewer and no more draws than `DRAWS`.
const BUDGET: u64 = 1 << 28;
const DRAWS: (u64, u64) = (64, 20_000);
/// Bits in a round's requests, past which the counts would not fit in memory.
const LIMIT: u64 = 1 << 27;

pub(super) fn audit(plan: &Plan, draws: Option<u16>) -> Result<Finding> {
    let (site, cost) = (plan.site(), round_cost(plan));
    ensure!(
        cost <= LIMIT,
        Usage(format!(
            "these queries are too large to audit, at over {} bytes a round; take fewer messages or users",
            LIMIT / 8
        ))
    );
    let (last, users) = (site.messages() - 1, site.users());
    // All want the first message, all want the last, and neighbours differ.
    let vectors: [Vec<Option<u32>>; 3] = [
        vec![Some(0); users as usize],
        vec![Some(last); users as usize],
        (0..users).map(|user| Some((user + 1) % site.messages())).collect(),
    ];
    let draws = draws.map_or((BUDGET / cost).clamp(DRAWS.0, DRAWS.1), u64::from);
    let bar = Bar::steps("sampling");
    let mut first: Option<Vec<Vec<u16>>> = None;
    let (mut distances, mut features) = (vec![0.0; site.databases() as usize], 0);
    for (index, demands) in (0..).zip(&vectors) {
        let mut counts = vec![Vec::new(); distances.len()];
        for draw in 0..draws {
            bar.set(index * draws + draw, vectors.len() as u64 * draws);
            let round = Round::draw(plan, demands)?;
            counts
                .iter_mut()
                .zip(requests(plan, &round))
                .for_each(|(counts, bytes)| add(counts, &bytes));
        }
        let Some(first) = &first else {
            first = Some(counts);
            continue;
        };
        for ((first, other), distance) in first.iter().zip(&counts).zip(&mut distances) {
            let gap = first.iter().zip(other).map(|(a, b)| a.abs_diff(*b)).max().unwrap_or(0);
            let gap = if first.len() == other.len() { f64::from(gap) / draws as f64 } else { 1.0 };
            *distance = f64::max(*distance, gap);
            features += first.len();
        }
    }
    // Hoeffding's inequality for each feature, and a union bound over them all.
    let threshold = ((2.0 * features as f64 / FALSE_ALARM).ln() / draws as f64).sqrt();
    Ok(Finding {
        method: Method::Sampled,
        demand_vectors: vectors.len() as u64,
        draws,
        distances,
        threshold,
    })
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
