//! The points of the codes by their formulas, when nothing limits L.

use num_bigint::BigInt;
use num_rational::BigRational;

use crate::fraction::{ratio, whole};

/// The most terms taken of 1 + T/N + (T/N)² + …. The rest is tiny, and leaving it out keeps a bound a
/// bound and its digits printable.
pub(super) const SERIES_TERMS: u32 = 1024;

/// (M / K, R) as `[x, y, w]`, which stands for (x / w, y / w).
pub(crate) type IdealPoint = [BigInt; 3];

/// The points of coded caching for `users` users, with each load multiplied by `above` / `below`.
pub(super) fn coded_caching(users: u32, [above, below]: [BigInt; 2]) -> Vec<IdealPoint> {
    let users = i64::from(users);
    let mut points = Vec::new();
    for t in 0..users {
        points.push([
            &below * (t * (t + 1)),
            &above * (users * (users - t)),
            &below * (users * (t + 1)),
        ]);
    }
    points
}

/// 1 + T/N + … + (T/N)^(K − 1): the least load of one user with no cache, where T databases may `collude`
/// (Sun and Jafar).
pub(crate) fn single_user_load(messages: u32, databases: u32, collude: u32) -> BigRational {
    if databases <= collude {
        return whole(messages);
    }
    let terms = messages.min(SERIES_TERMS);
    let last = BigInt::from(databases).pow(terms - 1);
    ratio(&last * databases - BigInt::from(collude).pow(terms), last * (databases - collude))
}
