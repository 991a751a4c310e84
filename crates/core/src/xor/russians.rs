//! The method of Four Russians: tabulate all sums of a few messages, and look each request's up.

use crate::xor::bundle::{Ahead, Bundle, ListNeeded, Multiplier, padded, write};
use crate::xor::job::chunks;
use crate::xor::kernel::{LINE, tail};
use crate::xor::vectors::Vectors;

/// Bytes in an entry of a table.
pub(crate) const TILE_BYTES: usize = 128;
/// The look-ups of a tile pause after each of some parts, to fetch so many tiles of the next bundle.
const FETCHED_TILES: usize = 2;

/// Eight tables of four messages, which take half of a first-level cache of 32 KiB.
pub(crate) type SmallTables = Tables<4, 16, 8>;
/// Six tables of five messages, which take three quarters of it. They need a fifth fewer look-ups.
pub(crate) type LargeTables = Tables<5, 32, 6>;

/// Some bytes of a sum, aligned so that no vector straddles two cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tile([u8; TILE_BYTES]);

/// The multiplier that runs on any CPU. Each of its `TABLES` has all the sums of `WIDTH` messages as its
/// `ENTRIES`. A request's sum is loaded and stored once for all tables.
pub(crate) struct Tables<const WIDTH: usize, const ENTRIES: usize, const TABLES: usize> {
    vectors: Vectors,
    tables: Box<[[Tile; ENTRIES]; TABLES]>,
    /// One tile for each request, then the next for each, and so on.
    sums: Vec<Tile>,
    /// For each tile of the chunk, the requests that need its sum.
    needed: Vec<Vec<u32>>,
}

impl Tile {
    const ZERO: Self = Self([0; TILE_BYTES]);
}

impl<const WIDTH: usize, const ENTRIES: usize, const TABLES: usize> Multiplier
    for Tables<WIDTH, ENTRIES, TABLES>
{
    fn bundle_messages(&self) -> usize {
        WIDTH * TABLES
    }

    fn start(&mut self, requests: usize, bytes: usize, list_needed: ListNeeded<'_>) {
        self.needed.resize(bytes.div_ceil(TILE_BYTES), Vec::new());
        for (needed, tile) in self.needed.iter_mut().zip(chunks(0..bytes, TILE_BYTES)) {
            needed.clear();
            list_needed(tile, needed);
        }
        self.sums.clear();
        self.sums.resize(requests * self.needed.len(), Tile::ZERO);
    }

    fn add(&mut self, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]) {
        self.vectors.run(
            #[inline(always)]
            || match bundle.count.div_ceil(WIDTH) {
                // With a constant here, the usual case gets loops that are unrolled.
                tables if tables == TABLES => self.add_with(TABLES, bundle, next, words),
                tables => self.add_with(tables, bundle, next, words),
            },
        );
    }

    fn finish(&self, sums: &mut [u8], bytes: usize) {
        let requests = sums.len() / bytes;
        for (request, sum) in sums.chunks_exact_mut(bytes).enumerate() {
            let tiles = self.sums[request..].iter().step_by(requests);
            for (part, tile) in sum.chunks_mut(TILE_BYTES).zip(tiles) {
                write(part, &tile.0);
            }
        }
    }
}

impl<const WIDTH: usize, const ENTRIES: usize, const TABLES: usize> Tables<WIDTH, ENTRIES, TABLES> {
    pub(crate) fn new(vectors: Vectors) -> Self {
        const { assert!(ENTRIES == 1 << WIDTH) };
        let tables = Box::new([[Tile::ZERO; ENTRIES]; TABLES]);
        Self { vectors, tables, sums: Vec::new(), needed: Vec::new() }
    }

    /// Uses only the first `tables` tables, since a short bundle has no messages for the others.
    #[inline(always)]
    fn add_with(&mut self, tables: usize, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]) {
        let tables = &mut self.tables[..tables];
        let parts = WIDTH * TABLES / FETCHED_TILES;
        let mut ahead = Ahead::new(next, self.needed.len() * TILE_BYTES);
        let tiles = self.sums.chunks_exact_mut(words.len()).zip(&self.needed);
        for (tile, (sums, needed)) in tiles.enumerate() {
            if !needed.is_empty() {
                Self::build(tables, bundle, tile * TILE_BYTES);
            }
            let mut requests = needed.chunks(needed.len().div_ceil(parts).max(1));
            for _ in 0..parts {
                (0..FETCHED_TILES).for_each(|_| ahead.fetch(TILE_BYTES));
                for &request in requests.next().unwrap_or_default() {
                    Self::look_up(tables, words[request as usize], &mut sums[request as usize]);
                }
            }
        }
    }

    #[inline(always)]
    fn build(tables: &mut [[Tile; ENTRIES]], bundle: &Bundle<'_>, start: usize) {
        for (table, messages) in tables.iter_mut().zip(bundle.messages.as_chunks::<WIDTH>().0) {
            let mut tiles = [&Tile::ZERO.0; WIDTH];
            let mut is_cut = false;
            for (tile, message) in tiles.iter_mut().zip(messages) {
                match tail(message, start).first_chunk() {
                    Some(whole) => *tile = whole,
                    None => is_cut |= message.len() > start,
                }
            }
            if is_cut {
                Self::tabulate(table, messages.map(|message| padded(message, start)).each_ref());
            } else {
                Self::tabulate(table, tiles);
            }
        }
    }

    #[inline(always)]
    fn look_up(tables: &[[Tile; ENTRIES]], word: u32, sum: &mut Tile) {
        let mut total = *sum;
        for (index, table) in tables.iter().enumerate() {
            xor(&mut total.0, &table[(word >> (index * WIDTH)) as usize % ENTRIES].0);
        }
        *sum = total;
    }

    /// In the order of a Gray code each entry is the one before plus one message. So a line of each
    /// message is loaded once, and all else happens in registers.
    #[inline(always)]
    fn tabulate(table: &mut [Tile; ENTRIES], messages: [&[u8; TILE_BYTES]; WIDTH]) {
        for line in 0..TILE_BYTES / LINE {
            let mut lines = [[0; LINE]; WIDTH];
            for (loaded, message) in lines.iter_mut().zip(messages) {
                *loaded = message.as_chunks().0[line];
            }
            let mut sum = [0; LINE];
            macro_rules! steps {
                ($($step:literal)*) => {$(
                    if let Some(entry) = table.get_mut($step ^ ($step >> 1)) {
                        xor(&mut sum, &lines[usize::trailing_zeros($step) as usize]);
                        entry.0.as_chunks_mut().0[line] = sum;
                    }
                )*};
            }
            steps!(1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
            steps!(16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        }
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
    use super::*;

    #[test]
    fn tables_match_a_byte_loop_with_every_instruction_set() {
        for vectors in Vectors::available() {
            crate::xor::bundle::tests::check(&mut SmallTables::new(vectors));
            crate::xor::bundle::tests::check(&mut LargeTables::new(vectors));
        }
    }
}
