//! The listening side of a transfer. It needs no clock: datagrams alone make it report.

use std::collections::BTreeMap;
use std::mem;

use super::block::Gathered;
use super::datagram::{Cipher, Content};
use super::geometry::Geometry;
use super::outcome::Fallback;
use crate::pb;

/// The datagrams between the first two reports. The gap then doubles, so that a sender can find its
/// rate quickly.
const FIRST_REPORT_GAP: u32 = 48;
/// The datagrams between later reports. At about 180 bytes each on the link, the reports of 50
/// listeners come to 1% of what is sent.
const REPORT_GAP: u32 = 640;

/// The listening side of a transfer.
pub struct Receiver {
    geometry: Geometry,
    cipher: Cipher,
    seen: Seen,
    counts: Counts,
    /// The blocks from `taken` on of which a shard has arrived.
    gathering: BTreeMap<u32, Gathered>,
    /// How many blocks are known to have had all their data shards sent.
    sent_blocks: u32,
    /// How many blocks were handed out to be decoded.
    taken: u32,
    /// How many of those were passed on.
    delivered: u32,
    report_due: bool,
    /// The sequence number that makes the next report due.
    report_at: u32,
    report_gap: u32,
    /// What the last report said was delivered.
    reported_delivered: u32,
    /// The count of shards in the last poll.
    last_poll: Option<u32>,
}

/// What arrived at a listener's socket.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// The datagrams of this transfer, each counted once.
    pub datagrams: u64,
    /// Those of them that held a repair shard.
    pub repairs: u64,
    /// The datagrams that were foreign, forged, replayed or cut.
    pub dropped: u64,
    /// The UDP payload of all datagrams, dropped ones included.
    pub bytes: u64,
}

/// The latest sequence numbers that were heard.
struct Seen {
    newest: u32,
    /// Bit n is set if `newest - n` was heard. Anything older is refused, and so counts as lost.
    recent: u128,
}

impl Receiver {
    /// Checks an offer, apart from its address, and gets ready to hear it.
    pub fn new(offer: &pb::Offer) -> Result<Self, Fallback> {
        let cipher = Cipher::new(offer.transfer, &offer.key);
        Ok(Self {
            geometry: Geometry::from_offer(offer).ok_or(Fallback::Offer("sizes out of range"))?,
            cipher: cipher.ok_or(Fallback::Offer("a key of the wrong length"))?,
            seen: Seen { newest: 0, recent: 1 },
            counts: Counts::default(),
            gathering: BTreeMap::new(),
            sent_blocks: 0,
            taken: 0,
            delivered: 0,
            report_due: true,
            report_at: 1,
            report_gap: FIRST_REPORT_GAP,
            reported_delivered: 0,
            last_poll: None,
        })
    }

    /// What has arrived so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// How many bytes of the stream were passed on.
    pub fn delivered_bytes(&self) -> u64 {
        self.geometry.offset(self.delivered)
    }

    /// Whether the whole stream was passed on.
    pub fn is_complete(&self) -> bool {
        self.delivered == self.geometry.blocks()
    }

    /// Takes whatever arrived at the socket.
    pub fn hear(&mut self, sealed: &mut [u8]) {
        self.counts.bytes += sealed.len() as u64;
        let datagram = self.cipher.open(sealed).filter(|datagram| self.fits(datagram.content));
        let Some(datagram) = datagram.filter(|datagram| self.seen.insert(datagram.sequence)) else {
            self.counts.dropped += 1;
            return;
        };
        self.counts.datagrams += 1;

        match datagram.content {
            Content::Shard { block, index, bytes } => self.gather(block, index.into(), bytes),
            Content::Poll { blocks, shards } => self.answer(blocks, shards),
        }
        if datagram.sequence >= self.report_at {
            self.report_due = true;
            self.report_at = datagram.sequence.saturating_add(self.report_gap);
            self.report_gap = (2 * self.report_gap).min(REPORT_GAP);
        }
    }

    /// Whether an honest sender could have sent this. Any holder of the key may have.
    fn fits(&self, content: Content) -> bool {
        let window_end = self.delivered.saturating_add(self.geometry.window_blocks());
        let end = window_end.min(self.geometry.blocks());
        match content {
            Content::Poll { blocks, .. } => blocks <= end,
            Content::Shard { block, index, bytes } => {
                let shape = self.geometry.shape(block);
                block < end
                    && usize::from(index) < 2 * shape.shards
                    && bytes.len() == shape.shard_bytes
            }
        }
    }

    fn gather(&mut self, block: u32, index: usize, bytes: &[u8]) {
        let shape = self.geometry.shape(block);
        self.counts.repairs += u64::from(index >= shape.shards);
        let ends_data = index + 1 >= shape.shards;
        self.sent_blocks = self.sent_blocks.max(block + u32::from(ends_data));
        if block >= self.taken {
            self.gathering
                .entry(block)
                .or_insert_with(|| Gathered::new(shape))
                .insert(index, bytes);
        }
    }

    /// A poll is answered only with news. A loss is news once for each run of shards, since the
    /// repairs in that run may have been lost too.
    fn answer(&mut self, blocks: u32, shards: u32) {
        self.sent_blocks = self.sent_blocks.max(blocks);
        let new_question = self.last_poll.replace(shards) != Some(shards);
        self.report_due |= self.delivered > self.reported_delivered
            || (new_question && !self.missing().is_empty());
    }

    /// Gives the next block once it can be decoded. Call [`Self::confirm`] when it is passed on.
    pub fn next_block(&mut self) -> Option<Gathered> {
        if self.gathering.get(&self.taken)?.missing() > 0 {
            return None;
        }
        let block = self.gathering.remove(&self.taken);
        self.taken += 1;
        block
    }

    /// Notes that a block was passed on, which makes room for another.
    pub fn confirm(&mut self) {
        self.delivered = self.taken.min(self.delivered.saturating_add(1));
        self.report_due |= self.is_complete();
    }

    /// Gives a report for the sender if one is due. The first is due at once.
    pub fn next_report(&mut self) -> Option<pb::Feedback> {
        if !mem::take(&mut self.report_due) {
            return None;
        }
        self.reported_delivered = self.delivered;
        Some(pb::Feedback {
            newest: self.seen.newest,
            heard: self.counts.datagrams as u32,
            delivered: self.delivered,
            missing: self.missing(),
            leaving: false,
        })
    }

    fn missing(&self) -> Vec<u32> {
        let blocks = self.delivered..self.sent_blocks;
        let mut missing: Vec<_> = blocks.map(|block| self.missing_from(block) as u32).collect();
        while missing.pop_if(|shards| *shards == 0).is_some() {}
        missing
    }

    fn missing_from(&self, block: u32) -> usize {
        match self.gathering.get(&block) {
            Some(gathered) => gathered.missing(),
            None if block < self.taken => 0,
            None => self.geometry.shape(block).shards,
        }
    }
}

impl Seen {
    /// Gives whether `sequence` is new.
    fn insert(&mut self, sequence: u32) -> bool {
        if sequence > self.newest {
            self.recent = self.recent.checked_shl(sequence - self.newest).unwrap_or(0);
            self.newest = sequence;
        }
        let Some(bit) = 1u128.checked_shl(self.newest - sequence) else { return false };
        let new = self.recent & bit == 0;
        self.recent |= bit;
        new
    }
}
