//! A query that is being answered, and its answer as the jobs add up.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex};

use mupir_core::internal::{Job, JobAnswer, Program, Shape, Split, Stripe};
use mupir_wire::internal::lock;
use tokio::sync::oneshot;

use crate::admission::Slot;
use crate::class::Class;
use crate::disk::Disk;

/// What the jobs of one query share. The slot comes last, and so is freed after the rest.
pub(crate) struct Running {
    pub(crate) class: Class,
    pub(crate) program: Program,
    pub(crate) split: Split,
    /// Set if the class is not all in memory.
    pub(crate) disk: Option<Arc<Disk>>,
    /// How many of its jobs wait or run.
    pub(crate) open_jobs: AtomicU64,
    pub(crate) _slot: Slot,
}

/// The offset of a stripe, and the number of a job within it.
pub(super) type JobKey = (u64, u64);

/// The answer for one stripe, as its jobs add up.
pub(super) struct StripeAnswer {
    pub(super) stripe: Stripe,
    sum: Mutex<PartialSum>,
}

struct PartialSum {
    packets: Vec<u8>,
    missing_jobs: u64,
    reply: Option<oneshot::Sender<Vec<u8>>>,
}

impl Running {
    pub(crate) fn shape(&self) -> &Shape {
        self.program.query().shape()
    }

    pub(super) fn job(&self, stripe: Stripe, (_, number): JobKey) -> Job {
        self.split.job(self.shape(), stripe, number)
    }

    pub(super) fn joins(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.class.messages, &other.class.messages)
            && self.split == other.split
            && self.program.joins(&other.program)
            && (self.split.has_all_rows() || self.shape().rows() == other.shape().rows())
    }

    /// About how many bytes of this host's library it is for.
    pub(super) fn library_bytes(&self) -> u64 {
        let columns = self.shape().rows().columns() / u64::from(self.class.messages.served.count());
        columns.saturating_mul(self.shape().segment().length())
    }

    /// Its sums over the library, and about how many bytes its answer and its expanded keys take in one job.
    pub(super) fn weight(&self, stripe: Stripe) -> (u64, u64) {
        let shape = self.shape();
        let planes = u64::from(shape.segment().layout().symbol_packets());
        let answer = planes * shape.answer_packets() * stripe.packet_bytes as u64;
        (shape.selections(), answer + shape.expanded_bytes() / self.split.jobs(shape))
    }
}

impl StripeAnswer {
    /// One that waits for so many `jobs`, and the way to its packets.
    pub(super) fn new(stripe: Stripe, jobs: u64) -> (Arc<Self>, oneshot::Receiver<Vec<u8>>) {
        let (reply, answer) = oneshot::channel();
        let sum = PartialSum { packets: Vec::new(), missing_jobs: jobs, reply: Some(reply) };
        (Arc::new(Self { stripe, sum: sum.into() }), answer)
    }

    /// Adds the `answer` to so many of its `jobs`.
    pub(super) fn add(&self, answer: JobAnswer, jobs: u64) {
        let mut sum = lock(&self.sum);
        answer.add_to(&mut sum.packets);
        sum.missing_jobs -= jobs;
        if sum.missing_jobs == 0
            && let Some(reply) = sum.reply.take()
        {
            // The client may have left.
            let _ = reply.send(std::mem::take(&mut sum.packets));
        }
    }
}
