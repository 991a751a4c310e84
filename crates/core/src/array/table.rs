//! An array written out, to be read by member or by sum.

use crate::array::size::Size;

/// Every cell of an array.
pub struct Table {
    blocks: usize,
    /// Member after member. With the `CACHED` bit, the rest is a place. Without it, a sum.
    cells: Vec<u32>,
    /// Sum after sum, and by member within each.
    pairs: Vec<Pair>,
    /// Where each sum starts in `pairs`, and where the last ends.
    starts: Vec<u32>,
}

/// How a member comes by a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cell {
    /// It caches the block, after this many others.
    Cached(u32),
    /// It takes the block from this sum.
    Sum(u32),
}

/// One term of a sum: a block, and the member that it is for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Pair {
    pub member: u32,
    pub block: u32,
}

const CACHED: u32 = 1 << 31;

impl Cell {
    /// Its sum, unless it is cached.
    pub fn sum(self) -> Option<u32> {
        match self {
            Self::Sum(sum) => Some(sum),
            Self::Cached(_) => None,
        }
    }
}

impl Table {
    /// `list` reports each pair of each sum, in any order. A cell that it leaves out is cached.
    pub(crate) fn new(size: Size, list: impl FnOnce(&mut dyn FnMut(Pair, u32))) -> Self {
        let blocks = size.blocks as usize;
        let mut cells = vec![CACHED; size.members as usize * blocks];
        let mut starts = vec![0; size.sums as usize + 1];
        list(&mut |pair, sum| {
            cells[pair.member as usize * blocks + pair.block as usize] = sum;
            starts[sum as usize + 1] += 1;
        });
        for sum in 0..size.sums as usize {
            starts[sum + 1] += starts[sum];
        }

        let mut pairs = vec![Pair::default(); starts[size.sums as usize] as usize];
        let mut next = starts.clone();
        for (member, cells) in (0..).zip(cells.chunks_exact_mut(blocks)) {
            let mut place = 0;
            for (block, cell) in (0..).zip(cells) {
                if *cell == CACHED {
                    *cell |= place;
                    place += 1;
                } else {
                    pairs[next[*cell as usize] as usize] = Pair { member, block };
                    next[*cell as usize] += 1;
                }
            }
        }
        Self { blocks, cells, pairs, starts }
    }

    /// How `member` comes by `block`.
    #[inline]
    pub fn cell(&self, member: u32, block: u32) -> Cell {
        match self.cells[member as usize * self.blocks + block as usize] {
            sum if sum & CACHED == 0 => Cell::Sum(sum),
            place => Cell::Cached(place & !CACHED),
        }
    }

    /// The terms of `sum`, by member.
    #[inline]
    pub fn pairs(&self, sum: u32) -> &[Pair] {
        &self.pairs[self.starts[sum as usize] as usize..self.starts[sum as usize + 1] as usize]
    }

    /// The blocks that `member` caches, in order.
    pub fn cached_blocks(&self, member: u32) -> impl Iterator<Item = u32> {
        let is_cached = move |&block: &u32| matches!(self.cell(member, block), Cell::Cached(_));
        (0..self.blocks as u32).filter(is_cached)
    }
}
