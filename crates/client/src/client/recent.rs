//! The messages that steady rounds brought last, in bounded memory.
//!
//! A page's neighbours often share its messages. Rounds on demand keep none, since a request that is
//! saved would show that two files share one.
//!
//! They lie in a few blocks that are used again and again. With an allocation for each message, they would
//! move among the allocator's heaps for each thread, and every heap would keep the most that it ever held.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use blake3::Hash;
use mupir_wire::internal::lock;

use crate::retrieve::staging::{Region, Staging};

const BLOCKS: usize = 32;
/// A larger message would push out too many others, and is not kept.
const BLOCK_BYTES: u64 = 1 << 20;
/// A message takes at least this much of its block, which bounds their number.
const LEAST_BYTES: u64 = 1 << 10;

/// Checked messages by their hashes, so they outlast an update of the library.
#[derive(Default)]
pub(crate) struct Recent(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    messages: HashMap<Hash, Region>,
    /// The oldest first. The last one is being filled.
    blocks: VecDeque<Block>,
}

struct Block {
    memory: Arc<Staging>,
    used_bytes: u64,
    /// Those of its messages.
    hashes: Vec<Hash>,
}

impl Recent {
    pub(crate) fn get(&self, hash: Hash) -> Option<Region> {
        lock(&self.0).messages.get(&hash).cloned()
    }

    /// Keeps a copy of `message`, if it is small. It blocks.
    pub(crate) fn keep(&self, message: &Region) {
        if message.len() > BLOCK_BYTES {
            return;
        }
        let Ok(bytes) = message.read() else { return };
        // The hash that it was checked against lies in a cache, which may have been damaged since.
        let hash = blake3::hash(&bytes);
        lock(&self.0).add(hash, &bytes);
    }
}

impl Kept {
    fn add(&mut self, hash: Hash, bytes: &[u8]) {
        if self.messages.contains_key(&hash) {
            return;
        }
        let length = bytes.len() as u64;
        let mut block = match self.blocks.pop_back() {
            Some(last) if last.used_bytes + length <= BLOCK_BYTES => last,
            full => {
                self.blocks.extend(full);
                self.empty_block()
            }
        };
        let place = block.allot(length);
        if block.memory.write(place.start, bytes).is_ok() {
            block.hashes.push(hash);
            self.messages.insert(hash, block.memory.region(place));
        }
        self.blocks.push_back(block);
    }

    /// Once there are enough blocks, the oldest gives up its messages, and its memory unless someone is
    /// still reading from that.
    fn empty_block(&mut self) -> Block {
        if self.blocks.len() == BLOCKS
            && let Some(mut oldest) = self.blocks.pop_front()
        {
            for hash in oldest.hashes.drain(..) {
                self.messages.remove(&hash);
            }
            if Arc::get_mut(&mut oldest.memory).is_some() {
                return Block { used_bytes: 0, ..oldest };
            }
        }
        let memory = Staging::Memory(vec![0; BLOCK_BYTES as usize].into());
        Block { memory: memory.into(), used_bytes: 0, hashes: Vec::new() }
    }
}

impl Block {
    fn allot(&mut self, length: u64) -> Range<u64> {
        let start = self.used_bytes;
        self.used_bytes += length.max(LEAST_BYTES);
        start..start + length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps a message of half a block, and gives its hash.
    fn keep(recent: &Recent, byte: usize) -> Hash {
        let bytes = vec![byte as u8; BLOCK_BYTES as usize / 2];
        let hash = blake3::hash(&bytes);
        recent.keep(&bytes.into());
        hash
    }

    #[test]
    fn blocks_are_used_again_but_never_under_a_reader() {
        let recent = Recent::default();
        let hashes: Vec<Hash> = (0..2 * BLOCKS).map(|byte| keep(&recent, byte)).collect();
        let being_read = recent.get(hashes[0]).expect("it is kept");
        let second = Arc::as_ptr(&lock(&recent.0).blocks[1].memory);

        let later: Vec<Hash> = (0..4).map(|byte| keep(&recent, 2 * BLOCKS + byte)).collect();
        assert!(hashes[..4].iter().all(|hash| recent.get(*hash).is_none()));
        for hash in hashes[4..].iter().chain(&later) {
            let bytes = recent.get(*hash).and_then(|region| region.read().ok());
            assert_eq!(bytes.map(|bytes| blake3::hash(&bytes)), Some(*hash));
        }
        assert_eq!(being_read.read().ok().map(|bytes| blake3::hash(&bytes)), Some(hashes[0]));
        assert_eq!(Arc::as_ptr(&lock(&recent.0).blocks[BLOCKS - 1].memory), second);
    }
}
