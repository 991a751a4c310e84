//! A coordinator's settings, its way to the databases, and the plans that follow.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::{Arrays, Search, SitePlan};
use mupir_core::{LibraryId, Memory};
use mupir_rounds::{Connections, Error, Pacing, Servers, Session, persist};
use mupir_wire::Address;
use mupir_wire::broadcast::Broadcaster;
use mupir_wire::internal::{Dialer, Health, ListedLibrary};
use tokio::sync::Mutex;

use crate::metrics::Metrics;
use crate::spool::Spools;

/// Plans that are remembered: enough for two kinds of client through a change of library.
const KNOWN_PLANS: usize = 8;

/// What a site's operator sets.
pub struct CoordinatorSettings {
    /// The databases, in order.
    pub databases: Vec<Address>,
    /// Those that take over from one that stays down.
    pub standbys: Vec<Address>,
    /// It reaches them. It holds the TLS files, which only its `reload` reads again.
    pub dialer: Dialer,
    /// What the plan is chosen from.
    pub search: Search,
    /// The size of each user's cache.
    pub memory: Memory,
    /// When rounds leave.
    pub pacing: Pacing,
    /// How long a shared fill waits for the other users.
    pub fill_window: Duration,
    /// Where answers are spooled.
    pub spool_dir: PathBuf,
    /// The most bytes spooled at once.
    pub spool_limit: u64,
    /// Where to broadcast, if anywhere.
    pub broadcaster: Option<Broadcaster>,
}

/// What all calls to a coordinator share.
pub(crate) struct State {
    pub(crate) settings: CoordinatorSettings,
    pub(crate) metrics: Metrics,
    pub(crate) health: Health,
    pub(crate) spools: Arc<Spools>,
    /// They keep the standing of each database from round to round.
    pub(crate) servers: Servers,
    /// Those of steady rounds. Any other round or call has its own, so that it follows the databases
    /// through restarts, new certificates and new replicas.
    kept: Connections,
    /// The latest last.
    plans: Mutex<Vec<(Planned, SitePlan)>>,
}

/// All that a plan depends on beside the settings.
#[derive(PartialEq)]
struct Planned {
    library: LibraryId,
    arrays: Arrays,
    /// Those that the databases know.
    database_arrays: Arrays,
}

impl State {
    pub(crate) fn new(settings: CoordinatorSettings) -> Self {
        let servers = Servers::new(&settings.databases, &settings.standbys);
        Self {
            metrics: Metrics::default(),
            health: Health::default(),
            spools: Spools::new(settings.spool_dir.clone(), settings.spool_limit).into(),
            kept: Connections::new(
                servers.afresh(),
                settings.dialer.clone(),
                settings.search.site.spare(),
            ),
            servers,
            plans: Mutex::default(),
            settings,
        }
    }

    /// New connections. It waits up to `patience` for a database that is down.
    pub(crate) async fn connect(&self, patience: Duration) -> Result<Session, Error> {
        let connect = || {
            Session::connect(
                self.servers.afresh(),
                self.settings.dialer.clone(),
                self.settings.search.site.spare(),
            )
        };
        self.note_health(persist(patience, connect).await)
    }

    /// The connections that stay open, with what the databases say now.
    pub(crate) async fn describe(&self) -> Result<Session, Error> {
        self.note_health(self.kept.current().await)
    }

    /// For each class of `library`, the site's plan on `arrays`.
    pub(crate) async fn plans(
        &self,
        session: &Session,
        library: &ListedLibrary,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let key = Planned {
            library: library.id,
            arrays: arrays.clone(),
            database_arrays: session.arrays(),
        };
        let mut known = self.plans.lock().await;
        if let Some((_, plans)) = known.iter().find(|(other, _)| *other == key) {
            return Ok(plans.clone());
        }
        // Steady rounds serve one plan. If it is carried over as the users' are, they keep their packets.
        let earlier = known
            .iter()
            .rfind(|(other, _)| self.settings.pacing.clock().is_some() && other.arrays == arrays);
        let earlier =
            earlier.map(|(_, plans)| plans).filter(|plans| plans.keeps_segments(&library.classes));

        let mut search = self.settings.search.clone();
        if arrays == Arrays::FirstRelease {
            // The first release's plans have no place for how many ask.
            search.site = search.site.with_asking(search.site.users())?;
        }
        let plans = match earlier {
            Some(plans) => plans.carried_to(&library.classes, search.scheme, arrays)?,
            None => session.plans(library, search, &self.settings.memory, arrays).await?,
        };
        for (class, plan) in (1..).zip(plans.iter()) {
            tracing::info!(library = %library.id, class, memory = %plan.memory(), load = %plan.load(), "planned");
        }
        if known.len() == KNOWN_PLANS {
            known.remove(0);
        }
        known.push((key, plans.clone()));
        Ok(plans)
    }

    fn note_health(&self, session: Result<Session, Error>) -> Result<Session, Error> {
        match &session {
            Ok(_) if self.health.set_databases(true) => tracing::info!("the databases can be used"),
            Err(error) if self.health.set_databases(false) => {
                tracing::warn!(%error, "waiting for the databases")
            }
            _ => {}
        }
        session
    }
}
