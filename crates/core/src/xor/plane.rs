//! What the kernel works on: for each request, a yes or a no for each symbol of each column.

use std::slice::Chunks;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::query::Query;
use crate::query::excerpt::Excerpt;
use crate::query::layout::Layout;
use crate::query::shape::Shape;
use crate::xor::job::{Column, JobAnswer};
use crate::xor::kernel;

/// A query, or over a field one bit of each of its selectors.
///
/// The selector s₀ + s₁·x + … makes the answer A₀ + x·A₁ + …, where Aᵢ is the plain sum of the symbols
/// whose bit sᵢ is set. So the kernel only ever adds, and the planes of one query are no different to it
/// from those of different clients.
pub(crate) struct Plane<'a> {
    pub(crate) query: &'a Query,
    /// The job's selectors, by the columns of the widest query of the pass.
    pub(crate) excerpt: Excerpt,
    pub(crate) bit: u32,
    /// Set once no one waits for the answer.
    pub(crate) stop: &'a AtomicBool,
    pub(crate) answer: JobAnswer,
}

impl<'a> Plane<'a> {
    pub(crate) fn shape(&self) -> &'a Shape {
        self.query.shape()
    }

    pub(crate) fn layout(&self) -> &'a Layout {
        self.shape().segment().layout()
    }

    pub(crate) fn requests(&self) -> usize {
        self.shape().roster().requests() as usize
    }

    #[inline]
    pub(crate) fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }

    /// For each of the `bundles` of one row, writes a word for each request. It has a bit for each of up to 32
    /// columns, which is set if the request selects `symbol` there.
    pub(crate) fn write_words<'w>(
        &self,
        bundles: Chunks<'_, Column<'_>>,
        symbol: usize,
        words: impl Iterator<Item = &'w mut [u32]>,
    ) {
        let Some(first_bundle) = bundles.clone().next() else { return };
        let run = self.excerpt.run_of(first_bundle[0].number);
        let selectors = &self.excerpt.selectors;
        let layout = self.layout();
        let column_bits = layout.column_bits() as usize;
        let (offset, width, selecting) = match layout.field() {
            Some(field) => (symbol * field.bits() as usize + self.bit as usize, 1, 1),
            None => (0, column_bits, symbol as u32 + 1),
        };
        for (columns, words) in bundles.zip(words) {
            let first = columns[0].number;
            let is_run =
                column_bits == 1 && columns[columns.len() - 1].number - first < columns.len();
            for (request, word) in words.iter_mut().enumerate() {
                let start = run.place(request, first) * column_bits + offset;
                *word = if is_run {
                    selectors.bits(start..start + columns.len())
                } else {
                    columns.iter().rev().fold(0, |word, column| {
                        let start = start + (column.number - first) * column_bits;
                        word << 1 | u32::from(selectors.bits(start..start + width) == selecting)
                    })
                };
            }
        }
    }

    /// Adds its answer, times x to the power of its bit, to that of the first plane.
    pub(crate) fn add_to(self, first: &mut JobAnswer) {
        let Some(field) = self.layout().field() else { return };
        let terms = Vec::from_iter(field.terms(1 << self.bit));
        let size = first.symbol_bytes / field.bits() as usize;
        let symbols = self.answer.packets.chunks_exact(first.symbol_bytes);
        for (total, symbol) in first.packets.chunks_exact_mut(first.symbol_bytes).zip(symbols) {
            for (to, from) in &terms {
                kernel::add_one(&mut total[to * size..][..size], &symbol[from * size..]);
            }
        }
        first.touched += self.answer.touched;
    }
}
