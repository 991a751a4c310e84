//! A coordinator's settings, and what all its calls share.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Search;
use mupir_core::{LibraryId, Memory, Queries};
use mupir_rounds::{Connections, Error, Pacing, Servers, Session, held, persist};
use mupir_wire::Address;
use mupir_wire::broadcast::Broadcaster;
use mupir_wire::internal::{Dialer, Health, Publishers};
use tonic::Status;

use crate::copy::SiteCopy;
use crate::following::Following;
use crate::kept_plan::KeptPlans;
use crate::metrics::Metrics;
use crate::plans::Plans;
use crate::signatures::Signatures;
use crate::spool::Spools;
use crate::status::status;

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
    /// How queries carry their selectors, if that was chosen.
    pub queries: Option<Queries>,
    /// How long a shared fill waits for the other users.
    pub fill_window: Duration,
    /// Where answers are spooled.
    pub spool_dir: PathBuf,
    /// The most bytes spooled at once.
    pub spool_limit: u64,
    /// Where the plan of steady rounds and the publisher's serial are kept for a restart.
    pub state_dir: PathBuf,
    /// Whose libraries it takes. With no key, it takes any.
    pub publishers: Publishers,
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
    pub(crate) plans: Plans,
    pub(crate) copy: SiteCopy,
    pub(crate) signatures: Arc<Signatures>,
    /// Only steady rounds use it.
    pub(crate) following: Following,
}

impl State {
    pub(crate) fn new(settings: CoordinatorSettings) -> Result<Self, Error> {
        let signatures = Arc::new(Signatures::new(
            &settings.publishers,
            &settings.state_dir,
            &settings.databases,
        )?);
        let servers = Servers::new(&settings.databases, &settings.standbys);
        let CoordinatorSettings { search, memory, spool_limit, .. } = &settings;
        let spools = Arc::new(Spools::new(settings.spool_dir.clone(), *spool_limit));
        Ok(Self {
            metrics: Metrics::default(),
            health: Health::default(),
            copy: SiteCopy::new(spools.clone(), *spool_limit),
            spools,
            kept: Connections::new(
                servers.afresh(),
                settings.dialer.clone(),
                settings.search.site.spare(),
            ),
            servers,
            plans: Plans::new(search.clone(), memory.clone(), settings.pacing),
            following: Following::new(
                KeptPlans::new(&settings.state_dir, search, memory),
                signatures.clone(),
            ),
            signatures,
            settings,
        })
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

    /// Connections on which no steady round waits behind a large download of `library`. On demand, those of
    /// `session` are.
    pub(crate) async fn apart_from_rounds(
        &self,
        session: Session,
        library: LibraryId,
    ) -> Result<Session, Status> {
        if self.settings.pacing.clock().is_none() {
            return Ok(session);
        }
        let session = self.connect(Duration::ZERO).await.map_err(status)?;
        held(&session.holdings, &library.0).map_err(status)?;
        Ok(session)
    }

    /// The connections that stay open, with what the databases say now.
    pub(crate) async fn describe(&self) -> Result<Session, Error> {
        self.note_health(self.kept.current().await)
    }

    fn note_health(&self, session: Result<Session, Error>) -> Result<Session, Error> {
        if let Ok(session) = &session {
            self.signatures.note(session);
        }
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
