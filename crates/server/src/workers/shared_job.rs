//! One job, done at once for all the queries that wait for it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mupir_core::internal::{Job, Program, Work};

use crate::disk::Buffer;
use crate::metrics::Metrics;
use crate::workers::running::{Running, StripeAnswer};

/// Every query of a job pays for each lane of the widest. So a job of at least so many sums takes in the
/// jobs that follow it, until it has so many messages for each lane or in all.
const LENGTHENED_SELECTIONS: u64 = 16;
const LENGTHENED_LANE_MESSAGES: usize = 4096;
const LENGTHENED_MESSAGES: usize = 1 << 16;

/// One job, and the queries that it is done for.
pub(super) struct SharedJob {
    pub(super) job: Job,
    pub(super) queries: Vec<(Arc<Running>, Arc<StripeAnswer>)>,
    pub(super) work: Work,
    /// How many of each query's own jobs it stands for.
    pub(super) count: u64,
}

impl SharedJob {
    /// How far it may be lengthened, which is not at all for one lane, for few requests or from a disk.
    pub(super) fn most_messages(&self) -> usize {
        let mut selections = 0;
        for (running, _) in &self.queries {
            if running.disk.is_some() || !running.split.has_all_rows() {
                return 0;
            }
            selections += running.shape().selections();
        }
        if self.job.rows.len() == 1 || selections < LENGTHENED_SELECTIONS {
            return 0;
        }
        (self.job.rows.len() * LENGTHENED_LANE_MESSAGES).min(LENGTHENED_MESSAGES)
    }

    pub(super) fn run(self, buffer: &mut Buffer, metrics: &Metrics) {
        let Self { job, queries, work, count } = self;
        let first = &queries[0].0;
        let messages = &first.class.messages;
        let programs: Vec<&Program> = queries.iter().map(|(running, _)| &running.program).collect();
        if let Some(disk) = &first.disk {
            disk.load(job.reads(Program::widest(&programs).rows(), messages), buffer);
        }
        let stripe_of = |message| job.stripe_of(messages, message).map(|mapped| buffer.get(mapped));
        let answers = Program::answer_together(&programs, &stripe_of, &job, work);
        buffer.clear();
        metrics.jobs.inc();
        metrics.shared_jobs.inc_by((queries.len() > 1).into());
        for ((running, total), answer) in queries.into_iter().zip(answers) {
            if running.program.work() == Work::Even {
                metrics.touched.inc_by(answer.touched as u64);
            }
            running.open_jobs.fetch_sub(count, Relaxed);
            total.add(answer, count);
        }
    }
}
