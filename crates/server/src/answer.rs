//! Answering one query, a little ahead of its client.

use std::collections::VecDeque;
use std::sync::Arc;

use mupir_core::internal::{Program, Query, Shape, Split, Work};
use mupir_wire::internal::Sender;
use mupir_wire::pb;
use prometheus_client::metrics::counter::Counter;
use tonic::Status;

use crate::admission::Slot;
use crate::class::Class;
use crate::workers::Workers;
use crate::workers::running::Running;

/// A stream computes a stripe ahead for each thread, within the first of these. It goes further within
/// the second, up to so many stripes, so that it has more jobs in common with other streams.
const MOST_AHEAD_BYTES: u64 = 32 << 20;
const USUAL_AHEAD_BYTES: u64 = 4 << 20;
const MOST_AHEAD_STRIPES: u64 = 64;

/// Answers queries from the messages on this host.
pub(crate) struct Answerer {
    pub(crate) workers: Arc<Workers>,
    pub(crate) even_work_messages: u32,
}

/// Takes a query away from the workers when it is dropped, as happens to all that a cancelled call holds.
struct LeaveOnDrop<'a> {
    workers: &'a Workers,
    running: &'a Arc<Running>,
}

impl Answerer {
    /// Sends the answer to a checked query. If the call is cancelled, its jobs stop too.
    pub(crate) async fn answer(
        &self,
        slot: &Slot,
        class: &Class,
        query: Query,
        to: &Sender<pb::Chunk>,
        sent: &Counter,
    ) -> Result<(), Status> {
        let program = self.program(class, query);
        let threads = self.workers.threads;
        let own_slot = slot.clone();
        let class = class.clone();
        let prepared = slot.blocking(move || Ok(prepare(program, class, threads, own_slot)));
        let running = Arc::new(to.with_heartbeats(prepared).await?);
        let _leave = LeaveOnDrop { workers: &self.workers, running: &running };

        let ahead = stripes_ahead(running.shape(), threads);
        let mut stripes = running.shape().segment().stripes();
        let mut answers =
            VecDeque::from(self.workers.enter(&running, stripes.by_ref().take(ahead)));
        while let Some(answer) = answers.pop_front() {
            let computed = async {
                answer.await.map_err(|_| Status::internal("the answer could not be computed"))
            };
            let packets = to.with_heartbeats(computed).await?;
            sent.inc_by(packets.len() as u64);
            to.send_all(slot.until_sent(packets)).await?;
            answers.extend(self.workers.enter(&running, stripes.next().into_iter()));
        }
        Ok(())
    }

    /// Two databases' selectors differ at one message of each lane, so the shortest lane decides. A shard
    /// has only its part of each.
    fn program(&self, class: &Class, query: Query) -> Program {
        let messages = &class.messages;
        let lane_messages =
            messages.size.messages / query.shape().rows().width() / messages.served.count();
        let work = if lane_messages <= self.even_work_messages { Work::Even } else { Work::Least };
        Program::new(query, work)
    }
}

/// How many stripes of its answer a query has with the workers at once.
fn stripes_ahead(shape: &Shape, threads: u64) -> usize {
    let segment = shape.segment();
    let packet_bytes = segment.packet_total().min(segment.packet_bytes().into());
    let stripe_bytes = (shape.answer_packets() * packet_bytes).max(1);
    let for_threads = (MOST_AHEAD_BYTES / stripe_bytes).clamp(1, threads + 1);
    for_threads.max((USUAL_AHEAD_BYTES / stripe_bytes).min(MOST_AHEAD_STRIPES)) as usize
}

/// It may probe the disk, and so blocks.
fn prepare(program: Program, class: Class, threads: u64, slot: Slot) -> Running {
    let disk = class.cold_disk();
    let on_disk = disk
        .as_ref()
        .and_then(|disk| Split::on_disk(program.query().shape(), &class.messages, disk.job_bytes));
    let split = on_disk.unwrap_or_else(|| Split::new(&program, &class.messages, threads));
    Running { class, program, split, disk, open_jobs: 0.into(), _slot: slot }
}

impl Drop for LeaveOnDrop<'_> {
    fn drop(&mut self) {
        self.workers.leave(self.running);
    }
}
