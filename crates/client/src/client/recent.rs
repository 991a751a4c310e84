//! The messages that steady rounds brought last, in bounded memory.
//!
//! A page's neighbours often share its messages. Rounds on demand keep none, since a request that is
//! saved would show that two files share one.

use std::collections::{HashMap, VecDeque};
use std::sync::Mutex;

use mupir_wire::internal::lock;

use crate::retrieve::staging::Region;

/// The most bytes that are kept.
const KEPT_BYTES: u64 = 32 << 20;
/// A larger message would push out too many others.
const LARGEST_MESSAGE: u64 = 1 << 20;
/// What keeping a message takes beside its bytes.
const ENTRY_BYTES: u64 = 256;

/// Checked messages by their hashes, so they outlast an update of the library.
#[derive(Default)]
pub(crate) struct Recent(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    messages: HashMap<Vec<u8>, Region>,
    /// The oldest first, each with its size.
    ages: VecDeque<(Vec<u8>, u64)>,
    bytes: u64,
}

impl Recent {
    pub(crate) fn get(&self, hash: &[u8]) -> Option<Region> {
        lock(&self.0).messages.get(hash).cloned()
    }

    /// Keeps a copy of `message`, if it is small. It blocks.
    pub(crate) fn keep(&self, hash: &[u8], message: &Region) {
        let length = message.len();
        if length > LARGEST_MESSAGE {
            return;
        }
        let Ok(bytes) = message.read() else { return };
        let mut kept = lock(&self.0);
        if kept.messages.insert(hash.to_vec(), Vec::from(bytes).into()).is_none() {
            kept.ages.push_back((hash.to_vec(), length + ENTRY_BYTES));
            kept.bytes += length + ENTRY_BYTES;
        }
        while kept.bytes > KEPT_BYTES
            && let Some((oldest, bytes)) = kept.ages.pop_front()
        {
            kept.messages.remove(&oldest);
            kept.bytes -= bytes;
        }
    }
}
