//! The method of Four Russians: tabulate all sums of a few messages, and look each request's up.
//!
//! Every message is read once, whatever the selectors are.

use crate::xor::kernel::{LINE, tail};
use crate::xor::vectors::{Vectors, prefetch};

/// Messages in one table.
const WIDTH: usize = 4;
/// Tables in use at once. A request's sum is loaded and stored once for all of them.
const TABLES: usize = 8;
/// Messages handled at once, one for each bit of a request's word.
pub(crate) const SPAN: usize = WIDTH * TABLES;
/// Bytes in an entry of a table. All tables together take half of a first-level cache of 32 KiB.
pub(crate) const TILE_BYTES: usize = 128;

/// Some bytes of a sum, aligned so that no vector straddles two cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(crate) struct Tile(pub(crate) [u8; TILE_BYTES]);

/// Every sum of `WIDTH` messages.
type Table = [Tile; 1 << WIDTH];

/// The tables, kept so that they are allocated once.
pub(crate) struct Tables(Box<[Table; TABLES]>);

/// The same bytes of up to `SPAN` messages. Those that are missing or short count as zeros.
pub(crate) struct Span<'a> {
    pub(crate) messages: [&'a [u8]; SPAN],
    count: usize,
}

impl<'a> Span<'a> {
    /// Takes the first of `messages`.
    #[inline]
    pub(crate) fn new(messages: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut span = Self { messages: [&[]; SPAN], count: 0 };
        for (place, message) in span.messages.iter_mut().zip(messages) {
            *place = message;
            span.count += 1;
        }
        span
    }

    /// The messages that it has.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        self.messages[..self.count].iter().copied()
    }
}

impl Tile {
    pub(crate) const ZERO: Self = Self([0; TILE_BYTES]);

    fn padded(bytes: &[u8]) -> Self {
        let bytes = &bytes[..bytes.len().min(TILE_BYTES)];
        let mut tile = Self::ZERO;
        tile.0[..bytes.len()].copy_from_slice(bytes);
        tile
    }
}

/// Walks through the next span, one message after another, and fetches it.
struct Ahead<'a> {
    span: &'a Span<'a>,
    message: usize,
    start: usize,
    end: usize,
}

impl Ahead<'_> {
    /// Fetches as much as one message gives to a tile.
    #[inline(always)]
    fn fetch(&mut self) {
        for line in 0..TILE_BYTES / LINE {
            prefetch(self.span.messages[self.message % SPAN], self.start + line * LINE);
        }
        self.start += TILE_BYTES;
        if self.start == self.end {
            self.message += 1;
            self.start = 0;
        }
    }
}

impl Tables {
    pub(crate) fn new() -> Self {
        Self(Box::new([[Tile::ZERO; 1 << WIDTH]; TABLES]))
    }

    /// Adds to each request's sum the messages of `span` whose bits are set in its word. `sums` has
    /// one tile for each request, then the next for each, and so on. Only the requests that `needed`
    /// lists for a tile get it.
    ///
    /// Messages lie too far apart for the CPU to foresee the reads, so `next` is fetched meanwhile.
    pub(crate) fn add(
        &mut self,
        vectors: Vectors,
        [span, next]: [&Span<'_>; 2],
        words: &[u32],
        needed: &[Vec<u32>],
        sums: &mut [Tile],
    ) {
        vectors.run(
            #[inline(always)]
            || match span.count.div_ceil(WIDTH) {
                // With a constant here, the usual case gets loops that are unrolled.
                TABLES => self.add_with(TABLES, [span, next], words, needed, sums),
                tables => self.add_with(tables, [span, next], words, needed, sums),
            },
        );
    }

    /// Uses only the first `tables` tables, since a short span has no messages for the others.
    #[inline(always)]
    fn add_with(
        &mut self,
        tables: usize,
        [span, next]: [&Span<'_>; 2],
        words: &[u32],
        needed: &[Vec<u32>],
        sums: &mut [Tile],
    ) {
        let tables = &mut self.0[..tables];
        let mut ahead = Ahead { span: next, message: 0, start: 0, end: needed.len() * TILE_BYTES };
        for (tile, (sums, needed)) in sums.chunks_exact_mut(words.len()).zip(needed).enumerate() {
            if !needed.is_empty() {
                build(tables, span, tile * TILE_BYTES);
            }
            let each = next.count.div_ceil(needed.len().max(1));
            let mut fetches = next.count;
            for &request in needed {
                for _ in 0..each.min(fetches) {
                    ahead.fetch();
                    fetches -= 1;
                }
                look_up(tables, words[request as usize], &mut sums[request as usize]);
            }
        }
    }
}

#[inline(always)]
fn build(tables: &mut [Table], span: &Span<'_>, start: usize) {
    for (table, messages) in tables.iter_mut().zip(span.messages.as_chunks::<WIDTH>().0) {
        let whole = messages.map(|message| match message {
            [] => Some(&Tile::ZERO.0),
            _ => tail(message, start).first_chunk(),
        });
        if let [Some(a), Some(b), Some(c), Some(d)] = whole {
            tabulate(table, [a, b, c, d]);
        } else {
            let tiles = messages.map(|message| Tile::padded(tail(message, start)));
            tabulate(table, tiles.each_ref().map(|tile| &tile.0));
        }
    }
}

#[inline(always)]
fn look_up(tables: &[Table], word: u32, sum: &mut Tile) {
    let mut total = *sum;
    for (index, table) in tables.iter().enumerate() {
        xor(&mut total.0, &table[(word >> (index * WIDTH)) as usize % (1 << WIDTH)].0);
    }
    *sum = total;
}

/// In the order of a Gray code each entry is the one before plus one message. So a line of each
/// message is loaded once, and all else happens in registers.
#[inline(always)]
fn tabulate(table: &mut Table, messages: [&[u8; TILE_BYTES]; WIDTH]) {
    for line in 0..TILE_BYTES / LINE {
        let mut lines = [[0; LINE]; WIDTH];
        for (loaded, message) in lines.iter_mut().zip(messages) {
            *loaded = message.as_chunks().0[line];
        }
        let mut sum = [0; LINE];
        macro_rules! steps {
            ($($step:literal)*) => {$(
                xor(&mut sum, &lines[usize::trailing_zeros($step) as usize]);
                table[$step ^ ($step >> 1)].0.as_chunks_mut().0[line] = sum;
            )*};
        }
        steps!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    }
}

#[inline(always)]
fn xor<const N: usize>(sum: &mut [u8; N], other: &[u8; N]) {
    for (sum, byte) in sum.iter_mut().zip(other) {
        *sum ^= byte;
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn every_path_matches_a_byte_loop_on_short_and_missing_messages() {
        let mut rng = StdRng::seed_from_u64(2);
        let mut pool = vec![0; 1 << 16];
        rng.fill_bytes(&mut pool);
        let counts = |vectors| (1..=SPAN).map(move |count| (vectors, count));
        for (vectors, count) in Vectors::available().into_iter().flat_map(counts) {
            let message = |k: usize| &pool[k * 1001..][..rng.random_range(0..4 * TILE_BYTES)];
            let span = Span::new((0..count).map(message));
            let words: [u32; 7] = rng.random();
            let mut sums = vec![Tile([9; TILE_BYTES]); 3 * words.len()];
            Tables::new().add(
                vectors,
                [&span, &span],
                &words,
                &vec![Vec::from_iter(0..7); 3],
                &mut sums,
            );
            for (index, sum) in sums.iter().enumerate() {
                let start = index / words.len() * TILE_BYTES;
                let word = words[index % words.len()];
                let selected =
                    || (0..SPAN).filter(|k| word >> k & 1 == 1).map(|k| span.messages[k]);
                let byte = |at| selected().fold(9, |sum, k| sum ^ k.get(start + at).unwrap_or(&0));
                assert_eq!(sum.0, std::array::from_fn(byte), "{}", vectors.name());
            }
        }
    }
}
