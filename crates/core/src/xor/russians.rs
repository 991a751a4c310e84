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

/// The tables, kept so that they are allocated once.
pub(crate) struct Tables(Box<[[Tile; 1 << WIDTH]; TABLES]>);

/// The same bytes of `SPAN` messages. Those that are missing or short count as zeros.
pub(crate) type Span<'a> = [&'a [u8]; SPAN];

impl Tile {
    pub(crate) const ZERO: Self = Self([0; TILE_BYTES]);

    #[inline(always)]
    fn padded(bytes: &[u8]) -> Self {
        if let Some(whole) = bytes.first_chunk() {
            return Self(*whole);
        }
        let mut tile = Self::ZERO;
        tile.0[..bytes.len()].copy_from_slice(bytes);
        tile
    }

    #[inline(always)]
    fn add(&mut self, other: &Self) {
        for (sum, byte) in self.0.iter_mut().zip(&other.0) {
            *sum ^= byte;
        }
    }
}

impl Tables {
    pub(crate) fn new() -> Self {
        Self(Box::new([[Tile::ZERO; 1 << WIDTH]; TABLES]))
    }

    /// Adds to each request's sum the messages of `span` whose bits are set in its word. `sums` has
    /// one tile for each request, then the next for each, and so on.
    ///
    /// Messages lie too far apart for the CPU to foresee the reads, so `next` is fetched meanwhile.
    pub(crate) fn add(
        &mut self,
        vectors: Vectors,
        [span, next]: [&Span<'_>; 2],
        words: &[u32],
        sums: &mut [Tile],
    ) {
        vectors.run(
            #[inline(always)]
            || {
                let ahead_bytes = sums.len() / words.len() * TILE_BYTES;
                let lines = next
                    .iter()
                    .flat_map(|bytes| bytes[..ahead_bytes.min(bytes.len())].chunks(LINE));
                let mut lines = lines;
                let each = (SPAN * TILE_BYTES / LINE).div_ceil(words.len());
                for (tile, sums) in sums.chunks_exact_mut(words.len()).enumerate() {
                    self.build(span, tile * TILE_BYTES);
                    for (sum, &word) in sums.iter_mut().zip(words) {
                        lines.by_ref().take(each).for_each(prefetch);
                        self.look_up(word, sum);
                    }
                }
            },
        );
    }

    /// Each message doubles its table: the new half is the old half plus that message.
    #[inline(always)]
    fn build(&mut self, span: &Span<'_>, start: usize) {
        for (table, messages) in self.0.iter_mut().zip(span.as_chunks::<WIDTH>().0) {
            for (bit, message) in messages.iter().enumerate() {
                let message = Tile::padded(tail(message, start));
                let (old, new) = table.split_at_mut(1 << bit);
                for (old, new) in old.iter().zip(new) {
                    let mut sum = message;
                    sum.add(old);
                    *new = sum;
                }
            }
        }
    }

    #[inline(always)]
    fn look_up(&self, word: u32, sum: &mut Tile) {
        let mut total = *sum;
        for (index, table) in self.0.iter().enumerate() {
            total.add(&table[(word >> (index * WIDTH)) as usize % (1 << WIDTH)]);
        }
        *sum = total;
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
        for vectors in Vectors::available() {
            let span: Span<'_> =
                std::array::from_fn(|k| &pool[k * 1001..][..rng.random_range(0..4 * TILE_BYTES)]);
            let words: [u32; 7] = rng.random();
            let mut sums = vec![Tile([9; TILE_BYTES]); 3 * words.len()];
            Tables::new().add(vectors, [&span, &span], &words, &mut sums);
            for (index, sum) in sums.iter().enumerate() {
                let (start, word) = (index / words.len() * TILE_BYTES, words[index % words.len()]);
                let selected = || (0..SPAN).filter(|k| word >> k & 1 == 1).map(|k| span[k]);
                let byte = |at| selected().fold(9, |sum, k| sum ^ k.get(start + at).unwrap_or(&0));
                assert_eq!(sum.0, std::array::from_fn(byte), "{}", vectors.name());
            }
        }
    }
}
