//! What a database is asked: the paper's coefficient matrix, in factored form.

pub(crate) mod bitmap;
pub(crate) mod error;
pub(crate) mod field;
pub(crate) mod lanes;
pub(crate) mod layout;
pub(crate) mod roster;
pub(crate) mod rows;
pub(crate) mod segment;
pub(crate) mod selectors;
pub(crate) mod shape;

use std::fmt;

use bytes::Bytes;

use crate::limits::{self, within};
use crate::query::error::QueryError;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;

/// A shape, and one selector for each request and each message that a row names.
///
/// For each stripe, group, sum and row, the answer has one packet. It adds up, over the row's
/// messages, the sum's extra packet and the slot that each member selects in its block of the sum.
/// Selector 0 selects nothing. Over a field the answer has a symbol in place of that packet, which adds
/// up each symbol of those blocks times its selector.
#[derive(Clone)]
pub struct Query {
    pub(crate) shape: Shape,
    pub(crate) selectors: Selectors,
}

impl Query {
    /// Checks that `selectors` holds exactly one selector in range for each request and column.
    pub fn new(shape: Shape, selectors: Bytes) -> Result<Self, QueryError> {
        within("the bytes of selectors", selectors.len() as u64, limits::QUERY_BYTES)?;
        if selectors.len() as u64 != shape.selector_bytes() {
            return Err(QueryError::Malformed("selectors must have one value per user and column"));
        }
        let largest = shape.segment().layout().largest_selector();
        let selectors = Selectors { width: selectors::width(largest), bytes: selectors };
        let count = (shape.roster().requests() * shape.rows().columns()) as usize;
        let all_valid = (largest + 1).is_power_of_two();
        if !all_valid && (0..count).any(|index| selectors.get(index) > largest) {
            return Err(QueryError::Malformed("a selector is larger than the number of slots"));
        }
        Ok(Self { shape, selectors })
    }

    /// With `selectors` that a code has drawn for `shape`.
    pub(crate) fn drawn(shape: &Shape, selectors: Selectors) -> Self {
        Self { shape: shape.clone(), selectors }
    }

    /// All of it that is public.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The packed selectors: request after request, column after column.
    pub fn selectors(&self) -> &Bytes {
        &self.selectors.bytes
    }

    /// The same selectors, one by one.
    pub fn selector_values(&self) -> impl Iterator<Item = u32> {
        let each = u64::from(self.shape.segment().layout().column_selectors());
        let count = self.shape.roster().requests() * self.shape.rows().columns() * each;
        (0..count as usize).map(|index| self.selectors.get(index))
    }

    /// The same query, for what is left after the first `stripes` stripes.
    pub fn skip(&self, stripes: u64) -> Self {
        Self { shape: self.shape.skip(stripes), selectors: self.selectors.clone() }
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("segment", self.shape.segment()).finish_non_exhaustive()
    }
}
