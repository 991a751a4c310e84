//! Dealing bits out like cards: with n hands, bit i goes to place i div n of hand i mod n.

use crate::query::selectors::WORD_BITS;

/// The room to deal in. It has no `Debug`, so it cannot reach a log.
#[derive(Default)]
pub(super) struct Dealer {
    words: Vec<u32>,
    spare: Vec<u32>,
}

impl Dealer {
    /// Gives hand after hand, each filled with zeros to `hand_bits`, which are whole words.
    ///
    /// The number of `hands` is a power of two. Moving the even bits before the odd ones makes two hands,
    /// and each repeat doubles their number.
    pub(super) fn deal(
        &mut self,
        words: impl Iterator<Item = u32>,
        hands: usize,
        hand_bits: usize,
    ) -> impl Iterator<Item = u32> {
        let length = hands * hand_bits / WORD_BITS;
        self.words.clear();
        self.words.extend(words);
        self.words.resize(length, 0);
        self.spare.resize(length, 0);
        for _ in 0..hands.ilog2() {
            let (evens, odds) = self.spare.split_at_mut(length / 2);
            let pairs = self.words.as_chunks().0;
            for ((even, odd), &[low, high]) in evens.iter_mut().zip(odds).zip(pairs) {
                let (low, high) = (evens_first(low), evens_first(high));
                *even = low & 0xffff | high << 16;
                *odd = low >> 16 | high & 0xffff_0000;
            }
            std::mem::swap(&mut self.words, &mut self.spare);
        }
        self.words.iter().copied()
    }
}

/// The even bits of `word` in its lower half, and the odd ones in its upper half.
#[inline]
fn evens_first(mut word: u32) -> u32 {
    for (distance, mask) in [(1, 0x2222_2222), (2, 0x0c0c_0c0c), (4, 0x00f0_00f0), (8, 0xff00)] {
        // Each bit of the mask changes places with the one that is `distance` above it.
        let differences = (word ^ word >> distance) & mask;
        word ^= differences | differences << distance;
    }
    word
}
