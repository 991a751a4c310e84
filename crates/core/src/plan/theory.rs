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
    Fraction(single_user.max(optimum_without_privacy(site, memory).0))
}

/// The lowest load of any scheme with uncoded prefetching and no privacy (Yu, Maddah-Ali and
/// Avestimehr). With fewer messages than users it is below Maddah-Ali and Niesen's.
pub fn optimum_without_privacy(site: Site, memory: &Fraction) -> Fraction {
    let users = site.users;
    let distinct = site.users.min(site.messages);
    let load = |t: u32| {
        ratio(users - t, t + 1) * (BigRational::one() - chance_to_miss(users, t + 1, distinct))
    };
    // These loads are convex in t, so their envelope joins neighbours.
    let position = &memory.0 * ratio(users, site.messages);
    let t = position.to_integer().to_u32().unwrap_or(users).min(users - 1);
    Fraction(load(t) + (load(t + 1) - load(t)) * (position - whole(t)))
}

/// The load of `scheme` at `memory` by the formulas, with no limit on L and so no groups. For
/// `Aligned` and K = 2 this is Theorem 1.
pub fn ideal_load(site: Site, scheme: Scheme, memory: &Fraction) -> Fraction {
    load_between(&ideal_corners(site, scheme), memory)
}

/// The load at `memory` on the line through `corners`, which are (M, R) pairs from M = 0 to K.
pub fn load_between(corners: &[(Fraction, Fraction)], memory: &Fraction) -> Fraction {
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
            Code::Cia => (t == 0 && k == 2 && users == 2).then(|| big([n - 1, 4 * (n + 1), 4 * n])),
            Code::Compact => Some(scaled(n.into(), (n - 1).into())),
            Code::Threshold => {
                Some(scaled(n.into(), i64::from(site.trust.symbols(site.databases).max(1)).into()))
            }
            Code::Product if site.messages > TERMS => None,
            Code::Product => Some(scaled(series.numer().clone(), series.denom().clone())),
            _ => Some(scaled(1.into(), 1.into())),
        }
    };
    let all = |&code: &Code| (0..users).filter_map(move |t| point(code, t));
    let mut points: Vec<[BigInt; 3]> = vec![big([1, 0, 1])];
    points.extend((site.spare() == 0 || scheme == Scheme::Broadcast).then(|| big([0, k, 1])));
    points.extend(scheme.under(site.trust).codes().iter().flat_map(all));
    points.sort_by(|a, b| {
        (&a[0] * &b[2]).cmp(&(&b[0] * &a[2])).then_with(|| (&a[1] * &b[2]).cmp(&(&b[1] * &a[2])))
    });
    let pair = |[x, y, w]: [BigInt; 3]| (Fraction(ratio(x * k, w.clone())), Fraction(ratio(y, w)));
    envelope(points.into_iter(), Clone::clone).into_iter().map(pair).collect()
}

/// 1 + 1/N + … + 1/N^(K − 1).
fn series(site: Site) -> BigRational {
    if site.databases == 1 {
        return whole(site.messages);
    }
    let last = BigInt::from(site.databases).pow(site.messages.min(TERMS) - 1);
    ratio(&last * site.databases - 1, last * (site.databases - 1))
}

/// The chance that random subsets of `users` users, of sizes `a` and `b`, do not meet.
fn chance_to_miss(users: u32, a: u32, b: u32) -> BigRational {
    let few = a.min(b);
    let many = a.max(b);
    if few + many > users {
        return BigRational::zero();
    }
    let falling = |from: u32| (0..few).fold(BigInt::one(), |product, i| product * (from - i));
    ratio(falling(users - many), falling(users))
}
