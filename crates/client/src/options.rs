//! What a caller may set.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{Absent, Array, Arrays, Search};
use mupir_core::{Memory, PlanError, Scheme, Site};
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
    /// How many unspent tickets a prefetch leaves a sealed cache with, at least. By default it makes
    /// [`Options::USUAL_TICKETS`] if none are left.
    pub tickets: Option<u32>,
    /// A prefetch refuses a library whose id, in hexadecimal, does not start with this. The cache
    /// remembers that, and moves to another library only when this names it.
    pub expect_library: Option<String>,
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
    /// The only array that the plan may use.
    #[doc(hidden)]
    pub array: Option<Array>,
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
            tickets: None,
            expect_library: None,
            progress: Arc::new(|_, _| ()),
        }
    }
}

impl Options {
    /// See [`Options::tickets`].
    pub const USUAL_TICKETS: u32 = 8;

    pub(crate) fn absent(&self) -> Absent {
        if self.skip_absent { Absent::Skipped } else { Absent::Filled }
    }
}

impl Settings {
    /// Settings with the best scheme.
    pub fn new(users: u32, memory: Memory) -> Self {
        Self { users, memory, scheme: Scheme::Best, asking: None, array: None }
    }

    /// What to ask the planner, for `databases` databases and any messages.
    #[doc(hidden)]
    pub fn search(&self, databases: u32) -> Result<Search, PlanError> {
        let site = Site::allowing_one_database(1, self.users, databases)?;
        let site = site.with_asking(self.asking.unwrap_or(self.users))?;
        let arrays = self.array.clone().map_or(Arrays::All, Arrays::Given);
        Ok(Search { site, scheme: self.scheme, message_bytes: None, arrays })
    }
}
