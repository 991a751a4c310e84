//! Which members ask, and the groups that their requests form.

use std::ops::Range;
use std::sync::Arc;

use crate::array::family::Array;

/// How many requests each member of an array has.
///
/// Group i has each member's i-th request. Requests are numbered group after group, and by member
/// within a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Roster(Vec<u32>);

/// The requests that share one set of sums.
#[derive(Clone)]
pub(crate) struct Group {
    first_request: u32,
    /// How many sums are sent for the groups before it.
    first_sum: u64,
    /// Groups in which the same members ask share these.
    lists: Arc<Lists>,
}

struct Lists {
    /// The members that ask, in order.
    members: Vec<u32>,
    /// The sums that are sent, in order.
    sums: Vec<u32>,
    /// Where each of those is in `sums`. It is empty for a large array, whose list is searched.
    positions: Vec<u16>,
    all_members: bool,
    all_sums: bool,
}

impl Roster {
    /// `counts` has a number for each member.
    pub fn new(counts: Vec<u32>) -> Self {
        Self(counts)
    }

    /// One request for each of the first `users` users. Request u is then user u's.
    pub fn of_users(array: &Array, users: u32) -> Self {
        let members = array.members();
        let count = |member: u32| users / members + u32::from(member < users % members);
        Self((0..members).map(count).collect())
    }

    /// The number for each member.
    pub fn counts(&self) -> &[u32] {
        &self.0
    }

    /// How many requests there are.
    pub fn requests(&self) -> u64 {
        self.0.iter().copied().map(u64::from).sum()
    }

    /// Whether [`Self::of_users`] gives it.
    pub fn is_of_users(&self) -> bool {
        self.0.is_sorted_by(|a, b| a >= b) && self.0.iter().all(|count| self.0[0] - count <= 1)
    }

    /// The roster of some of its groups.
    pub(crate) fn slice(&self, groups: Range<u32>) -> Self {
        Self(
            self.0
                .iter()
                .map(|count| count.min(&groups.end).saturating_sub(groups.start))
                .collect(),
        )
    }

    /// A number that [`Self::sums`] is at least, which takes no table to find.
    pub(crate) fn fewest_sums(&self, array: &Array, every_sum: bool) -> u64 {
        let groups = u64::from(self.group_count());
        if every_sum {
            return groups * u64::from(array.sums());
        }
        // Each request is in one sum for each block that it lacks, and only so many share a sum.
        let lacking = u64::from(array.lacking_blocks());
        let terms = self.requests() * lacking;
        (groups * lacking).max(terms.div_ceil(array.sum_members().max(1).into()))
    }

    /// How many sums are sent for all its groups. They are counted, and not listed.
    pub(crate) fn sums(&self, array: &Array, every_sum: bool) -> u64 {
        if every_sum {
            return self.fewest_sums(array, every_sum);
        }
        if self.is_of_users() {
            let whole_groups = self.0[self.0.len() - 1];
            let rest = self.0.partition_point(|&count| count > whole_groups) as u32;
            return u64::from(whole_groups) * u64::from(array.sums()) + array.sums_of_first(rest);
        }
        let groups_with = |sum: u32| {
            let counts = array.table().pairs(sum).iter().map(|pair| self.0[pair.member as usize]);
            u64::from(counts.max().unwrap_or(0))
        };
        (0..array.sums()).map(groups_with).sum()
    }

    /// Its groups on `array`. A sum with no member that asks is sent only with `every_sum`.
    pub(crate) fn groups(&self, array: &Array, every_sum: bool) -> impl Iterator<Item = Group> {
        let mut previous: Option<Group> = None;
        (0..self.group_count()).map(move |index| {
            let group = match previous.take() {
                None => Group {
                    first_request: 0,
                    first_sum: 0,
                    lists: self.lists(array, index, every_sum),
                },
                Some(before) => Group {
                    first_request: before.first_request + before.members().len() as u32,
                    first_sum: before.end_sum(),
                    // The same members ask, unless one's requests ended with the group before.
                    lists: if self.0.contains(&index) {
                        self.lists(array, index, every_sum)
                    } else {
                        before.lists
                    },
                },
            };
            previous.insert(group).clone()
        })
    }

    fn group_count(&self) -> u32 {
        self.0.iter().copied().max().unwrap_or(0)
    }

    fn lists(&self, array: &Array, group: u32, every_sum: bool) -> Arc<Lists> {
        let asks = |member: u32| self.0[member as usize] > group;
        let is_sent =
            |&sum: &u32| every_sum || array.table().pairs(sum).iter().any(|pair| asks(pair.member));
        let members: Vec<u32> = (0..array.members()).filter(|&member| asks(member)).collect();
        let sums: Vec<u32> = (0..array.sums()).filter(is_sent).collect();
        let mut positions = vec![0; u16::try_from(array.sums()).unwrap_or(0).into()];
        if !positions.is_empty() {
            for (&sum, position) in sums.iter().zip(0..) {
                positions[sum as usize] = position;
            }
        }
        Arc::new(Lists {
            positions,
            all_members: members.len() == array.members() as usize,
            all_sums: sums.len() == array.sums() as usize,
            members,
            sums,
        })
    }
}

impl Group {
    /// The members that ask.
    pub(crate) fn members(&self) -> &[u32] {
        &self.lists.members
    }

    /// The sums that are sent.
    pub(crate) fn sums(&self) -> &[u32] {
        &self.lists.sums
    }

    /// The numbers of its requests.
    pub(crate) fn requests(&self) -> Range<usize> {
        self.first_request as usize..self.first_request as usize + self.members().len()
    }

    /// The number of the request of `member`, if it asks.
    #[inline]
    pub(crate) fn request(&self, member: u32) -> Option<usize> {
        let index = match self.lists.all_members {
            true => member as usize,
            false => self.members().binary_search(&member).ok()?,
        };
        Some(self.first_request as usize + index)
    }

    /// Where `sum`, which is sent, comes among the sums of all groups.
    #[inline]
    pub(crate) fn position(&self, sum: u32) -> usize {
        let index = match self.lists.positions.get(sum as usize) {
            Some(&position) => position.into(),
            None if self.lists.all_sums => sum as usize,
            None => self.sums().partition_point(|&other| other < sum),
        };
        self.first_sum as usize + index
    }

    /// How many sums are sent for it and the groups before it.
    pub(crate) fn end_sum(&self) -> u64 {
        self.first_sum + self.sums().len() as u64
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::array::family::Family;
    use crate::array::grid::Grid;
    use crate::array::subsets::Subsets;

    #[test]
    fn counted_sums_are_those_of_the_groups_and_never_below_the_bound() {
        let mut rng = StdRng::seed_from_u64(3);
        let pairs = Family::Subsets(Subsets { points: 6, block_points: 2, member_points: 2 });
        let grid = Family::Grid(Grid { values: 3, axes: 3 });
        let arrays = [Array::new(pairs), Array::new(grid), Array::plain(5, 2), Array::plain(3, 3)];
        for array in arrays.into_iter().flatten().chain([Array::crossed()]) {
            for turn in 0..200 {
                let every_sum = turn % 4 == 0;
                let count = |_| rng.random_range(0..2) * rng.random_range(0..4);
                let roster = Roster::new((0..array.members()).map(count).collect());
                let listed = roster.groups(&array, every_sum).last().map_or(0, |g| g.end_sum());
                assert_eq!(roster.sums(&array, every_sum), listed, "{array} {roster:?}");
                assert!(roster.fewest_sums(&array, every_sum) <= listed, "{array} {roster:?}");
            }
        }
    }
}
