//! What a retrieval moved. Every byte count here was counted as the bytes went by.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use mupir_core::Fraction;
use mupir_core::internal::ClassSize;
use mupir_wire::internal::{ByteCounts, foreign_text};
use mupir_wire::pb;

/// The outcome of a retrieval. Its counts start where those of the client's last round or fill ended,
/// or else at the connection. They cover the whole of each round, whoever shared it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The number of messages, which is the paper's K. With size classes, it is that of the largest class in the round.
    pub messages: u32,
    /// Bytes in each of those messages.
    pub message_bytes: u64,
    /// The requests that the caller's wants made: one for each file, and those that round a
    /// folder's or a pattern's count up.
    pub requests: u32,
    /// The load of the round as it was asked, without padding. It is the paper's R.
    pub planned_load: Fraction,
    /// The time until the last file had its name.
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
    /// The users whose caches are of an older library than all the databases hold. Their files are
    /// those of that older library.
    pub outdated: Vec<u32>,
    /// The databases that the rounds did without, since some are spare. The files are right all the same.
    pub faults: Vec<Fault>,
    /// The rounds that brought the files. To add up several reports, count each id once. A coordinator of
    /// an earlier release names none.
    pub rounds: Vec<SharedRound>,
}

/// What one round moved on the links of all databases, for everyone who shared it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SharedRound {
    /// It is random, and the same for all who shared the round. No database learns it.
    pub id: u64,
    /// The bytes of packets that were received.
    pub payload_bytes: u64,
    /// The bytes that were read from the sockets, below TLS.
    pub wire_bytes_down: u64,
    /// The bytes that were written to them.
    pub wire_bytes_up: u64,
}

impl SharedRound {
    /// The id 0 stands for none.
    pub(crate) fn new(id: u64, databases: &[Traffic]) -> Option<Self> {
        let sum =
            |count: fn(&Traffic) -> u64| databases.iter().map(count).fold(0, u64::saturating_add);
        (id != 0).then(|| Self {
            id,
            payload_bytes: sum(|link| link.payload_bytes),
            wire_bytes_down: sum(|link| link.wire_bytes_down),
            wire_bytes_up: sum(|link| link.wire_bytes_up),
        })
    }

    /// Each of `rounds` once, in their order.
    pub(crate) fn distinct(rounds: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut seen = HashSet::new();
        rounds.filter(|round| seen.insert(round.id)).collect()
    }
}

/// A database that was silent or seemed wrong in a round. Whether it is noticed depends on no demand.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// Where the database is.
    pub address: String,
    /// Whether it seems to have sent something wrong. If not, it was down, was too slow or refused.
    ///
    /// This is no proof: more liars than the spare databases make up for can get an honest one named.
    pub lied: bool,
    /// What happened, in words. They may come from a server.
    pub reason: String,
}

/// What the rounds of one call moved.
#[derive(Clone)]
pub(crate) struct Summary {
    pub(crate) rounds: Vec<SharedRound>,
    pub(crate) databases: Vec<Traffic>,
    pub(crate) planned_load: Fraction,
    /// The class that the load is counted in.
    pub(crate) size: ClassSize,
    pub(crate) refill: bool,
    pub(crate) outdated: bool,
    pub(crate) faults: Vec<Fault>,
    pub(crate) reception: Option<Reception>,
}

impl Summary {
    /// This round's, counted in with those of the call's `earlier` rounds.
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        let Some(mut total) = earlier else { return self };
        total.add(self);
        total
    }

    pub(crate) fn payload_bytes(&self) -> u64 {
        self.databases.iter().map(|traffic| traffic.payload_bytes).fold(0, u64::saturating_add)
    }

    fn add(&mut self, next: Self) {
        self.rounds.extend(next.rounds);
        for more in next.databases {
            match self.databases.iter_mut().find(|traffic| traffic.address == more.address) {
                Some(traffic) => traffic.add(&more),
                None => self.databases.push(more),
            }
        }
        Fault::merge(&mut self.faults, next.faults);
        let [above, below] = [next.size, self.size].map(|size| size.message_bytes.max(1));
        self.planned_load = self.planned_load.plus_scaled(&next.planned_load, above, below);
        match (&mut self.reception, next.reception) {
            (Some(reception), Some(more)) => reception.add(&more),
            (reception, more) => *reception = reception.take().or(more),
        }
    }
}

impl Fault {
    /// Adds those of `more` that are news to `known`.
    pub(crate) fn merge(known: &mut Vec<Self>, more: Vec<Self>) {
        for fault in more {
            if !known.iter().any(|other| other.address == fault.address && other.lied == fault.lied)
            {
                known.push(fault);
            }
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, lied, reason } = self.clone();
        mupir_rounds::Fault { address, lied, reason }.fmt(f)
    }
}

impl Traffic {
    fn add(&mut self, more: &Self) {
        self.payload_bytes = self.payload_bytes.saturating_add(more.payload_bytes);
        self.wire_bytes_down = self.wire_bytes_down.saturating_add(more.wire_bytes_down);
        self.wire_bytes_up = self.wire_bytes_up.saturating_add(more.wire_bytes_up);
    }
}

impl Reception {
    fn add(&mut self, more: &Self) {
        self.datagrams += more.datagrams;
        self.repairs += more.repairs;
        self.dropped += more.dropped;
        self.bytes += more.bytes;
        self.fell_back |= more.fell_back;
        self.elapsed += more.elapsed;
    }
}

/// The bytes exchanged with one server.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Traffic {
    /// Where the server is.
    pub address: String,
    /// The bytes of packets that were received.
    pub payload_bytes: u64,
    /// The bytes that were read from the socket, below TLS.
    pub wire_bytes_down: u64,
    /// The bytes that were written to the socket, below TLS.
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
    /// The bytes of all datagrams, without their IP and UDP headers.
    pub bytes: u64,
    /// Whether the user had to be served by unicast after all.
    pub fell_back: bool,
    /// The time from the offer of the broadcast until its last byte was taken, or it was given up.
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
impl From<ByteCounts> for Traffic {
    fn from(counts: ByteCounts) -> Self {
        pb::Traffic::from(counts).into()
    }
}

#[doc(hidden)]
impl From<pb::Fault> for Fault {
    fn from(pb::Fault { address, lied, reason }: pb::Fault) -> Self {
        Self { address: foreign_text(&address), lied, reason: foreign_text(&reason) }
    }
}

#[doc(hidden)]
impl From<mupir_rounds::Fault> for Fault {
    fn from(mupir_rounds::Fault { address, lied, reason }: mupir_rounds::Fault) -> Self {
        Self { address, lied, reason }
    }
}

impl fmt::Debug for Saved {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saved").finish_non_exhaustive()
    }
}
