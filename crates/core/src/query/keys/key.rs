//! The bytes of a key.

use crate::query::error::QueryError;
use crate::query::keys::hash::seed;

/// Selectors that one leaf gives.
pub const LEAF_SELECTORS: usize = 128;
/// Bytes in a node, a fix and a leaf.
pub(crate) const NODE_BYTES: usize = 16;
/// A level has a fix, and a byte with a flag for each side.
pub(super) const LEVEL_BYTES: usize = NODE_BYTES + 1;

/// A root, a fix for each level, and a last fix. It has no `Debug`, so it cannot reach a log.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    root: &'a [u8; NODE_BYTES],
    levels: &'a [[u8; LEVEL_BYTES]],
    last_fix: &'a [u8; NODE_BYTES],
}

impl<'a> Key<'a> {
    /// Reads a key for a lane of so many `positions`.
    pub fn parse(bytes: &'a [u8], positions: u32) -> Result<Self, QueryError> {
        if bytes.len() != Self::bytes(positions) {
            return Err(QueryError::Malformed("a key must have 32 bytes, and 17 for each level"));
        }
        let key = Self::checked_before(bytes);
        for level in key.levels {
            if level[0] & 1 == 1 {
                return Err(QueryError::Malformed("the lowest bit of a key's fix must be clear"));
            }
            if level[NODE_BYTES] > 0b11 {
                return Err(QueryError::Malformed("a key's byte of flags must be at most 3"));
            }
        }
        Ok(key)
    }

    /// Bytes in a key for so many `positions`.
    pub fn bytes(positions: u32) -> usize {
        2 * NODE_BYTES + Self::levels(positions) as usize * LEVEL_BYTES
    }

    /// Levels below the root of its tree.
    pub(super) fn levels(positions: u32) -> u32 {
        positions.div_ceil(LEAF_SELECTORS as u32).next_power_of_two().ilog2()
    }

    /// The key in `bytes`, which were drawn here or have passed [`Self::parse`].
    pub(crate) fn checked_before(bytes: &'a [u8]) -> Self {
        let (root, rest) = bytes.split_first_chunk().expect("a key has a root");
        let (levels, last_fix) = rest.split_last_chunk().expect("a key has a last fix");
        Self { root, levels: levels.as_chunks().0, last_fix }
    }

    pub(super) fn root(self) -> u128 {
        u128::from_le_bytes(*self.root)
    }

    /// For each level from the top, what a flagged node adds to its left and to its right child.
    pub(super) fn fixes(self) -> impl ExactSizeIterator<Item = [u128; 2]> {
        self.levels
            .iter()
            .map(|&[ref fix @ .., flags]| side_fixes(u128::from_le_bytes(*fix), flags))
    }

    /// What a flagged leaf adds to its selectors.
    pub(super) fn last_fix(self) -> u128 {
        u128::from_le_bytes(*self.last_fix)
    }
}

/// A level's `fix`, with the flag of each side as its lowest bit.
pub(super) fn side_fixes(fix: u128, flags: u8) -> [u128; 2] {
    [seed(fix) | u128::from(flags & 1), seed(fix) | u128::from(flags >> 1)]
}
