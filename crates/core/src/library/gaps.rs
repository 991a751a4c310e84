//! The free bytes of a class, and the choice among them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::library::class::ClassSize;
use crate::library::entry::Entry;

/// A file of at least so many pieces shares none of them. That wastes little, and a change to the
/// file then touches no message but its own.
const UNSHARED_PIECES: u64 = 8;

/// The gaps in the messages of one class. Some messages are preferred: those that an update changes
/// anyway, or those that hold the folder that is being placed.
pub struct Gaps {
    size: ClassSize,
    preferred: BTreeSet<Gap>,
    others: BTreeSet<Gap>,
    /// The gaps of `others` again.
    others_by_message: BTreeMap<u32, Vec<Gap>>,
    /// Runs of empty messages that are used before new ones are added, each as its length and its first.
    empty: BTreeSet<(u32, u32)>,
}

/// Free bytes in a message. They are ordered by size, so the first that is large enough fits best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    length: u64,
    message: u32,
    offset: u64,
}

impl Gaps {
    /// A class with no messages yet.
    pub fn new(message_bytes: u64) -> Self {
        Self {
            size: ClassSize { messages: 0, message_bytes },
            preferred: BTreeSet::new(),
            others: BTreeSet::new(),
            others_by_message: BTreeMap::new(),
            empty: BTreeSet::new(),
        }
    }

    /// The gaps between `entries`, which come by message and offset, and do not overlap.
    pub(crate) fn around(entries: &[Entry], size: ClassSize) -> Self {
        let mut gaps = Self { size, ..Self::new(size.message_bytes) };
        let mut end = 0;
        for entry in entries.iter().filter(|entry| entry.stored_length > 0) {
            let start = size.start_of(entry);
            gaps.add_between(end, start);
            end = gaps.reserved_end(start, entry.stored_length);
        }
        gaps.add_between(end, size.bytes());
        gaps
    }

    /// The gaps between the `taken` bytes, which come in order, for a class whose messages keep their numbers.
    pub fn with_empty_messages(taken: impl Iterator<Item = Range<u64>>, size: ClassSize) -> Self {
        let mut gaps = Self { size, ..Self::new(size.message_bytes) };
        let mut end: u64 = 0;
        for bytes in taken.chain(std::iter::once(size.bytes()..size.bytes())) {
            let first = end.div_ceil(size.message_bytes);
            let last = bytes.start / size.message_bytes;
            if first < last {
                gaps.add_between(end, first * size.message_bytes);
                gaps.empty.insert(((last - first) as u32, first as u32));
                end = last * size.message_bytes;
            }
            gaps.add_between(end, bytes.start);
            end = gaps.reserved_end(bytes.start, bytes.end - bytes.start);
        }
        gaps
    }

    /// The class so far.
    pub fn size(&self) -> ClassSize {
        self.size
    }

    pub(crate) fn prefer(&mut self, message: u32) {
        for gap in self.others_by_message.remove(&message).unwrap_or_default() {
            self.others.remove(&gap);
            self.preferred.insert(gap);
        }
    }

    /// Starts on another folder.
    pub fn prefer_none(&mut self) {
        for gap in std::mem::take(&mut self.preferred) {
            self.add_other(gap);
        }
    }

    /// Uses up `length` bytes, and gives their message and offset. That message is then preferred.
    ///
    /// They go into a preferred gap if one fits. Otherwise they go into another gap, if it also has
    /// `spare` bytes for the files that should join them, and failing that into new messages.
    pub fn take(&mut self, length: u64, spare: u64) -> (u32, u64) {
        if length == 0 {
            return (0, 0);
        }
        let best = best_fit(&self.preferred, length).or(best_fit(&self.others, length + spare));
        let Some(gap) = best else {
            return (self.append(length), 0);
        };
        self.prefer(gap.message);
        self.preferred.remove(&gap);
        if gap.length > length {
            self.preferred.insert(Gap {
                length: gap.length - length,
                offset: gap.offset + length,
                ..gap
            });
        }
        (gap.message, gap.offset)
    }

    /// Takes the empty or new messages that `length` bytes need, and gives the first.
    fn append(&mut self, length: u64) -> u32 {
        let message_bytes = self.size.message_bytes;
        let count = length.div_ceil(message_bytes) as u32;
        let first = match self.empty.range((count, 0)..).next().copied() {
            Some((run, first)) => {
                self.empty.remove(&(run, first));
                self.empty.extend((run > count).then_some((run - count, first + count)));
                first
            }
            None => {
                self.size.messages += count;
                self.size.messages - count
            }
        };
        let end = self.reserved_end(u64::from(first) * message_bytes, length);
        self.add_between(end, u64::from(first + count) * message_bytes);
        self.prefer(first + count - 1);
        first
    }

    /// Where the next file may start, after one of `length` bytes at `start`.
    fn reserved_end(&self, start: u64, length: u64) -> u64 {
        let message_bytes = self.size.message_bytes;
        let is_unshared = length.div_ceil(message_bytes) >= UNSHARED_PIECES;
        (start + length).next_multiple_of(if is_unshared { message_bytes } else { 1 })
    }

    /// Both ends count bytes over all messages.
    fn add_between(&mut self, mut start: u64, end: u64) {
        let message_bytes = self.size.message_bytes;
        while start < end {
            let offset = start % message_bytes;
            let length = (message_bytes - offset).min(end - start);
            self.add_other(Gap { length, message: (start / message_bytes) as u32, offset });
            start += length;
        }
    }

    fn add_other(&mut self, gap: Gap) {
        if gap.length > 0 {
            self.others.insert(gap);
            self.others_by_message.entry(gap.message).or_default().push(gap);
        }
    }
}

/// The smallest of `gaps` that holds `length` bytes.
fn best_fit(gaps: &BTreeSet<Gap>, length: u64) -> Option<Gap> {
    gaps.range(Gap { length, message: 0, offset: 0 }..).next().copied()
}
