//! How many bad databases a site holds against.

use std::fmt;

/// The T and the P of the threshold code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Trust {
    /// How many databases may pool their queries, and still learn nothing.
    pub collude: u32,
    /// How many more databases are asked than are needed.
    pub spare: u32,
}

impl Trust {
    /// The paper's setting: no two databases collude, and all answer truly.
    pub const USUAL: Self = Self { collude: 1, spare: 0 };

    /// The fewest databases that are enough for it.
    pub fn fewest_databases(self) -> u32 {
        self.collude.saturating_add(self.spare).saturating_add(1)
    }

    /// c: the symbols in a block of the threshold code, with so many `databases`.
    pub fn symbols(self, databases: u32) -> u32 {
        databases.saturating_sub(self.collude).saturating_sub(self.spare)
    }

    /// Whether it holds against all that `other` does.
    pub fn covers(self, other: Self) -> bool {
        self.collude >= other.collude && self.spare >= other.spare
    }
}

impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.collude {
            u32::MAX => write!(f, "any number of colluding and {} spare", self.spare),
            collude => write!(f, "{collude} colluding and {} spare", self.spare),
        }
    }
}
