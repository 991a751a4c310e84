//! Cutting the work for a stripe into jobs.

use crate::library::messages::Messages;
use crate::limits;
use crate::query::segment::Stripe;
use crate::query::shape::Shape;
use crate::xor::answer::{Path, Program};
use crate::xor::job::Job;

/// Work in one job. It is short enough that clients take fair turns, and that one who leaves wastes
/// little.
const JOB_BYTES: u64 = 256 << 20;
/// The same for tables, which add many requests' bytes for the price of one.
const TABLE_JOB_BYTES: u64 = 256 << 30;
/// A smaller job is not worth another thread.
const SMALLEST_JOB_BYTES: u64 = 4 << 20;
/// A disk is read in whole blocks, which adds at most so much to each stripe.
const ROUNDING_BYTES: u64 = 8192;
/// With these, adding up the partial answers and scattering are a small part of each job.
const WORK_PER_ANSWER_BYTE: u64 = 64;
const FEWEST_MULTIPLIED_COLUMNS: u64 = 256;

/// How many rows and how many messages each job of a query takes. It follows from the query's shape, so
/// queries of one shape have the same jobs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Split {
    rows: u64,
    messages: u64,
}

impl Split {
    /// For a `library` in memory, and `threads` threads. Rows are parted first, which costs nothing.
    pub fn new(program: &Program, library: &Messages, threads: u64) -> Self {
        let shape = program.query().shape();
        let rows = shape.rows().count().max(1);
        let jobs = job_count(program, library, threads);
        Self {
            rows: rows.div_ceil(jobs),
            messages: shape.rows().end().div_ceil(jobs.div_ceil(rows)).max(1),
        }
    }

    /// For a `library` on a disk: each job takes every row, so that it reads neighbouring messages, and
    /// at most `bytes` of them. It gives `None` if a whole stripe is no more than that.
    pub fn on_disk(shape: &Shape, library: &Messages, bytes: u64) -> Option<Self> {
        let stripe = shape.segment().stripes().next()?;
        let each = library.size.message_bytes.min(stripe.length as u64 + ROUNDING_BYTES);
        let held = (bytes / each).max(1);
        let shards = u64::from(library.served.count());
        let rows = shape.rows();
        if held * shards >= rows.columns() {
            return None;
        }
        let messages = held * shards * rows.end() / rows.columns();
        let messages = messages.min(rows.end().div_ceil(fewest_jobs(shape)));
        (messages > 0).then_some(Self { rows: rows.count(), messages })
    }

    /// How many jobs each stripe of `shape` has.
    pub fn jobs(self, shape: &Shape) -> u64 {
        self.runs_of_rows(shape) * shape.rows().end().div_ceil(self.messages).max(1)
    }

    /// Job `number` of a stripe.
    pub fn job(self, shape: &Shape, stripe: Stripe, number: u64) -> Job {
        let first_row = number % self.runs_of_rows(shape) * self.rows;
        let first_message = number / self.runs_of_rows(shape) * self.messages;
        Job {
            stripe,
            rows: first_row as usize..shape.rows().count().min(first_row + self.rows) as usize,
            messages: first_message as u32
                ..shape.rows().end().min(first_message + self.messages) as u32,
        }
    }

    fn runs_of_rows(self, shape: &Shape) -> u64 {
        shape.rows().count().div_ceil(self.rows).max(1)
    }
}

/// Each cut of a row makes two answers for it, so a job must do far more work than that has bytes.
fn job_count(program: &Program, library: &Messages, threads: u64) -> u64 {
    let shape = program.query().shape();
    let segment = shape.segment();
    let shards = u64::from(library.served.count());
    let columns = shape.rows().columns() / shards;
    let path = Path::fastest(shape, shape.selections(), program.work());
    let (work, most) = if path == Path::Gather {
        let work = shape.gathering_work(shape.sums()) / shards;
        let row_bytes = shape.sums() * u64::from(segment.tight().packet_bytes());
        (work, columns.min(work / (WORK_PER_ANSWER_BYTE * row_bytes).max(1)))
    } else {
        (shape.multiplying_work(shape.sums()) / shards, columns / FEWEST_MULTIPLIED_COLUMNS)
    };
    let job_bytes = if path == Path::Together { TABLE_JOB_BYTES } else { JOB_BYTES };
    let for_threads =
        threads.div_ceil(segment.stripe_count().max(1)).min(work / SMALLEST_JOB_BYTES);
    (work / job_bytes).max(for_threads).min(most).max(fewest_jobs(shape))
}

/// With so many jobs for a stripe, none expands keys to much memory.
fn fewest_jobs(shape: &Shape) -> u64 {
    shape.expanded_bytes().div_ceil(limits::EXPANDED_JOB_BYTES).max(1)
}
