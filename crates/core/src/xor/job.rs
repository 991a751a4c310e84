//! One part of a database's work, and its result.

use std::ops::Range;

use crate::library::messages::Messages;
use crate::query::rows::Rows;
use crate::query::segment::Stripe;
use crate::query::shape::Shape;
use crate::xor::kernel;

/// One stripe of some messages, for some rows of a query. The answers to disjoint jobs XOR to the whole,
/// so threads and hosts can share a stripe.
#[derive(Clone, PartialEq, Eq)]
pub struct Job {
    /// A stripe of the query's segment.
    pub stripe: Stripe,
    /// The numbers of the rows.
    pub rows: Range<usize>,
    /// The numbers of the messages.
    pub messages: Range<u32>,
}

/// Whether a database may save the work of the messages that a query does not select.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// It reads the same bytes whatever the selectors are, so its time does not show them.
    Even,
    /// It may skip those messages.
    Least,
}

/// Gives a job's stripe of a message, if this host has the message.
pub(crate) type ReadStripe<'s, 'a> = &'s dyn Fn(u32) -> Option<&'a [u8]>;

/// What a job gives.
pub struct JobAnswer {
    /// For each sum that is sent, a symbol for each of the job's rows.
    pub packets: Vec<u8>,
    /// How many bytes of the library were read for the job, with repeats.
    pub touched: usize,
    pub(crate) rows: Range<usize>,
    query_rows: usize,
    sums: usize,
    pub(crate) symbol_bytes: usize,
}

/// A job's stripe of the message that one column names.
#[derive(Clone, Copy)]
pub(crate) struct Column<'a> {
    pub(crate) number: usize,
    pub(crate) bytes: &'a [u8],
}

impl Job {
    /// All the work for one `stripe` of `shape`.
    pub fn whole(shape: &Shape, stripe: Stripe) -> Self {
        Self {
            stripe,
            rows: 0..shape.rows().count() as usize,
            messages: 0..shape.rows().end() as u32,
        }
    }

    /// Its stripe of `message`, if that is served.
    #[inline]
    pub fn stripe_of<'a>(&self, library: &'a Messages, message: u32) -> Option<&'a [u8]> {
        Some(&library.get(message)?[self.stripe.offset as usize..][..self.stripe.length])
    }

    /// All that it may read of `library`, whatever the selectors are.
    pub fn reads<'a>(&self, rows: &Rows, library: &'a Messages) -> Vec<&'a [u8]> {
        let source = |message| self.stripe_of(library, message);
        self.columns(rows, &source).flatten().map(|column| column.bytes).collect()
    }

    /// For each of its rows, the columns whose messages it has.
    pub(crate) fn columns<'a>(
        &self,
        rows: &Rows,
        source: ReadStripe<'_, 'a>,
    ) -> impl Iterator<Item = Vec<Column<'a>>> {
        rows.some(self.rows.clone()).map(move |(row, first_column)| {
            let read = |(place, message): (usize, u32)| {
                Some(Column { number: first_column + place, bytes: source(message)? })
            };
            row.within(self.messages.clone()).filter_map(read).collect()
        })
    }
}

impl JobAnswer {
    /// Zeros for some `rows` of one `stripe`.
    pub(crate) fn new(shape: &Shape, rows: Range<usize>, stripe: Stripe) -> Self {
        let sums = shape.sums() as usize;
        let symbol_bytes = stripe.packet_bytes * shape.segment().layout().symbol_packets() as usize;
        Self {
            packets: vec![0; sums * rows.len() * symbol_bytes],
            touched: 0,
            rows,
            query_rows: shape.rows().count() as usize,
            sums,
            symbol_bytes,
        }
    }

    /// Adds it to `total`, which has the packets of all rows of the stripe, or is still empty.
    pub fn add_to(self, total: &mut Vec<u8>) {
        if total.is_empty() && self.rows.len() == self.query_rows {
            *total = self.packets;
            return;
        }
        let sum_bytes = self.query_rows * self.symbol_bytes;
        total.resize(self.sums * sum_bytes, 0);
        let own_bytes = self.rows.len() * self.symbol_bytes;
        if own_bytes == sum_bytes {
            kernel::add(total, [&self.packets[..]].into_iter());
            return;
        }
        for (sum, packets) in self.packets.chunks(own_bytes.max(1)).enumerate() {
            let start = sum * sum_bytes + self.rows.start * self.symbol_bytes;
            kernel::add_one(&mut total[start..][..own_bytes], packets);
        }
    }

    /// The symbol for the sum at `position` among those that are sent, in the job's `row`, from 0.
    #[inline]
    pub(crate) fn symbol(&mut self, position: usize, row: usize) -> &mut [u8] {
        let symbol_bytes = self.symbol_bytes;
        let (symbols, stride) = self.row(row);
        &mut symbols[position * stride..][..symbol_bytes]
    }

    /// The packets from the first symbol of the job's `row` on, and how far apart that row's symbols are.
    /// In a pass over wider lanes, its own rows come round again.
    #[inline]
    pub(crate) fn row(&mut self, row: usize) -> (&mut [u8], usize) {
        let rows = self.rows.len();
        let own_row = if row < rows { row } else { row % rows };
        let start = (own_row * self.symbol_bytes).min(self.packets.len());
        (&mut self.packets[start..], rows * self.symbol_bytes)
    }
}

/// `range` in chunks of `size`, the last of which may be shorter.
pub(crate) fn chunks(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}
