//! Cutting the work for a stripe into jobs.

use crate::library::messages::Messages;
use crate::limits;
use crate::query::rows::Rows;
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
/// A job lists its messages, so it takes no more than these, however many the library has.
const MOST_JOB_COLUMNS: u64 = 1 << 15;
/// A query of up to so many requests gains more from sharing jobs than from having them cut to suit it.
const FEW_SELECTIONS: u64 = 32;
/// Stands for all rows, however many a query has.
const ALL_ROWS: u64 = u64::MAX;

/// How many rows and how many messages each job of a query takes. It follows from the query's shape, so
/// queries of one shape have the same jobs. So have small queries that differ only in their widths.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Split {
    rows: u64,
    messages: u64,
}

impl Split {
    /// For a `library` in memory, and `threads` threads. Rows are parted first, which costs nothing.
    pub fn new(program: &Program, library: &Messages, threads: u64) -> Self {
        let shape = program.query().shape();
        if let Some(common) = Self::common(shape, library, threads) {
            return common;
        }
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
        let messages = messages.min(rows.end().div_ceil(fewest_jobs(shape, library)));
        (messages > 0).then_some(Self { rows: ALL_ROWS, messages })
    }

    /// Whether each job has every row, which it must if queries of different widths are to share it.
    pub fn has_all_rows(self) -> bool {
        self.rows == ALL_ROWS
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

    /// Jobs that follow from the library and the segment alone. They suit a query of few requests, if its
    /// whole answer is small beside what one of them reads.
    fn common(shape: &Shape, library: &Messages, threads: u64) -> Option<Self> {
        if !shape.nests() || shape.selections() > FEW_SELECTIONS {
            return None;
        }
        let segment = shape.segment();
        let columns = shape.rows().columns() / u64::from(library.served.count());
        let bytes = columns * segment.stripes().next()?.length as u64;
        let jobs = (bytes / JOB_BYTES).max(jobs_for_threads(shape, bytes, threads));
        let jobs = jobs.max(fewest_jobs(shape, library));
        let job_packets = columns / jobs * u64::from(segment.layout().packets());
        if WORK_PER_ANSWER_BYTE * shape.answer_packets() > job_packets {
            return None;
        }
        Some(Self { rows: ALL_ROWS, messages: shape.rows().end().div_ceil(jobs) })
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
    let jobs = (work / job_bytes).max(jobs_for_threads(shape, work, threads));
    jobs.min(most).max(fewest_jobs(shape, library))
}

/// So many jobs for each stripe keep all `threads` busy, if the stripe's `work` is worth it.
fn jobs_for_threads(shape: &Shape, work: u64, threads: u64) -> u64 {
    threads.div_ceil(shape.segment().stripe_count().max(1)).min(work / SMALLEST_JOB_BYTES)
}

/// With so many jobs for a stripe, none lists many messages or expands keys to much memory.
fn fewest_jobs(shape: &Shape, library: &Messages) -> u64 {
    let columns = shape.rows().columns() / u64::from(library.served.count());
    // Every job walks through the whole of a listed row, whose length the size of a call bounds.
    let for_lists = match shape.rows() {
        Rows::Listed(_) => 1,
        Rows::Together(..) | Rows::Apart(_) => columns.div_ceil(MOST_JOB_COLUMNS),
    };
    shape.expanded_bytes().div_ceil(limits::EXPANDED_JOB_BYTES).max(for_lists).max(1)
}
