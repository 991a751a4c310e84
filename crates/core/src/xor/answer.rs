//! A database's side: from a query to answer packets. It knows arrays, not codes.

use std::ops::Range;

use crate::query::request::Query;
use crate::query::shape::Shape;
use crate::xor::gather;
use crate::xor::job::{Answer, Job, Stop};
use crate::xor::multiply::{self, Summing};

/// From this many requests for each value of a selector, tables pay for being built.
const TABLE_REQUESTS: u64 = 5;
/// With even work no request skips a message, so tables pay from this many requests for each slot.
const EVEN_TABLE_REQUESTS: u64 = 7;
/// Smaller packets are too scattered in memory to be gathered quickly.
const GATHER_PACKET_BYTES: u32 = 4096;
/// With fewer messages in a row, there is too little to sum before the packets are scattered.
const SHORT_ROW_COLUMNS: u64 = 16;
/// Such a row is gathered, unless its packets are smaller than this.
const SHORT_ROW_PACKET_BYTES: u32 = 256;

/// Work in one job. It is short enough that clients take fair turns, and that one who leaves wastes
/// little.
const JOB_BYTES: u64 = 64 << 20;
/// The same for tables, which add many requests' bytes for the price of one.
const TABLE_JOB_BYTES: u64 = 256 << 30;
/// A smaller job is not worth another thread.
const SMALLEST_JOB_BYTES: u64 = 4 << 20;
/// With these, adding up the partial answers and scattering are a small part of each job.
const WORK_PER_ANSWER_BYTE: u64 = 64;
const FEWEST_MULTIPLIED_COLUMNS: u64 = 256;

/// A query, ready to run.
pub struct Program {
    query: Query,
    work: Work,
    /// Only gathering needs none.
    summing: Option<Summing>,
    stop: Stop,
}

/// Whether a database may save the work of the messages that a query does not select.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Work {
    /// It reads the same bytes whatever the selectors are, so its time does not show them.
    Even,
    /// It may skip those messages.
    Least,
}

/// A way to compute an answer. All give the same bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    /// Each answer packet gathers its terms.
    Gather,
    /// Each request sums long runs of the messages, which are then scattered.
    Runs,
    /// As `Runs`, but all requests look their sums up in shared tables.
    Tables,
}

impl Program {
    /// Runs `query` on the fastest path.
    pub fn new(query: Query, work: Work) -> Self {
        let path = Path::fastest(query.shape(), work);
        Self::on_path(query, work, path)
    }

    /// Runs `query` on `path` if that can serve it, and else by gathering.
    pub fn on_path(query: Query, work: Work, path: Path) -> Self {
        let summing = match (path, work) {
            _ if !query.shape().can_multiply() => None,
            (Path::Gather, _) => None,
            (Path::Runs, Work::Least) => Some(Summing::Selected),
            (Path::Runs, Work::Even) => Some(Summing::Masked),
            (Path::Tables, _) => Some(Summing::Tables),
        };
        Self { query, work, summing, stop: Stop::default() }
    }

    /// The query that it runs.
    pub fn query(&self) -> &Query {
        &self.query
    }

    /// Whether its work is even.
    pub fn work(&self) -> Work {
        self.work
    }

    /// Into how many ranges of columns to cut each stripe's work, for `threads` threads.
    ///
    /// Each cut makes two answers for one row, so a range must do far more work than that has bytes.
    pub fn shares(&self, threads: u64) -> u64 {
        let shape = self.query.shape();
        let segment = shape.segment();
        let columns = shape.rows().columns();
        let (work, most) = match self.summing {
            Some(_) => (shape.multiplying_work(shape.sums()), columns / FEWEST_MULTIPLIED_COLUMNS),
            None => {
                let work = shape.gathering_work(shape.sums());
                let row_bytes = shape.sums() * u64::from(segment.tight().packet_bytes());
                (work, columns.min(work / (WORK_PER_ANSWER_BYTE * row_bytes).max(1)))
            }
        };
        let job_bytes = match self.summing {
            Some(Summing::Tables) => TABLE_JOB_BYTES,
            _ => JOB_BYTES,
        };
        let for_threads =
            threads.div_ceil(segment.stripe_count().max(1)).min(work / SMALLEST_JOB_BYTES);
        (work / job_bytes).max(for_threads).min(most).max(1)
    }

    /// Does one job, and gives packets for every row.
    pub fn answer(&self, job: &Job<'_>) -> Answer {
        self.answer_rows(job, 0..self.query.shape().rows().count() as usize)
    }

    /// Does one job, and gives packets only for the rows that it has columns of. They are for
    /// [`Answer::add_to`].
    pub fn answer_share(&self, job: &Job<'_>) -> Answer {
        let mut rows = self.query.shape().rows().within(job.columns.clone()).map(|part| part.row);
        let rows = rows.next().map_or(0..0, |first| first..rows.last().unwrap_or(first) + 1);
        self.answer_rows(job, rows)
    }

    /// Makes its jobs end at once, on any thread. What they then give is not an answer.
    pub fn stop(&self) {
        self.stop.set();
    }

    fn answer_rows(&self, job: &Job<'_>, rows: Range<usize>) -> Answer {
        let Self { query, work, summing, stop } = self;
        let mut answer = Answer::new(query.shape(), job.stripe, rows);
        match *summing {
            Some(summing) => multiply::answer(query, job, summing, stop, &mut answer),
            None => gather::answer(query, job, *work == Work::Even, stop, &mut answer),
        }
        answer
    }
}

impl Path {
    /// The choice follows from the shape alone, so it shows nothing of the selectors.
    pub fn fastest(shape: &Shape, work: Work) -> Self {
        let layout = shape.segment().layout();
        let packet_bytes = shape.segment().tight().packet_bytes();
        let has_short_rows = shape.rows().columns() < SHORT_ROW_COLUMNS * shape.rows().count();
        let enough_requests = match work {
            Work::Even => EVEN_TABLE_REQUESTS * u64::from(layout.slots()),
            Work::Least => TABLE_REQUESTS * u64::from(layout.slots() + 1),
        };
        if has_short_rows && packet_bytes >= SHORT_ROW_PACKET_BYTES {
            Self::Gather
        } else if shape.roster().requests() >= enough_requests {
            Self::Tables
        } else if layout.packets() > 1 && packet_bytes < GATHER_PACKET_BYTES {
            Self::Runs
        } else {
            Self::Gather
        }
    }
}
