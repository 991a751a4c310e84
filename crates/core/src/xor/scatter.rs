//! The second step of multiplying: adding each request's sum of a chunk to the answers of its member's sums.

use std::ops::Range;

use crate::array::table::Cell;
use crate::xor::job::JobAnswer;
use crate::xor::kernel::{self, LINE, WORD};
use crate::xor::plane::Plane;
use crate::xor::vectors::{Vectors, prefetch};

/// Symbols of this size are added straight to a job's answer, even where other rows lie between them.
const LARGE_SYMBOL_BYTES: usize = 1024;

/// One plane's answer for the current row.
pub(crate) struct RowAnswer {
    /// The row, among those of the job.
    row: usize,
    /// Small symbols are first summed here, where they lie together and so stay in the CPU's cache. Each
    /// has room for whole words, which are added faster, and what lands in the padding is dropped.
    small_symbols: Option<Vec<u8>>,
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
    pub(crate) fn new(plane: &Plane<'_>) -> Self {
        let JobAnswer { ref rows, symbol_bytes, .. } = plane.answer;
        let is_direct = padded(symbol_bytes) == symbol_bytes
            && (rows.len() == 1 || symbol_bytes >= LARGE_SYMBOL_BYTES);
        let bytes = plane.shape().sums() as usize * padded(symbol_bytes);
        Self { row: 0, small_symbols: if is_direct { None } else { Some(vec![0; bytes]) } }
    }

    /// Starts to bring the bytes that [`Self::scatter`] will add to. They lie too far apart for the CPU to
    /// foresee, and the scan has pushed them out of its cache. Tiny symbols are not worth the search.
    pub(crate) fn fetch(&mut self, plane: &mut Plane<'_>, fragments: &[Fragment]) {
        if plane.answer.symbol_bytes < 2 * LINE {
            return;
        }
        let table = plane.layout().array().table();
        let groups = plane.shape().groups();
        let (symbols, spacing) = self.symbols(&mut plane.answer);
        for group in groups {
            for &member in group.members() {
                for Fragment { index: block, bytes, offset } in fragments {
                    let Cell::Sum(sum) = table.cell(member, *block) else { continue };
                    let start = group.position(sum) * spacing + offset;
                    for line in (start..start + bytes.len()).step_by(LINE) {
                        prefetch(symbols, line);
                    }
                }
            }
        }
    }

    /// `sums` has a chunk's sum for each request, `stride` bytes apart, and then a word of padding.
    pub(crate) fn scatter(
        &mut self,
        plane: &mut Plane<'_>,
        fragments: &[Fragment],
        sums: &[u8],
        stride: usize,
    ) {
        let table = plane.layout().array().table();
        let groups = plane.shape().groups();
        let (symbols, spacing) = self.symbols(&mut plane.answer);
        Vectors::best().run(
            #[inline(always)]
            || {
                for group in groups {
                    for (request, &member) in group.requests().zip(group.members()) {
                        let summed = &sums[request * stride..];
                        for Fragment { index: block, bytes, offset } in fragments {
                            let Cell::Sum(sum) = table.cell(member, *block) else { continue };
                            let start = group.position(sum) * spacing + offset;
                            let source = &summed[bytes.clone()];
                            kernel::add_one(&mut symbols[start..][..source.len()], source);
                        }
                    }
                }
            },
        );
    }

    /// Adds extra packets, which every group takes from the `total` of all messages.
    pub(crate) fn add_extras(
        &mut self,
        plane: &mut Plane<'_>,
        fragments: &[Fragment],
        total: &[u8],
    ) {
        let groups = plane.shape().groups();
        let (symbols, spacing) = self.symbols(&mut plane.answer);
        for Fragment { index: sum, bytes, offset } in fragments {
            for group in groups.iter().filter(|group| group.sums().binary_search(sum).is_ok()) {
                let start = group.position(*sum) * spacing + offset;
                kernel::add_one(&mut symbols[start..][..bytes.len()], &total[bytes.clone()]);
            }
        }
    }

    /// Adds any small symbols to their places among those of the other rows, and starts on the next row.
    pub(crate) fn finish(&mut self, answer: &mut JobAnswer) {
        if let Some(symbols) = &mut self.small_symbols {
            for (position, symbol) in symbols.chunks_exact(padded(answer.symbol_bytes)).enumerate()
            {
                kernel::add_one(answer.symbol(position, self.row), symbol);
            }
            symbols.fill(0);
        }
        self.row += 1;
    }

    /// Where the row's symbols are summed, and how far apart they are there.
    fn symbols<'a>(&'a mut self, answer: &'a mut JobAnswer) -> (&'a mut [u8], usize) {
        match &mut self.small_symbols {
            Some(symbols) => (symbols, padded(answer.symbol_bytes)),
            None => answer.row(self.row),
        }
    }
}

fn padded(symbol_bytes: usize) -> usize {
    if symbol_bytes < WORD {
        symbol_bytes.next_power_of_two()
    } else {
        symbol_bytes.next_multiple_of(WORD)
    }
}
