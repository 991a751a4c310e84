//! A front's answers and prefetches, made from those of its shards.

use futures_util::future::try_join_all;
use mupir_core::internal::{ClassSize, Query, Shard, add};
use mupir_wire::internal::{CHUNK_BYTES, Prefetch, Sender};
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use rand::TryRng;
use rand::rngs::SysRng;
use tonic::Status;

use crate::front::reading::{Ask, Reading};
use crate::front::shards::Shards;

impl Shards {
    /// Sends the answer to a checked `query`, for the library and class of `request`. No byte leaves until
    /// every shard has given its part of it.
    pub(crate) async fn answer(
        &self,
        request: &pb::AnswerRequest,
        query: &Query,
        to: &Sender<pb::Chunk>,
        sent: &Counter,
    ) -> Result<(), Status> {
        let mut readings = self.readings(Ask::Answer(request, query), |_| 0).await?;
        let mut missing = query.shape().answer_bytes();
        while missing > 0 {
            to.with_heartbeats(try_join_all(readings.iter_mut().map(Reading::fill))).await?;
            let length = readings
                .iter()
                .map(|reading| reading.pending.len())
                .fold(missing as usize, usize::min);
            let parts =
                Vec::from_iter(readings.iter_mut().map(|reading| reading.pending.split_to(length)));
            let mut total = parts[0].to_vec();
            add(&mut total, parts[1..].iter().map(|part| &part[..]));
            missing -= length as u64;
            sent.inc_by(length as u64);
            to.send(pb::Chunk { data: total.into() }).await?;
        }
        Ok(())
    }

    /// Sends what `prefetch`, which is `request` once checked, asks of a class of `size`.
    pub(crate) async fn prefetch(
        &self,
        request: &pb::PrefetchRequest,
        prefetch: &Prefetch,
        size: ClassSize,
        to: &Sender<pb::Chunk>,
    ) -> Result<(), Status> {
        let each = prefetch.segment.cached_bytes();
        // Each message, and how many of its bytes are skipped.
        let skipped = || {
            let of_message = move |(place, message): (u64, u32)| {
                (message, prefetch.skip.saturating_sub(place * each).min(each))
            };
            (0..).zip(prefetch.messages.iter()).map(of_message)
        };
        let start = |shard: Shard| {
            let earlier = skipped().take_while(|&(_, bytes)| bytes > 0);
            earlier.filter(|&(message, _)| shard.has(size, message)).map(|(_, bytes)| bytes).sum()
        };
        let mut readings = self.readings(Ask::Prefetch(request), start).await?;
        let split = Shard::new(0, readings.len() as u32).expect("a census has shards");
        let mut hasher = blake3::Hasher::new();
        let mut chunk: Vec<u8> = Vec::new();
        let merge = async {
            for (message, skipped) in skipped() {
                let reading = &mut readings[split.owner(size, message) as usize];
                let mut missing = (each - skipped) as usize;
                while missing > 0 {
                    reading.fill().await?;
                    let part = reading.pending.split_to(missing.min(reading.pending.len()));
                    missing -= part.len();
                    if prefetch.hash_only {
                        hasher.update(&part);
                        continue;
                    }
                    chunk.extend_from_slice(&part);
                    if chunk.len() >= CHUNK_BYTES {
                        to.send_all(std::mem::take(&mut chunk).into()).await?;
                    }
                }
            }
            Ok(())
        };
        to.with_heartbeats(merge).await?;
        to.send_all(
            if prefetch.hash_only { hasher.finalize().as_bytes().to_vec() } else { chunk }.into(),
        )
        .await
    }

    /// One for each shard in order, each from its `start`.
    async fn readings<'a>(
        &'a self,
        ask: Ask<'a>,
        start: impl Fn(Shard) -> u64,
    ) -> Result<Vec<Reading<'a>>, Status> {
        let census = self.census().await?;
        let turn = SysRng.try_next_u32().unwrap_or(0) as usize;
        let shards = census.replicas.iter().map(|replicas| replicas[0].shard);
        Ok(shards.map(|shard| Reading::new(self, shard, ask, start(shard), turn)).collect())
    }
}
