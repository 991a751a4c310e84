//! The blocks that a sender holds, and which of their shards goes next.

use std::collections::VecDeque;
use std::mem;

use bytes::Bytes;

use super::block::Coded;
use super::datagram::Content;
use super::geometry::Geometry;

/// How many unsent blocks are read from the source: the one going out, and the next.
const READ_AHEAD_BLOCKS: u32 = 2;

/// The blocks from the first that some listener has not delivered to the last that was read.
pub(super) struct Window {
    geometry: Geometry,
    /// The number of the first block held.
    base: u32,
    slots: VecDeque<OpenBlock>,
    /// How many blocks have had all their data shards sent.
    sent_blocks: u32,
    /// The start of the block after those held.
    filling: Vec<u8>,
}

struct OpenBlock {
    coded: Coded,
    /// The sequence numbers of its shards so far, in rising order.
    sent: Vec<u32>,
    /// How many shards are yet to be sent. At first these are the data shards.
    owed: usize,
}

/// The shard to send next.
pub(super) struct Next<'a> {
    pub(super) content: Content<'a>,
    pub(super) repair: bool,
}

impl Window {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self { geometry, base: 0, slots: VecDeque::new(), sent_blocks: 0, filling: Vec::new() }
    }

    pub(super) fn sent_blocks(&self) -> u32 {
        self.sent_blocks
    }

    fn read_blocks(&self) -> u32 {
        self.base + self.slots.len() as u32
    }

    pub(super) fn is_full(&self) -> bool {
        self.slots.len() as u32 == self.geometry.window_blocks()
    }

    pub(super) fn wants_data(&self) -> bool {
        let limit = self.geometry.blocks().min(self.sent_blocks.saturating_add(READ_AHEAD_BLOCKS));
        self.read_blocks() < limit && !self.is_full()
    }

    /// Takes from the front of `data` as much as there is room for.
    pub(super) fn fill(&mut self, data: &mut Bytes) {
        while self.wants_data() && !data.is_empty() {
            let shape = self.geometry.shape(self.read_blocks());
            let room = shape.bytes - self.filling.len();
            self.filling.reserve_exact(room);
            self.filling.extend_from_slice(&data.split_to(room.min(data.len())));
            if self.filling.len() == shape.bytes {
                let coded = Coded::new(shape, mem::take(&mut self.filling));
                self.slots.push_back(OpenBlock { coded, sent: Vec::new(), owed: shape.shards });
            }
        }
    }

    /// Forgets the blocks before `block`, which must all have been sent.
    pub(super) fn release(&mut self, block: u32) {
        while self.base < block && self.slots.pop_front().is_some() {
            self.base += 1;
        }
    }

    /// How many shards of `block` must be added for a listener that lacked `missing` when it had
    /// heard up to `newest`. Those sent since then, and those owed already, will serve it too.
    pub(super) fn shortfall(&self, block: u32, missing: u32, newest: u32) -> usize {
        let Some(slot) = self.place(block).and_then(|place| self.slots.get(place)) else {
            return 0;
        };
        let under_way = slot.sent.len() - slot.sent.partition_point(|&sequence| sequence <= newest);
        (missing as usize).min(slot.coded.data_shards()).saturating_sub(under_way + slot.owed)
    }

    /// Plans to send `shards` more of `block`.
    pub(super) fn owe(&mut self, block: u32, shards: usize) {
        if let Some(slot) = self.place(block).and_then(|place| self.slots.get_mut(place)) {
            slot.owed += shards;
        }
    }

    fn place(&self, block: u32) -> Option<usize> {
        Some(block.checked_sub(self.base)? as usize)
    }

    pub(super) fn owes_shards(&self) -> bool {
        self.slots.iter().any(|slot| slot.owed > 0)
    }

    /// Gives the shard to send as datagram `sequence`. The oldest block goes first, so repairs come
    /// before new data. A block that has used up its repair shards starts again with its data.
    pub(super) fn next(&mut self, sequence: u32) -> Option<Next<'_>> {
        let (slot, block) =
            self.slots.iter_mut().zip(self.base..).find(|(slot, _)| slot.owed > 0)?;
        let data_shards = slot.coded.data_shards();
        let index = slot.sent.len() % (2 * data_shards);
        slot.owed -= 1;
        slot.sent.push(sequence);
        if slot.sent.len() == data_shards {
            self.sent_blocks += 1;
        }

        let repair = slot.sent.len() > data_shards;
        let content =
            Content::Shard { block, index: index as u16, bytes: slot.coded.shard(index)? };
        Some(Next { content, repair })
    }
}
