//! The instructions for decoding one request.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::array::table::Cell;
use crate::query::layout::Layout;

/// How one request is decoded, the same for every sum and stripe. It shows the demands of the
/// request's group, so its `Debug` shows nothing.
#[derive(Clone)]
pub struct Recipe {
    /// For each slot of a block that the user lacks. The terms are in its cache. With a coded cache,
    /// those for its own block follow.
    pub slots: Vec<Equation>,
    /// For the extras. The terms are in the blocks that it holds by then.
    pub extras: Option<Equation>,
    /// Under `sealed`, in place of terms: each member's selectors, as the bytes of a bitmap.
    pub selectors: Vec<Bytes>,
}

/// Answer rows, and the terms to cancel from their total.
#[derive(Clone, Default)]
pub struct Equation {
    /// The rows to add.
    pub rows: Vec<RowRun>,
    /// Equally many terms for each member of the array.
    pub terms: Vec<Term>,
}

/// Consecutive rows of one database.
#[derive(Clone, Copy)]
pub struct RowRun {
    /// The database, from 0.
    pub database: u32,
    /// The first row.
    pub first: u32,
    /// How many rows.
    pub count: u32,
}

/// A packet of the block that a member has in a sum.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term {
    /// Whose packet it is.
    pub message: u32,
    /// Which, from 1. Slot 0 is no term.
    pub slot: u32,
}

/// A packet that a user lacks, and where it comes from.
pub(crate) struct Lack<'a> {
    pub(crate) packet: usize,
    pub(crate) sum: u32,
    pub(crate) equation: &'a Equation,
}

impl Recipe {
    /// The recipe for packets that arrive with nothing to cancel.
    pub fn plain(layout: &Layout) -> Self {
        Self {
            slots: vec![Equation::default(); layout.slot_equations()],
            selectors: Vec::new(),
            extras: layout.extras().then(Equation::default),
        }
    }

    /// The recipe with an equation for each slot, and nothing else.
    pub(crate) fn of_slots(slots: Vec<Equation>) -> Self {
        Self { slots, extras: None, selectors: Vec::new() }
    }

    /// What folding needs of it.
    pub fn without_terms(mut self) -> Self {
        for equation in self.slots.iter_mut().chain(&mut self.extras) {
            equation.terms = Vec::new();
        }
        self.selectors = Vec::new();
        self
    }

    /// The packets of a stripe that `member` lacks, in order.
    pub(crate) fn lacks(&self, layout: &Layout, member: u32) -> impl Iterator<Item = Lack<'_>> {
        let array = layout.array();
        let slots = layout.slots() as usize;
        let (others, own) = self.slots.split_at(slots.min(self.slots.len()));
        let is_coded = layout.is_coded();
        let source = move |block: u32| match array.table().cell(member, block) {
            Cell::Sum(sum) => Some((block, sum, others)),
            // A coded cache takes its own block from the other member's sum.
            Cell::Cached(_) if is_coded => {
                Some((block, array.table().cell(member ^ 1, block).sum()?, own))
            }
            Cell::Cached(_) => None,
        };
        let in_blocks =
            (0..array.blocks()).filter_map(source).flat_map(move |(block, sum, equations)| {
                let packets = block as usize * slots..;
                packets.zip(equations).map(move |(packet, equation)| Lack { packet, sum, equation })
            });
        let first_extra = layout.block_packets() as usize;
        let extras = self.extras.iter().flat_map(move |equation| {
            let lack = move |sum: u32| Lack { packet: first_extra + sum as usize, sum, equation };
            (0..array.sums()).map(lack)
        });
        in_blocks.chain(extras)
    }

    pub(crate) fn equations(&self) -> impl Iterator<Item = &Equation> {
        self.slots.iter().chain(&self.extras)
    }
}

impl RowRun {
    pub(crate) fn rows(self) -> Range<usize> {
        self.first as usize..self.first as usize + self.count as usize
    }
}

impl fmt::Debug for Recipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recipe").finish_non_exhaustive()
    }
}
