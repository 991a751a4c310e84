//! Arrays made of the subsets of some points, each kind in lexicographic order.
//!
//! With members of one point this is the placement of Maddah-Ali and Niesen, which the paper uses
//! (Section V). Larger members are from Shangguan, Zhang and Ge (arXiv:1608.03989).

use crate::array::error::ArrayError;
use crate::array::size::Size;
use crate::array::table::Pair;
use crate::limits::{self, within};

/// Members and blocks are subsets of the points, and a member caches the blocks that it meets. Each
/// way to split a subset into a member and a block is a term of that subset's sum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Subsets {
    /// n.
    pub points: u32,
    /// t: the points in a block. With members of one point, that many members cache it.
    pub block_points: u32,
    /// a: the points in a member.
    pub member_points: u32,
}

impl Subsets {
    /// One member for each of `members` users, `copies` of whom cache each block.
    pub fn plain(members: u32, copies: u32) -> Self {
        Self { points: members, block_points: copies, member_points: 1 }
    }

    pub(crate) fn size(self) -> Result<Size, ArrayError> {
        let Self { points, block_points, member_points } = self;
        within("the number of points of an array", points.into(), limits::USERS)?;
        if member_points == 0 || member_points > points || block_points > points {
            return Err(ArrayError::Malformed("subsets need 0 <= t <= n and 1 <= a <= n"));
        }
        let blocks = binomial(points, block_points);
        let cached = blocks - binomial(points - member_points, block_points);
        let sums = binomial(points, self.sum_points());
        Ok(Size::new(binomial(points, member_points), blocks, cached, sums)?)
    }

    pub(crate) fn sum_members(self) -> u32 {
        binomial(self.sum_points().min(self.points), self.member_points) as u32
    }

    /// How many sums have one of the first `members` members, who are not all of them.
    ///
    /// A sum's first member is its first points. So these are the sums whose first points come
    /// before those of the next member, and they are counted by where they depart from it.
    pub(crate) fn sums_of_first(self, members: u32) -> u64 {
        let mut members = u64::from(members);
        let mut sums = 0;
        let mut points_to_pick = self.member_points;
        for points_left in (0..self.points).rev() {
            let Some(after_this) = points_to_pick.checked_sub(1) else { break };
            let with_this_point = binomial(points_left, after_this);
            if members < with_this_point {
                points_to_pick = after_this;
            } else if after_this == 0 {
                // Each of the members left ends in the next point.
                let size = self.block_points + 1;
                let rest = points_left + 1 - members as u32;
                return sums + binomial(points_left + 1, size) - binomial(rest, size);
            } else {
                members -= with_this_point;
                sums += binomial(points_left, after_this + self.block_points);
            }
        }
        sums
    }

    pub(crate) fn list(self, report: &mut dyn FnMut(Pair, u32)) {
        // Taking the same points out of two subsets keeps their order. So a member's sums, in
        // order, pair with the blocks that it lacks, in order.
        let mut lacking: Vec<Vec<u32>> = Vec::new();
        lacking.resize(binomial(self.points, self.member_points) as usize, Vec::new());
        let mut outside: Vec<u32> = Vec::new();
        for_each_subset(self.points, self.block_points, |block, points| {
            outside.clear();
            outside.extend((0..self.points).filter(|point| points.binary_search(point).is_err()));
            self.members_within(&outside, |member| lacking[member as usize].push(block));
        });

        let mut lacking: Vec<_> = lacking.into_iter().map(Vec::into_iter).collect();
        for_each_subset(self.points, self.sum_points(), |sum, points| {
            self.members_within(points, |member| {
                let block = lacking[member as usize].next().expect("a sum for each lacking block");
                report(Pair { member, block }, sum);
            });
        });
    }

    /// Visits the number of each member that has all its points among `points`.
    fn members_within(self, points: &[u32], mut visit: impl FnMut(u32)) {
        if self.member_points == 1 {
            return points.iter().copied().for_each(visit);
        }
        let last = binomial(self.points, self.member_points) - 1;
        for_each_subset(points.len() as u32, self.member_points, |_, picks| {
            let later = |(&pick, size): (&u32, u32)| {
                binomial(self.points - 1 - points[pick as usize], size)
            };
            visit((last - picks.iter().rev().zip(1..).map(later).sum::<u64>()) as u32);
        });
    }

    fn sum_points(self) -> u32 {
        self.block_points + self.member_points
    }
}

/// C(n, k), or `u64::MAX` if it is larger.
fn binomial(n: u32, k: u32) -> u64 {
    let Some(rest) = n.checked_sub(k) else { return 0 };
    (0..k.min(rest))
        .try_fold(1u64, |c, i| {
            u64::try_from(u128::from(c) * u128::from(n - i) / u128::from(i + 1)).ok()
        })
        .unwrap_or(u64::MAX)
}

/// Visits the `size`-subsets of `0..n` in lexicographic order, each with its index.
fn for_each_subset(n: u32, size: u32, mut visit: impl FnMut(u32, &[u32])) {
    if size > n {
        return;
    }
    let mut subset: Vec<u32> = (0..size).collect();
    for index in 0.. {
        visit(index, &subset);
        let Some(i) = (0..size).rfind(|&i| subset[i as usize] < n - size + i) else { return };
        let first = subset[i as usize] + 1;
        subset[i as usize..].iter_mut().zip(first..).for_each(|(slot, next)| *slot = next);
    }
}
