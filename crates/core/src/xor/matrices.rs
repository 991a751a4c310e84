//! Multiplying with GFNI, which applies an 8 × 8 matrix of bits to each of eight bytes in one step.
//!
//! The matrix is one byte of each of eight messages, and each of the bytes has one request's selectors
//! for them. So the result is that byte of eight requests' sums. A vector holds eight such matrices.
#![allow(unsafe_code)]

use std::arch::x86_64::{
    __m512i as Vector, _mm512_gf2p8affine_epi64_epi8, _mm512_set1_epi64, _mm512_setzero_si512,
    _mm512_unpackhi_epi8, _mm512_unpacklo_epi8, _mm512_xor_si512,
};
use std::array::from_fn;
use std::mem::transmute;

use crate::xor::bundle::{Ahead, BUNDLE, Bundle, ListNeeded, Multiplier, padded, write};
use crate::xor::kernel::LINE;
use crate::xor::vectors::Vectors;

/// Messages, or requests, that one matrix takes.
const OCTET: usize = 8;
const BUNDLE_OCTETS: usize = BUNDLE / OCTET;
/// A line of an octet is eight vectors. The matrices of half of them fit in the registers.
const HALF: usize = OCTET / 2;
/// Applying a matrix to these bytes transposes it.
const TRANSPOSING: i64 = 0x0102_0408_1020_4080;
/// So many interleavings bring eight lines' bytes together, and so many more part them again.
const MIXING_ROUNDS: usize = 3;
const PARTING_ROUNDS: usize = 4;

/// The multiplier for CPUs with GFNI and AVX-512. Only [`Matrices::new`] makes one, so the CPU has them.
pub(crate) struct Matrices {
    /// For each half of each line, and each octet of requests, the sums with their bytes mixed.
    sums: Vec<[Vector; HALF]>,
    /// For each octet of requests and each of messages, a byte of selectors for each request.
    selectors: Vec<[i64; BUNDLE_OCTETS]>,
    lines: usize,
}

impl Multiplier for Matrices {
    fn bundle_messages(&self) -> usize {
        BUNDLE
    }

    fn start(&mut self, requests: usize, bytes: usize, _: ListNeeded<'_>) {
        self.lines = bytes.div_ceil(LINE);
        self.selectors.resize(requests.div_ceil(OCTET), [0; BUNDLE_OCTETS]);
        self.sums.clear();
        self.sums.resize(2 * self.lines * self.selectors.len(), [vector([0; LINE]); HALF]);
    }

    fn add(&mut self, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]) {
        // SAFETY: `new` found the instructions on this CPU.
        unsafe { self.add_bundle(bundle, next, words) }
    }

    fn finish(&self, sums: &mut [u8], bytes: usize) {
        // SAFETY: as above.
        unsafe { self.write_sums(sums, bytes) }
    }
}

impl Matrices {
    pub(crate) fn new() -> Option<Self> {
        let is_available = Vectors::best().is_avx512()
            && is_x86_feature_detected!("gfni")
            && is_x86_feature_detected!("avx512bw");
        is_available.then(|| Self { sums: Vec::new(), selectors: Vec::new(), lines: 0 })
    }

    #[target_feature(enable = "gfni,avx512bw")]
    fn add_bundle(&mut self, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]) {
        let (whole, rest) = words.as_chunks::<OCTET>();
        let last = from_fn(|request| rest.get(request).copied().unwrap_or(0));
        for (selectors, words) in self.selectors.iter_mut().zip(whole.iter().chain([&last])) {
            for (octet, selectors) in selectors.iter_mut().enumerate() {
                *selectors = i64::from_le_bytes(from_fn(|at| words[at].to_le_bytes()[octet]));
            }
        }
        let mut ahead = Ahead::new(next, self.lines * LINE);
        let mut matrices = [[_mm512_setzero_si512(); OCTET]; BUNDLE_OCTETS];
        for (line, sums) in self.sums.chunks_exact_mut(2 * self.selectors.len()).enumerate() {
            for (matrices, messages) in matrices.iter_mut().zip(bundle.messages.as_chunks().0) {
                (0..OCTET).for_each(|_| ahead.fetch(LINE));
                *matrices = as_matrices(messages, line * LINE);
            }
            for (half, sums) in sums.chunks_exact_mut(self.selectors.len()).enumerate() {
                let matrices = from_fn(|octet| matrices[octet].as_chunks().0[half]);
                multiply(matrices, &self.selectors, sums);
            }
        }
    }

    #[target_feature(enable = "gfni,avx512bw")]
    fn write_sums(&self, sums: &mut [u8], bytes: usize) {
        let octets = self.selectors.len();
        for (octet, sums) in sums.chunks_mut(OCTET * bytes).enumerate() {
            for line in 0..self.lines {
                let half = |half: usize| &self.sums[(2 * line + half) * octets + octet];
                let mixed = from_fn(|at| half(at / HALF)[at % HALF]);
                let parted = interleave::<PARTING_ROUNDS>(mixed);
                for (sum, vector) in sums.chunks_mut(bytes).zip(parted) {
                    write(&mut sum[line * LINE..], &line_of(vector));
                }
            }
        }
    }
}

/// One line of eight messages, from `start`. The instruction counts a matrix's rows from the last.
#[inline]
#[target_feature(enable = "gfni,avx512bw")]
fn as_matrices(messages: &[&[u8]; OCTET], start: usize) -> [Vector; OCTET] {
    let mut lines = [_mm512_setzero_si512(); OCTET];
    for (line, message) in lines.iter_mut().rev().zip(messages) {
        *line = vector(padded(message, start));
    }
    let mut matrices = interleave::<MIXING_ROUNDS>(lines);
    for matrix in &mut matrices {
        *matrix = _mm512_gf2p8affine_epi64_epi8::<0>(_mm512_set1_epi64(TRANSPOSING), *matrix);
    }
    matrices
}

#[inline]
#[target_feature(enable = "gfni,avx512bw")]
fn multiply(
    matrices: [[Vector; HALF]; BUNDLE_OCTETS],
    selectors: &[[i64; BUNDLE_OCTETS]],
    sums: &mut [[Vector; HALF]],
) {
    for (sums, selectors) in sums.iter_mut().zip(selectors) {
        let mut totals = *sums;
        for (matrices, &selectors) in matrices.iter().zip(selectors) {
            for (total, &matrix) in totals.iter_mut().zip(matrices) {
                let term = _mm512_gf2p8affine_epi64_epi8::<0>(_mm512_set1_epi64(selectors), matrix);
                *total = _mm512_xor_si512(*total, term);
            }
        }
        *sums = totals;
    }
}

/// A byte's place has three bits for its vector and four within 16 bytes. Each round rotates those seven.
#[inline]
#[target_feature(enable = "avx512bw")]
fn interleave<const ROUNDS: usize>(mut vectors: [Vector; OCTET]) -> [Vector; OCTET] {
    for _ in 0..ROUNDS {
        let before = vectors;
        for at in 0..HALF {
            vectors[2 * at] = _mm512_unpacklo_epi8(before[at], before[at + HALF]);
            vectors[2 * at + 1] = _mm512_unpackhi_epi8(before[at], before[at + HALF]);
        }
    }
    vectors
}

#[inline(always)]
fn vector(line: [u8; LINE]) -> Vector {
    // SAFETY: both types are 64 bytes, and any bits are valid in either.
    unsafe { transmute(line) }
}

#[inline(always)]
fn line_of(vector: Vector) -> [u8; LINE] {
    // SAFETY: as above.
    unsafe { transmute(vector) }
}

#[cfg(test)]
mod tests {
    #[test]
    fn matrices_match_a_byte_loop_where_the_cpu_has_them() {
        if let Some(mut matrices) = super::Matrices::new() {
            crate::xor::bundle::tests::check(&mut matrices);
        }
    }
}
