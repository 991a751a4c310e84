//! One piece of a database's work, and its result.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::query::segment::Stripe;
use crate::query::shape::Shape;
use crate::xor::kernel;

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
    /// For each sum that is sent, a packet for each of its rows.
    pub packets: Vec<u8>,
    /// How many bytes of the library were read for them, with repeats.
    pub touched: usize,
    /// The rows that it has packets for.
    pub(crate) rows: Range<usize>,
    query_rows: usize,
    sums: usize,
    packet_bytes: usize,
}

/// Tells the jobs of a query that no one waits for them any more.
#[derive(Default)]
pub(crate) struct Stop(AtomicBool);

impl<'a> Job<'a> {
    /// The job's stripe of `message`.
    #[inline]
    pub(crate) fn read(&self, message: usize) -> &'a [u8] {
        let start = message * self.message_bytes + self.stripe.offset as usize;
        &self.library[start..][..self.stripe.length]
    }
}

impl Answer {
    /// Zeros for some `rows` of a stripe.
    pub(crate) fn new(shape: &Shape, stripe: Stripe, rows: Range<usize>) -> Self {
        let sums = shape.sums() as usize;
        Self {
            packets: vec![0; sums * rows.len() * stripe.packet_bytes],
            touched: 0,
            rows,
            query_rows: shape.rows().count() as usize,
            sums,
            packet_bytes: stripe.packet_bytes,
        }
    }

    /// Adds it to `total`, which has the packets of all rows of the stripe, or is still empty.
    pub fn add_to(self, total: &mut Vec<u8>) {
        if total.is_empty() && self.rows.len() == self.query_rows {
            *total = self.packets;
            return;
        }
        let sum_bytes = self.query_rows * self.packet_bytes;
        total.resize(self.sums * sum_bytes, 0);
        let own_bytes = self.rows.len() * self.packet_bytes;
        for (sum, packets) in self.packets.chunks(own_bytes.max(1)).enumerate() {
            let start = sum * sum_bytes + self.rows.start * self.packet_bytes;
            kernel::add_one(&mut total[start..][..own_bytes], packets);
        }
    }

    /// The packet of `row` for the sum at `position` among those that are sent.
    #[inline]
    pub(crate) fn packet(&mut self, position: usize, row: usize) -> &mut [u8] {
        let index = position * self.rows.len() + row - self.rows.start;
        &mut self.packets[index * self.packet_bytes..][..self.packet_bytes]
    }
}

impl Stop {
    pub(crate) fn set(&self) {
        self.0.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// `range` in pieces of `size`, the last of which may be shorter.
pub(crate) fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
