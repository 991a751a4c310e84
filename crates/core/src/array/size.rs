//! The counts of an array, which are checked before any of it is built.

use crate::limits::{self, TooLarge, within};

/// How large an array is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Size {
    pub(crate) members: u32,
    pub(crate) blocks: u32,
    /// Blocks that each member caches.
    pub(crate) cached: u32,
    pub(crate) sums: u32,
}

impl Size {
    /// An array has no more sums than cells, so the limit on cells bounds all four counts.
    pub(crate) fn new(members: u64, blocks: u64, cached: u64, sums: u64) -> Result<Self, TooLarge> {
        within("the number of members of an array", members, limits::MEMBERS)?;
        within("the number of packets in a stripe", blocks, limits::PACKETS)?;
        within("an array's blocks times its members", blocks * members, limits::ARRAY_CELLS)?;
        let terms = (blocks - cached) * members;
        within("an array's lacking blocks times its members", terms, limits::ARRAY_TERMS)?;
        Ok(Self {
            members: members as u32,
            blocks: blocks as u32,
            cached: cached as u32,
            sums: sums as u32,
        })
    }
}
