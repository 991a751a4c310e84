//! The XOR kernel. Every byte of an answer or a decoded file passes through here.
//!
//! One loop is compiled once for each instruction set, and the widest that the CPU has is used.
#![allow(unsafe_code)]

use std::mem::replace;
use std::sync::LazyLock;

/// Sources added in one pass. More streams keep more memory reads in flight.
const FAN_IN: usize = 12;
const LINE: usize = 64;

/// XORs each source into `target`. A shorter source counts as padded with zeros, and a longer one
/// is cut.
#[inline]
pub fn add<'a>(target: &mut [u8], sources: impl Iterator<Item = &'a [u8]>) {
    BEST.run(target, sources, true);
}

/// [`add`] onto zeros. It does not read `target`, which saves a trip to memory.
#[inline]
pub(crate) fn sum<'a>(target: &mut [u8], sources: impl Iterator<Item = &'a [u8]>) {
    BEST.run(target, sources, false);
}

/// The instruction set in use.
pub fn kernel_name() -> &'static str {
    BEST.name
}

static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::available()[0]);

/// Only [`Kernel::available`] makes one, so the CPU can run its `pass`.
#[derive(Clone, Copy)]
struct Kernel {
    name: &'static str,
    pass: unsafe fn(&mut [u8], &[&[u8]], bool),
}

impl Kernel {
    /// What this CPU can run, fastest first.
    fn available() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            #[target_feature(enable = "avx512f")]
            fn avx512(target: &mut [u8], sources: &[&[u8]], keep: bool) {
                pass(target, sources, keep);
            }
            #[target_feature(enable = "avx2")]
            fn avx2(target: &mut [u8], sources: &[&[u8]], keep: bool) {
                pass(target, sources, keep);
            }
            if is_x86_feature_detected!("avx512f") {
                kernels.push(Self { name: "avx512", pass: avx512 });
            }
            if is_x86_feature_detected!("avx2") {
                kernels.push(Self { name: "avx2", pass: avx2 });
            }
        }
        // The compiler gives this SSE2 on x86-64 and NEON on AArch64, which those always have.
        kernels.push(Self { name: "portable", pass });
        kernels
    }

    #[inline]
    fn run<'a>(self, target: &mut [u8], sources: impl Iterator<Item = &'a [u8]>, mut keep: bool) {
        let mut batch: [&[u8]; FAN_IN] = [&[]; FAN_IN];
        let mut count = 0;
        sources.for_each(|source| {
            if source.len() < target.len() {
                self.pass(target, &[], replace(&mut keep, true));
                return self.pass(&mut target[..source.len()], &[source], true);
            }
            batch[count] = source;
            count += 1;
            if count == FAN_IN {
                self.pass(target, &batch, replace(&mut keep, true));
                count = 0;
            }
        });
        self.pass(target, &batch[..count], keep);
    }

    fn pass(self, target: &mut [u8], sources: &[&[u8]], keep: bool) {
        // SAFETY: `pass` is safe code that may use vector instructions, and `available` chose it
        // after it found them on this CPU.
        unsafe { (self.pass)(target, sources, keep) }
    }
}

/// Adds up to `FAN_IN` sources, each at least as long as `target`, to it or, without `keep`, to zeros.
#[inline(always)]
fn pass(target: &mut [u8], sources: &[&[u8]], keep: bool) {
    macro_rules! unrolled {
        ($($count:literal)*) => {$(
            if let Ok(sources) = <[&[u8]; $count]>::try_from(sources) {
                return lines(target, sources, keep);
            }
        )*};
    }
    unrolled!(12 1 2 3 4 5 6 7 8 9 10 11);
    if !keep {
        target.fill(0);
    }
}

#[inline(always)]
fn lines<const N: usize>(target: &mut [u8], sources: [&[u8]; N], keep: bool) {
    let Some(last) = target.len().checked_sub(LINE) else {
        if !keep {
            target.fill(0);
        }
        for source in sources {
            xor(target, source);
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
            xor(&mut end, &source[last..][..LINE]);
        }
    }
    let lines = target.as_chunks_mut::<LINE>().0;
    let count = lines.len();
    let mut source_lines: [&[[u8; LINE]]; N] = [&[]; N];
    for (lines, source) in source_lines.iter_mut().zip(sources) {
        *lines = &source.as_chunks().0[..count];
    }
    for i in 0..count {
        let mut sum = if keep { lines[i] } else { [0; LINE] };
        for source in source_lines {
            xor(&mut sum, &source[i]);
        }
        lines[i] = sum;
    }
    if ragged {
        target[last..].copy_from_slice(&end);
    }
}

#[inline(always)]
fn xor(sum: &mut [u8], source: &[u8]) {
    for (sum, byte) in sum.iter_mut().zip(source) {
        *sum ^= byte;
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
                    for kernel in Kernel::available() {
                        let mut got = pool[..2048].to_vec();
                        kernel.run(&mut got[shift..][..length], sources.iter().copied(), true);
                        assert!(got == expected, "{} {length} {shift} {count}", kernel.name);
                        let first = [&pool[shift..]].into_iter();
                        kernel.run(
                            &mut got[shift..][..length],
                            first.chain(sources.iter().copied()),
                            false,
                        );
                        assert!(got == expected, "{} {length} {shift} {count}", kernel.name);
                    }
                }
            }
        }
    }
}
