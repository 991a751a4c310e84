//! Sets of databases that pool their queries.

use mupir_core::internal::Round;

/// An audit compares the views of no more sets than this.
pub(super) const MOST_COALITIONS: usize = 256;

/// Every set of `size` of the first `databases`, in order, or some more than the most if there are more.
pub(super) fn all(databases: usize, size: usize) -> Vec<Vec<usize>> {
    let mut sets: Vec<Vec<usize>> = vec![Vec::new()];
    for left in (0..size).rev() {
        let mut longer = Vec::new();
        for set in &sets {
            let first = set.last().map_or(0, |last| last + 1);
            for next in first..databases - left {
                longer.push([&set[..], &[next]].concat());
            }
        }
        longer.truncate(MOST_COALITIONS + 1);
        sets = longer;
    }
    sets
}

/// What the `coalition` can work out under the threshold code: for each selector, the highest coefficient
/// of the polynomial through its own values. A sample would not find that among the plain bits.
pub(super) fn interpolated(round: &Round, coalition: &[usize]) -> Vec<u8> {
    let Some(code) = round.schedule().batches().iter().find_map(|batch| batch.threshold()) else {
        return Vec::new();
    };
    let Some(mut weights) = code.weights(coalition) else { return Vec::new() };
    let mut coefficients: Vec<u8> = Vec::new();
    for (&database, weight) in coalition.iter().zip(weights.pop().unwrap_or_default()) {
        let mut values: Vec<u32> = Vec::new();
        for (_, query) in &round.queries(database as u32) {
            if query.shape().segment().layout().field().is_some() {
                values.extend(query.selector_values());
            }
        }
        coefficients.resize(values.len(), 0);
        for (coefficient, value) in coefficients.iter_mut().zip(values) {
            *coefficient ^= code.field().multiply(weight, value) as u8;
        }
    }
    coefficients
}
