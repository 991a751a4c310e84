//! Lanes, which let one pass over the library bring many messages.

use std::ops::Range;

/// Some of the lanes of a width. For a width n, message k is in lane k mod n, so any n consecutive
/// messages lie in different lanes. Each lane is a retrieval of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lanes {
    width: u32,
    start: u32,
    end: u32,
}

impl Lanes {
    /// The one lane of width 1, which has every message.
    pub const ONE: Self = Self { width: 1, start: 0, end: 1 };

    /// The lanes in `range`, if there are any and `width` has them.
    pub fn new(width: u32, Range { start, end }: Range<u32>) -> Option<Self> {
        (start < end && end <= width).then_some(Self { width, start, end })
    }

    /// All lanes of `width`, which counts as at least 1.
    pub fn all(width: u32) -> Self {
        Self { width: width.max(1), start: 0, end: width.max(1) }
    }

    /// How many lanes the messages are spread over.
    pub fn width(self) -> u32 {
        self.width
    }

    /// The numbers of these lanes.
    pub fn range(self) -> Range<u32> {
        self.start..self.end
    }

    /// How many of the width's lanes these are.
    pub fn count(self) -> u32 {
        self.end - self.start
    }

    /// How many of the first `messages` messages are in these lanes.
    pub fn columns(self, messages: u32) -> u32 {
        let in_last_turn = (messages % self.width).clamp(self.start, self.end) - self.start;
        messages / self.width * self.count() + in_last_turn
    }

    /// The same lanes, in runs of at most `most`.
    pub(crate) fn split(self, most: u32) -> impl Iterator<Item = Self> {
        let run =
            move |start: u32| Self { start, end: self.end.min(start.saturating_add(most)), ..self };
        self.range().step_by(most as usize).map(run)
    }
}
