//! An array that is given cell by cell, as papers print them.

use std::collections::BTreeMap;

use crate::array::error::ArrayError;
use crate::array::size::Size;
use crate::array::table::Pair;
use crate::limits::{self, within};

/// A table that meets every condition on a placement delivery array.
#[derive(Debug, PartialEq, Eq)]
pub struct Listed {
    size: Size,
    /// Block after block: 0 where the member caches it, and else its sum, from 1.
    cells: Vec<u32>,
    /// The most members in any sum.
    sum_members: u32,
}

/// A table as it was written: a row for each block, with `None` for a star.
struct WrittenTable<'a> {
    cells: &'a [Option<u32>],
    members: usize,
}

impl Listed {
    /// Checks `cells`, which has `members` for each block: `None` for a star, or the number of a sum.
    /// Any numbers will do. The sums keep their order.
    pub fn new(members: u32, cells: &[Option<u32>]) -> Result<Self, ArrayError> {
        within("the number of cells in the array", cells.len() as u64, limits::LISTED_CELLS)?;
        if cells.is_empty() || !cells.len().is_multiple_of(members as usize) {
            return Err(ArrayError::Malformed("an array needs rows, with a cell for each member"));
        }
        let written = WrittenTable { cells, members: members as usize };
        let cached = written.stars()?;
        let sums = written.sums();
        if sums.is_empty() {
            return Err(ArrayError::Malformed(
                "the array has only stars; use a memory of 100% for that",
            ));
        }
        let mut numbered = vec![0; cells.len()];
        for (number, (&label, pairs)) in (1..).zip(&sums) {
            written.check_sum(label, pairs)?;
            for &pair in pairs {
                numbered[written.index(pair)] = number;
            }
        }
        let blocks = cells.len() as u64 / u64::from(members);
        Ok(Self {
            size: Size::new(members.into(), blocks, cached as u64, sums.len() as u64)?,
            cells: numbered,
            sum_members: sums.values().map(Vec::len).max().unwrap_or(0) as u32,
        })
    }

    /// Checks the stored form, which [`Self::cells`] gives.
    pub fn from_cells(members: u32, cells: &[u32]) -> Result<Self, ArrayError> {
        within("the number of cells in the array", cells.len() as u64, limits::LISTED_CELLS)?;
        Self::new(members, &Vec::from_iter(cells.iter().map(|&cell| (cell > 0).then_some(cell))))
    }

    /// Block after block: 0 where the member caches it, and else its sum, from 1.
    pub fn cells(&self) -> &[u32] {
        &self.cells
    }

    pub(crate) fn size(&self) -> Size {
        self.size
    }

    pub(crate) fn sum_members(&self) -> u32 {
        self.sum_members
    }

    pub(crate) fn list(&self, report: &mut dyn FnMut(Pair, u32)) {
        for (index, &cell) in (0..).zip(&self.cells).filter(|(_, cell)| **cell > 0) {
            report(
                Pair { member: index % self.size.members, block: index / self.size.members },
                cell - 1,
            );
        }
    }
}

impl WrittenTable<'_> {
    /// How many stars each column has.
    fn stars(&self) -> Result<usize, ArrayError> {
        let count = |member: usize| {
            self.cells[member..].iter().step_by(self.members).filter(|cell| cell.is_none()).count()
        };
        let first = count(0);
        match (1..self.members).find(|&member| count(member) != first) {
            None => Ok(first),
            Some(member) => Err(ArrayError::Invalid(format!(
                "the number of stars is {first} in column 1 and {} in column {}, but every member must \
                 cache equally many blocks; check that there is a row for each block and a column for \
                 each member, and no headings",
                count(member),
                member + 1,
            ))),
        }
    }

    /// The cells with each number.
    fn sums(&self) -> BTreeMap<u32, Vec<Pair>> {
        let mut sums: BTreeMap<u32, Vec<Pair>> = BTreeMap::new();
        for (index, cell) in self.cells.iter().enumerate() {
            let pair = Pair {
                member: (index % self.members) as u32,
                block: (index / self.members) as u32,
            };
            if let Some(label) = *cell {
                sums.entry(label).or_default().push(pair);
            }
        }
        sums
    }

    fn check_sum(&self, label: u32, pairs: &[Pair]) -> Result<(), ArrayError> {
        for (later, &b) in pairs.iter().enumerate() {
            for &a in &pairs[..later] {
                let crossings = [Pair { block: a.block, ..b }, Pair { block: b.block, ..a }];
                let no_star =
                    crossings.into_iter().find(|&pair| self.cells[self.index(pair)].is_some());
                let Some(no_star) = no_star else { continue };
                let condition = if a.member == b.member || a.block == b.block {
                    "but a number may stand only once in any row or column".to_owned()
                } else {
                    format!(
                        "so {} must be a star: each member of a sum caches its other blocks",
                        name(no_star)
                    )
                };
                return Err(ArrayError::Invalid(format!(
                    "{label} is in {} and in {}, {condition}",
                    name(a),
                    name(b)
                )));
            }
        }
        Ok(())
    }

    fn index(&self, pair: Pair) -> usize {
        pair.block as usize * self.members + pair.member as usize
    }
}

fn name(cell: Pair) -> String {
    format!("row {}, column {}", cell.block + 1, cell.member + 1)
}
