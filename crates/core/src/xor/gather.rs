//! Answering packet by packet: each gathers its terms straight from the library.
//!
//! This serves any query, and is the fastest way for few requests with large packets.

use std::ops::Range;

use crate::query::request::Query;
use crate::xor::job::{Answer, Job, pieces};
use crate::xor::kernel::{self, LINE, Masked};

/// Library bytes worked on at a time. They stay in the CPU's second-level cache while every
/// request's packets take from them, so memory is read once however many requests there are.
const TILE_BYTES: usize = 256 << 10;
/// The fewest messages in a tile. With fewer, the answer is read and written too often.
const FEWEST_MESSAGES: usize = 16;
/// The most messages in a tile, which bounds the lists of what each request selects.
const MOST_MESSAGES: usize = 256;
/// The shortest run of a packet to read at once. The CPU foresees reads only within a page.
const SHORTEST_RUN: usize = 4096;

/// With `even`, a message that is not selected is read all the same, and masked out.
pub(crate) fn answer(query: &Query, job: &Job<'_>, even: bool, answer: &mut Answer) {
    let shape = query.shape();
    let packets = shape.segment().layout().packets() as usize;
    let (run_bytes, tile_messages) = match shape.roster().requests() {
        // Nothing is read twice, so there is nothing to keep in the cache.
        1 => (job.stripe.packet_bytes, MOST_MESSAGES),
        _ => {
            let run = (TILE_BYTES / FEWEST_MESSAGES / packets).max(SHORTEST_RUN);
            let run = run.next_multiple_of(LINE).min(job.stripe.packet_bytes);
            (run, (TILE_BYTES / (packets * run)).clamp(FEWEST_MESSAGES, MOST_MESSAGES))
        }
    };

    let mut tile = Tile::new(query, job, even);
    let mut first = 0;
    for (index, row) in shape.rows().iter().enumerate() {
        let ours = job.columns.start.max(first)..job.columns.end.min(first + row.len());
        for columns in pieces(ours, tile_messages) {
            let stripes = columns.clone().map(|column| job.read(row.message(column - first)));
            tile.load(columns.start, stripes);
            for run in pieces(0..job.stripe.packet_bytes, run_bytes) {
                tile.add(index, run, answer);
            }
        }
        first += row.len();
    }
}

/// One stripe of some consecutive columns of a row.
struct Tile<'a> {
    query: &'a Query,
    even: bool,
    columns: usize,
    rows: usize,
    packet_bytes: usize,
    stripes: Vec<&'a [u8]>,
    /// For each request, the stripes that it reads, each advanced to the selected slot.
    selected: Vec<Vec<Masked<'a>>>,
}

impl<'a> Tile<'a> {
    fn new(query: &'a Query, job: &Job<'a>, even: bool) -> Self {
        let shape = query.shape();
        Self {
            query,
            even,
            columns: shape.rows().columns() as usize,
            rows: shape.rows().count() as usize,
            packet_bytes: job.stripe.packet_bytes,
            stripes: Vec::new(),
            selected: vec![Vec::new(); shape.roster().requests() as usize],
        }
    }

    fn load(&mut self, first_column: usize, stripes: impl Iterator<Item = &'a [u8]>) {
        self.stripes.clear();
        self.stripes.extend(stripes);
        if self.query.shape().segment().layout().slots() == 0 {
            return;
        }
        for (request, selected) in self.selected.iter_mut().enumerate() {
            selected.resize(self.stripes.len(), Masked::default());
            let mut count = 0;
            // Selectors are random, so a branch on them would be mispredicted half the time.
            for (stripe, column) in self.stripes.iter().zip(first_column..) {
                let selector = self.query.selectors.get(request * self.columns + column) as usize;
                let slot_start = selector.saturating_sub(1) * self.packet_bytes;
                selected[count] = Masked::new(stripe, selector != 0).tail(slot_start);
                count += usize::from(self.even | (selector != 0));
            }
            selected.truncate(count);
        }
    }

    /// Adds the bytes `run` of each of the tile's terms to the answer packets of `row`.
    fn add(&self, row: usize, run: Range<usize>, answer: &mut Answer) {
        let shape = self.query.shape();
        let (layout, size) = (shape.segment().layout(), self.packet_bytes);
        let (table, block_bytes) = (layout.array().table(), layout.slots() as usize * size);
        let extras: &[&[u8]] = if layout.extras() { &self.stripes } else { &[] };
        for group in shape.groups() {
            for &sum in group.sums() {
                let blocks = table.pairs(sum).iter().flat_map(|pair| {
                    let request = group.request(pair.member);
                    let selected = request.map_or(&[][..], |request| &self.selected[request]);
                    let start = pair.block as usize * block_bytes + run.start;
                    selected.iter().map(move |stripe| stripe.tail(start))
                });
                let extra_start = (layout.block_packets() + sum) as usize * size + run.start;
                let extras =
                    extras.iter().map(|stripe| Masked::new(stripe, true).tail(extra_start));

                let packet = group.position(sum) * self.rows + row;
                let target = &mut answer.packets[packet * size..][run.clone()];
                answer.touched += match self.even {
                    true => kernel::add_masked(target, blocks.chain(extras)),
                    false => kernel::add(target, blocks.chain(extras).map(Masked::unmasked)),
                };
            }
        }
    }
}
