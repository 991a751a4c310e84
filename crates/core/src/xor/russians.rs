//! The method of Four Russians: tabulate all sums of a few messages, and look each request's up.

use crate::xor::bundle::{Ahead, BUNDLE, Bundle, ListNeeded, Multiplier, padded, write};
use crate::xor::job::chunks;
use crate::xor::kernel::{LINE, tail};
use crate::xor::vectors::Vectors;

/// Messages in one table.
const WIDTH: usize = 4;
/// Tables in use at once. A request's sum is loaded and stored once for all of them.
const TABLES: usize = BUNDLE / WIDTH;
/// Bytes in an entry of a table. All tables together take half of a first-level cache of 32 KiB.
pub(crate) const TILE_BYTES: usize = 128;
/// How often the look-ups of a tile pause to fetch a part of the next bundle.
const FETCHES: usize = 16;

/// Some bytes of a sum, aligned so that no vector straddles two cache lines.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Tile([u8; TILE_BYTES]);

/// Every sum of `WIDTH` messages.
type SumTable = [Tile; 1 << WIDTH];

/// The multiplier that runs on any CPU.
pub(crate) struct Tables {
    vectors: Vectors,
    tables: Box<[SumTable; TABLES]>,
    /// One tile for each request, then the next for each, and so on.
    sums: Vec<Tile>,
    /// For each tile of the chunk, the requests that need its sum.
    needed: Vec<Vec<u32>>,
}

impl Tile {
    const ZERO: Self = Self([0; TILE_BYTES]);
}

impl Multiplier for Tables {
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
                TABLES => self.add_with(TABLES, bundle, next, words),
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

impl Tables {
    pub(crate) fn new(vectors: Vectors) -> Self {
        let tables = Box::new([[Tile::ZERO; 1 << WIDTH]; TABLES]);
        Self { vectors, tables, sums: Vec::new(), needed: Vec::new() }
    }

    /// Uses only the first `tables` tables, since a short bundle has no messages for the others.
    #[inline(always)]
    fn add_with(&mut self, tables: usize, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]) {
        let tables = &mut self.tables[..tables];
        let mut ahead = Ahead::new(next, self.needed.len() * TILE_BYTES);
        let tiles = self.sums.chunks_exact_mut(words.len()).zip(&self.needed);
        for (tile, (sums, needed)) in tiles.enumerate() {
            if !needed.is_empty() {
                build(tables, bundle, tile * TILE_BYTES);
            }
            let mut requests = needed.chunks(needed.len().div_ceil(FETCHES).max(1));
            for _ in 0..FETCHES {
                (0..BUNDLE / FETCHES).for_each(|_| ahead.fetch(TILE_BYTES));
                for &request in requests.next().unwrap_or_default() {
                    look_up(tables, words[request as usize], &mut sums[request as usize]);
                }
            }
        }
    }
}

#[inline(always)]
fn build(tables: &mut [SumTable], bundle: &Bundle<'_>, start: usize) {
    for (table, messages) in tables.iter_mut().zip(bundle.messages.as_chunks::<WIDTH>().0) {
        let whole = messages.map(|message| match message {
            [] => Some(&Tile::ZERO.0),
            _ => tail(message, start).first_chunk(),
        });
        if let [Some(a), Some(b), Some(c), Some(d)] = whole {
            tabulate(table, [a, b, c, d]);
        } else {
            let tiles = messages.map(|message| padded(message, start));
            tabulate(table, tiles.each_ref());
        }
    }
}

#[inline(always)]
fn look_up(tables: &[SumTable], word: u32, sum: &mut Tile) {
    let mut total = *sum;
    for (index, table) in tables.iter().enumerate() {
        xor(&mut total.0, &table[(word >> (index * WIDTH)) as usize % (1 << WIDTH)].0);
    }
    *sum = total;
}

/// In the order of a Gray code each entry is the one before plus one message. So a line of each
/// message is loaded once, and all else happens in registers.
#[inline(always)]
fn tabulate(table: &mut SumTable, messages: [&[u8; TILE_BYTES]; WIDTH]) {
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
    use super::*;

    #[test]
    fn tables_match_a_byte_loop_with_every_instruction_set() {
        for vectors in Vectors::available() {
            crate::xor::bundle::tests::check(&mut Tables::new(vectors));
        }
    }
}
