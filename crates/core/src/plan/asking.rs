//! What a point is expected to cost when only some users ask, and the others are skipped.
//!
//! Only +, −, × and ÷ are used, which give the same bits on every machine.

use crate::plan::point::Point;

/// The expected answer packets for a stripe, if each user asks with probability `asking` / Ku.
pub(crate) fn expected_answers(point: &Point) -> f64 {
    let site = point.site;
    let array = point.layout.array();
    // A coded cache is decoded from the other user's packets too, so no one is skipped.
    if site.asking == site.users || !point.code.has_selectors() || point.layout.is_coded() {
        return point.answers as f64;
    }
    // A member stands for `users` users, or for one more.
    let chance = f64::from(site.asking) / f64::from(site.users);
    let users = site.users / array.members();
    let with_one_more = f64::from(site.users % array.members()) / f64::from(array.members());

    // Group i has a sum unless all of that sum's members have at most i requests.
    let mut sum_repeats = 0.0;
    let mut groups = 0.0;
    let mut at_most = 0.0;
    for exactly in binomial_distribution(users, chance) {
        at_most += exactly;
        let idle = at_most - with_one_more * chance * exactly;
        sum_repeats += 1.0 - power(idle, array.sum_members());
        groups += 1.0 - power(idle, array.members());
    }

    // The rows that hold the extras are sent for every sum of every group.
    let extra_rows = if point.layout.extras() { site.messages.into() } else { 0 };
    let other_rows = point.total_rows() - extra_rows;
    f64::from(array.sums()) * (other_rows as f64 * sum_repeats + extra_rows as f64 * groups)
}

/// The probability of each number of successes. It is worked outwards from the likeliest, since the
/// probabilities at the ends can be too small to represent.
fn binomial_distribution(trials: u32, chance: f64) -> Vec<f64> {
    let trials = trials as usize;
    let odds = chance / (1.0 - chance);
    let step_up_to = |count: usize| odds * (trials + 1 - count) as f64 / count as f64;
    let likeliest = (trials as f64 * chance) as usize;
    let mut weights = vec![1.0; trials + 1];
    for count in likeliest + 1..=trials {
        weights[count] = weights[count - 1] * step_up_to(count);
    }
    for count in (0..likeliest).rev() {
        weights[count] = weights[count + 1] / step_up_to(count + 1);
    }
    let total: f64 = weights.iter().sum();
    weights.into_iter().map(|weight| weight / total).collect()
}

fn power(base: f64, exponent: u32) -> f64 {
    let mut power = 1.0;
    for bit in (0..u32::BITS - exponent.leading_zeros()).rev() {
        power *= power;
        if exponent >> bit & 1 == 1 {
            power *= base;
        }
    }
    power
}
