//! Who reads what, and when.

use std::time::Duration;

use mupir_pack::access_log::BadLines;

/// The reads to replay. There is at least one.
pub struct Workload {
    /// What each user is called.
    pub users: Vec<String>,
    /// In the order of their times, of which the first is 0.
    pub reads: Vec<Read>,
    /// The lines of a log that are no successful GET.
    pub other_lines: u64,
    /// The lines that could not be understood.
    pub bad_lines: BadLines,
}

/// One user's request for one file.
pub struct Read {
    /// Since the first read.
    pub time: Duration,
    /// A place among the workload's users.
    pub user: usize,
    /// What the library may call the file, likeliest first. There is at least one.
    pub spellings: Vec<String>,
}

impl Workload {
    /// Sorts `reads`, and counts their times from the first.
    pub(super) fn new(users: Vec<String>, mut reads: Vec<Read>) -> Self {
        reads.sort_by_key(|read| read.time);
        let first = reads.first().map_or(Duration::ZERO, |read| read.time);
        for read in &mut reads {
            read.time -= first;
        }
        Self { users, reads, other_lines: 0, bad_lines: BadLines::default() }
    }

    /// The time from the first read to the last.
    pub fn span(&self) -> Duration {
        self.reads.last().map_or(Duration::ZERO, |read| read.time)
    }
}
