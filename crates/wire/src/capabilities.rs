//! What a peer can do, which follows from the revision that it names.

use crate::connection::{LinkError, foreign_text};

/// What this release knows of the protocol. The first release is at 0.
pub const REVISION: u32 = 3;

/// This release, as it names itself to its peers.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The releases before revision 2 all had this version, and did not send it.
const UNSENT_VERSION: &str = "0.1.0";

/// Something that an earlier release could not do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Feature {
    /// Any array, the `sealed` and `cia` schemes, and rounds in which only some users ask.
    AnyPlan,
    /// A prefetch of only some messages.
    Updates,
    /// Queries that are wider than one message.
    Lanes,
    /// Calls that name runs of messages and may take several rounds, and refusals that say why.
    Turns,
    /// The threshold code.
    Threshold,
    /// Calls that do not move a lingering clock.
    Passive,
}

/// What one peer can do. It is read once, when the peer first describes itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Capabilities {
    revision: u32,
    version: String,
}

impl Capabilities {
    /// Those of a peer that has named `revision` and `version`.
    pub fn new(revision: u32, version: &str) -> Self {
        Self { revision, version: foreign_text(version) }
    }

    /// Whether the peer has `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.revision
            >= match feature {
                Feature::AnyPlan | Feature::Updates => 1,
                Feature::Lanes | Feature::Turns | Feature::Threshold => 2,
                Feature::Passive => 3,
            }
    }

    /// Fails unless the peer has `feature`, which is needed for `purpose`.
    pub fn require(&self, feature: Feature, purpose: &'static str) -> Result<(), LinkError> {
        if self.has(feature) { Ok(()) } else { Err(self.too_old(purpose)) }
    }

    /// The error that names the peer's release as too old for `purpose`.
    pub fn too_old(&self, purpose: &'static str) -> LinkError {
        let version = if self.version.is_empty() { UNSENT_VERSION } else { &self.version };
        LinkError::TooOld { purpose, release: format!("{version}, at revision {}", self.revision) }
    }
}
