//! A database's side: from a query to answer packets. It knows arrays, not codes.

use crate::query::request::Query;
use crate::query::shape::Shape;
use crate::xor::gather;
use crate::xor::job::{Answer, Job};
use crate::xor::multiply::{self, Matrices, Summing};

/// From this many requests for each value of a selector, tables pay for being built.
const TABLE_REQUESTS: u64 = 5;
/// With even work no request skips a message, so tables pay from this many requests for each slot.
const EVEN_TABLE_REQUESTS: u64 = 7;
/// Smaller packets are too scattered in memory to be gathered quickly.
const GATHER_PACKET_BYTES: u32 = 4096;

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
    matrices: Option<(Matrices, Summing)>,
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
        Self { matrices: summing.map(|summing| (Matrices::new(&query), summing)), query, work }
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
    /// Each range gives a whole partial answer, so it must do far more work than that has bytes.
    pub fn shares(&self, threads: u64) -> u64 {
        let (shape, segment) = (self.query.shape(), self.query.shape().segment());
        let (work, columns) = (shape.stripe_work(), shape.rows().columns());
        let answer_bytes = shape.answer_packets() * u64::from(segment.tight().packet_bytes());
        let most = match self.matrices {
            Some(_) => columns / FEWEST_MULTIPLIED_COLUMNS,
            None => columns.min(work / (WORK_PER_ANSWER_BYTE * answer_bytes).max(1)),
        };
        let job_bytes = match self.matrices {
            Some((_, Summing::Tables)) => TABLE_JOB_BYTES,
            _ => JOB_BYTES,
        };
        let for_threads =
            threads.div_ceil(segment.stripe_count().max(1)).min(work / SMALLEST_JOB_BYTES);
        (work / job_bytes).max(for_threads).min(most).max(1)
    }

    /// Does one job.
    pub fn answer(&self, job: &Job<'_>) -> Answer {
        let bytes = self.query.shape().answer_packets() as usize * job.stripe.packet_bytes;
        let mut answer = Answer { packets: vec![0; bytes], touched: 0 };
        match &self.matrices {
            Some((matrices, summing)) => {
                multiply::answer(&self.query, matrices, job, *summing, &mut answer);
            }
            None => gather::answer(&self.query, job, self.work == Work::Even, &mut answer),
        }
        answer
    }
}

impl Path {
    /// The choice follows from the shape alone, so it shows nothing of the selectors.
    pub fn fastest(shape: &Shape, work: Work) -> Self {
        let (segment, layout) = (shape.segment().tight(), shape.segment().layout());
        let enough_requests = match work {
            Work::Even => EVEN_TABLE_REQUESTS * u64::from(layout.slots()),
            Work::Least => TABLE_REQUESTS * u64::from(layout.slots() + 1),
        };
        if shape.roster().requests() >= enough_requests {
            Self::Tables
        } else if layout.packets() > 1 && segment.packet_bytes() < GATHER_PACKET_BYTES {
            Self::Runs
        } else {
            Self::Gather
        }
    }
}
