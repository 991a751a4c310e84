//! A database's side: from a query to answer packets. It knows layouts, not codes.

use std::ops::Range;

use crate::query::layout::Subsets;
use crate::query::request::Query;
use crate::query::segment::Stripe;
use crate::xor::kernel;

/// Library bytes worked on at a time. They stay in the CPU's second-level cache while every user's
/// packets take from them, so memory is read once however many users there are.
const TILE_BYTES: usize = 256 << 10;

/// A query, ready to run.
pub struct Program {
    query: Query,
    subsets: Subsets,
}

impl Program {
    /// Builds the layout's tables.
    pub fn new(query: Query) -> Self {
        Self { subsets: Subsets::new(query.segment.layout()), query }
    }

    /// The query that it runs.
    pub fn query(&self) -> &Query {
        &self.query
    }

    /// One stripe's answer, over the given columns. The answers over disjoint ranges of columns
    /// XOR to the whole, so threads can share a stripe.
    ///
    /// `library` is the messages, end to end. The query must have been checked against it.
    pub fn answer(
        &self,
        library: &[u8],
        message_bytes: usize,
        stripe: Stripe,
        columns: Range<usize>,
    ) -> Vec<u8> {
        let query = &self.query;
        let mut answer = vec![0; query.answer_packets() as usize * stripe.packet_bytes];
        let packets = query.segment.layout().packets() as usize;
        let tile = match query.users {
            1 => stripe.packet_bytes,
            _ => (TILE_BYTES / 16 / packets).max(1024).next_multiple_of(64),
        };
        let tile = tile.min(stripe.packet_bytes);
        let batch_size = match query.users {
            1 => 1024,
            _ => (TILE_BYTES / (packets * tile)).clamp(16, 256),
        };
        let mut batch = Batch::new(query, stripe);
        let mut first = 0;
        for (index, row) in query.rows.iter().enumerate() {
            let ours = columns.start.max(first)..columns.end.min(first + row.len());
            for start in ours.clone().step_by(batch_size) {
                let messages = (start..ours.end.min(start + batch_size)).map(|column| {
                    let message = row.message(column - first);
                    &library[message * message_bytes + stripe.offset as usize..][..stripe.length]
                });
                batch.load(start, messages);
                for from in (0..stripe.packet_bytes).step_by(tile) {
                    let bytes = from..stripe.packet_bytes.min(from + tile);
                    batch.add(&self.subsets, index, bytes, &mut answer);
                }
            }
            first += row.len();
        }
        answer
    }
}

/// One stripe of some consecutive columns of a row.
struct Batch<'a> {
    query: &'a Query,
    columns: usize,
    rows: usize,
    packet_bytes: usize,
    stripes: Vec<&'a [u8]>,
    /// For each user, the stripes that it selects from, each advanced to the selected slot.
    selected: Vec<Vec<&'a [u8]>>,
}

impl<'a> Batch<'a> {
    fn new(query: &'a Query, stripe: Stripe) -> Self {
        let users = query.users.next_multiple_of(query.segment.layout().group());
        Self {
            query,
            columns: query.rows.columns() as usize,
            rows: query.rows.count() as usize,
            packet_bytes: stripe.packet_bytes,
            stripes: Vec::new(),
            selected: vec![Vec::new(); users as usize],
        }
    }

    fn load(&mut self, first_column: usize, stripes: impl Iterator<Item = &'a [u8]>) {
        self.stripes.clear();
        self.stripes.extend(stripes);
        let users = self.selected.iter_mut().take(self.query.users as usize);
        for (user, selected) in users.enumerate() {
            selected.resize(self.stripes.len(), &[]);
            let mut count = 0;
            // Selectors are random, so a branch on them would be mispredicted half the time.
            for (stripe, column) in self.stripes.iter().zip(first_column..) {
                let selector = self.query.selectors.get(user * self.columns + column) as usize;
                selected[count] = from(stripe, selector.saturating_sub(1) * self.packet_bytes);
                count += usize::from(selector != 0);
            }
            selected.truncate(count);
        }
    }

    /// Adds `bytes` of each of the batch's terms to the answer packets of `row`.
    fn add(&self, subsets: &Subsets, row: usize, bytes: Range<usize>, answer: &mut [u8]) {
        let layout = self.query.segment.layout();
        let block_bytes = layout.slots() as usize * self.packet_bytes;
        let extras: &[&[u8]] = if layout.extras() { &self.stripes } else { &[] };
        let groups = self.selected.chunks_exact(layout.group() as usize);
        let group_packets = layout.answered_subsets(layout.group()) as usize * self.rows;
        // Every group takes from the same blocks for a subset, so they are fetched once for all.
        for (index, subset) in subsets.iter().enumerate() {
            let extra = (layout.block_packets() as usize + index) * self.packet_bytes;
            let packets = answer.chunks_exact_mut(self.packet_bytes).skip(index * self.rows + row);
            for (group, packet) in groups.clone().zip(packets.step_by(group_packets)) {
                let blocks = subset.iter().flat_map(|&(member, block)| {
                    let start = block as usize * block_bytes + bytes.start;
                    group[member as usize].iter().map(move |stripe| from(stripe, start))
                });
                let extras = extras.iter().map(|stripe| from(stripe, extra + bytes.start));
                kernel::add(&mut packet[bytes.clone()], blocks.chain(extras));
            }
        }
    }
}

/// A stripe from `start` on. Padding is not stored, and the kernel takes what is missing as zeros.
#[inline]
fn from(stripe: &[u8], start: usize) -> &[u8] {
    &stripe[start.min(stripe.len())..]
}
