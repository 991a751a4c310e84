//! Answering packet by packet: each gathers its terms straight from the library.
//!
//! This serves any query, and is the fastest way for few requests with large packets.

use std::ops::Range;

use crate::query::request::Query;
use crate::xor::job::{Answer, Job, Stop, pieces};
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
pub(crate) fn answer(query: &Query, job: &Job<'_>, even: bool, stop: &Stop, answer: &mut Answer) {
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

    let mut tile = Tile::new(query, job, even, stop);
    for part in shape.rows().within(job.columns.clone()) {
        for columns in pieces(part.columns.clone(), tile_messages) {
            if stop.is_set() {
                return;
            }
            tile.load(columns.start, columns.map(|column| job.read(part.message(column))));
            for run in pieces(0..job.stripe.packet_bytes, run_bytes) {
                tile.add(part.row, run, answer);
            }
        }
    }
}

/// One stripe of some consecutive columns of a row.
struct Tile<'a> {
    query: &'a Query,
    even: bool,
    stop: &'a Stop,
    columns: usize,
    packet_bytes: usize,
    stripes: Vec<&'a [u8]>,
    /// For each request, the stripes that it reads, each advanced to the selected slot.
    selected: Vec<Vec<Masked<'a>>>,
}

impl<'a> Tile<'a> {
    fn new(query: &'a Query, job: &Job<'a>, even: bool, stop: &'a Stop) -> Self {
        let shape = query.shape();
        Self {
            query,
            even,
            stop,
            columns: shape.rows().columns() as usize,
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
        let layout = shape.segment().layout();
        let table = layout.array().table();
        let block_bytes = layout.slots() as usize * self.packet_bytes;
        let extras: &[&[u8]] = if layout.extras() { &self.stripes } else { &[] };
        for group in shape.groups() {
            for &sum in group.sums().iter().take_while(|_| !self.stop.is_set()) {
                let blocks = table.pairs(sum).iter().flat_map(|pair| {
                    let request = group.request(pair.member);
                    let selected = request.map_or(&[][..], |request| &self.selected[request]);
                    let start = pair.block as usize * block_bytes + run.start;
                    selected.iter().map(move |stripe| stripe.tail(start))
                });
                let extra_start =
                    (layout.block_packets() + sum) as usize * self.packet_bytes + run.start;
                let extras =
                    extras.iter().map(|stripe| Masked::new(stripe, true).tail(extra_start));

                let target = &mut answer.packet(group.position(sum), row)[run.clone()];
                answer.touched += match self.even {
                    true => kernel::add_masked(target, blocks.chain(extras)),
                    false => kernel::add(target, blocks.chain(extras).map(Masked::unmasked)),
                };
            }
        }
    }
}
