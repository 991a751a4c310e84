//! Selectors, packed at a fixed width so that no size depends on their values.

use std::ops::Range;

use bytes::Bytes;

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

impl Selectors {
    pub(crate) fn pack(largest: u32, values: impl Iterator<Item = u32>) -> Self {
        let width = width(largest);
        let mut bytes: Vec<u8> = Vec::new();
        let mut pending: u64 = 0;
        let mut bits: u32 = 0;
        values.for_each(|value| {
            pending |= u64::from(value) << bits;
            bits += width;
            while bits >= 8 {
                bytes.push(pending as u8);
                pending >>= 8;
                bits -= 8;
            }
        });
        if bits > 0 {
            bytes.push(pending as u8);
        }
        Self { width, bytes: bytes.into() }
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> u32 {
        let width = self.width as usize;
        self.bits(index * width..(index + 1) * width)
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
