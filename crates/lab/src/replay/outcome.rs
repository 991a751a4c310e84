//! What a replay has counted.

use std::ops::Sub;
use std::time::Duration;

use mupir_client::{SharedRound, StoreStatus};

/// A whole replay. Its times are those of the workload, whatever the speed.
pub struct Outcome {
    /// One for each read of the workload, in its order.
    pub replies: Vec<Reply>,
    /// What was moved before the first read.
    pub setup: Links,
    /// What was moved in all, with that.
    pub total: Links,
    /// The idle time that was left out, and whose bytes are therefore not counted.
    pub skipped: Duration,
    /// What a mirror of the library's stored files downloads.
    pub mirror_bytes: u64,
    /// That of each store at the end.
    pub stores: Vec<StoreStatus>,
}

/// What came of one read.
pub struct Reply {
    /// The file, once it has passed its checks.
    pub file: Result<Received, Failure>,
    /// From when the read was due until its last byte, or its failure.
    pub latency: Duration,
    /// Those that brought its index pages and its pieces.
    pub rounds: Vec<SharedRound>,
    /// When it ended.
    pub ended: Duration,
    /// What had been moved by then.
    pub moved: Links,
}

/// A file that was read.
pub struct Received {
    /// As the library spells it.
    pub name: String,
    /// Its own size.
    pub bytes: u64,
    /// Its size in the library, which may be compressed.
    pub stored_bytes: u64,
}

/// Why a read gave no file.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Failure {
    #[error("the library has no such file")]
    Missing,
    #[error("the bytes are not those of the file's entry")]
    Differs,
    #[error(transparent)]
    Client(#[from] mupir_client::Error),
}

/// The bytes at the sockets of a site, below TLS.
#[derive(Clone, Copy)]
pub struct Links {
    /// To and from all databases.
    pub databases: Moved,
    /// Between the coordinator and all users. Without a coordinator it has none.
    pub site: Moved,
}

/// The bytes of one link.
#[derive(Clone, Copy)]
pub struct Moved {
    /// Towards the users.
    pub down: u64,
    /// From them.
    pub up: u64,
}

impl Outcome {
    /// The files that were read.
    pub fn files(&self) -> impl Iterator<Item = &Received> {
        self.replies.iter().filter_map(|reply| reply.file.as_ref().ok())
    }

    /// The latencies of the reads that gave a file, the shortest first.
    pub fn latencies(&self) -> Vec<Duration> {
        let served = self.replies.iter().filter(|reply| reply.file.is_ok());
        let mut latencies: Vec<Duration> = served.map(|reply| reply.latency).collect();
        latencies.sort_unstable();
        latencies
    }
}

impl Moved {
    /// In both directions.
    pub fn both(self) -> u64 {
        self.down + self.up
    }
}

impl Sub for Moved {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self { down: self.down - earlier.down, up: self.up - earlier.up }
    }
}
