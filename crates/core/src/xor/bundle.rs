//! The messages that are summed at once, and what sums them for many requests.

use std::ops::Range;

use crate::xor::kernel::{LINE, tail};
use crate::xor::vectors::prefetch;

/// The most messages that are handled at once, one for each bit of a request's word.
pub(crate) const BUNDLE: usize = u32::BITS as usize;

/// Lists the requests that need their sums for some bytes of the chunk.
pub(crate) type ListNeeded<'a> = &'a mut dyn FnMut(Range<usize>, &mut Vec<u32>);

/// Sums one chunk of the messages for all requests together. It reads every message once, whatever the
/// selectors are.
pub(crate) trait Multiplier {
    /// The most messages that it takes in a bundle.
    fn bundle_messages(&self) -> usize;

    /// Starts with a sum of so many zero `bytes` for each request. Sums that no one needs may be wrong.
    fn start(&mut self, requests: usize, bytes: usize, list_needed: ListNeeded<'_>);

    /// Adds to each request's sum the messages of `bundle` whose bits are set in its word.
    ///
    /// Messages lie too far apart for the CPU to foresee the reads, so `next` is fetched meanwhile.
    fn add(&mut self, bundle: &Bundle<'_>, next: &Bundle<'_>, words: &[u32]);

    /// Writes the sums out, request after request, each of so many `bytes`.
    fn finish(&self, sums: &mut [u8], bytes: usize);
}

/// The same bytes of up to `BUNDLE` messages. Those that are missing or short count as zeros.
pub(crate) struct Bundle<'a> {
    pub(crate) messages: [&'a [u8]; BUNDLE],
    pub(crate) count: usize,
}

/// Walks through a bundle, one message after another, and fetches it.
pub(crate) struct Ahead<'a> {
    bundle: &'a Bundle<'a>,
    message: usize,
    start: usize,
    end: usize,
}

impl<'a> Bundle<'a> {
    /// Takes the first of `messages`.
    #[inline]
    pub(crate) fn new(messages: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut bundle = Self { messages: [&[]; BUNDLE], count: 0 };
        for (place, message) in bundle.messages.iter_mut().zip(messages) {
            *place = message;
            bundle.count += 1;
        }
        bundle
    }

    /// The messages that it has.
    pub(crate) fn iter(&self) -> impl Iterator<Item = &'a [u8]> {
        self.messages[..self.count].iter().copied()
    }
}

impl<'a> Ahead<'a> {
    /// For the first `end` bytes of each message.
    pub(crate) fn new(bundle: &'a Bundle<'a>, end: usize) -> Self {
        Self { bundle, message: 0, start: 0, end }
    }

    /// Fetches the next `bytes`, which must divide `end`.
    #[inline(always)]
    pub(crate) fn fetch(&mut self, bytes: usize) {
        for line in 0..bytes / LINE {
            prefetch(self.bundle.messages[self.message % BUNDLE], self.start + line * LINE);
        }
        self.start += bytes;
        if self.start == self.end {
            self.message += 1;
            self.start = 0;
        }
    }
}

/// `N` bytes of `message` from `start`, with zeros where it has ended.
#[inline(always)]
pub(crate) fn padded<const N: usize>(message: &[u8], start: usize) -> [u8; N] {
    let rest = tail(message, start);
    rest.first_chunk().copied().unwrap_or_else(|| {
        let mut bytes = [0; N];
        bytes[..rest.len()].copy_from_slice(rest);
        bytes
    })
}

/// Fills `part` from the start of `bytes`. It is quickest for all of them.
#[inline(always)]
pub(crate) fn write<const N: usize>(part: &mut [u8], bytes: &[u8; N]) {
    match part.first_chunk_mut() {
        Some(whole) => *whole = *bytes,
        None => part.copy_from_slice(&bytes[..part.len()]),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    /// Compares it with a byte loop, on short and missing messages.
    pub(crate) fn check(multiplier: &mut dyn Multiplier) {
        let mut rng = StdRng::seed_from_u64(2);
        let mut pool = vec![0; 1 << 16];
        rng.fill_bytes(&mut pool);
        for count in 1..=multiplier.bundle_messages() {
            let (requests, bytes) = (rng.random_range(1..40), rng.random_range(1..400));
            multiplier.start(requests, bytes, &mut |_, needed| needed.extend(0..requests as u32));
            let mut expected = vec![0; requests * bytes];
            for _ in 0..2 {
                let message =
                    |k: usize| &pool[k * 1001..][..rng.random_range(0..2 * bytes).min(bytes)];
                let bundle = Bundle::new((0..count).map(message));
                let words = Vec::from_iter((0..requests).map(|_| rng.next_u32()));
                multiplier.add(&bundle, &bundle, &words);
                for (sum, word) in expected.chunks_mut(bytes).zip(words) {
                    for (_, message) in
                        bundle.iter().enumerate().filter(|(k, _)| word >> k & 1 == 1)
                    {
                        sum.iter_mut().zip(message).for_each(|(sum, byte)| *sum ^= byte);
                    }
                }
            }
            let mut sums = vec![9; requests * bytes];
            multiplier.finish(&mut sums, bytes);
            assert_eq!(sums, expected, "{count} messages");
        }
    }
}
