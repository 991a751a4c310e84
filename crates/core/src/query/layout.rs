//! How a stripe is cut into packets, and who caches which (the paper's Section V, placement).

use crate::limits::{self, within};
use crate::query::request::QueryError;

/// A stripe has one block of `slots` packets for each `copies`-subset of a group of users. With
/// `extras`, one more packet follows for each subset of `copies + 1` users. Subsets are in
/// lexicographic order. A user caches the blocks of the subsets that it is in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    group: u32,
    copies: u32,
    slots: u32,
    extras: bool,
    blocks: u32,
    subsets: u32,
}

impl Layout {
    /// Checks the limits by counting. No subset is listed.
    pub fn new(group: u32, copies: u32, slots: u32, extras: bool) -> Result<Self, QueryError> {
        within("the number of users in a group", group.into(), limits::USERS)?;
        if group == 0 || copies > group {
            return Err(QueryError::Malformed("a layout needs 0 <= copies <= group, and a user"));
        }
        let (blocks, subsets) = (binomial(group, copies), binomial(group, copies + 1));
        let extra = if extras { subsets } else { 0 };
        let packets = blocks.saturating_mul(slots.into()).saturating_add(extra);
        if within("the number of packets in a stripe", packets, limits::PACKETS)? == 0 {
            return Err(QueryError::Malformed("a layout needs slots or extras"));
        }
        let table = blocks.saturating_mul(group.into());
        within("blocks times users in a group", table, limits::LAYOUT_TABLE)?;
        Ok(Self { group, copies, slots, extras, blocks: blocks as u32, subsets: subsets as u32 })
    }

    /// Users in a group. It is Ku unless the planner split them.
    pub fn group(self) -> u32 {
        self.group
    }

    /// t: how many users of a group cache each block.
    pub fn copies(self) -> u32 {
        self.copies
    }

    /// B: packets in a block.
    pub fn slots(self) -> u32 {
        self.slots
    }

    /// Whether extra packets follow the blocks.
    pub fn extras(self) -> bool {
        self.extras
    }

    /// L: packets in a stripe.
    pub fn packets(self) -> u32 {
        self.block_packets() + if self.extras { self.subsets } else { 0 }
    }

    /// Packets in all blocks, which is also the index of the first extra.
    pub(crate) fn block_packets(self) -> u32 {
        self.blocks * self.slots
    }

    /// Packets of a stripe that each user caches.
    pub fn cached_packets(self) -> u32 {
        self.blocks * self.copies / self.group * self.slots
    }

    /// The blocks that `member` of a group caches, in order.
    pub fn cached_blocks(self, member: u32) -> Vec<u32> {
        let mut cached = Vec::new();
        for_each_subset(self.group, self.copies, |block, subset| {
            if subset.contains(&member) {
                cached.push(block);
            }
        });
        cached
    }

    /// How many subsets are answered for the first `users` users, over all their groups.
    ///
    /// The last group may be short. Without extras, its subsets of missing members alone would sum
    /// to zero. They come last, and are left out.
    pub(crate) fn answered_subsets(self, users: u32) -> u64 {
        let missing = users.next_multiple_of(self.group) - users;
        let idle = if self.extras { 0 } else { binomial(missing, self.copies + 1) };
        u64::from(users.div_ceil(self.group)) * u64::from(self.subsets) - idle
    }
}

/// For each subset S of `copies + 1` members, each member u with the block of S − u.
pub(crate) struct Subsets {
    size: usize,
    members: Vec<(u32, u32)>,
}

impl Subsets {
    pub(crate) fn new(layout: Layout) -> Self {
        // Removing u keeps the lexicographic order, so the i-th subset with u pairs with the i-th
        // block without u.
        let mut lacking: Vec<Vec<u32>> = vec![Vec::new(); layout.group as usize];
        for_each_subset(layout.group, layout.copies, |block, subset| {
            for member in (0..layout.group).filter(|member| subset.binary_search(member).is_err()) {
                lacking[member as usize].push(block);
            }
        });
        let mut seen: Vec<usize> = vec![0; lacking.len()];
        let mut members = Vec::new();
        for_each_subset(layout.group, layout.copies + 1, |_, subset| {
            for &member in subset {
                members.push((member, lacking[member as usize][seen[member as usize]]));
                seen[member as usize] += 1;
            }
        });
        Self { size: layout.copies as usize + 1, members }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[(u32, u32)]> {
        self.members.chunks_exact(self.size)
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
