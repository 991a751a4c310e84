//! Closed forms: the lower bounds, and each scheme's load when nothing limits L.
//!
//! Each is for a round of the site's users who ask, in which the others are skipped.

use std::cmp::Ordering;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, ToPrimitive, Zero};

use crate::code::Code;
use crate::code::ideal::{IdealPoint, single_user_load};
use crate::fraction::{Fraction, ratio, whole};
use crate::plan::envelope::envelope;
use crate::plan::scheme::Scheme;
use crate::plan::site::Site;

/// No scheme with uncoded prefetching has a lower load at `memory`: the larger of the single-user
/// bound and the optimum without privacy (Yu, Maddah-Ali and Avestimehr).
pub fn lower_bound(site: Site, memory: &Fraction) -> Fraction {
    Fraction(single_user_bound(site, memory).max(optimum_without_privacy(site, memory).0))
}

/// The bound that holds for `scheme`. Not every scheme is private and has uncoded caches.
pub fn scheme_bound(site: Site, scheme: Scheme, memory: &Fraction) -> Fraction {
    match scheme {
        Scheme::Sealed | Scheme::NoPrivacy => optimum_without_privacy(site, memory),
        Scheme::Cia => Fraction(single_user_bound(site, memory).max(cut_set_bound(site, memory))),
        _ => lower_bound(site, memory),
    }
}

/// What one user lacks of a message, times its least load with no cache (Tandon). A round must succeed
/// without the spare databases, so they do not count.
fn single_user_bound(site: Site, memory: &Fraction) -> BigRational {
    let lacking = BigRational::one() - &memory.0 / whole(site.messages);
    lacking * single_user_load(site.messages, site.databases - site.spare(), site.collude())
}

/// It holds for coded caches too: s caches and ⌊K/s⌋ rounds give s times as many messages (Maddah-Ali and
/// Niesen).
fn cut_set_bound(site: Site, memory: &Fraction) -> BigRational {
    let mut bound = BigRational::zero();
    for users in 1..=site.asking.min(site.messages) {
        bound = bound.max(whole(users) - &memory.0 * ratio(users, site.messages / users));
    }
    bound
}

/// The lowest load of any scheme with uncoded prefetching and no privacy (Yu, Maddah-Ali and
/// Avestimehr). With fewer messages than users it is below Maddah-Ali and Niesen's.
pub fn optimum_without_privacy(site: Site, memory: &Fraction) -> Fraction {
    let users = site.asking;
    let distinct = users.min(site.messages);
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
    let mut codes = vec![Code::Cached];
    if Code::Broadcast.can_meet(site.trust) || scheme == Scheme::Broadcast {
        codes.push(Code::Broadcast);
    }
    codes.extend(scheme.under(site.trust).codes());

    let mut points: Vec<IdealPoint> = Vec::new();
    for code in codes {
        points.extend(code.rules().ideal_points(site.scope(), site.asking));
    }
    points.sort_by(by_memory_and_load);

    let mut corners = Vec::new();
    for [x, y, w] in envelope(points.into_iter(), Clone::clone) {
        corners.push((Fraction(ratio(x * site.messages, w.clone())), Fraction(ratio(y, w))));
    }
    corners
}

fn by_memory_and_load([ax, ay, aw]: &IdealPoint, [bx, by, bw]: &IdealPoint) -> Ordering {
    (ax * bw).cmp(&(bx * aw)).then_with(|| (ay * bw).cmp(&(by * aw)))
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
