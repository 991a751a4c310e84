//! Where a draw gets its random choices.

use rand::rngs::{StdRng, SysError, SysRng};
use rand::{RngExt, SeedableRng};

use crate::query::bitmap::Bitmap;
use crate::query::selectors::Packer;

/// A source of uniform numbers. A draw needs one for each selector, so it asks for many at a time, and the
/// loops here are compiled for each source.
pub(crate) trait Choices {
    /// A number below `bound`.
    fn below(&mut self, bound: u32) -> u32;

    /// Appends `count` numbers below `bound` to `selectors`.
    fn append(&mut self, bound: u32, count: usize, selectors: &mut Packer) {
        selectors.extend((0..count).map(|_| self.below(bound)));
    }

    /// Fills `order` with a permutation of the numbers below its length, by Fisher and Yates.
    fn permutation(&mut self, order: &mut [u32]) {
        for (number, place) in (0..).zip(&mut *order) {
            *place = number;
        }
        for i in 0..order.len() - 1 {
            let ahead = self.below((order.len() - i) as u32);
            order.swap(i, i + ahead as usize);
        }
    }

    /// 128 uniform bits.
    fn block(&mut self) -> u128 {
        (0..8).fold(0, |block, _| block << 16 | u128::from(self.below(1 << 16)))
    }

    /// Each of `messages` messages with even odds.
    fn bitmap(&mut self, messages: u32) -> Bitmap {
        Bitmap::new(messages, |_| self.below(2) == 1)
    }
}

/// The choices of a real retrieval. None of the generator's bits is wasted.
pub(crate) struct Random {
    generator: StdRng,
    word: u64,
    /// How many of the word's bits are unused.
    bits: u32,
}

/// The choices of an explanation or an audit, which come from a function.
pub(crate) struct Given<F>(pub(crate) F);

impl Random {
    /// From a generator that the operating system has just seeded.
    pub(crate) fn new() -> Result<Self, SysError> {
        Ok(Self { generator: StdRng::try_from_rng(&mut SysRng)?, word: 0, bits: 0 })
    }
}

impl Choices for Random {
    #[inline]
    fn below(&mut self, bound: u32) -> u32 {
        if !bound.is_power_of_two() {
            return self.generator.random_range(0..bound);
        }
        let needed = bound.ilog2();
        if self.bits < needed {
            self.word = self.generator.random();
            self.bits = u64::BITS;
        }
        let choice = self.word as u32 & (bound - 1);
        self.word >>= needed;
        self.bits -= needed;
        choice
    }
}

impl<F: FnMut(u32) -> u32> Choices for Given<F> {
    fn below(&mut self, bound: u32) -> u32 {
        self.0(bound)
    }
}
