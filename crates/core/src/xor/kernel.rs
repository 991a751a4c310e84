//! The XOR kernel: it adds a list of sources to one target.

use std::mem::replace;

use crate::xor::vectors::Vectors;

/// Sources added in one pass. More streams keep more memory reads in flight.
const FAN_IN: usize = 12;
/// Bytes in a cache line, and in the widest vector.
pub(crate) const LINE: usize = 64;
/// Bytes in the narrowest vector.
pub(crate) const WORD: usize = 16;

/// Bytes to add. A source that is shorter than its target counts as padded with zeros, and a longer
/// one is cut.
pub(crate) trait Operand: Copy + Default {
    fn bytes(&self) -> &[u8];
    /// What is added of each byte.
    fn mask(&self) -> u8;
}

/// A source that costs the same work whether it is added or not.
#[derive(Clone, Copy, Default)]
pub(crate) struct Masked<'a> {
    bytes: &'a [u8],
    mask: u8,
}

/// XORs each source into `target`, and says how many bytes of them it read.
#[inline]
pub fn add<'a>(target: &mut [u8], sources: impl Iterator<Item = &'a [u8]>) -> usize {
    run(Vectors::best(), target, sources, true)
}

/// [`add`], for sources that may be masked out.
#[inline]
pub(crate) fn add_masked<'a>(
    target: &mut [u8],
    sources: impl Iterator<Item = Masked<'a>>,
) -> usize {
    run(Vectors::best(), target, sources, true)
}

/// [`add`] onto zeros. It does not read `target`, which saves a trip to memory.
#[inline]
pub(crate) fn sum<'a>(target: &mut [u8], sources: impl Iterator<Item = &'a [u8]>) {
    run(Vectors::best(), target, sources, false);
}

/// XORs `source` into `target`, which is as long. It has none of the cost of a call to [`add`], so it
/// suits packets of a few bytes.
#[inline(always)]
pub(crate) fn add_one(target: &mut [u8], source: &[u8]) {
    if target.len() == WORD {
        add_words::<WORD>(target, source);
        return;
    }
    let (target, source) = add_words::<{ 2 * WORD }>(target, source);
    let (target, source) = add_words::<WORD>(target, source);
    if !target.is_empty() {
        let (target, source) = add_words::<8>(target, source);
        let (target, source) = add_words::<4>(target, source);
        let (target, source) = add_words::<2>(target, source);
        add_words::<1>(target, source);
    }
}

/// Adds whole words of `N` bytes, and gives what is left of both sides.
#[inline(always)]
fn add_words<'t, 's, const N: usize>(
    target: &'t mut [u8],
    source: &'s [u8],
) -> (&'t mut [u8], &'s [u8]) {
    let (source_words, source_rest) = source[..target.len()].as_chunks::<N>();
    let (target_words, target_rest) = target.as_chunks_mut::<N>();
    for (word, other) in target_words.iter_mut().zip(source_words) {
        let mut sum = *word;
        xor(&mut sum, other, u8::MAX);
        *word = sum;
    }
    (target_rest, source_rest)
}

/// `bytes` from `start` on. Padding is not stored, so `start` may lie past the end.
#[inline]
pub(crate) fn tail(bytes: &[u8], start: usize) -> &[u8] {
    &bytes[start.min(bytes.len())..]
}

impl Operand for &[u8] {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self
    }

    #[inline(always)]
    fn mask(&self) -> u8 {
        u8::MAX
    }
}

impl<'a> Masked<'a> {
    #[inline]
    pub(crate) fn new(bytes: &'a [u8], added: bool) -> Self {
        Self { bytes, mask: u8::from(added).wrapping_neg() }
    }

    #[inline]
    pub(crate) fn tail(self, start: usize) -> Self {
        Self { bytes: tail(self.bytes, start), ..self }
    }

    #[inline]
    pub(crate) fn unmasked(self) -> &'a [u8] {
        self.bytes
    }
}

impl Operand for Masked<'_> {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes
    }

    #[inline(always)]
    fn mask(&self) -> u8 {
        self.mask
    }
}

/// Without `keep`, what `target` held does not count.
#[inline]
fn run<S: Operand>(
    vectors: Vectors,
    target: &mut [u8],
    sources: impl Iterator<Item = S>,
    mut keep: bool,
) -> usize {
    let mut batch = [S::default(); FAN_IN];
    let mut count = 0;
    let mut read = 0;
    sources.for_each(|source| {
        let length = source.bytes().len();
        read += length.min(target.len());
        if length < target.len() {
            if !replace(&mut keep, true) {
                target.fill(0);
            }
            return pass(vectors, &mut target[..length], &[source], true);
        }
        batch[count] = source;
        count += 1;
        if count == FAN_IN {
            pass(vectors, target, &batch, replace(&mut keep, true));
            count = 0;
        }
    });
    pass(vectors, target, &batch[..count], keep);
    read
}

/// Adds up to `FAN_IN` sources, each at least as long as `target`.
#[inline(never)]
fn pass<S: Operand>(vectors: Vectors, target: &mut [u8], sources: &[S], keep: bool) {
    vectors.run(
        #[inline(always)]
        || {
            macro_rules! unrolled {
                ($($count:literal)*) => {$(
                    if let Ok(sources) = <[S; $count]>::try_from(sources) {
                        return lines(target, sources, keep);
                    }
                )*};
            }
            unrolled!(12 1 2 3 4 5 6 7 8 9 10 11);
            if !keep {
                target.fill(0);
            }
        },
    );
}

#[inline(always)]
fn lines<S: Operand, const N: usize>(target: &mut [u8], sources: [S; N], keep: bool) {
    let Some(last) = target.len().checked_sub(LINE) else {
        if !keep {
            target.fill(0);
        }
        for source in sources {
            xor(target, source.bytes(), source.mask());
        }
        return;
    };
    // A ragged end is one more line, which overlaps. It is summed before `target` changes.
    let mut end = [0; LINE];
    let ragged = last % LINE != 0;
    if ragged {
        if keep {
            end.copy_from_slice(&target[last..]);
        }
        for source in sources {
            xor(&mut end, &source.bytes()[last..][..LINE], source.mask());
        }
    }
    let lines = target.as_chunks_mut::<LINE>().0;
    let count = lines.len();
    let mut source_lines: [&[[u8; LINE]]; N] = [&[]; N];
    for (lines, source) in source_lines.iter_mut().zip(&sources) {
        *lines = &source.bytes().as_chunks().0[..count];
    }
    for (i, line) in (0..count).zip(lines) {
        let mut sum = if keep { *line } else { [0; LINE] };
        for (lines, source) in source_lines.iter().zip(&sources) {
            xor(&mut sum, &lines[i], source.mask());
        }
        *line = sum;
    }
    if ragged {
        target[last..].copy_from_slice(&end);
    }
}

#[inline(always)]
fn xor(sum: &mut [u8], source: &[u8], mask: u8) {
    for (sum, byte) in sum.iter_mut().zip(source) {
        *sum ^= byte & mask;
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn every_path_matches_a_byte_loop_at_boundary_lengths_and_alignments() {
        let mut pool = vec![0; 1 << 16];
        StdRng::seed_from_u64(1).fill_bytes(&mut pool);
        for length in [0, 1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 1025]
        {
            for shift in [0, 1, 7, 16, 31, 32, 63] {
                for count in 0..=2 * FAN_IN + 1 {
                    check(&pool, length, shift, count);
                }
            }
        }
    }

    #[test]
    fn one_source_of_any_short_length_is_added_in_full() {
        let mut pool = [0; 256];
        StdRng::seed_from_u64(4).fill_bytes(&mut pool);
        let (target, source) = pool.split_at(128);
        for length in 0..=target.len() {
            let mut got = target[..length].to_vec();
            add_one(&mut got, &source[..length]);
            assert_eq!(got, Vec::from_iter((0..length).map(|i| target[i] ^ source[i])));
        }
    }

    fn check(pool: &[u8], length: usize, shift: usize, count: usize) {
        // Most sources match the target; every seventh is short and every fifth long.
        let size = |i: usize| if i % 7 == 6 { length / 2 } else { length + i % 5 / 4 };
        let sources: Vec<_> =
            (0..count).map(|i| &pool[2048 + i * (2048 + shift)..][..size(i)]).collect();
        let mut expected = pool[..2048].to_vec();
        for source in &sources {
            for (i, byte) in source.iter().take(length).enumerate() {
                expected[shift + i] ^= byte;
            }
        }
        for vectors in Vectors::available() {
            let case = (vectors.name(), length, shift, count);
            let mut got = pool[..2048].to_vec();
            run(vectors, &mut got[shift..][..length], sources.iter().copied(), true);
            assert!(got == expected, "{case:?}");

            let with_first = [&pool[shift..]].into_iter().chain(sources.iter().copied());
            run(vectors, &mut got[shift..][..length], with_first, false);
            assert!(got == expected, "{case:?}");

            let twice = sources.iter().flat_map(|s| [Masked::new(s, false), Masked::new(s, true)]);
            run(vectors, &mut got[shift..][..length], twice, true);
            assert!(got == pool[..2048], "{case:?}");
        }
    }
}
