//! Answering packet by packet: each gathers its terms straight from the library.
//!
//! This serves any query, and is the fastest way for few requests with large packets.

use std::ops::Range;

use crate::xor::job::{Column, Work, chunks};
use crate::xor::kernel::{self, LINE, Masked};
use crate::xor::plane::Plane;

/// Library bytes worked on at a time. They stay in the CPU's second-level cache while every
/// request's packets take from them, so memory is read once however many requests there are.
const TILE_BYTES: usize = 256 << 10;
/// The fewest messages in a tile. With fewer, the answer is read and written too often.
const FEWEST_MESSAGES: usize = 16;
/// The most messages in a tile, which bounds the lists of what each request selects.
const MOST_MESSAGES: usize = 256;
/// The shortest run of a packet to read at once. The CPU foresees reads only within a page.
const SHORTEST_RUN: usize = 4096;

/// With even `work`, a message that is not selected is read all the same, and masked out.
pub(crate) fn answer<'a>(
    planes: &mut [Plane<'_>],
    rows: impl Iterator<Item = Vec<Column<'a>>>,
    work: Work,
) {
    let layout = planes[0].layout();
    let symbol_bytes = planes[0].answer.symbol_bytes;
    let symbols = (layout.packets() / layout.symbol_packets()) as usize;
    let (run_bytes, tile_messages) = match planes.iter().map(Plane::requests).sum() {
        // Nothing is read twice, so there is nothing to keep in the cache.
        1 => (symbol_bytes, MOST_MESSAGES),
        _ => {
            let run = (TILE_BYTES / FEWEST_MESSAGES / symbols).max(SHORTEST_RUN);
            let run = run.next_multiple_of(LINE).min(symbol_bytes);
            (run, (TILE_BYTES / (symbols * run)).clamp(FEWEST_MESSAGES, MOST_MESSAGES))
        }
    };
    let mut selections: Vec<Selection<'_>> =
        planes.iter().map(|plane| Selection::new(plane, work)).collect();
    for (row, columns) in rows.enumerate() {
        for tile in columns.chunks(tile_messages) {
            if planes.iter().all(Plane::is_stopped) {
                return;
            }
            for (selection, plane) in selections.iter_mut().zip(&*planes) {
                selection.load(plane, tile);
            }
            for run in chunks(0..symbol_bytes, run_bytes) {
                for (selection, plane) in selections.iter().zip(&mut *planes) {
                    selection.add(plane, tile, row, run.clone());
                }
            }
        }
    }
}

/// What one plane takes from a tile, which is one stripe of some columns of a row.
struct Selection<'a> {
    even: bool,
    /// For each request, the stripes that it reads, each advanced to the selected symbol.
    selected: Vec<Vec<Masked<'a>>>,
}

impl<'a> Selection<'a> {
    fn new(plane: &Plane<'_>, work: Work) -> Self {
        Self { even: work == Work::Even, selected: vec![Vec::new(); plane.requests()] }
    }

    fn load(&mut self, plane: &Plane<'_>, tile: &[Column<'a>]) {
        let layout = plane.layout();
        if layout.slots() == 0 {
            return;
        }
        let run = plane.excerpt.run_of(tile[0].number);
        let each = layout.column_selectors() as usize;
        for (request, selected) in self.selected.iter_mut().enumerate() {
            selected.resize(tile.len() * each, Masked::default());
            let mut count = 0;
            // Selectors are random, so a branch on them would be mispredicted half the time.
            for (column, place) in
                tile.iter().flat_map(|column| (0..each).map(move |place| (column, place)))
            {
                let selector =
                    plane.excerpt.selectors.get(run.place(request, column.number) * each + place);
                let (symbol, is_selected) = match layout.field() {
                    Some(_) => (place, selector >> plane.bit & 1 == 1),
                    None => (selector.saturating_sub(1) as usize, selector != 0),
                };
                selected[count] =
                    Masked::new(column.bytes, is_selected).tail(symbol * plane.answer.symbol_bytes);
                count += usize::from(self.even | is_selected);
            }
            selected.truncate(count);
        }
    }

    /// Adds the bytes `run` of each of the tile's terms to the answer for `row`.
    fn add(&self, plane: &mut Plane<'_>, tile: &[Column<'a>], row: usize, run: Range<usize>) {
        let layout = plane.layout();
        let table = layout.array().table();
        let symbol_bytes = plane.answer.symbol_bytes;
        let block_bytes = layout.symbols() as usize * symbol_bytes;
        let extras = if layout.extras() { tile } else { &[] };
        for group in plane.shape().groups() {
            for &sum in group.sums() {
                if plane.is_stopped() {
                    return;
                }
                let blocks = table.pairs(sum).iter().flat_map(|pair| {
                    let request = group.request(pair.member);
                    let selected = request.map_or(&[][..], |request| &self.selected[request]);
                    let start = pair.block as usize * block_bytes + run.start;
                    selected.iter().map(move |stripe| stripe.tail(start))
                });
                let extra_start =
                    (layout.block_packets() + sum) as usize * symbol_bytes + run.start;
                let extras =
                    extras.iter().map(|column| Masked::new(column.bytes, true).tail(extra_start));
                let target = &mut plane.answer.symbol(group.position(sum), row)[run.clone()];
                plane.answer.touched += match self.even {
                    true => kernel::add_masked(target, blocks.chain(extras)),
                    false => kernel::add(target, blocks.chain(extras).map(Masked::unmasked)),
                };
            }
        }
    }
}
