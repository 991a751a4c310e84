//! What a caller may set.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Absent;
use mupir_core::{Memory, Scheme};
use mupir_wire::Address;

/// How to connect, and how to treat local files. Start from the default, and set fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// A PEM file of CAs to trust in place of the system's. It turns TLS on for loopback too.
    pub ca: Option<PathBuf>,
    /// The PEM files of a client certificate and of its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Allows plain text off loopback. Whoever reads all the links then learns the demands.
    pub insecure: bool,
    /// How long a server may stay silent or down. The default is 10 seconds.
    pub timeout: Duration,
    /// Spare databases, each run independently of all the others. One takes over from a database
    /// that stays down.
    pub standbys: Vec<Address>,
    /// Replaces files that exist.
    pub overwrite: bool,
    /// Makes no dummy requests for the users who do not ask. A round then costs only what was
    /// asked, and the databases learn which members of the plan's array asked.
    pub skip_absent: bool,
    /// Asks every size class alike, so that the databases do not learn which has the file.
    pub hide_size: bool,
    /// Listens when a coordinator broadcasts. The default is to do so.
    pub broadcast: bool,
    /// Told the bytes done and in all, during long work.
    pub progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
}

/// What all users of a site agree on. With the library, it fixes the plan.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// Ku.
    pub users: u32,
    /// M.
    pub memory: Memory,
    /// The codes that the plan may use.
    pub scheme: Scheme,
    /// How many users ask in a typical round that skips the others. The default is all.
    pub asking: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ca: None,
            identity: None,
            insecure: false,
            timeout: Duration::from_secs(10),
            standbys: Vec::new(),
            overwrite: false,
            skip_absent: false,
            hide_size: false,
            broadcast: true,
            progress: Arc::new(|_, _| ()),
        }
    }
}

impl Options {
    pub(crate) fn absent(&self) -> Absent {
        if self.skip_absent { Absent::Skipped } else { Absent::Filled }
    }
}

impl Settings {
    /// Settings with the best scheme.
    pub fn new(users: u32, memory: Memory) -> Self {
        Self { users, memory, scheme: Scheme::Best, asking: None }
    }
}
