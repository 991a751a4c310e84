//! The erasure code. A block has n data shards and n repair shards, and any n of them restore it.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::geometry::BlockShape;

/// A block at the sender.
#[cfg(feature = "server")]
pub(super) struct Coded {
    shape: BlockShape,
    data: Vec<u8>,
    /// Empty until one is needed, so that a link without loss costs no coding.
    repairs: Vec<Vec<u8>>,
}

/// The shards of a block that a listener has heard.
pub struct Gathered {
    shape: BlockShape,
    shards: BTreeMap<usize, Vec<u8>>,
}

#[cfg(feature = "server")]
impl Coded {
    pub(super) fn new(shape: BlockShape, mut data: Vec<u8>) -> Self {
        data.resize(shape.shards * shape.shard_bytes, 0);
        Self { shape, data, repairs: Vec::new() }
    }

    pub(super) fn data_shards(&self) -> usize {
        self.shape.shards
    }

    /// Gives `None` if there is no such shard.
    pub(super) fn shard(&mut self, index: usize) -> Option<&[u8]> {
        let BlockShape { shards, shard_bytes, .. } = self.shape;
        let mut data = self.data.chunks(shard_bytes);
        if index < shards {
            return data.nth(index);
        }
        if self.repairs.is_empty() {
            self.repairs = reed_solomon_simd::encode(shards, shards, data).ok()?;
        }
        self.repairs.get(index - shards).map(Vec::as_slice)
    }
}

impl Gathered {
    pub(super) fn new(shape: BlockShape) -> Self {
        Self { shape, shards: BTreeMap::new() }
    }

    /// Keeps the shard if it is needed.
    pub(super) fn insert(&mut self, index: usize, bytes: &[u8]) {
        if self.missing() > 0 {
            self.shards.entry(index).or_insert_with(|| bytes.to_vec());
        }
    }

    pub(super) fn missing(&self) -> usize {
        self.shape.shards - self.shards.len()
    }

    /// Gives the block's bytes, or `None` if shards are missing. It can take a few milliseconds.
    pub fn decode(mut self) -> Option<Bytes> {
        let BlockShape { bytes, shards, shard_bytes } = self.shape;
        let repairs = self.shards.split_off(&shards);
        if self.shards.len() < shards {
            let data = self.shards.iter().map(|(&index, shard)| (index, shard));
            let repairs = repairs.iter().map(|(index, shard)| (index - shards, shard));
            let restored = reed_solomon_simd::decode(shards, shards, data, repairs).ok()?;
            self.shards.extend(restored);
        }

        let mut block = Vec::with_capacity(shards * shard_bytes);
        for shard in self.shards.values() {
            block.extend_from_slice(shard);
        }
        block.truncate(bytes);
        Some(block.into())
    }
}
