//! Closed forms: the lower bounds, and each scheme's load when nothing limits L.

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, ToPrimitive, Zero};

use crate::code::coding::Code;
use crate::fraction::{Fraction, ratio, whole};
use crate::plan::envelope::envelope;
use crate::plan::scheme::Scheme;
use crate::plan::site::Site;

/// The most terms taken of 1 + 1/N + 1/N² + …. The rest is below 2^-1023, and leaving it out keeps
/// a bound a bound and its digits printable.
const TERMS: u32 = 1024;

/// No scheme with uncoded prefetching has a lower load at `memory`: the larger of the single-user
/// bound (Tandon) and the optimum without privacy (Yu, Maddah-Ali and Avestimehr).
pub fn lower_bound(site: Site, memory: &Fraction) -> Fraction {
    let share = &memory.0 / whole(site.messages);
    let single_user = (BigRational::one() - &share) * series(site);

    let users = site.users;
    let repeated = users - users.min(site.messages);
    let load =
        |t: u32| ratio(binomial(users, t + 1) - binomial(repeated, t + 1), binomial(users, t));
    // These loads are convex in t, so their envelope joins neighbours.
    let position = share * whole(users);
    let t = position.to_integer().to_u32().unwrap_or(users).min(users - 1);
    let without_privacy = load(t) + (load(t + 1) - load(t)) * (position - whole(t));
    Fraction(single_user.max(without_privacy))
}

/// The load of `scheme` at `memory` by the formulas, with no limit on L and so no groups. For
/// `Aligned` and K = 2 this is Theorem 1.
pub fn ideal_load(site: Site, scheme: Scheme, memory: &Fraction) -> Fraction {
    let corners = ideal_corners(site, scheme);
    let above = corners.partition_point(|corner| corner.0 < *memory).max(1);
    let [(x0, y0), (x1, y1)] = [above - 1, above].map(|i| (&corners[i].0.0, &corners[i].1.0));
    Fraction(y0 + (y1 - y0) * (&memory.0 - x0) / (x1 - x0))
}

/// The (M, R) pairs that [`ideal_load`] joins.
pub fn ideal_corners(site: Site, scheme: Scheme) -> Vec<(Fraction, Fraction)> {
    let [k, users, n] = [site.messages, site.users, site.databases].map(i64::from);
    let series = series(site);
    let big = |point: [i64; 3]| point.map(BigInt::from);
    // A point is (M / K, R), over a common denominator.
    let point = |code: Code, t: i64| -> Option<[BigInt; 3]> {
        let scaled = |above: BigInt, below: BigInt| {
            [&below * (t * (t + 1)), above * (users * (users - t)), below * (users * (t + 1))]
        };
        match code {
            Code::Aligned => Some(big([
                t * (t + 1) * (n - 1),
                users * (users - t) * (n - 1 + k),
                users * ((n - 1) * (t + 1) + users - t),
            ])),
            Code::Compact => Some(scaled(n.into(), (n - 1).into())),
            Code::Product if site.messages > TERMS => None,
            Code::Product => Some(scaled(series.numer().clone(), series.denom().clone())),
            _ => Some(scaled(1.into(), 1.into())),
        }
    };
    let all = |&code: &Code| (0..users).filter_map(move |t| point(code, t));
    let mut points: Vec<[BigInt; 3]> = vec![big([0, k, 1]), big([1, 0, 1])];
    points.extend(scheme.codes().iter().flat_map(all));
    points.sort_by(|a, b| {
        (&a[0] * &b[2]).cmp(&(&b[0] * &a[2])).then_with(|| (&a[1] * &b[2]).cmp(&(&b[1] * &a[2])))
    });
    let pair = |[x, y, w]: [BigInt; 3]| (Fraction(ratio(x * k, w.clone())), Fraction(ratio(y, w)));
    envelope(points.into_iter(), Clone::clone).into_iter().map(pair).collect()
}

/// 1 + 1/N + … + 1/N^(K − 1).
fn series(site: Site) -> BigRational {
    let last = BigInt::from(site.databases).pow(site.messages.min(TERMS) - 1);
    ratio(&last * site.databases - 1, last * (site.databases - 1))
}

fn binomial(n: u32, k: u32) -> BigInt {
    let Some(rest) = n.checked_sub(k) else { return BigInt::zero() };
    (0..k.min(rest)).fold(BigInt::one(), |c, i| c * (n - i) / (i + 1))
}
