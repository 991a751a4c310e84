//! The one loop that decodes, whichever way the packets come.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use mupir_core::internal::{Decoder, Feed, QueryError, Recipe, Segment, Stripe};
use mupir_rounds::Piece;
use mupir_wire::internal::blocking;

use crate::retrieve::delivery::Delivery;

/// Threads that decode. Each holds a stripe, so they bound the memory.
const THREADS: usize = 4;

/// Where the packets of a segment come from.
pub(crate) trait Packets: Send {
    /// Why they may fail to come.
    type Error;

    /// The next `length` bytes that stand for `database`.
    fn read(
        &mut self,
        database: usize,
        length: usize,
    ) -> impl Future<Output = Result<Bytes, Self::Error>> + Send;
}

/// Decodes one segment of one piece, from its user's cache and the packets, and nothing else.
pub(crate) struct Task {
    delivery: Arc<Delivery>,
    piece: Piece,
    /// The segment's place in the plan.
    part: usize,
    decoder: Decoder,
    whole: Option<WholeCheck>,
}

/// Under a sealed plan, checks every message of a segment that is sent whole. A database that spoils
/// one then fails every demand alike.
struct WholeCheck {
    expected: blake3::Hash,
    /// For each message.
    hashers: Vec<blake3::Hasher>,
}

/// Runs `tasks` on each stripe of `segment`, for which each database has `counts` packets. Only the
/// packets' source can make it fail, so local trouble never cuts a download short.
pub(crate) async fn decode<P: Packets>(
    segment: &Segment,
    counts: &[u64],
    mut tasks: Vec<Task>,
    packets: &mut P,
) -> Result<(), P::Error> {
    let each = tasks.len().div_ceil(THREADS);
    let mut shares: Vec<(Vec<Task>, Vec<u8>)> = Vec::new();
    while !tasks.is_empty() {
        shares.push((tasks.split_off(tasks.len().saturating_sub(each)), Vec::new()));
    }
    for stripe in segment.stripes() {
        let mut answers: Vec<Bytes> = Vec::new();
        for (database, &count) in counts.iter().enumerate() {
            let length = count as usize * stripe.packet_bytes;
            answers.push(if length == 0 {
                Bytes::new()
            } else {
                packets.read(database, length).await?
            });
        }
        let run = |(mut tasks, mut buffer): (Vec<Task>, Vec<u8>)| {
            let answers = answers.clone();
            blocking(move || {
                let answers: Vec<&[u8]> = answers.iter().map(Bytes::as_ref).collect();
                tasks.iter_mut().for_each(|task| task.run(stripe, &answers, &mut buffer));
                (tasks, buffer)
            })
        };
        shares = join_all(shares.into_iter().map(run)).await;
    }
    shares.into_iter().flat_map(|(tasks, _)| tasks).for_each(Task::finish);
    Ok(())
}

impl Task {
    /// `recipe` may come from the network, and is checked here.
    pub(crate) fn new(
        delivery: &Arc<Delivery>,
        piece: usize,
        part: usize,
        segment: &Segment,
        recipe: Recipe,
        feed: Feed,
    ) -> Result<Self, QueryError> {
        let ticket = delivery.tickets.get(piece);
        let piece = delivery.fetch.order.runs.piece(piece);
        let plan = &delivery.fetch.cache.header.plans[piece.class as usize];
        let messages = plan.site().messages();
        let key = ticket.map(|ticket| ticket.keys[part].clone()).unwrap_or_default();
        let decoder =
            Decoder::new(segment.clone(), messages, piece.message, recipe, feed)?.with_key(key);

        let whole = ticket.filter(|_| plan.relays_all(&plan.parts()[part])).and_then(|ticket| {
            if ticket.whole_hash.is_none() {
                tracing::warn!("a ticket of an earlier release cannot check all that is sent whole, so a failure could show the demand; make new tickets");
            }
            Some(WholeCheck { expected: ticket.whole_hash?, hashers: vec![blake3::Hasher::new(); messages as usize] })
        });
        Ok(Self { delivery: delivery.clone(), piece, part, decoder, whole })
    }

    fn run(&mut self, stripe: Stripe, answers: &[&[u8]], buffer: &mut Vec<u8>) {
        let cached = &self.delivery.fetch.cache.packets[self.piece.class as usize][self.part];
        self.decoder.decode(stripe, answers, &cached.bytes, buffer);
        self.delivery.write(&self.piece, stripe.offset, buffer);
        if let Some(WholeCheck { hashers, .. }) = &mut self.whole {
            let packets = answers.iter().flat_map(|answer| answer.chunks(stripe.packet_bytes));
            for (hasher, packet) in hashers.iter_mut().zip(packets) {
                hasher.update(packet);
            }
        }
    }

    fn finish(self) {
        let Some(WholeCheck { expected, hashers }) = self.whole else { return };
        let mut all = blake3::Hasher::new();
        for hasher in hashers {
            all.update(hasher.finalize().as_bytes());
        }
        if all.finalize() != expected {
            self.delivery.spoil();
        }
    }
}
