//! Selectors, packed at a fixed width so that no size depends on their values.

use std::ops::Range;

use bytes::Bytes;

/// Bits in a selector that runs from 0 to `slots`.
pub(crate) fn width(slots: u32) -> u32 {
    u32::BITS - slots.leading_zeros()
}

/// Selector i takes bits `i * width` and up, counted from the low bit of the first byte.
/// It has no `Debug`, so it cannot reach a log.
#[derive(Clone)]
pub(crate) struct Selectors {
    pub(crate) width: u32,
    pub(crate) bytes: Bytes,
}

impl Selectors {
    pub(crate) fn pack(slots: u32, values: impl Iterator<Item = u32>) -> Self {
        let width = width(slots);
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
        let bit = index * self.width as usize;
        let rest = &self.bytes[bit / 8..];
        // The limit on packets keeps a width under 25 bits, so four bytes hold any selector.
        let word = match rest.first_chunk() {
            Some(&word) => u32::from_le_bytes(word),
            None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)),
        };
        word >> (bit % 8) & ((1 << self.width) - 1)
    }

    /// A bit for each of up to 32 selectors, set where it equals `value`, which is not 0.
    pub(crate) fn matches(&self, indices: Range<usize>, value: u32) -> u32 {
        if self.width == 1
            && let Some(&bytes) = self.bytes[indices.start / 8..].first_chunk()
        {
            let bits = u64::from_le_bytes(bytes) >> (indices.start % 8);
            return (bits & ((1 << indices.len()) - 1)) as u32;
        }
        indices.rev().fold(0, |word, index| word << 1 | u32::from(self.get(index) == value))
    }
}
