//! The one array type, whatever its family.

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::array::error::ArrayError;
use crate::array::grid::Grid;
use crate::array::listed::Listed;
use crate::array::size::Size;
use crate::array::subsets::Subsets;
use crate::array::table::{Pair, Table};

/// An array that is within the limits. Its table is built on first use, and shared by its clones.
#[derive(Clone)]
pub struct Array {
    family: Family,
    size: Size,
    table: Arc<OnceLock<Table>>,
}

/// The rule that gives an array.
#[derive(Debug, Clone, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Family {
    Subsets(Subsets),
    Grid(Grid),
    Listed(Arc<Listed>),
}

impl Array {
    /// Checks the limits by counting. Nothing is built.
    pub fn new(family: Family) -> Result<Self, ArrayError> {
        let size = match &family {
            Family::Subsets(subsets) => subsets.size()?,
            Family::Grid(grid) => grid.size()?,
            Family::Listed(listed) => listed.size(),
        };
        Ok(Self { family, size, table: Arc::default() })
    }

    /// The paper's array: `copies` of `members` users cache each block.
    pub fn plain(members: u32, copies: u32) -> Result<Self, ArrayError> {
        Self::new(Family::Subsets(Subsets::plain(members, copies)))
    }

    /// Its rule.
    pub fn family(&self) -> &Family {
        &self.family
    }

    /// The array of `cia`. Two members each cache one of two blocks, and each sum has one member.
    pub(crate) fn crossed() -> Self {
        let listed = Listed::new(2, &[None, Some(1), Some(2), None]).expect("it is valid");
        Self::new(Family::Listed(listed.into())).expect("it is small")
    }

    /// Whether it is one that [`Self::plain`] gives.
    pub fn is_plain(&self) -> bool {
        matches!(self.family, Family::Subsets(Subsets { member_points: 1, .. }))
    }

    /// The most requests in a group. User u is member u modulo this.
    pub fn members(&self) -> u32 {
        self.size.members
    }

    /// F.
    pub fn blocks(&self) -> u32 {
        self.size.blocks
    }

    /// Blocks that each member caches.
    pub fn cached_blocks(&self) -> u32 {
        self.size.cached
    }

    /// Blocks that each member lacks, and so also the sums that it is in.
    pub(crate) fn lacking_blocks(&self) -> u32 {
        self.size.blocks - self.size.cached
    }

    /// S.
    pub fn sums(&self) -> u32 {
        self.size.sums
    }

    /// Members that cache each block.
    pub fn copies(&self) -> u32 {
        self.size.members * self.size.cached / self.size.blocks
    }

    /// Members in each sum, or in the largest.
    pub fn sum_members(&self) -> u32 {
        match &self.family {
            Family::Subsets(subsets) => subsets.sum_members(),
            Family::Grid(grid) => grid.axes,
            Family::Listed(listed) => listed.sum_members(),
        }
    }

    /// How many sums have one of the first `members` members. Only a listed array needs its table for it.
    pub fn sums_of_first(&self, members: u32) -> u64 {
        match &self.family {
            _ if members == 0 => 0,
            _ if members >= self.size.members => self.size.sums.into(),
            Family::Subsets(subsets) => subsets.sums_of_first(members),
            Family::Grid(grid) => grid.sums_of_first(members),
            Family::Listed(_) => {
                let has_one = |&sum: &u32| self.table().pairs(sum)[0].member < members;
                (0..self.size.sums).filter(has_one).count() as u64
            }
        }
    }

    /// Every cell.
    pub fn table(&self) -> &Table {
        self.table.get_or_init(|| Table::new(self.size, |report| self.list(report)))
    }

    /// For each block, whether `member` caches it. This builds no table.
    pub fn cached_by(&self, member: u32) -> Vec<bool> {
        let mut is_cached = vec![true; self.size.blocks as usize];
        self.list(&mut |pair, _| is_cached[pair.block as usize] &= pair.member != member);
        is_cached
    }

    /// Reports each term of each sum, with the number of that sum.
    fn list(&self, report: &mut dyn FnMut(Pair, u32)) {
        match &self.family {
            Family::Subsets(subsets) => subsets.list(report),
            Family::Grid(grid) => grid.list(report),
            Family::Listed(listed) => listed.list(report),
        }
    }
}

impl PartialEq for Array {
    fn eq(&self, other: &Self) -> bool {
        self.family == other.family
    }
}

impl Eq for Array {}

impl fmt::Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.family {
            Family::Subsets(Subsets { points, block_points, member_points }) => {
                write!(f, "subsets({points}, {block_points}, {member_points})")
            }
            Family::Grid(Grid { values, axes }) => write!(f, "grid({values}, {axes})"),
            Family::Listed(_) => {
                let Size { members, blocks, cached, sums } = self.size;
                write!(f, "array({members}, {blocks}, {cached}, {sums})")
            }
        }
    }
}
