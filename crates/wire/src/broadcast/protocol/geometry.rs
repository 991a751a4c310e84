//! How a stream is cut into blocks and shards.

use super::datagram::{MAX_SHARD_BYTES, OVERHEAD_BYTES};
use crate::pb;

/// The longest stream. Its shards take at most about half of the sequence numbers.
const MAX_LENGTH: u64 = 1 << 40;
/// Every IPv4 link carries this. It bounds what a listener that claims a narrower one can cost the others.
const LEAST_SHARD_BYTES: usize = 500;
/// Larger blocks even out the listeners' losses better, but take longer to decode. With as many
/// repair shards this makes a power of two, which the erasure code is fastest at.
const BLOCK_SHARDS: u32 = 512;
/// This many blocks are 23 MB, which keeps 1 Gbit/s busy through three round trips of 50 ms.
const WINDOW_BLOCKS: u32 = 32;
/// With [`MAX_WINDOW_BLOCKS`], this keeps any offer from taking over 100 MB of a listener's memory.
const MAX_BLOCK_SHARDS: u32 = 1024;
/// The widest window that a listener accepts.
const MAX_WINDOW_BLOCKS: u32 = 64;

/// The sizes of one transfer. They are always within the protocol's limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    length: u64,
    shard_bytes: u32,
    block_shards: u32,
    window_blocks: u32,
}

/// The sizes of one block.
#[derive(Debug, Clone, Copy)]
pub(super) struct BlockShape {
    /// The bytes of the stream in it, without padding.
    pub(super) bytes: usize,
    pub(super) shard_bytes: usize,
    /// The number of data shards. There are as many repair shards.
    pub(super) shards: usize,
}

impl Geometry {
    /// Chooses the sizes for a stream, on a link that carries datagrams of `datagram_bytes`. Gives `None`
    /// if it is longer than 1 TiB.
    pub fn new(length: u64, datagram_bytes: usize) -> Option<Self> {
        let room =
            datagram_bytes.saturating_sub(OVERHEAD_BYTES).clamp(LEAST_SHARD_BYTES, MAX_SHARD_BYTES);
        // The erasure code works on pairs of bytes.
        let shard_bytes = (length.clamp(1, room as u64 / 2 * 2) as u32).next_multiple_of(2);
        Self { length, shard_bytes, block_shards: BLOCK_SHARDS, window_blocks: WINDOW_BLOCKS }
            .checked()
    }

    /// Reads the sizes in an offer. Gives `None` if one is out of range.
    pub fn from_offer(offer: &pb::Offer) -> Option<Self> {
        let &pb::Offer { length, shard_bytes, block_shards, window_blocks, .. } = offer;
        Self { length, shard_bytes, block_shards, window_blocks }.checked()
    }

    /// Gives an offer with these sizes and nothing else.
    pub fn to_offer(self) -> pb::Offer {
        let Self { length, shard_bytes, block_shards, window_blocks } = self;
        pb::Offer { length, shard_bytes, block_shards, window_blocks, ..Default::default() }
    }

    fn checked(self) -> Option<Self> {
        let valid = self.length <= MAX_LENGTH
            && (2..=MAX_SHARD_BYTES as u32).contains(&self.shard_bytes)
            && self.shard_bytes.is_multiple_of(2)
            && (1..=MAX_BLOCK_SHARDS).contains(&self.block_shards)
            && (2..=MAX_WINDOW_BLOCKS).contains(&self.window_blocks)
            && self.length.div_ceil(self.shard_bytes.into()) <= u32::MAX.into();
        valid.then_some(self)
    }

    pub(super) fn blocks(self) -> u32 {
        self.length.div_ceil(self.block_bytes()) as u32
    }

    pub(super) fn window_blocks(self) -> u32 {
        self.window_blocks
    }

    /// How many bytes of the stream come before `block`.
    pub(super) fn offset(self, block: u32) -> u64 {
        (u64::from(block) * self.block_bytes()).min(self.length)
    }

    /// How many data shards come before `block`.
    #[cfg(feature = "server")]
    pub(super) fn shards_before(self, block: u32) -> u64 {
        self.offset(block).div_ceil(self.shard_bytes.into())
    }

    pub(super) fn shape(self, block: u32) -> BlockShape {
        let bytes = (self.length - self.offset(block)).min(self.block_bytes()) as usize;
        let shard_bytes = self.shard_bytes as usize;
        BlockShape { bytes, shard_bytes, shards: bytes.div_ceil(shard_bytes) }
    }

    fn block_bytes(self) -> u64 {
        u64::from(self.shard_bytes) * u64::from(self.block_shards)
    }
}
