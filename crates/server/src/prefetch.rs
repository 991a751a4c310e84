//! The packets that one user caches.

use std::time::Instant;

use mupir_core::internal::{Bitmap, QueryError, Segment};
use mupir_core::limits::{self, within};
use mupir_wire::internal::{CHUNK_BYTES, HEARTBEAT};
use mupir_wire::pb;
use tonic::Status;

use crate::library::Messages;

/// A checked prefetch request.
pub(crate) struct Prefetch {
    segment: Segment,
    member: u32,
    messages: Bitmap,
    skip: u64,
    hash_only: bool,
}

impl Prefetch {
    pub(crate) fn new(request: pb::PrefetchRequest, class: &Messages) -> Result<Self, QueryError> {
        let pb::PrefetchRequest { segment, member, skip, hash_only, messages, .. } = request;
        let segment: Segment =
            segment.ok_or(QueryError::Malformed("it needs a segment"))?.try_into()?;
        segment.check(class.size.message_bytes)?;
        let layout = segment.layout();
        within("the member", member.into(), u64::from(layout.array().members()) - 1)?;
        // Otherwise padding could make the stream far longer than the library.
        let packets = segment.length().max(limits::SMALL_LAYOUT);
        within("the number of packets in a stripe", layout.packets().into(), packets)?;
        let messages = Bitmap::from_bytes(messages, class.size.messages)
            .ok_or(QueryError::Malformed("messages needs one bit for each message"))?;
        let bytes = segment.cached_bytes() * messages.count();
        within("the bytes to skip", skip, bytes)?;
        Ok(Self { segment, member, messages, skip, hash_only })
    }

    /// Hands each chunk of the response to `send`. It blocks.
    pub(crate) fn run(
        &self,
        class: &Messages,
        mut send: impl FnMut(Vec<u8>) -> Result<(), Status>,
    ) -> Result<(), Status> {
        if !self.hash_only {
            return self.chunks(class, send);
        }
        let (mut hasher, mut last_sent) = (blake3::Hasher::new(), Instant::now());
        self.chunks(class, |chunk| {
            hasher.update(&chunk);
            if last_sent.elapsed() > HEARTBEAT {
                last_sent = Instant::now();
                send(Vec::new())?;
            }
            Ok(())
        })?;
        send(hasher.finalize().as_bytes().to_vec())
    }

    fn chunks(
        &self,
        class: &Messages,
        mut send: impl FnMut(Vec<u8>) -> Result<(), Status>,
    ) -> Result<(), Status> {
        let (layout, per_message) = (self.segment.layout(), self.segment.cached_bytes());
        let Some(first) = self.skip.checked_div(per_message) else { return Ok(()) };
        let mut skip = (self.skip % per_message) as usize;
        let blocks: Vec<u32> = layout.array().table().cached_blocks(self.member).collect();
        let mut chunk: Vec<u8> = Vec::with_capacity(CHUNK_BYTES);
        for message in self.messages.iter().skip(first as usize) {
            for stripe in self.segment.stripes() {
                let bytes = &class.get(message)[stripe.offset as usize..][..stripe.length];
                let block_bytes = layout.slots() as usize * stripe.packet_bytes;
                for &block in &blocks {
                    let end = (block as usize + 1) * block_bytes;
                    let mut at = end - block_bytes.saturating_sub(skip);
                    skip = skip.saturating_sub(block_bytes);
                    while at < end {
                        let length = (end - at).min(CHUNK_BYTES - chunk.len());
                        let padded = chunk.len() + length;
                        chunk.extend(&bytes[at.min(bytes.len())..(at + length).min(bytes.len())]);
                        chunk.resize(padded, 0);
                        at += length;
                        if chunk.len() == CHUNK_BYTES {
                            send(std::mem::replace(&mut chunk, Vec::with_capacity(CHUNK_BYTES)))?;
                        }
                    }
                }
            }
        }
        send(chunk)
    }
}
