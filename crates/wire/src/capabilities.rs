//! What a peer can do, which follows from the revision that it names. Only this file knows revisions.

use mupir_core::Queries;
use mupir_core::internal::{Arrays, Batch, Lanes, Schedule};

use crate::connection::{LinkError, foreign_text};

/// What this release knows of the protocol. The first release is at 0.
pub const REVISION: u32 = 3;

/// This release, as it names itself to its peers.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The releases before revision 2 all had this version, and did not send it.
const UNSENT_VERSION: &str = "0.1.0";

/// Something that an earlier release could not do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Need {
    /// The first revision that can.
    revision: u32,
    /// What an error says that a peer is too old for.
    purpose: &'static str,
}

/// What one peer can do. It is read once, when the peer first describes itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Capabilities {
    revision: u32,
    version: String,
}

#[allow(missing_docs)]
impl Need {
    pub const ANY_PLAN: Self = Self::since(1, "this scheme or array");
    pub const SKIPPING_ABSENT: Self = Self::since(1, "--skip-absent");
    pub const SEVERAL_NAMES: Self = Self::since(1, "several names, or this cache's plan");
    /// A prefetch of only some messages.
    pub const UPDATES: Self = Self::since(1, "an update; prefetch with --force");
    pub const STEADY_ROUNDS: Self = Self::since(2, "steady rounds");
    /// Calls that name runs of messages and may take several rounds, and refusals that say why.
    pub const TURNS: Self = Self::since(2, "a library in pieces");
    pub const THRESHOLD: Self = Self::since(2, "the threshold code");
    pub const PASSIVE_CALLS: Self =
        Self::since(3, "a file that has failed its check under --linger");
    pub const KEYS: Self = Self::since(3, "--queries keys");
    pub const INDEX: Self = Self::since(3, "an indexed library");
    const ANY_ROUND: Self =
        Self::since(1, "this round, which skips absent users or has a newer kind of plan");
    const LANES: Self = Self::since(2, "a round of several pieces for each request");

    /// The newest thing that a database needs for `schedule`.
    pub fn of_round(schedule: &Schedule) -> Option<Self> {
        let batches = schedule.batches();
        if schedule.queries() == Queries::Keys {
            Some(Self::KEYS)
        } else if batches.iter().any(|batch| batch.code().combines_answers()) {
            Some(Self::THRESHOLD)
        } else if batches
            .iter()
            .any(|batch| batch.code().has_lanes() && batch.lanes() != Lanes::ONE)
        {
            Some(Self::LANES)
        } else if batches.iter().all(Batch::suits_first_release) {
            None
        } else {
            Some(Self::ANY_ROUND)
        }
    }

    const fn since(revision: u32, purpose: &'static str) -> Self {
        Self { revision, purpose }
    }
}

impl Capabilities {
    /// Those of a peer that has named `revision` and `version`.
    pub fn new(revision: u32, version: &str) -> Self {
        Self { revision, version: foreign_text(version) }
    }

    /// Those of this release.
    pub fn ours() -> Self {
        Self::new(REVISION, VERSION)
    }

    /// The revision and the version, as a server names them.
    pub fn named(self) -> (u32, String) {
        (self.revision, self.version)
    }

    /// Whether the peer meets `need`.
    pub fn meets(&self, need: Need) -> bool {
        self.revision >= need.revision
    }

    /// The arrays that the peer knows.
    pub fn arrays(&self) -> Arrays {
        if self.meets(Need::ANY_PLAN) { Arrays::All } else { Arrays::FirstRelease }
    }

    /// Names the peer's release as too old, unless it meets `need`.
    pub fn require(&self, need: Need) -> Result<(), LinkError> {
        if self.meets(need) {
            return Ok(());
        }
        let version = if self.version.is_empty() { UNSENT_VERSION } else { &self.version };
        let release = format!("{version}, at revision {}", self.revision);
        Err(LinkError::TooOld { purpose: need.purpose, release })
    }
}
