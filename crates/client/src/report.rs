//! What a retrieval moved. Every byte count here was counted as the bytes went by.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use mupir_core::Fraction;
use mupir_wire::pb;

/// The outcome of a round. Its counts and its time start at the connection.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// K. With size classes, it is that of the largest class in the round.
    pub messages: u32,
    /// Bytes in each of those messages.
    pub message_bytes: u64,
    /// The requests that the caller's wants made: one for each file, and those that round a
    /// folder's or a pattern's count up.
    pub requests: u32,
    /// R for the round as it was asked, without padding.
    pub planned_load: Fraction,
    /// Until the last file had its name.
    pub elapsed: Duration,
    /// The shared link: each database in order, then each standby that answered.
    pub databases: Vec<Traffic>,
    /// The link from this user to its coordinator, if it has one.
    pub local: Option<Traffic>,
    /// What this user heard of the coordinator's broadcast, if it was offered one.
    pub broadcast: Option<Reception>,
    /// The files, in the order of the wants.
    pub files: Vec<Saved>,
    /// The fewest tickets that any sealed cache of the round has left.
    pub tickets_left: Option<u32>,
    /// The users whose caches follow a plan that makes rounds cost more. A new prefetch with the
    /// site's settings would help.
    pub refill: Vec<u32>,
}

/// The bytes exchanged with one server.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Traffic {
    /// Where the server is.
    pub address: String,
    /// Packets, as received.
    pub payload_bytes: u64,
    /// Read from the socket, below TLS.
    pub wire_bytes_down: u64,
    /// Written to the socket, below TLS.
    pub wire_bytes_up: u64,
}

/// What one user's socket received of a broadcast.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Reception {
    /// Datagrams that were accepted.
    pub datagrams: u64,
    /// Those of them that were sent to make up for someone's loss.
    pub repairs: u64,
    /// Datagrams that were forged, replayed, cut or for another transfer.
    pub dropped: u64,
    /// Of all datagrams, without their IP and UDP headers.
    pub bytes: u64,
    /// Whether the user had to be served by unicast after all.
    pub fell_back: bool,
    /// From the offer of the broadcast until its last byte was taken, or it was given up.
    pub elapsed: Duration,
}

/// A file that passed its check. It shows a demand, so its `Debug` shows nothing.
#[derive(Clone)]
#[non_exhaustive]
pub struct Saved {
    /// Who asked for it.
    pub user: u32,
    /// Its name in the library.
    pub name: String,
    /// Where it is now.
    pub path: PathBuf,
    /// Its size.
    pub bytes: u64,
}

impl Report {
    /// Answer bytes from all databases.
    pub fn payload_bytes(&self) -> u64 {
        self.databases.iter().map(|database| database.payload_bytes).fold(0, u64::saturating_add)
    }

    /// The measured R: the payload over the message size.
    pub fn load(&self) -> f64 {
        self.payload_bytes() as f64 / self.message_bytes.max(1) as f64
    }
}

#[doc(hidden)]
impl From<pb::Traffic> for Traffic {
    fn from(traffic: pb::Traffic) -> Self {
        let pb::Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up } = traffic;
        Self { address, payload_bytes, wire_bytes_down, wire_bytes_up }
    }
}

#[doc(hidden)]
impl From<Traffic> for pb::Traffic {
    fn from(traffic: Traffic) -> Self {
        let Traffic { address, payload_bytes, wire_bytes_down, wire_bytes_up } = traffic;
        Self { address, payload_bytes, wire_bytes_down, wire_bytes_up }
    }
}

impl fmt::Debug for Saved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saved").finish_non_exhaustive()
    }
}
