//! The selectors that one job needs. Keys are expanded only that far.

use std::ops::Range;

use crate::query::dealer::Dealer;
use crate::query::keys::expand::Expander;
use crate::query::keys::key::{Key, LEAF_SELECTORS};
use crate::query::rows::Rows;
use crate::query::selectors::{Selectors, WORD_BITS};
use crate::query::shape::Shape;

/// For each request, the selectors of some runs of a query's columns. It has no `Debug`, so it cannot
/// reach a log.
pub(crate) struct Excerpt {
    pub(crate) selectors: Selectors,
    /// In the order of their columns. No row has more than one.
    runs: Vec<ColumnRun>,
}

/// Where an excerpt has some consecutive columns of each request.
#[derive(Clone, Copy)]
pub(crate) struct ColumnRun {
    first_column: usize,
    /// The place of that column for the first request.
    start: usize,
    /// How much further on it is for each later request.
    stride: usize,
}

impl Excerpt {
    /// All `selectors` of a query of `shape`, which came as bits.
    pub(crate) fn whole(shape: &Shape, selectors: Selectors) -> Self {
        let stride = shape.rows().columns() as usize;
        Self { selectors, runs: vec![ColumnRun { first_column: 0, start: 0, stride }] }
    }

    /// The leaves that have `messages` in `rows`, from the checked `keys` of a query of `shape`.
    pub(crate) fn expanded(
        shape: &Shape,
        keys: &[u8],
        rows: Range<usize>,
        messages: Range<u32>,
    ) -> Self {
        let mut runs = Vec::new();
        let mut row_leaves: Vec<Range<usize>> = Vec::new();
        let mut length = 0;
        for (row, first_column) in shape.rows().some(rows.clone()) {
            let places = row.places(messages.clone());
            let first = places.start / LEAF_SELECTORS;
            let end = if places.is_empty() { first } else { places.end.div_ceil(LEAF_SELECTORS) };
            if first < end {
                let first_column = first_column + first * LEAF_SELECTORS;
                runs.push(ColumnRun { first_column, start: length, stride: 0 });
            }
            row_leaves.push(first..end);
            length += (end - first) * LEAF_SELECTORS;
        }
        for run in &mut runs {
            run.stride = length;
        }

        let key_bytes = Key::bytes(shape.rows().positions());
        let mut expander = Expander::new(length / LEAF_SELECTORS);
        let mut bytes = Vec::with_capacity(shape.roster().requests() as usize * length / 8);
        for of_request in keys.chunks_exact(shape.rows().count() as usize * key_bytes) {
            let of_rows = of_request.chunks_exact(key_bytes).skip(rows.start);
            for (key, leaves) in of_rows.zip(&row_leaves) {
                expander.append(Key::checked_before(key), leaves.clone(), &mut bytes);
            }
        }
        Self { selectors: Selectors { width: 1, bytes: bytes.into() }, runs }
    }

    /// Its selectors of `messages`, where a query with the `wider` rows would have them. It must have all
    /// rows of a `shape` that [nests](Shape::nests).
    ///
    /// A lane's messages go to so many wider lanes in turn, so its selectors are dealt out likewise.
    pub(crate) fn widened(&self, shape: &Shape, wider: &Rows, messages: Range<u32>) -> Self {
        let width = shape.rows().width() as usize;
        let hands = wider.width() as usize / width;
        let requests = shape.roster().requests() as usize;
        let mut runs = Vec::new();
        let mut bytes = Vec::new();
        let mut dealer = Dealer::default();
        for (lane, (row, first_column)) in shape.rows().some(0..width).enumerate() {
            let places = row.places(messages.clone());
            if places.is_empty() {
                continue;
            }
            let hand_bits = places.len().div_ceil(hands).next_multiple_of(WORD_BITS);
            for (hand, place) in places.clone().take(hands).enumerate() {
                let wider_lane = lane + place % hands * width;
                runs.push(ColumnRun {
                    first_column: wider.first_column(wider_lane as u32) + place / hands,
                    start: 8 * bytes.len() + hand * hand_bits,
                    stride: hands * hand_bits,
                });
            }
            let column = first_column + places.start;
            for request in 0..requests {
                let start = self.run_of(column).place(request, column);
                let own = self.selectors.words(start..start + places.len());
                bytes.extend(dealer.deal(own, hands, hand_bits).flat_map(u32::to_le_bytes));
            }
        }
        runs.sort_unstable_by_key(|run| run.first_column);
        Self { selectors: Selectors { width: 1, bytes: bytes.into() }, runs }
    }

    /// The run that has `column`, and so all the other columns of its row that the excerpt has.
    #[inline]
    pub(crate) fn run_of(&self, column: usize) -> ColumnRun {
        self.runs[self.runs.partition_point(|run| run.first_column <= column) - 1]
    }
}

impl ColumnRun {
    /// The place of `column` of `request` among the excerpt's columns.
    #[inline]
    pub(crate) fn place(self, request: usize, column: usize) -> usize {
        request * self.stride + self.start + (column - self.first_column)
    }
}
