//! What a database is asked: the paper's coefficient matrix, in factored form.

pub(crate) mod bitmap;
mod dealer;
pub(crate) mod encoding;
pub(crate) mod error;
pub(crate) mod excerpt;
pub(crate) mod field;
pub(crate) mod keys;
pub(crate) mod lanes;
pub(crate) mod layout;
pub(crate) mod roster;
pub(crate) mod rows;
pub(crate) mod segment;
pub(crate) mod selectors;
pub(crate) mod shape;

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::limits::{self, within};
use crate::query::encoding::Queries;
use crate::query::error::QueryError;
use crate::query::excerpt::Excerpt;
use crate::query::keys::control;
use crate::query::keys::key::Key;
use crate::query::selectors::Selectors;
use crate::query::shape::Shape;

/// A shape, and one selector for each request and each message that a row names.
///
/// For each stripe, group, sum and row, the answer has one packet. It adds up, over the row's
/// messages, the sum's extra packet and the slot that each member selects in its block of the sum.
/// Selector 0 selects nothing. Over a field the answer has a symbol in place of that packet, which adds
/// up each symbol of those blocks times its selector.
///
/// The selectors come as bits, or as a key for each request and row. The shape says which.
#[derive(Clone)]
pub struct Query {
    pub(crate) shape: Shape,
    selectors: Bytes,
}

impl Query {
    /// Checks that `selectors` holds exactly one selector in range for each request and column, or one
    /// well-formed key for each request and row.
    pub fn new(shape: Shape, selectors: Bytes) -> Result<Self, QueryError> {
        within("the bytes of selectors", selectors.len() as u64, limits::QUERY_BYTES)?;
        let query = Self { shape, selectors };
        match query.shape.queries() {
            Queries::Bits => query.check_bits()?,
            Queries::Keys => query.check_keys()?,
        }
        Ok(query)
    }

    /// With `selectors` that a code has drawn for `shape`.
    pub(crate) fn drawn(shape: &Shape, selectors: Selectors) -> Self {
        Self { shape: shape.clone(), selectors: selectors.bytes }
    }

    /// The same with `keys`.
    pub(crate) fn drawn_as_keys(shape: &Shape, keys: Bytes) -> Self {
        Self { shape: shape.clone(), selectors: keys }
    }

    /// All of it that is public.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The packed selectors or the keys: request after request, and then by column or by row.
    pub fn selectors(&self) -> &Bytes {
        &self.selectors
    }

    /// The same selectors, one by one.
    pub fn selector_values(&self) -> impl Iterator<Item = u32> {
        let rows = self.shape.rows();
        let excerpt = self.excerpt(0..rows.count() as usize, 0..rows.end() as u32);
        let each = self.shape.segment().layout().column_selectors() as usize;
        let columns = rows.columns() as usize;
        (0..self.shape.roster().requests() as usize * columns * each).map(move |index| {
            let column = index / each % columns;
            let place = excerpt.run_of(column).place(index / each / columns, column);
            excerpt.selectors.get(place * each + index % each)
        })
    }

    /// The same query, for what is left after the first `stripes` stripes.
    pub fn skip(&self, stripes: u64) -> Self {
        Self { shape: self.shape.skip(stripes), selectors: self.selectors.clone() }
    }

    /// Its keys, of which a query of bits has none.
    pub fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        let bytes = if self.shape.queries() == Queries::Keys { &self.selectors[..] } else { &[] };
        bytes.chunks_exact(Key::bytes(self.shape.rows().positions())).map(Key::checked_before)
    }

    /// The audit's control: the `pair` of queries of one batch, with keys that show the demands.
    pub fn with_leaking_keys(pair: [&Self; 2]) -> [Self; 2] {
        if pair[0].shape.queries() != Queries::Keys {
            return pair.map(Self::clone);
        }
        let length = Key::bytes(pair[0].shape.rows().positions());
        let [mut first, mut second] = pair.map(|query| query.selectors.to_vec());
        for keys in first.chunks_exact_mut(length).zip(second.chunks_exact_mut(length)) {
            control::keep_lowest_bits(keys.into());
        }
        [first, second].map(|keys| Self::drawn_as_keys(&pair[0].shape, keys.into()))
    }

    /// At least the selectors of `messages` in `rows`.
    pub(crate) fn excerpt(&self, rows: Range<usize>, messages: Range<u32>) -> Excerpt {
        match self.shape.queries() {
            Queries::Bits => Excerpt::whole(&self.shape, self.bits()),
            Queries::Keys => Excerpt::expanded(&self.shape, &self.selectors, rows, messages),
        }
    }

    fn bits(&self) -> Selectors {
        let width = selectors::width(self.shape.segment().layout().largest_selector());
        Selectors { width, bytes: self.selectors.clone() }
    }

    fn check_bits(&self) -> Result<(), QueryError> {
        let shape = &self.shape;
        if self.selectors.len() as u64 != shape.selector_bytes() {
            return Err(QueryError::Malformed("selectors must have one value per user and column"));
        }
        let largest = shape.segment().layout().largest_selector();
        let selectors = self.bits();
        let count = (shape.roster().requests() * shape.rows().columns()) as usize;
        let all_valid = (largest + 1).is_power_of_two();
        if !all_valid && (0..count).any(|index| selectors.get(index) > largest) {
            return Err(QueryError::Malformed("a selector is larger than the number of slots"));
        }
        Ok(())
    }

    fn check_keys(&self) -> Result<(), QueryError> {
        let expanded = self.shape.expanded_bytes();
        within("the bytes of selectors that the keys expand to", expanded, limits::QUERY_BYTES)?;
        if self.selectors.len() as u64 != self.shape.selector_bytes() {
            return Err(QueryError::Malformed(
                "keys must have one key per user and lane, of 32 bytes and 17 for each level",
            ));
        }
        let positions = self.shape.rows().positions();
        for key in self.selectors.chunks_exact(Key::bytes(positions)) {
            Key::parse(key, positions)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Query").field("segment", self.shape.segment()).finish_non_exhaustive()
    }
}
