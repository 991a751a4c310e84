//! The second step of multiplying: adding each request's sum of a chunk to the answers of its member's sums.

use std::ops::Range;

use crate::array::table::Cell;
use crate::xor::job::JobAnswer;
use crate::xor::kernel::{self, WORD};
use crate::xor::plane::Plane;
use crate::xor::vectors::Vectors;

/// One plane's answer for the current row. Here its symbols lie together, and so stay in the CPU's cache.
pub(crate) struct RowAnswer {
    symbols: Vec<u8>,
    /// The room for each. Whole words are added faster, and what lands in the padding is dropped.
    padded_bytes: usize,
}

/// The bytes that a symbol and a chunk share.
pub(crate) struct Fragment {
    /// The symbol's block, or for an extra its sum.
    index: u32,
    /// Where they are in the chunk.
    bytes: Range<usize>,
    /// Where they start in the symbol.
    offset: usize,
}

/// What `chunk` has of the symbols `first`, `first + step` and so on. A fragment that ends its symbol
/// takes in the padding too.
pub(crate) fn fragments(
    chunk: Range<usize>,
    symbol_bytes: usize,
    first: usize,
    step: usize,
) -> impl Iterator<Item = Fragment> {
    let before = |symbol: usize| symbol.saturating_sub(first).div_ceil(step);
    (before(chunk.start / symbol_bytes)..before(chunk.end.div_ceil(symbol_bytes))).map(
        move |index| {
            let symbol_start = (first + index * step) * symbol_bytes;
            let start = chunk.start.max(symbol_start);
            let ends_symbol = symbol_start + symbol_bytes <= chunk.end;
            let end = if ends_symbol { symbol_start + padded(symbol_bytes) } else { chunk.end };
            Fragment {
                index: index as u32,
                bytes: start - chunk.start..end - chunk.start,
                offset: start - symbol_start,
            }
        },
    )
}

/// Lists the requests of `plane` that lack the block of any of `fragments`. They count from `first`.
pub(crate) fn list_lacking(
    plane: &Plane<'_>,
    first: usize,
    fragments: &[Fragment],
    lacking: &mut Vec<u32>,
) {
    let table = plane.layout().array().table();
    let mut count = lacking.len();
    lacking.resize(count + plane.requests(), 0);
    for group in plane.shape().groups() {
        for (request, &member) in group.requests().zip(group.members()) {
            let lacks = |fragment: &Fragment| table.cell(member, fragment.index).sum().is_some();
            lacking[count] = (first + request) as u32;
            count += usize::from(fragments.iter().any(lacks));
        }
    }
    lacking.truncate(count);
}

impl RowAnswer {
    pub(crate) fn new(plane: &mut Plane<'_>) -> Self {
        let padded_bytes = padded(plane.answer.symbol_bytes);
        let symbols = match is_whole(&plane.answer) {
            true => std::mem::take(&mut plane.answer.packets),
            false => vec![0; plane.shape().sums() as usize * padded_bytes],
        };
        Self { symbols, padded_bytes }
    }

    /// `sums` has a chunk's sum for each request, `stride` bytes apart, and then a word of padding.
    pub(crate) fn scatter(
        &mut self,
        plane: &Plane<'_>,
        fragments: &[Fragment],
        sums: &[u8],
        stride: usize,
    ) {
        let table = plane.layout().array().table();
        let symbols = &mut self.symbols[..];
        let padded_bytes = self.padded_bytes;
        Vectors::best().run(
            #[inline(always)]
            || {
                for group in plane.shape().groups() {
                    for (request, &member) in group.requests().zip(group.members()) {
                        let summed = &sums[request * stride..];
                        for Fragment { index: block, bytes, offset } in fragments {
                            let Cell::Sum(sum) = table.cell(member, *block) else { continue };
                            let start = group.position(sum) * padded_bytes + offset;
                            let source = &summed[bytes.clone()];
                            kernel::add_one(&mut symbols[start..][..source.len()], source);
                        }
                    }
                }
            },
        );
    }

    /// Adds extra packets, which every group takes from the `total` of all messages.
    pub(crate) fn add_extras(&mut self, plane: &Plane<'_>, fragments: &[Fragment], total: &[u8]) {
        for Fragment { index: sum, bytes, offset } in fragments {
            let groups = plane.shape().groups().iter();
            for group in groups.filter(|group| group.sums().binary_search(sum).is_ok()) {
                let start = group.position(*sum) * self.padded_bytes + offset;
                kernel::add_one(&mut self.symbols[start..][..bytes.len()], &total[bytes.clone()]);
            }
        }
    }

    /// Moves the symbols of `row` to their places among those of the other rows, and starts afresh.
    pub(crate) fn finish(&mut self, plane: &mut Plane<'_>, row: usize) {
        let answer = &mut plane.answer;
        let symbol_bytes = answer.symbol_bytes;
        if is_whole(answer) {
            return std::mem::swap(&mut self.symbols, &mut answer.packets);
        }
        for (position, symbol) in self.symbols.chunks_exact(self.padded_bytes).enumerate() {
            answer.symbol(position, row).copy_from_slice(&symbol[..symbol_bytes]);
        }
        self.symbols.fill(0);
    }
}

/// Whether the answer for a row, as it is laid out here, is the whole of `answer`.
fn is_whole(answer: &JobAnswer) -> bool {
    answer.rows.len() == 1 && padded(answer.symbol_bytes) == answer.symbol_bytes
}

fn padded(symbol_bytes: usize) -> usize {
    if symbol_bytes < WORD {
        symbol_bytes.next_power_of_two()
    } else {
        symbol_bytes.next_multiple_of(WORD)
    }
}
