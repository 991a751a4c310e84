//! Answering in two steps, so that the library is read in long runs however small the packets are.
//! Each row is answered on its own.
//!
//! 1. **Multiply.** For a chunk of the stripe, sum the row's messages that each request selects.
//! 2. **Scatter.** Add each request's chunk to the answer packets of its member's sums. This happens
//!    once for the chunk, and not once for each message.

use std::ops::Range;

use crate::query::segment::Stripe;
use crate::xor::bundle::{Bundle, Multiplier};
use crate::xor::job::{Column, chunks};
use crate::xor::kernel::{self, LINE, Masked, WORD, tail};
use crate::xor::plane::Plane;
use crate::xor::russians::{LargeTables, SmallTables, TILE_BYTES};
use crate::xor::scatter::{Fragment, RowAnswer, fragments, list_lacking};
use crate::xor::vectors::Vectors;

/// All requests' sums of a chunk should stay in the CPU's second-level cache.
const SUMS_BYTES: usize = 256 << 10;
/// A shorter chunk would waste most of the cost of finding each message's page.
const SHORTEST_CHUNK: usize = 512;
/// A bundle of longer chunks would not stay in the second-level cache while it is in use.
const LONGEST_CHUNK: usize = 4096;
/// Symbols of this size are worth a chunk of their own, for which only that symbol has to be summed.
const OWN_CHUNK_BYTES: usize = 256;
/// With fewer bundles in a row, finding the sums that no one needs costs more than making them.
const SKIPPING_BUNDLES: usize = 2;
/// From this many requests, the look-ups that larger tables save are worth more than their building.
const LARGE_TABLE_REQUESTS: usize = 128;

/// How the messages that each request selects are summed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Summing {
    /// One request at a time, from the messages that it selects.
    Selected,
    /// One request at a time, from all messages, with the others masked out.
    Masked,
    /// All requests at once, from tables.
    Tables,
    /// All requests at once, by bit matrices where the CPU has them, and else from tables.
    Together,
}

/// `rows` has the columns of each of the job's rows.
pub(crate) fn answer<'a>(
    planes: &mut [Plane<'_>],
    rows: impl Iterator<Item = Vec<Column<'a>>>,
    stripe: Stripe,
    summing: Summing,
) {
    let requests = planes.iter().map(Plane::requests).sum();
    let layout = planes[0].layout();
    let mut rows = rows.peekable();
    let mut pass = Pass {
        summing,
        requests,
        symbols: layout.symbols() as usize,
        symbol_bytes: planes[0].answer.symbol_bytes,
        blocks_end: stripe.length.min(layout.block_packets() as usize * stripe.packet_bytes),
        stripe_end: stripe.length,
        answers: planes.iter().map(RowAnswer::new).collect(),
        planes,
        multiplier: multiplier(summing, requests),
        sums: Vec::new(),
        fragments: Vec::new(),
    };
    while let Some(columns) = rows.next() {
        let following = rows.peek().map_or(&[][..], Vec::as_slice);
        if !pass.is_stopped() {
            pass.row(&BundledRow::new(&pass, &columns, following));
        }
        for (answer, plane) in pass.answers.iter_mut().zip(&mut *pass.planes) {
            answer.finish(&mut plane.answer);
        }
    }
}

/// A job's part of one row, in bundles of messages.
struct BundledRow<'a> {
    columns: &'a [Column<'a>],
    /// The columns that the job takes next.
    following: &'a [Column<'a>],
    /// Messages in each bundle but the last.
    bundle_messages: usize,
    bundles: usize,
    /// For each symbol, bundle and request, a word whose bits say which of the bundle's messages the
    /// request selects that symbol of.
    words: Vec<u32>,
}

/// One job in progress. The requests of all its planes are numbered on from each other.
struct Pass<'a, 'p> {
    planes: &'a mut [Plane<'p>],
    /// For each plane.
    answers: Vec<RowAnswer>,
    summing: Summing,
    requests: usize,
    /// Symbols in a block.
    symbols: usize,
    symbol_bytes: usize,
    /// Where the blocks end in the stripe, and where the extras do.
    blocks_end: usize,
    stripe_end: usize,
    multiplier: Box<dyn Multiplier>,
    /// The chunk's sums: request after request.
    sums: Vec<u8>,
    fragments: Vec<Fragment>,
}

impl<'a> BundledRow<'a> {
    fn new(pass: &Pass<'_, '_>, columns: &'a [Column<'a>], following: &'a [Column<'a>]) -> Self {
        let bundle_messages = pass.multiplier.bundle_messages();
        let bundles = columns.len().div_ceil(bundle_messages);
        let mut words = vec![0; pass.symbols * bundles * pass.requests];
        let mut first_request = 0;
        for plane in &*pass.planes {
            let own = first_request..first_request + plane.requests();
            let mut of_bundles =
                words.chunks_exact_mut(pass.requests).map(|words| &mut words[own.clone()]);
            for symbol in 0..pass.symbols {
                plane.write_words(columns.chunks(bundle_messages), symbol, of_bundles.by_ref());
            }
            first_request = own.end;
        }
        Self { columns, following, bundle_messages, bundles, words }
    }

    /// The bytes `chunk` of the messages in bundle `index` of `columns`.
    fn bundle(&self, columns: &[Column<'a>], index: usize, chunk: &Range<usize>) -> Bundle<'a> {
        let columns = columns[index * self.bundle_messages..].iter().take(self.bundle_messages);
        Bundle::new(columns.map(|column| {
            let rest = tail(column.bytes, chunk.start);
            &rest[..chunk.len().min(rest.len())]
        }))
    }

    fn words(&self, symbol: usize, bundle: usize, requests: usize) -> &[u32] {
        &self.words[(symbol * self.bundles + bundle) * requests..][..requests]
    }
}

impl Pass<'_, '_> {
    /// Fills `self.answers` for `row`.
    fn row(&mut self, row: &BundledRow<'_>) {
        let chunk_bytes = (SUMS_BYTES / self.requests).clamp(SHORTEST_CHUNK, LONGEST_CHUNK);
        let chunk_bytes = chunk_bytes / TILE_BYTES * TILE_BYTES;
        if self.symbols > 1 && self.symbol_bytes >= OWN_CHUNK_BYTES {
            for (index, symbol) in chunks(0..self.blocks_end, self.symbol_bytes).enumerate() {
                chunks(symbol, chunk_bytes)
                    .for_each(|chunk| self.chunk(row, chunk, index % self.symbols));
            }
        } else {
            for chunk in chunks(0..self.blocks_end, chunk_bytes) {
                (0..self.symbols).for_each(|symbol| self.chunk(row, chunk.clone(), symbol));
            }
        }
        for chunk in chunks(self.blocks_end..self.stripe_end, LONGEST_CHUNK) {
            self.extras(row, chunk);
        }
    }

    /// Answers for one `symbol` of each block in the bytes `chunk` of the stripe.
    fn chunk(&mut self, row: &BundledRow<'_>, chunk: Range<usize>, symbol: usize) {
        if self.is_stopped() || row.bundles == 0 {
            return;
        }
        self.sums.resize(self.requests * chunk.len() + WORD, 0);
        match self.summing {
            Summing::Tables | Summing::Together => self.sum_together(row, &chunk, symbol),
            Summing::Selected | Summing::Masked => self.sum_each(row, &chunk, symbol),
        }
        self.cut(chunk.clone(), symbol, self.symbols);
        // Within one answer the CPU overlaps the trips to memory by itself.
        if self.planes.len() > 1 {
            for (answer, plane) in self.answers.iter_mut().zip(&mut *self.planes) {
                answer.fetch(plane, &self.fragments);
            }
        }
        let mut sums = &self.sums[..];
        for (answer, plane) in self.answers.iter_mut().zip(&mut *self.planes) {
            answer.scatter(plane, &self.fragments, sums, chunk.len());
            sums = &sums[plane.requests() * chunk.len()..];
        }
    }

    fn sum_each(&mut self, row: &BundledRow<'_>, chunk: &Range<usize>, symbol: usize) {
        self.sums.fill(0);
        for index in 0..row.bundles {
            if self.is_stopped() {
                return;
            }
            let bundle = row.bundle(row.columns, index, chunk);
            let words = row.words(symbol, index, self.requests);
            for (sum, &word) in self.sums.chunks_exact_mut(chunk.len()).zip(words) {
                self.planes[0].answer.touched += if self.summing == Summing::Masked {
                    let masked = |(bit, bytes)| Masked::new(bytes, word >> bit & 1 == 1);
                    kernel::add_masked(sum, bundle.iter().enumerate().map(masked))
                } else {
                    kernel::add(sum, set_bits(word).map(|bit| bundle.messages[bit]))
                };
            }
        }
    }

    fn sum_together(&mut self, row: &BundledRow<'_>, chunk: &Range<usize>, symbol: usize) {
        self.start_sums(row, chunk, symbol);
        let mut current = row.bundle(row.columns, 0, chunk);
        for index in 0..row.bundles {
            if self.is_stopped() {
                break;
            }
            let next = self.bundle_after(row, index, chunk);
            self.multiplier.add(&current, &next, row.words(symbol, index, self.requests));
            self.planes[0].answer.touched += current.iter().map(<[u8]>::len).sum::<usize>();
            current = next;
        }
        self.multiplier.finish(&mut self.sums[..self.requests * chunk.len()], chunk.len());
    }

    /// A member has no use for the sums of the blocks that it caches. That follows from the array alone.
    fn start_sums(&mut self, row: &BundledRow<'_>, chunk: &Range<usize>, symbol: usize) {
        self.multiplier.start(self.requests, chunk.len(), &mut |bytes, needed| {
            if row.bundles < SKIPPING_BUNDLES || self.symbol_bytes < LINE {
                return needed.extend(0..self.requests as u32);
            }
            let bytes = chunk.start + bytes.start..chunk.start + bytes.end;
            self.fragments.clear();
            self.fragments.extend(fragments(bytes, self.symbol_bytes, symbol, self.symbols));
            let mut first = 0;
            for plane in &*self.planes {
                list_lacking(plane, first, &self.fragments, needed);
                first += plane.requests();
            }
        });
    }

    /// Answers for the extra packets in `chunk`.
    fn extras(&mut self, row: &BundledRow<'_>, chunk: Range<usize>) {
        if self.is_stopped() {
            return;
        }
        let mut total = vec![0; chunk.len() + WORD];
        let sources = row.columns.iter().map(|column| tail(column.bytes, chunk.start));
        self.planes[0].answer.touched += kernel::add(&mut total[..chunk.len()], sources);
        self.cut(chunk, self.planes[0].layout().block_packets() as usize, 1);
        for (answer, plane) in self.answers.iter_mut().zip(&mut *self.planes) {
            answer.add_extras(plane, &self.fragments, &total);
        }
    }

    fn cut(&mut self, chunk: Range<usize>, first: usize, step: usize) {
        self.fragments.clear();
        self.fragments.extend(fragments(chunk, self.symbol_bytes, first, step));
    }

    fn is_stopped(&self) -> bool {
        self.planes.iter().all(Plane::is_stopped)
    }

    /// The bytes that the job will read after those of bundle `index`.
    fn bundle_after<'a>(
        &self,
        row: &BundledRow<'a>,
        index: usize,
        chunk: &Range<usize>,
    ) -> Bundle<'a> {
        if index + 1 < row.bundles {
            row.bundle(row.columns, index + 1, chunk)
        } else if chunk.end == self.blocks_end {
            row.bundle(row.following, 0, &(0..chunk.len()))
        } else {
            row.bundle(row.columns, 0, &(chunk.end..chunk.end + chunk.len()))
        }
    }
}

fn multiplier(summing: Summing, requests: usize) -> Box<dyn Multiplier> {
    #[cfg(target_arch = "x86_64")]
    if summing == Summing::Together
        && let Some(matrices) = crate::xor::matrices::Matrices::new()
    {
        return Box::new(matrices);
    }
    if matches!(summing, Summing::Tables | Summing::Together) && requests >= LARGE_TABLE_REQUESTS {
        Box::new(LargeTables::new(Vectors::best()))
    } else {
        Box::new(SmallTables::new(Vectors::best()))
    }
}

fn set_bits(mut word: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (word != 0).then_some(word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}
