//! The arrays of Yan, Cheng, Tang and Chen (IEEE Trans. Inf. Theory 63, 2017).

use crate::array::error::ArrayError;
use crate::array::size::Size;
use crate::array::table::Pair;

/// Words have one digit for each axis, and are in lexicographic order. Those whose digits add up to
/// a multiple of `values` are the blocks, and the others are the sums.
///
/// Member `value * axes + axis` caches the blocks with that value on that axis. It takes any other
/// block from the sum that differs from the block only in having that value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grid {
    /// q: the values of a digit. Each member caches one block in q.
    pub values: u32,
    /// The digits in a word, which is also the number of members in a sum.
    pub axes: u32,
}

impl Grid {
    pub(crate) fn size(self) -> Result<Size, ArrayError> {
        if self.values < 2 || self.axes < 2 {
            return Err(ArrayError::Malformed("a grid needs at least two values and two axes"));
        }
        let values = u64::from(self.values);
        let blocks = values.saturating_pow(self.axes - 1);
        let sums = blocks.saturating_mul(values - 1);
        Ok(Size::new(values * u64::from(self.axes), blocks, blocks / values, sums)?)
    }

    /// How many sums have one of the first `members` members.
    pub(crate) fn sums_of_first(self, members: u32) -> u64 {
        // The other sums have only later values on every axis. `words[total]` counts such words by
        // the total of their digits so far.
        let values = self.values as usize;
        let mut words: Vec<u64> = vec![0; values];
        words[0] = 1;
        for axis in 0..self.axes {
            let later = values - ((members + self.axes - 1 - axis) / self.axes) as usize;
            // With such a digit, a total is reached from those 1 to `later` above it.
            let mut window: u64 = (1..=later).map(|step| words[step % values]).sum();
            let slide = |total: usize| {
                let count = window;
                window += words[(total + later + 1) % values];
                window -= words[(total + 1) % values];
                count
            };
            words = (0..values).map(slide).collect();
        }
        let sums = u64::from(self.values).pow(self.axes - 1) * u64::from(self.values - 1);
        sums - words[1..].iter().sum::<u64>()
    }

    pub(crate) fn list(self, report: &mut dyn FnMut(Pair, u32)) {
        let Self { values, axes } = self;
        let weight = |axis: u32| values.pow(axes - 1 - axis);
        let mut sum = 0;
        for word in 0..values.pow(axes) {
            let digit = |axis: u32| word / weight(axis) % values;
            let excess = (0..axes).map(digit).sum::<u32>() % values;
            if excess == 0 {
                continue;
            }
            for axis in 0..axes {
                let value = digit(axis);
                let balanced = (value + values - excess) % values;
                // A block's last digit follows from the others, which are therefore its number.
                let block = (word - value * weight(axis) + balanced * weight(axis)) / values;
                report(Pair { member: value * axes + axis, block }, sum);
            }
            sum += 1;
        }
    }
}
