//! Running a query on all cores, a little ahead of the client.

use std::sync::Arc;
use std::time::Instant;

use futures_util::stream::{self, StreamExt};
use mupir_core::internal::{Program, Query, Stripe, add};
use mupir_wire::internal::{HEARTBEAT, Sender, blocking};
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::library::Library;

/// Work in one job. It is short enough that clients take fair turns, and that one who leaves wastes
/// little.
const JOB_BYTES: u64 = 64 << 20;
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
        let (segment, columns) = (query.segment(), query.rows().columns());
        let packet_bytes = u64::from(segment.packet_bytes()).min(segment.packet_total());
        let answer_bytes = (query.answer_packets() * packet_bytes).max(1);
        // Each share of a stripe's columns gives a whole partial answer, so it must do far more
        // work than that answer has bytes.
        let work = query.stripe_work(packet_bytes);
        let job = (work / self.threads).clamp(JOB_BYTES / 16, JOB_BYTES).max(64 * answer_bytes);
        let shares = (work / job).clamp(1, columns.max(1));
        let ahead = (AHEAD_BYTES / answer_bytes).clamp(1, self.threads + 1);

        let program = Arc::new(blocking(|| Program::new(query)).await);
        let jobs =
            segment.stripes().flat_map(|stripe| (0..shares).map(move |share| (stripe, share)));
        let spawn = |(stripe, share): (Stripe, u64)| {
            let [start, end] = [share, share + 1].map(|i| (columns * i / shares) as usize);
            tokio::spawn(self.clone().run(program.clone(), stripe, start, end))
        };
        let mut results = stream::iter(jobs).map(spawn).boxed().buffered(ahead as usize);
        let mut last_sent = Instant::now();
        let mut sum: Vec<u8> = Vec::new();
        for share in (0..shares).cycle() {
            let Some(result) = results.next().await else { break };
            let partial =
                result.map_err(|_| Status::internal("the answer could not be computed"))?;
            sum = match share {
                0 => partial,
                _ => {
                    blocking(move || {
                        add(&mut sum, [&partial[..]].into_iter());
                        sum
                    })
                    .await
                }
            };
            if share + 1 == shares {
                self.sent.inc_by(sum.len() as u64);
                to.send_all(std::mem::take(&mut sum).into()).await?;
                last_sent = Instant::now();
            } else if last_sent.elapsed() > HEARTBEAT {
                to.send(pb::Chunk::default()).await?;
                last_sent = Instant::now();
            }
        }
        Ok(())
    }

    async fn run(
        self: Arc<Self>,
        program: Arc<Program>,
        stripe: Stripe,
        start: usize,
        end: usize,
    ) -> Vec<u8> {
        let _turn = self.turns.acquire().await;
        let library = self.library.clone();
        let message_bytes = library.manifest.message_bytes() as usize;
        blocking(move || program.answer(&library.messages, message_bytes, stripe, start..end)).await
    }
}
