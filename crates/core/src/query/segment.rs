//! A byte range of every message, cut into stripes.

use crate::limits::{self, within};
use crate::query::error::QueryError;
use crate::query::layout::Layout;

/// The same byte range of every message, as consecutive stripes of one layout.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    layout: Layout,
    offset: u64,
    length: u64,
    packet_bytes: u32,
}

/// One stripe of a segment. The last has smaller packets, so it pads fewer than L bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stripe {
    /// Where it starts in a message.
    pub offset: u64,
    /// Bytes of the message in it. Packets are zero past these.
    pub length: usize,
    /// Bytes in each of its packets.
    pub packet_bytes: usize,
    /// The size of one packet from each stripe before it, in all. In a stream with n packets for
    /// each stripe, this stripe starts at n times that.
    pub packet_offset: u64,
}

impl Stripe {
    /// Whether it has the same bytes of a message as `other`, cut alike.
    pub fn has_bytes_of(self, other: Self) -> bool {
        Self { packet_offset: other.packet_offset, ..self } == other
    }
}

impl Segment {
    /// `packet_bytes` is the size of a packet in every stripe but the last.
    pub fn new(
        layout: Layout,
        offset: u64,
        length: u64,
        packet_bytes: u32,
    ) -> Result<Self, QueryError> {
        within("the end of a byte range", offset.saturating_add(length), limits::MESSAGE_BYTES)?;
        let segment = Self { layout, offset, length, packet_bytes };
        if within("the bytes in a stripe", segment.stripe_bytes(), limits::STRIPE_BYTES)? == 0 {
            return Err(QueryError::Malformed("packet_bytes must be at least 1"));
        }
        Ok(segment)
    }

    /// The layout of each stripe.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Where the range starts in a message.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Bytes in the range.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// Bytes in a packet of a full stripe.
    pub fn packet_bytes(&self) -> u32 {
        self.packet_bytes
    }

    /// The size of one packet from each stripe, in all.
    pub fn packet_total(&self) -> u64 {
        self.length.div_ceil(self.layout.packets().into())
    }

    /// Bytes that a user caches of each message.
    pub fn cached_bytes(&self) -> u64 {
        self.packet_total() * u64::from(self.layout.cached_packets())
    }

    /// Bytes that a user lacks of each message, padding included.
    pub fn lacking_bytes(&self) -> u64 {
        self.packet_total() * u64::from(self.layout.lacking_packets())
    }

    /// How many stripes there are.
    pub fn stripe_count(&self) -> u64 {
        self.length.div_ceil(self.stripe_bytes())
    }

    /// The stripes in order.
    pub fn stripes(&self) -> impl Iterator<Item = Stripe> + Send + use<> {
        let segment = self.clone();
        (0..self.stripe_count()).map(move |index| segment.stripe(index))
    }

    /// The stripe with the byte at `offset` of a message.
    pub(crate) fn stripe_at(&self, offset: u64) -> Stripe {
        self.stripe((offset - self.offset) / self.stripe_bytes())
    }

    /// What is left after the first `stripes` stripes. Those that remain are cut as before.
    pub fn skip(&self, stripes: u64) -> Self {
        let bytes = stripes.saturating_mul(self.stripe_bytes()).min(self.length);
        Self { offset: self.offset + bytes, length: self.length - bytes, ..self.clone() }
    }

    /// The same stripes, with a packet size that at least one of them has.
    pub(crate) fn tight(&self) -> Self {
        let packet_bytes = self.packet_total().clamp(1, self.packet_bytes.into()) as u32;
        Self { packet_bytes, ..self.clone() }
    }

    /// Checks that the range lies inside a message.
    pub fn check(&self, message_bytes: u64) -> Result<(), QueryError> {
        within("the end of the byte range", self.offset + self.length, message_bytes)?;
        Ok(())
    }

    fn stripe(&self, index: u64) -> Stripe {
        let start = index * self.stripe_bytes();
        let length = (self.length - start).min(self.stripe_bytes()) as usize;
        Stripe {
            offset: self.offset + start,
            length,
            packet_bytes: length.div_ceil(self.layout.packets() as usize),
            packet_offset: index * u64::from(self.packet_bytes),
        }
    }

    fn stripe_bytes(&self) -> u64 {
        u64::from(self.layout.packets()) * u64::from(self.packet_bytes)
    }
}
