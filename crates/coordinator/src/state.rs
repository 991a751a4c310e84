//! A coordinator's settings, its way to the databases, and the plans that follow.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_client::internal::{Connections, Failure, Library, Servers, Session, persist};
use mupir_client::{Address, Error, Options, Settings, Steady};
use mupir_core::LibraryId;
use mupir_core::internal::{Arrays, SitePlan};
use mupir_wire::broadcast::Broadcaster;
use mupir_wire::internal::{Dialer, Feature, Health};
use tokio::sync::Mutex;
use tonic::Status;

use crate::metrics::Metrics;
use crate::spool::Spools;

/// Plans that are remembered: enough for two kinds of client through a change of library.
const KNOWN_PLANS: usize = 8;

/// What a site's operator sets.
pub struct CoordinatorSettings {
    /// The databases, in order.
    pub databases: Vec<Address>,
    /// Their standbys, their timeout, and whether to skip absent users.
    pub options: Options,
    /// It reaches them. It holds the TLS files, which only its `reload` reads again.
    pub dialer: Dialer,
    /// What fixes the plan.
    pub site: Settings,
    /// How long a round on demand, or a shared fill, waits for the other users.
    pub window: Duration,
    /// With it, rounds leave on the clock.
    pub steady: Option<Steady>,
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
    has_old_database: bool,
}

impl State {
    pub(crate) fn new(mut settings: CoordinatorSettings) -> Self {
        if settings.steady.is_some() {
            settings.site = settings.site.for_steady_rounds();
        }
        let servers = Servers::new(&settings.databases, &settings.options.standbys);
        Self {
            metrics: Metrics::default(),
            health: Health::default(),
            spools: Spools::new(settings.spool_dir.clone(), settings.spool_limit).into(),
            kept: Connections::new(servers.afresh(), settings.dialer.clone(), settings.site.spare),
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
                self.settings.site.spare,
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
        library: &Library,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let key = Planned {
            library: library.id,
            arrays: arrays.clone(),
            has_old_database: !session.has(Feature::AnyPlan),
        };
        let mut known = self.plans.lock().await;
        if let Some((_, plans)) = known.iter().find(|(other, _)| *other == key) {
            return Ok(plans.clone());
        }
        // Steady rounds serve one plan. If it is carried over as the users' are, they keep their packets.
        let earlier = known
            .iter()
            .rfind(|(other, _)| self.settings.steady.is_some() && other.arrays == arrays);
        let earlier =
            earlier.map(|(_, plans)| plans).filter(|plans| plans.keeps_segments(&library.classes));

        let mut site = self.settings.site.clone();
        // A plan of version 1 has no place for it.
        site.asking = site.asking.filter(|_| arrays != Arrays::FirstRelease);
        let plans = match earlier {
            Some(plans) => plans.carried_to(&library.classes, site.scheme, arrays)?,
            None => session.plans(library, &site, arrays).await?,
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

/// How a failure is passed on to a user.
pub(crate) fn status(failure: impl Into<Failure>) -> Status {
    failure.into().into()
}
