//! The size of one class of a library.

use crate::library::entry::Entry;

/// All that a plan needs to know of a class.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClassSize {
    /// K.
    pub messages: u32,
    /// Bytes in each.
    pub message_bytes: u64,
}

impl ClassSize {
    /// Bytes in all messages.
    pub fn bytes(self) -> u64 {
        self.message_bytes.saturating_mul(self.messages.into())
    }

    /// Where the stored bytes of `entry` start, with the messages taken end to end.
    pub fn start_of(self, entry: &Entry) -> u64 {
        u64::from(entry.message) * self.message_bytes + entry.offset
    }
}
