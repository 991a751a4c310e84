//! Sets of databases that pool their queries.

use mupir_core::internal::{Query, Round};

/// An audit compares the views of no more sets than this.
pub(super) const MOST_COALITIONS: usize = 256;

/// Every set of `size` of the first `databases`, in order, or some more than the most if there are more.
pub(super) fn all(databases: usize, size: usize) -> Vec<Vec<usize>> {
    let mut sets: Vec<Vec<usize>> = vec![Vec::new()];
    for left in (0..size).rev() {
        let grow = |set: &Vec<usize>| {
            let set = set.clone();
            (set.last().map_or(0, |last| last + 1)..databases - left)
                .map(move |next| [&set[..], &[next]].concat())
        };
        sets = sets.iter().flat_map(grow).take(MOST_COALITIONS + 1).collect();
    }
    sets
}

/// What the `coalition` can work out under the threshold code: for each selector, the highest coefficient
/// of the polynomial through its own values. A sample would not find that among the plain bits.
pub(super) fn interpolated(round: &Round, coalition: &[usize]) -> Vec<u8> {
    let code = round.schedule().batches().iter().find_map(|batch| batch.threshold());
    let Some((mut weights, code)) = code.and_then(|code| Some((code.weights(coalition)?, code)))
    else {
        return Vec::new();
    };
    let mut coefficients: Vec<u8> = Vec::new();
    for (&database, weight) in coalition.iter().zip(weights.pop().unwrap_or_default()) {
        let queries = round.queries(database as u32);
        let coded = queries
            .iter()
            .map(|(_, query)| query)
            .filter(|query| query.shape().segment().layout().field().is_some());
        let values: Vec<u32> = coded.flat_map(Query::selector_values).collect();
        coefficients.resize(values.len(), 0);
        for (coefficient, value) in coefficients.iter_mut().zip(values) {
            *coefficient ^= code.field().multiply(weight, value) as u8;
        }
    }
    coefficients
}
