//! Running a query on all cores, a little ahead of the client.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, Stream, StreamExt};
use mupir_core::internal::{Job, Program, Query, Stripe, Work, add};
use mupir_wire::internal::{Sender, blocking};
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;
use tokio::task::JoinError;
use tonic::Status;

use crate::library::Library;

/// Answer bytes that one stream may compute ahead.
const AHEAD_BYTES: u64 = 32 << 20;

/// Shares the cores among all queries.
pub(crate) struct Workers {
    pub(crate) library: Arc<Library>,
    threads: u64,
    turns: Semaphore,
    sent: Counter,
}

impl Workers {
    pub(crate) fn new(library: Arc<Library>, threads: usize, sent: Counter) -> Arc<Self> {
        Arc::new(Self { library, threads: threads as u64, turns: Semaphore::new(threads), sent })
    }

    /// Sends the answer to a checked query.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        query: Query,
        to: &Sender<pb::Chunk>,
    ) -> Result<(), Status> {
        let program = Arc::new(blocking(|| Program::new(query, Work::Least)).await);
        let shape = program.query().shape();
        let (segment, columns) = (shape.segment(), shape.rows().columns());
        let stripe_bytes = shape.answer_bytes().div_ceil(segment.stripe_count().max(1));
        let ahead = (AHEAD_BYTES / stripe_bytes.max(1)).clamp(1, self.threads + 1);
        let shares = program.shares(self.threads);

        let jobs =
            segment.stripes().flat_map(|stripe| (0..shares).map(move |share| (stripe, share)));
        let spawn = |(stripe, share): (Stripe, u64)| {
            let [start, end] = [share, share + 1].map(|i| (columns * i / shares) as usize);
            tokio::spawn(self.clone().run(program.clone(), stripe, start..end))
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
        program: Arc<Program>,
        stripe: Stripe,
        columns: Range<usize>,
    ) -> Vec<u8> {
        let _turn = self.turns.acquire().await;
        let library = self.library.clone();
        let message_bytes = library.manifest.message_bytes() as usize;
        blocking(move || {
            program
                .answer(&Job { library: &library.messages, message_bytes, stripe, columns })
                .packets
        })
        .await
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
