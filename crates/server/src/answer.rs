//! Running a query on all cores, a little ahead of the client.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, Stream, StreamExt};
use mupir_core::internal::{Answer, Job, Program, Query, Stripe, Work};
use mupir_wire::internal::Sender;
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::admission::Slot;
use crate::library::Messages;

/// Answer bytes that one stream may compute ahead.
const AHEAD_BYTES: u64 = 32 << 20;

/// Shares the cores among all queries.
pub(crate) struct Workers {
    pub(crate) threads: u64,
    /// One for each thread.
    pub(crate) turns: Arc<Semaphore>,
    pub(crate) even_work_messages: u32,
    pub(crate) sent: Counter,
    /// Only even work counts here, since the bytes that other work reads depend on the selectors.
    pub(crate) touched: Counter,
}

/// What the jobs of one query share. The slot comes last, and so is freed after the rest.
struct Running {
    workers: Arc<Workers>,
    class: Messages,
    program: Program,
    slot: Slot,
}

/// Runs its function when it is dropped, as happens to all that a cancelled call holds.
struct OnDrop<F: FnMut()>(F);

impl Workers {
    /// Sends the answer to a checked query. If the call is cancelled, its jobs stop too.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        slot: &Slot,
        class: &Messages,
        query: Query,
        to: &Sender<pb::Chunk>,
    ) -> Result<(), Status> {
        let work = self.work(class, &query);
        let threads = self.threads;
        // Counting the shares is what first lists the query's groups, which can take a while.
        let prepare = move || {
            let program = Program::new(query, work);
            Ok((program.shares(threads), program))
        };
        let (shares, program) = to.with_heartbeats(slot.blocking(prepare)).await?;
        let running = Arc::new(Running {
            workers: self.clone(),
            class: class.clone(),
            program,
            slot: slot.clone(),
        });
        let _stop = OnDrop(|| running.program.stop());

        let shape = running.program.query().shape();
        let segment = shape.segment();
        let columns = shape.rows().columns();
        let packet_bytes = segment.packet_total().min(segment.packet_bytes().into());
        let stripe_bytes = shape.answer_packets() * packet_bytes;
        let ahead = (AHEAD_BYTES / stripe_bytes.max(1)).clamp(1, threads + 1);

        let jobs =
            segment.stripes().flat_map(|stripe| (0..shares).map(move |share| (stripe, share)));
        let start = |(stripe, share): (Stripe, u64)| {
            let [start, end] = [share, share + 1].map(|i| (columns * i / shares) as usize);
            running.clone().start(stripe, start..end)
        };
        let mut partials = stream::iter(jobs).map(start).boxed().buffered(ahead as usize);
        for _ in 0..segment.stripe_count() {
            let packets = to.with_heartbeats(total(slot, &mut partials, shares)).await?;
            self.sent.inc_by(packets.len() as u64);
            to.send_all(slot.until_sent(packets)).await?;
        }
        Ok(())
    }

    /// Two databases' selectors differ at one message of each lane, so the shortest lane decides.
    fn work(&self, class: &Messages, query: &Query) -> Work {
        let lane_messages = class.size.messages / query.shape().rows().width();
        if lane_messages <= self.even_work_messages { Work::Even } else { Work::Least }
    }
}

impl Running {
    /// Starts a job, which goes on while the call sends earlier answers. Dropping the result takes
    /// the job out of the queue for a thread.
    fn start(
        self: Arc<Self>,
        stripe: Stripe,
        columns: Range<usize>,
    ) -> impl Future<Output = Result<Answer, Status>> {
        let task = tokio::spawn(async move {
            let turn = self.workers.turns.clone().acquire_owned().await;
            let slot = self.slot.clone();
            slot.blocking(move || {
                let _turn = turn;
                self.run(stripe, columns)
            })
            .await
        });
        let handle = task.abort_handle();
        let abort = OnDrop(move || handle.abort());
        async move {
            let _abort = abort;
            task.await.map_err(|_| Status::internal("the answer could not be computed"))
        }
    }

    fn run(&self, stripe: Stripe, columns: Range<usize>) -> Answer {
        let message_bytes = self.class.size.message_bytes as usize;
        let job = Job { library: &self.class.bytes, message_bytes, stripe, columns };
        let answer = self.program.answer_share(&job);
        if self.program.work() == Work::Even {
            self.workers.touched.inc_by(answer.touched as u64);
        }
        answer
    }
}

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Adds up the next `shares` partial answers, which are those for one stripe.
async fn total(
    slot: &Slot,
    partials: impl Stream<Item = Result<Answer, Status>> + Unpin,
    shares: u64,
) -> Result<Vec<u8>, Status> {
    let mut partials = partials.take(shares as usize);
    let mut total = Vec::new();
    while let Some(partial) = partials.next().await {
        let partial = partial?;
        if shares == 1 {
            return Ok(partial.packets);
        }
        let add = move || {
            partial.add_to(&mut total);
            total
        };
        total = slot.blocking(add).await;
    }
    Ok(total)
}
