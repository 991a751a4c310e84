//! A point on a byte range: which sizes it suits, and how large its packets are.

use crate::limits::{self, TooLarge, within};
use crate::plan::point::Point;
use crate::query::segment::Segment;
use crate::query::shape::MULTIPLY_SYMBOLS;

/// Below this size, finding a packet takes longer than adding it.
const FAST_PACKET_BYTES: u64 = 256;
/// A library of so few packets is fast whatever their size.
const FEW_PACKETS: u64 = 1 << 18;
/// An array of so few blocks may have packets of any size, where a database can sum whole stripes
/// before it cuts them up.
const FEW_BLOCKS: u32 = 2048;
/// Stripes and their answers are about this large, so that they stay in the CPU's cache.
const STRIPE_AIM: u64 = 1 << 20;
/// Stripes grow past that to keep a packet at a page.
const PAGE_BYTES: u64 = 4 << 10;
/// A larger packet would make a client wait long for the first.
const LARGEST_PACKET: u64 = 256 << 10;
/// Rather than make packets smaller than a cache line, a round sends several queries.
const LINE_BYTES: u64 = 64;

/// A code and the segment that it runs on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    pub(crate) point: Point,
    pub(crate) segment: Segment,
}

impl Part {
    /// `None` if a stripe, or one group's answers for it, would pass the limit.
    pub(crate) fn new(point: Point, offset: u64, length: u64, packet_bytes: u32) -> Option<Self> {
        let segment = Segment::new(point.layout.clone(), offset, length, packet_bytes).ok()?;
        if point.group_answers * u64::from(packet_bytes) > limits::STRIPE_BYTES {
            return None;
        }
        Some(Self { point, segment })
    }

    /// With the packet size that suits `point`.
    pub(crate) fn sized(point: Point, offset: u64, length: u64) -> Self {
        let packets_with = |answers: u64| answers.max(point.layout.packets().into());
        let packets = packets_with(point.answers);
        let wished = (STRIPE_AIM / packets).clamp(PAGE_BYTES, LARGEST_PACKET);
        let size = wished.min(limits::STRIPE_BYTES / packets).max(LINE_BYTES);
        let size = size / LINE_BYTES * LINE_BYTES;
        let size = size.min(limits::STRIPE_BYTES / packets_with(point.group_answers));
        Self::new(point, offset, length, size as u32).expect("the size is within the stripe limit")
    }

    /// Its code and layout.
    pub fn point(&self) -> &Point {
        &self.point
    }

    /// Its bytes of each message.
    pub fn segment(&self) -> &Segment {
        &self.segment
    }

    /// Its bytes in each user's cache.
    pub fn cache_bytes(&self) -> u64 {
        let copies = if self.point.layout.is_coded() { 1 } else { self.point.site.messages };
        self.segment.cached_bytes() * u64::from(copies)
    }

    /// Whether a round may fetch its segment of all K messages, in place of a code that would cost more.
    ///
    /// No one but its user could pick a sealed request's share out of those, and nothing could make up for
    /// a spare database's part of them.
    pub(crate) fn may_send_whole(&self) -> bool {
        !self.point.code.uses_tickets() && self.point.site.spare() == 0
    }

    /// Whether a round of all users does that.
    pub(crate) fn sends_whole(&self) -> bool {
        self.may_send_whole()
            && self.point.answers
                > u64::from(self.point.site.messages) * u64::from(self.point.layout.packets())
    }

    /// Answer bytes that a round of all users needs for it, padding included.
    pub(crate) fn answer_bytes(&self) -> u64 {
        if self.sends_whole() {
            return u64::from(self.point.site.messages) * self.segment.length();
        }
        self.point.answers * self.segment.packet_total()
    }

    /// Its bytes in each ticket.
    pub fn key_bytes(&self) -> u64 {
        if self.point.code.uses_tickets() { self.segment.lacking_bytes() } else { 0 }
    }

    /// Whether requests on it and on `other` can be answered together.
    pub fn joins(&self, other: &Self) -> bool {
        self.point.code == other.point.code
            && self.point.site.scope() == other.point.site.scope()
            && self.segment == other.segment
    }
}

/// Checks that `point` is fit for a segment of `length` bytes.
pub(crate) fn suits(point: &Point, length: u64) -> Result<(), TooLarge> {
    let layout = &point.layout;
    let packets = u64::from(layout.packets());
    let cheap_packets = point.code.sums_whole_stripes()
        && layout.array().blocks() <= FEW_BLOCKS
        && (layout.symbols() <= MULTIPLY_SYMBOLS || packets * LINE_BYTES <= length);
    if cheap_packets {
        fills(point, length)
    } else {
        suits_gathering(point, length, point.group_answers)
    }
}

/// [`suits`], for a database that gathers each of `answers` packets from every message.
pub(crate) fn suits_gathering(point: &Point, length: u64, answers: u64) -> Result<(), TooLarge> {
    fills(point, length)?;
    let packets = u64::from(point.layout.packets());
    // No smaller layout exists than a broadcast's, or one block of N − 1 symbols.
    let symbols = point.layout.packets() / point.layout.symbol_packets();
    let smallest = symbols < point.site.databases;
    if !smallest && packets * u64::from(point.site.messages) > FEW_PACKETS {
        let what = "the number of packets in a stripe or its answers, at a size that is fast,";
        within(what, packets, length / FAST_PACKET_BYTES)?;
        within(what, packets.max(answers), limits::STRIPE_BYTES / FAST_PACKET_BYTES)?;
    }
    Ok(())
}

fn fills(point: &Point, length: u64) -> Result<(), TooLarge> {
    let what = "the number of packets in a stripe, which each need a byte of the message,";
    within(what, point.layout.packets().into(), length.max(limits::SMALL_LAYOUT)).map(drop)
}
