//! A set of messages, as one bit for each.

use bytes::Bytes;
use rand::rngs::{StdRng, SysError, SysRng};
use rand::{RngExt, SeedableRng};

/// Bit k is in byte k / 8, counted from the lowest. It has no `Debug`, since it may hold selectors.
#[derive(Clone, PartialEq, Eq)]
pub struct Bitmap {
    bytes: Bytes,
    messages: u32,
}

impl Bitmap {
    /// Those of `messages` messages for which `has` holds.
    pub fn new(messages: u32, mut has: impl FnMut(u32) -> bool) -> Self {
        let mut bytes = vec![0; messages.div_ceil(8) as usize];
        for message in 0..messages {
            bytes[message as usize / 8] |= u8::from(has(message)) << (message % 8);
        }
        Self { bytes: bytes.into(), messages }
    }

    /// Those of `messages` messages that are `listed`, unless one is past the last.
    pub fn of_list(listed: &[u32], messages: u32) -> Option<Self> {
        let mut bytes = vec![0; messages.div_ceil(8) as usize];
        for &message in listed {
            if message >= messages {
                return None;
            }
            bytes[message as usize / 8] |= 1 << (message % 8);
        }
        Some(Self { bytes: bytes.into(), messages })
    }

    /// Each of `messages` messages with even odds, from a generator that the operating system has just
    /// seeded.
    pub fn random(messages: u32) -> Result<Self, SysError> {
        let mut generator = StdRng::try_from_rng(&mut SysRng)?;
        Ok(Self::new(messages, |_| generator.random()))
    }

    /// The same set, but for `message`.
    pub fn flipped(&self, message: u32) -> Self {
        Self::new(self.messages, |other| self.has(other) ^ (other == message))
    }

    /// Reads the stored form. No bytes at all stand for every message.
    pub fn from_bytes(bytes: Bytes, messages: u32) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::new(messages, |_| true));
        }
        (bytes.len() == messages.div_ceil(8) as usize).then_some(Self { bytes, messages })
    }

    /// The stored form, with a bit for each message.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Whether `message` is in it.
    pub fn has(&self, message: u32) -> bool {
        self.bytes[message as usize / 8] >> (message % 8) & 1 == 1
    }

    /// Its messages in order.
    pub fn iter(&self) -> impl Iterator<Item = u32> + Clone + Send + use<> {
        let bitmap = self.clone();
        let bytes = self.bytes.clone();
        let not_empty =
            (0..self.messages.div_ceil(8)).filter(move |&byte| bytes[byte as usize] != 0);
        not_empty
            .flat_map(|byte| 8 * byte..8 * byte + 8)
            .filter(move |&message| message < bitmap.messages && bitmap.has(message))
    }

    /// How many it has.
    pub fn count(&self) -> u64 {
        self.iter().count() as u64
    }

    /// The stored form, or no bytes if it has every message.
    pub fn selection(&self) -> Bytes {
        if self.count() == u64::from(self.messages) { Bytes::new() } else { self.bytes.clone() }
    }
}
