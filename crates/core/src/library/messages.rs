//! The messages of one size class, as a database holds them.

use bytes::Bytes;

use crate::library::class::ClassSize;
use crate::library::shard::Shard;

/// All messages of a class, or those of one shard.
#[derive(Clone)]
pub struct Messages {
    /// The size of the whole class.
    pub size: ClassSize,
    /// The messages that are served.
    pub served: Shard,
    /// The messages that `bytes` has, end to end. They are the served ones, or all.
    pub stored: Shard,
    /// Their bytes.
    pub bytes: Bytes,
}

impl Messages {
    /// A whole class.
    pub fn new(size: ClassSize, bytes: Bytes) -> Self {
        Self { size, served: Shard::WHOLE, stored: Shard::WHOLE, bytes }
    }

    /// The bytes of `message`, if it is served.
    #[inline]
    pub fn get(&self, message: u32) -> Option<&[u8]> {
        if !self.served.has(self.size, message) {
            return None;
        }
        let size = self.size.message_bytes as usize;
        let is_whole = self.stored == Shard::WHOLE;
        let place = if is_whole { message } else { self.stored.before(self.size, message) };
        Some(&self.bytes[place as usize * size..][..size])
    }
}
