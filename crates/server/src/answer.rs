//! Running a query on all cores, a little ahead of the client.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, Stream, StreamExt};
use mupir_core::internal::{Answer, Job, Program, Query, Stripe, Work, add};
use mupir_wire::internal::{Sender, blocking};
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;
use tokio::task::JoinError;
use tonic::Status;

use crate::library::Messages;

/// Answer bytes that one stream may compute ahead.
const AHEAD_BYTES: u64 = 32 << 20;

/// Shares the cores among all queries.
pub(crate) struct Workers {
    pub(crate) threads: u64,
    /// One for each thread.
    pub(crate) turns: Semaphore,
    pub(crate) even_work_messages: u32,
    pub(crate) sent: Counter,
    /// Only even work counts here, since the bytes that other work reads depend on the selectors.
    pub(crate) touched: Counter,
}

impl Workers {
    /// Sends the answer to a checked query.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        class: &Messages,
        query: Query,
        to: &Sender<pb::Chunk>,
    ) -> Result<(), Status> {
        let is_even = class.size.messages <= self.even_work_messages;
        let work = if is_even { Work::Even } else { Work::Least };
        let program = Arc::new(blocking(move || Program::new(query, work)).await);
        let shape = program.query().shape();
        let (segment, columns) = (shape.segment(), shape.rows().columns());
        let stripe_bytes = shape.answer_bytes().div_ceil(segment.stripe_count().max(1));
        let ahead = (AHEAD_BYTES / stripe_bytes.max(1)).clamp(1, self.threads + 1);
        let shares = program.shares(self.threads);

        let jobs =
            segment.stripes().flat_map(|stripe| (0..shares).map(move |share| (stripe, share)));
        let spawn = |(stripe, share): (Stripe, u64)| {
            let [start, end] = [share, share + 1].map(|i| (columns * i / shares) as usize);
            tokio::spawn(self.clone().run(class.clone(), program.clone(), stripe, start..end))
        };
        let mut partials = stream::iter(jobs).map(spawn).boxed().buffered(ahead as usize);
        for _ in 0..segment.stripe_count() {
            let packets = total(partials.by_ref().take(shares as usize));
            let packets = to.with_heartbeats(packets).await?;
            self.sent.inc_by(packets.len() as u64);
            to.send_all(packets.into()).await?;
        }
        Ok(())
    }

    async fn run(
        self: Arc<Self>,
        class: Messages,
        program: Arc<Program>,
        stripe: Stripe,
        columns: Range<usize>,
    ) -> Vec<u8> {
        let _turn = self.turns.acquire().await;
        let message_bytes = class.size.message_bytes as usize;
        let work = program.work();
        let job =
            move || program.answer(&Job { library: &class.bytes, message_bytes, stripe, columns });
        let Answer { packets, touched } = blocking(job).await;
        if work == Work::Even {
            self.touched.inc_by(touched as u64);
        }
        packets
    }
}

/// Adds up the partial answers for one stripe.
async fn total(
    mut partials: impl Stream<Item = Result<Vec<u8>, JoinError>> + Unpin,
) -> Result<Vec<u8>, Status> {
    let mut total: Vec<u8> = Vec::new();
    while let Some(partial) = partials.next().await {
        let partial = partial.map_err(|_| Status::internal("the answer could not be computed"))?;
        if total.is_empty() {
            total = partial;
            continue;
        }
        total = blocking(move || {
            add(&mut total, [&partial[..]].into_iter());
            total
        })
        .await;
    }
    Ok(total)
}
