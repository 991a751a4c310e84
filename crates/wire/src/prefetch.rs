//! The packets that one user caches, as a database or a coordinator cuts them out of messages.

use std::ops::Range;
use std::time::Instant;

use mupir_core::internal::{Bitmap, ClassSize, QueryError, Segment};
use mupir_core::limits::{self, within};
use tonic::Status;

use crate::pb;
use crate::stream::{CHUNK_BYTES, HEARTBEAT};

// A block costs a copy however small it is, so their number is limited. These are the smallest that
// the planner of any release makes them.

/// A segment of several stripes has packets of at least this size.
const SMALLEST_PACKET_BYTES: u64 = 8;
/// One stripe may have this many blocks of any size.
const SMALL_BLOCKS_OF_A_MESSAGE: u64 = 2048;
/// So may a library that has no more than this many in all.
const SMALL_BLOCKS_OF_A_LIBRARY: u64 = 1 << 18;

/// A checked prefetch request.
pub struct Prefetch {
    /// The part of each message that is cut.
    pub segment: Segment,
    member: u32,
    /// The messages that are cut.
    pub messages: Bitmap,
    /// The bytes that are left out at the start.
    pub skip: u64,
    /// Whether only the hash of the packets is sent.
    pub hash_only: bool,
}

/// Cuts a stream of bytes into chunks, and leaves out its first bytes.
struct Chunker<F> {
    chunk: Vec<u8>,
    skip: usize,
    send: F,
}

impl Prefetch {
    /// Checks `request` against a class of `size`. It blocks.
    pub fn new(request: pb::PrefetchRequest, size: ClassSize) -> Result<Self, QueryError> {
        let pb::PrefetchRequest { segment, member, skip, hash_only, messages, listed, .. } =
            request;
        let segment: Segment =
            segment.ok_or(QueryError::Malformed("it needs a segment"))?.try_into()?;
        segment.check(size.message_bytes)?;
        let layout = segment.layout();
        within("the member", member.into(), u64::from(layout.array().members()) - 1)?;
        // Otherwise padding could make the stream far longer than the library.
        let packets = segment.length().max(limits::SMALL_LAYOUT);
        within("the number of packets in a stripe", layout.packets().into(), packets)?;
        check_blocks(&segment, size.messages)?;
        let messages = match listed.is_empty() {
            true => Bitmap::from_bytes(messages, size.messages)
                .ok_or(QueryError::Malformed("messages needs one bit for each message"))?,
            false => Bitmap::of_list(&listed, size.messages)
                .ok_or(QueryError::Malformed("listed has a message past the last"))?,
        };
        let bytes = segment.cached_bytes() * messages.count();
        within("the bytes to skip", skip, bytes)?;
        Ok(Self { segment, member, messages, skip, hash_only })
    }

    /// Hands each chunk of the response to `send`, and stops when that fails. `bytes_of` gives each
    /// message that is served here. It blocks.
    pub fn run<'a>(
        &self,
        bytes_of: impl Fn(u32) -> Option<&'a [u8]>,
        mut send: impl FnMut(Vec<u8>) -> Result<(), Status>,
    ) -> Result<(), Status> {
        if !self.hash_only {
            return self.chunks(bytes_of, send);
        }
        let mut hasher = blake3::Hasher::new();
        let mut last_sent = Instant::now();
        self.chunks(bytes_of, |chunk| {
            hasher.update(&chunk);
            if last_sent.elapsed() > HEARTBEAT {
                last_sent = Instant::now();
                send(Vec::new())?;
            }
            Ok(())
        })?;
        send(hasher.finalize().as_bytes().to_vec())
    }

    fn chunks<'a>(
        &self,
        bytes_of: impl Fn(u32) -> Option<&'a [u8]>,
        send: impl FnMut(Vec<u8>) -> Result<(), Status>,
    ) -> Result<(), Status> {
        let per_message = self.segment.cached_bytes();
        let Some(first) = self.skip.checked_div(per_message) else { return Ok(()) };
        let skip = (self.skip % per_message) as usize;
        let mut chunker = Chunker { chunk: Vec::with_capacity(CHUNK_BYTES), skip, send };
        let runs = self.cached_runs();
        for message in self.messages.iter().filter_map(bytes_of).skip(first as usize) {
            for stripe in self.segment.stripes() {
                let bytes = &message[stripe.offset as usize..][..stripe.length];
                let size = stripe.packet_bytes;
                for run in &runs {
                    chunker.push(bytes, run.start * size..run.end * size)?;
                }
            }
        }
        (chunker.send)(chunker.chunk)
    }

    /// The packets of a stripe that the member caches, as runs of neighbours.
    fn cached_runs(&self) -> Vec<Range<usize>> {
        let layout = self.segment.layout();
        let mut runs = Vec::new();
        let mut start = 0;
        for blocks in layout.array().cached_by(self.member).chunk_by(bool::eq) {
            let end = start + blocks.len() * layout.slots() as usize;
            if blocks[0] {
                runs.push(start..end);
            }
            start = end;
        }
        runs
    }
}

impl<F: FnMut(Vec<u8>) -> Result<(), Status>> Chunker<F> {
    /// Appends the bytes `range` of `stripe`, which counts as padded with zeros.
    #[inline]
    fn push(&mut self, stripe: &[u8], range: Range<usize>) -> Result<(), Status> {
        let skipped = self.skip.min(range.len());
        self.skip -= skipped;
        let mut start = range.start + skipped;
        while start < range.end {
            let end = range.end.min(start + CHUNK_BYTES - self.chunk.len());
            let padded = self.chunk.len() + end - start;
            self.chunk.extend_from_slice(&stripe[start.min(stripe.len())..end.min(stripe.len())]);
            self.chunk.resize(padded, 0);
            start = end;
            if self.chunk.len() == CHUNK_BYTES {
                (self.send)(std::mem::replace(&mut self.chunk, Vec::with_capacity(CHUNK_BYTES)))?;
            }
        }
        Ok(())
    }
}

/// Checks that `segment` does not cut `messages` messages into too many blocks to copy.
fn check_blocks(segment: &Segment, messages: u32) -> Result<(), QueryError> {
    let blocks = segment.stripe_count() * u64::from(segment.layout().array().cached_blocks());
    let allowed = segment.length() / SMALLEST_PACKET_BYTES
        + SMALL_BLOCKS_OF_A_MESSAGE
        + SMALL_BLOCKS_OF_A_LIBRARY / u64::from(messages.max(1));
    let what = "the number of blocks to copy from each message, which larger packets would lower,";
    within(what, blocks, allowed)?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use mupir_core::{Plan, Scheme, Site};
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn every_plan_can_be_prefetched() {
        let mut rng = StdRng::seed_from_u64(1);
        let schemes = [Scheme::Best, Scheme::Aligned, Scheme::Product, Scheme::Sealed];
        let mut smallest_packet = u64::MAX;
        for case in 0..200 {
            let mut up_to = |bits: u32| {
                let bits = rng.random_range(1..=bits);
                rng.random_range(1..=1u32 << bits)
            };
            let size = ClassSize { messages: up_to(20), message_bytes: up_to(28).into() };
            let site = Site::new(size.messages, up_to(9), 1 + up_to(2)).unwrap();
            let memory = format!("{}%", up_to(6)).parse().unwrap();
            let plan = Plan::new(site, schemes[case % 4], memory, Some(size.message_bytes));
            for part in plan.iter().flat_map(Plan::parts).filter(|part| part.cache_bytes() > 0) {
                assert_eq!(check_blocks(part.segment(), size.messages), Ok(()), "{plan:?}");
                smallest_packet = smallest_packet.min(part.segment().packet_total());
            }
        }
        assert!(smallest_packet < SMALLEST_PACKET_BYTES);
    }
}
