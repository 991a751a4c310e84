//! One piece of a database's work, and its result.

use std::ops::Range;

use crate::query::segment::Stripe;

/// One stripe of some columns of a query. The answers over disjoint ranges of columns XOR to the
/// whole, so threads can share a stripe.
#[derive(Clone)]
pub struct Job<'a> {
    /// The messages, end to end. The query must have been checked against them.
    pub library: &'a [u8],
    /// Bytes in each.
    pub message_bytes: usize,
    /// A stripe of the query's segment.
    pub stripe: Stripe,
    /// Some of the query's columns.
    pub columns: Range<usize>,
}

/// What a job gives.
pub struct Answer {
    /// The answer packets.
    pub packets: Vec<u8>,
    /// How many bytes of the library were read for them, with repeats.
    pub touched: usize,
}

impl<'a> Job<'a> {
    /// The job's stripe of `message`.
    #[inline]
    pub(crate) fn read(&self, message: usize) -> &'a [u8] {
        let start = message * self.message_bytes + self.stripe.offset as usize;
        &self.library[start..][..self.stripe.length]
    }
}

/// `range` in pieces of `size`, the last of which may be shorter.
pub(crate) fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
