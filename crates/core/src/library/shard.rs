//! Which messages each host of one database holds.

use std::fmt;

use crate::library::class::ClassSize;
use crate::limits;

/// Neighbouring messages stay together up to this size, so that a shard reads whole pages of a pack.
const RUN_BYTES: u64 = 64 << 10;

/// One of a database's shards. They take the runs of a class in turn, so no message moves to another
/// shard when an update adds more.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shard {
    index: u32,
    count: u32,
}

impl Shard {
    /// The one shard that has everything.
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    /// Shard `index`, from 0, of `count`.
    pub fn new(index: u32, count: u32) -> Option<Self> {
        (index < count && u64::from(count) <= limits::SHARDS).then_some(Self { index, count })
    }

    /// Its number, from 0.
    pub fn index(self) -> u32 {
        self.index
    }

    /// How many shards there are.
    pub fn count(self) -> u32 {
        self.count
    }

    /// The number of the shard that has `message`, in this split.
    pub fn owner(self, class: ClassSize, message: u32) -> u32 {
        message / run(class) % self.count
    }

    /// Whether it has `message`.
    #[inline]
    pub fn has(self, class: ClassSize, message: u32) -> bool {
        self.count == 1 || self.owner(class, message) == self.index
    }

    /// How many of the messages before `message` it has.
    pub fn before(self, class: ClassSize, message: u32) -> u32 {
        let run = run(class);
        let cycle = run * self.count;
        message / cycle * run + (message % cycle).saturating_sub(self.index * run).min(run)
    }

    /// Bytes in the messages that it has of `class`.
    pub fn bytes(self, class: ClassSize) -> u64 {
        class.message_bytes.saturating_mul(self.before(class, class.messages).into())
    }
}

/// Messages in a run.
fn run(class: ClassSize) -> u32 {
    RUN_BYTES.div_ceil(class.message_bytes.max(1)) as u32
}

/// As people count: `2/4` is the second of four.
impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index + 1, self.count)
    }
}
