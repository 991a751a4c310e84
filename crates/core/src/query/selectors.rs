//! Selectors, packed at a fixed width so that no size depends on their values.

use std::ops::Range;

use bytes::Bytes;

/// The most bits that are read at once.
pub(crate) const WORD_BITS: usize = u32::BITS as usize;

/// Bits in a selector that runs from 0 to `largest`.
pub(crate) fn width(largest: u32) -> u32 {
    u32::BITS - largest.leading_zeros()
}

/// Selector i takes bits `i * width` and up, counted from the low bit of the first byte.
/// It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub(crate) struct Selectors {
    pub(crate) width: u32,
    pub(crate) bytes: Bytes,
}

/// Selectors that are still being listed. It has no `Debug`, so it cannot reach a log.
pub(crate) struct Packer {
    width: u32,
    bytes: Vec<u8>,
    /// The bits that do not yet fill four bytes, and how many they are.
    pending: u64,
    pending_bits: u32,
}

impl Selectors {
    /// `values` run from 0 to `largest`.
    pub(crate) fn pack(largest: u32, values: impl Iterator<Item = u32>) -> Self {
        let mut packer = Packer::new(largest);
        packer.extend(values);
        packer.finish()
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> u32 {
        let width = self.width as usize;
        self.bits(index * width..(index + 1) * width)
    }

    /// Any run of `bits`, in words. The last is filled with zeros.
    pub(crate) fn words(&self, bits: Range<usize>) -> impl Iterator<Item = u32> {
        let end = bits.end;
        bits.step_by(WORD_BITS).map(move |start| self.bits(start..end.min(start + WORD_BITS)))
    }

    /// Up to 32 consecutive bits, whatever selectors they belong to.
    #[inline]
    pub(crate) fn bits(&self, bits: Range<usize>) -> u32 {
        let rest = &self.bytes[bits.start / 8..];
        let word = match rest.first_chunk() {
            Some(&word) => u64::from_le_bytes(word),
            None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        (word >> (bits.start % 8) & ((1 << bits.len()) - 1)) as u32
    }
}

impl Packer {
    /// For selectors that run from 0 to `largest`.
    pub(crate) fn new(largest: u32) -> Self {
        Self { width: width(largest), bytes: Vec::new(), pending: 0, pending_bits: 0 }
    }

    #[inline]
    pub(crate) fn extend(&mut self, values: impl IntoIterator<Item = u32>) {
        // Copies can stay in registers, and `for_each` runs nested iterators as nested loops.
        let Self { width, mut pending, mut pending_bits, .. } = *self;
        values.into_iter().for_each(|value| {
            pending |= u64::from(value) << pending_bits;
            pending_bits += width;
            if pending_bits >= u32::BITS {
                self.bytes.extend_from_slice(&(pending as u32).to_le_bytes());
                pending >>= u32::BITS;
                pending_bits -= u32::BITS;
            }
        });
        self.pending = pending;
        self.pending_bits = pending_bits;
    }

    pub(crate) fn finish(mut self) -> Selectors {
        let last_bytes = self.pending_bits.div_ceil(8) as usize;
        self.bytes.extend_from_slice(&self.pending.to_le_bytes()[..last_bytes]);
        Selectors { width: self.width, bytes: self.bytes.into() }
    }
}
