//! A database's side: from a query to answer packets. It knows arrays, not codes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::library::messages::Messages;
use crate::query::Query;
use crate::query::rows::Rows;
use crate::query::shape::Shape;
use crate::xor::gather;
use crate::xor::job::{Job, JobAnswer, ReadStripe, Work};
use crate::xor::multiply::{self, Summing};
use crate::xor::plane::Plane;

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

/// A query, ready to run.
pub struct Program {
    query: Query,
    work: Work,
    /// Without it, each job takes the fastest.
    path: Option<Path>,
    stop: AtomicBool,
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
    /// As `Tables`, but by bit matrices where the CPU can multiply those.
    Together,
}

impl Program {
    /// Runs `query` on the fastest path.
    pub fn new(query: Query, work: Work) -> Self {
        Self { query, work, path: None, stop: false.into() }
    }

    /// Runs `query` on `path` if that can serve it, and else by gathering.
    pub fn on_path(query: Query, work: Work, path: Path) -> Self {
        Self { path: Some(path), ..Self::new(query, work) }
    }

    /// The query that it runs.
    pub fn query(&self) -> &Query {
        &self.query
    }

    /// Whether its work must be even.
    pub fn work(&self) -> Work {
        self.work
    }

    /// Whether it reads and cuts the same bytes as `other` does, so that one pass can serve both.
    pub fn joins(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|program| program.query.shape());
        let can_share_rows = match (ours.rows(), theirs.rows()) {
            (Rows::Together(our_messages, _), Rows::Together(their_messages, _))
                if ours.nests() && theirs.nests() =>
            {
                our_messages == their_messages
            }
            (our_rows, their_rows) => our_rows == their_rows,
        };
        can_share_rows && ours.segment().layout() == theirs.segment().layout()
    }

    /// Does one job. The query must have been checked against `library`.
    pub fn answer(&self, library: &Messages, job: &Job) -> JobAnswer {
        let source = |message| job.stripe_of(library, message);
        Self::answer_together(&[self], &source, job, self.work).swap_remove(0)
    }

    /// Does the same job for each of `programs`, which all join the first, in one pass.
    ///
    /// If their widths differ, the job must have all rows of the widest. Each of those is a part of one row of
    /// every other.
    pub fn answer_together(
        programs: &[&Self],
        source: ReadStripe<'_, '_>,
        job: &Job,
        work: Work,
    ) -> Vec<JobAnswer> {
        let shape = Self::widest(programs);
        let rows = shape.rows();
        let mut planes: Vec<Plane<'_>> =
            programs.iter().flat_map(|program| program.planes(rows, job)).collect();
        let selections = planes.iter().map(|plane| plane.requests() as u64).sum();
        let path = match programs[0].path {
            Some(path) if shape.can_multiply() => path,
            _ => Path::fastest(shape, selections, work),
        };
        let summing = match (path, work) {
            (Path::Gather, _) => None,
            (Path::Runs, Work::Least) => Some(Summing::Selected),
            (Path::Runs, Work::Even) => Some(Summing::Masked),
            (Path::Tables, _) => Some(Summing::Tables),
            (Path::Together, _) => Some(Summing::Together),
        };
        let columns = job.columns(rows, source);
        match summing {
            Some(summing) => multiply::answer(&mut planes, columns, job.stripe, summing),
            None => gather::answer(&mut planes, columns, work),
        }
        let mut answers: Vec<JobAnswer> = Vec::new();
        for plane in planes {
            // A query's further planes follow its first, and are added to that one's answer.
            match answers.last_mut() {
                Some(first) if plane.bit > 0 => plane.add_to(first),
                _ => answers.push(plane.answer),
            }
        }
        answers
    }

    /// The shape whose rows a pass for `programs` follows.
    pub fn widest<'a>(programs: &[&'a Self]) -> &'a Shape {
        let shapes = programs.iter().map(|program| program.query.shape());
        shapes.max_by_key(|shape| shape.rows().width()).expect("a pass has a program")
    }

    /// Makes its jobs end at once, on any thread. What they then give it is not an answer.
    pub fn stop(&self) {
        self.stop.store(true, Relaxed);
    }

    /// For a pass that does `job` on `rows`, which are its own or wider ones.
    fn planes(&self, rows: &Rows, job: &Job) -> impl Iterator<Item = Plane<'_>> {
        let Self { query, stop, .. } = self;
        let shape = query.shape();
        let is_narrower = shape.rows().width() < rows.width();
        let own_rows =
            if is_narrower { 0..shape.rows().count() as usize } else { job.rows.clone() };
        let bits = 0..shape.segment().layout().symbol_packets();
        bits.map(move |bit| {
            let mut excerpt = query.excerpt(own_rows.clone(), job.messages.clone());
            if is_narrower {
                excerpt = excerpt.widened(shape, rows, job.messages.clone());
            }
            let answer = JobAnswer::new(shape, own_rows.clone(), job.stripe);
            Plane { query, excerpt, bit, stop, answer }
        })
    }
}

impl Path {
    /// For so many `selections` on `shape`. The choice shows nothing of the selectors.
    pub(crate) fn fastest(shape: &Shape, selections: u64, work: Work) -> Self {
        let layout = shape.segment().layout();
        let symbol_bytes = shape.segment().tight().packet_bytes() * layout.symbol_packets();
        let has_short_rows = shape.rows().columns() < SHORT_ROW_COLUMNS * shape.rows().count();
        let slots = u64::from(if layout.field().is_some() { 1 } else { layout.slots() });
        let enough = match work {
            Work::Even => EVEN_TABLE_REQUESTS * slots,
            Work::Least => TABLE_REQUESTS * (slots + 1),
        };
        if !shape.can_multiply() || (has_short_rows && symbol_bytes >= SHORT_ROW_PACKET_BYTES) {
            Self::Gather
        } else if selections >= enough {
            Self::Together
        } else if layout.packets() > layout.symbol_packets() && symbol_bytes < GATHER_PACKET_BYTES {
            Self::Runs
        } else {
            Self::Gather
        }
    }
}
