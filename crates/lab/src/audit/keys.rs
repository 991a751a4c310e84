//! What an audit adds for queries that carry keys.

use mupir_core::Queries;
use mupir_core::internal::{ClassId, Key, Query, Schedule};

/// A key is a root, then for each level a fix and a byte with a flag for each side, and then a last fix.
const NODE_BYTES: usize = 16;
const LEVEL_BYTES: usize = NODE_BYTES + 1;

/// Whether any query of a round on `schedule` carries keys.
pub(super) fn are_in(schedule: &Schedule) -> bool {
    schedule.batches().iter().any(|batch| batch.queries() == Queries::Keys)
}

/// Each fix in the keys of `queries`, plus each flag of its level. A fault in making keys shows in how a
/// fix goes with the flags, which a sample would not find among the plain bits.
pub(super) fn fixes_plus_flags(queries: &[(ClassId, Query)]) -> Vec<u8> {
    let mut sums = Vec::new();
    for (_, query) in queries.iter().filter(|(_, query)| query.shape().queries() == Queries::Keys) {
        for key in query.selectors().chunks_exact(Key::bytes(query.shape().rows().positions())) {
            let (levels, _last_fix) = key[NODE_BYTES..].as_chunks::<LEVEL_BYTES>();
            for [fix @ .., flags] in levels {
                for side in 0..2 {
                    let flag = if flags >> side & 1 == 1 { u128::MAX } else { 0 };
                    sums.extend((u128::from_le_bytes(*fix) ^ flag).to_le_bytes());
                }
            }
        }
    }
    sums
}

/// Turns the `queries` of two databases into the control, in which each fix keeps its lowest bit.
pub(super) fn leak(queries: &mut [Vec<(ClassId, Query)>]) {
    let [first, second] = queries else { return };
    let has_keys = |(_, query): &&mut (ClassId, Query)| query.shape().queries() == Queries::Keys;
    let pairs = first.iter_mut().filter(has_keys).zip(second.iter_mut().filter(has_keys));
    for ((_, first), (_, second)) in pairs {
        [*first, *second] = Query::with_leaking_keys([first, second]);
    }
}
