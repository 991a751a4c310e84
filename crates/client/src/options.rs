//! What a caller may set.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{Absent, Array, Arrays, Search, SitePlan, SteadyShape, Trust};
use mupir_core::{Memory, Plan, PlanError, Queries, Scheme, Site};
use mupir_rounds::{ClockSettings, Pacing};
use mupir_wire::internal::Dialer;
use mupir_wire::{Address, pb};

use crate::error::{Error, RequestError};

/// No timer keeps a shorter window of steady rounds.
const SHORTEST_WINDOW: Duration = Duration::from_millis(10);

/// How [`Databases`](crate::Databases) and [`Coordinator`](crate::Coordinator) connect, and how they
/// treat local files. Start from the default, and set fields. A [`Builder`](crate::Builder) has a
/// method for each that applies to its route.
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
    /// On demand, rounds a request's width only to a power of two, and not to one of the library's widths. A file
    /// then costs at most twice its size, and may be the only one of that width.
    pub show_size: bool,
    /// Leaves the index of an indexed library out of a cache, which then serves only steady rounds.
    pub for_steady: bool,
    /// Which user of its coordinator's site a client without a cache is, from 1. The default is 1.
    pub user: u32,
    /// Listens when a coordinator broadcasts. The default is to do so.
    pub broadcast: bool,
    /// How many unspent tickets a prefetch leaves a sealed cache with, at least. By default it makes
    /// [`Options::USUAL_TICKETS`] if none are left.
    pub tickets: Option<u32>,
    /// A prefetch refuses a library whose id, in hexadecimal, does not start with this, which needs
    /// at least 32 digits. The cache remembers that, and moves to another library only when this names it.
    pub expect_library: Option<String>,
    /// Files of Ed25519 OpenSSH public keys. A library must be signed by one of them, and be no older than one that
    /// was taken before. A cache or a store remembers the keys, until others are given.
    pub publishers: Vec<PathBuf>,
    /// The name that a library must be signed with. The default is the first that is seen.
    pub expect_name: Option<String>,
    /// Goes on with a signature that has expired.
    pub allow_expired: bool,
    /// Refuses to fill or use a cache of any scheme but `sealed`.
    pub require_sealed: bool,
    /// How many databases may pool their queries. A cache that holds against fewer is refused, and a
    /// retrieval without a cache holds against this many. The default is 1.
    pub collude: u32,
    /// The same for how many more databases are asked than are needed. The default is 0.
    pub spare: u32,
    /// How queries carry their selectors. By default an indexed library gets keys wherever they can serve,
    /// and any other gets bits.
    pub queries: Option<Queries>,
    /// It is told the bytes done and the bytes in all, during long work.
    pub progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
}

/// What all users of a site agree on. With the library, it fixes the plan.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// How many users the site has, which is the paper's Ku.
    pub users: u32,
    /// The size of each user's cache, which is the paper's M.
    pub memory: Memory,
    /// The codes that the plan may use.
    pub scheme: Scheme,
    /// How many users ask in a typical round that skips the others. The default is all.
    pub asking: Option<u32>,
    /// How many databases may pool their queries, and still learn nothing. The default is 1.
    pub collude: u32,
    /// How many more databases are asked than are needed. A round outlasts d that are silent and e that
    /// lie, if d + 2e is at most this. The default is 0.
    pub spare: u32,
    /// The only array that the plan may use.
    #[doc(hidden)]
    pub array: Option<Array>,
}

/// Rounds that leave on the clock, whether or not anyone asks. Their times, sizes and connections show
/// the databases nothing of what users do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Steady {
    /// The most that the databases send together.
    pub bits_per_second: u64,
    /// The time from one round to the next, where a whole width fits the rate.
    pub window: Duration,
    /// Stops the clock at a multiple of this time after it started: the second one after the last read. The
    /// databases then learn in which of those grains the site is active. Without it the clock never stops.
    pub linger: Option<Duration>,
}

/// When rounds leave, which decides what a sequence of requests shows the databases.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pace {
    /// A round leaves when someone asks, so the databases see when and how much is read.
    #[non_exhaustive]
    OnDemand {
        /// Whether they also see which members of the array ask.
        skips_absent: bool,
    },
    /// Rounds leave on the clock.
    Steady(Steady),
}

impl Steady {
    /// The window that [`Self::new`] sets.
    pub const USUAL_WINDOW: Duration = Duration::from_millis(250);

    /// Rounds at this rate, with the usual window and a clock that never stops.
    pub fn new(bits_per_second: u64) -> Self {
        Self { bits_per_second, window: Self::USUAL_WINDOW, linger: None }
    }

    /// What each round is like for `plans`.
    #[doc(hidden)]
    pub fn shape(&self, plans: &SitePlan) -> Result<SteadyShape, Error> {
        self.check()?;
        let shape = ClockSettings::from(*self).shape(plans);
        shape.map_err(|error| RequestError::Steady(error.into()).into())
    }

    /// Fails if no clock could run like this.
    fn check(&self) -> Result<(), Error> {
        if self.bits_per_second == 0
            || self.window < SHORTEST_WINDOW
            || self.linger.is_some_and(|time| time < self.window)
        {
            let text = "steady rounds need a rate, a window of at least 10 ms, and a time to linger of at least one window";
            return Err(RequestError::Unsupported(text).into());
        }
        Ok(())
    }
}

#[doc(hidden)]
impl From<Steady> for ClockSettings {
    fn from(Steady { bits_per_second, window, linger }: Steady) -> Self {
        Self { bits_per_second, window, linger }
    }
}

#[doc(hidden)]
impl From<Pacing> for Pace {
    fn from(pacing: Pacing) -> Self {
        match pacing {
            Pacing::OnDemand { absent, .. } => {
                Self::OnDemand { skips_absent: absent == Absent::Skipped }
            }
            Pacing::Steady(ClockSettings { bits_per_second, window, linger }) => {
                Self::Steady(Steady { bits_per_second, window, linger })
            }
        }
    }
}

#[doc(hidden)]
impl From<pb::Steady> for Steady {
    fn from(pb::Steady { bits_per_second, window_micros, linger_micros }: pb::Steady) -> Self {
        Self {
            bits_per_second,
            window: Duration::from_micros(window_micros),
            linger: linger_micros.map(Duration::from_micros),
        }
    }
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
            show_size: false,
            for_steady: false,
            user: 1,
            broadcast: true,
            tickets: None,
            expect_library: None,
            publishers: Vec::new(),
            expect_name: None,
            allow_expired: false,
            require_sealed: false,
            collude: Trust::USUAL.collude,
            spare: Trust::USUAL.spare,
            queries: None,
            progress: Arc::new(|_, _| ()),
        }
    }
}

impl Options {
    /// See [`Options::tickets`].
    pub const USUAL_TICKETS: u32 = 8;

    pub(crate) fn trust(&self) -> Trust {
        Trust { collude: self.collude, spare: self.spare }
    }

    /// Fails unless `plan`, which is that of `what`, is as private and as robust as these ask.
    pub(crate) fn check_plan(&self, plan: &Plan, what: &'static str) -> Result<(), RequestError> {
        if self.require_sealed && !plan.is_sealed() {
            return Err(RequestError::Unsealed(what));
        }
        if !plan.trust().covers(self.trust()) {
            return Err(RequestError::TooTrusting {
                what,
                has: plan.trust().to_string(),
                wanted: self.trust().to_string(),
            });
        }
        Ok(())
    }

    /// Rounds on the clock with `steady`, and else ones that wait for `window`.
    #[doc(hidden)]
    pub fn pacing(&self, steady: Option<Steady>, window: Duration) -> Result<Pacing, Error> {
        let Some(steady) = steady else {
            let absent = if self.skip_absent { Absent::Skipped } else { Absent::Filled };
            return Ok(Pacing::OnDemand { window, absent });
        };
        steady.check()?;
        Ok(Pacing::Steady(steady.into()))
    }
}

/// Reads the TLS files that `options` names.
pub fn dialer(options: &Options) -> Result<Dialer, Error> {
    let Options { ca, identity, insecure, timeout, .. } = options;
    Dialer::new(ca.clone(), identity.clone(), *insecure, *timeout)
        .map_err(|error| RequestError::Tls(error.into()).into())
}

impl Settings {
    /// Settings with the best scheme.
    pub fn new(users: u32, memory: Memory) -> Self {
        let Trust { collude, spare } = Trust::USUAL;
        Self { users, memory, scheme: Scheme::Best, asking: None, collude, spare, array: None }
    }

    /// The same for steady rounds or for keys, where the best scheme is the best one with lanes.
    #[must_use]
    pub fn for_steady_rounds(mut self) -> Self {
        if self.scheme == Scheme::Best && self.trust() == Trust::USUAL {
            self.scheme = Scheme::Compact;
        }
        self
    }

    #[doc(hidden)]
    pub fn trust(&self) -> Trust {
        Trust { collude: self.collude, spare: self.spare }
    }

    /// What to ask the planner, for `databases` databases and any messages.
    #[doc(hidden)]
    pub fn search(&self, databases: u32) -> Result<Search, PlanError> {
        let site = Site::allowing_one_database(1, self.users, databases)?;
        let site = site.with_asking(self.asking.unwrap_or(self.users))?;
        // The baseline promises nothing.
        let Trust { collude, spare } =
            if self.scheme == Scheme::NoPrivacy { Trust::USUAL } else { self.trust() };
        let site = site.with_threshold(collude, spare)?;
        let arrays = self.array.clone().map_or(Arrays::All, Arrays::Given);
        Ok(Search { site, scheme: self.scheme, message_bytes: None, arrays })
    }
}
