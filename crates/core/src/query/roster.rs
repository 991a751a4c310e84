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

    /// Its groups on `array`. A sum with no member that asks is sent only with `every_sum`.
    pub(crate) fn groups(&self, array: &Array, every_sum: bool) -> impl Iterator<Item = Group> {
        let mut previous: Option<Group> = None;
        (0..self.0.iter().copied().max().unwrap_or(0)).map(move |index| {
            let group = match previous.take() {
                None => Group {
                    first_request: 0,
                    first_sum: 0,
                    lists: self.lists(array, index, every_sum),
                },
                Some(before) => Group {
                    first_request: before.first_request + before.members().len() as u32,
                    first_sum: before.end_sum(),
                    lists: match self.0.contains(&index) {
                        true => self.lists(array, index, every_sum),
                        false => before.lists,
                    },
                },
            };
            previous.insert(group).clone()
        })
    }

    fn lists(&self, array: &Array, group: u32, every_sum: bool) -> Arc<Lists> {
        let asks = |member: u32| self.0[member as usize] > group;
        let is_sent =
            |&sum: &u32| every_sum || array.table().pairs(sum).iter().any(|pair| asks(pair.member));
        let members: Vec<u32> = (0..array.members()).filter(|&member| asks(member)).collect();
        let sums: Vec<u32> = (0..array.sums()).filter(is_sent).collect();
        Arc::new(Lists {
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
        let index = match self.lists.all_sums {
            true => sum as usize,
            false => self.sums().partition_point(|&other| other < sum),
        };
        self.first_sum as usize + index
    }

    /// How many sums are sent for it and the groups before it.
    pub(crate) fn end_sum(&self) -> u64 {
        self.first_sum + self.sums().len() as u64
    }
}
