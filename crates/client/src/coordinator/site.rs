//! A coordinator's settings, and the plans that follow from them.
//!
//! It connects to the databases anew for each call and each round, so it follows them through
//! restarts and to a new library.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mupir_core::internal::Arrays;
use mupir_core::{LibraryId, Plan};
use mupir_wire::Address;
use mupir_wire::broadcast::Broadcaster;
use mupir_wire::internal::{Dialer, Health, LinkError, stale};
use tokio::sync::Mutex;
use tonic::{Code, Status};

use crate::coordinator::metrics::Metrics;
use crate::databases::fleet::persist;
use crate::databases::library::Library;
use crate::databases::session::Session;
use crate::error::Error;
use crate::options::{Options, Settings};

/// Plans that are remembered: enough for two kinds of client through a change of library.
const KNOWN_PLANS: usize = 8;

/// What a site's operator sets.
pub struct ServiceSettings {
    /// In order.
    pub databases: Vec<Address>,
    /// How to reach them, and whether to skip absent users.
    pub options: Options,
    /// Made from those options. It holds the TLS files, which only its `reload` reads again.
    pub dialer: Dialer,
    /// What fixes the plan.
    pub settings: Settings,
    /// How long a round waits for the other users.
    pub window: Duration,
    /// Where answers are spooled.
    pub spool_dir: PathBuf,
    /// The most bytes spooled at once.
    pub spool_limit: u64,
    /// Where to broadcast, if anywhere.
    pub broadcaster: Option<Broadcaster>,
}

pub(super) struct Site {
    pub(super) settings: ServiceSettings,
    pub(super) metrics: Metrics,
    pub(super) health: Health,
    /// The latest last.
    plans: Mutex<Vec<(Planned, Arc<[Plan]>)>>,
}

/// All that a plan depends on beside the settings.
#[derive(PartialEq)]
struct Planned {
    library: LibraryId,
    arrays: Arrays,
    has_old_database: bool,
}

impl Site {
    pub(super) fn new(settings: ServiceSettings) -> Self {
        Self {
            settings,
            metrics: Metrics::default(),
            health: Health::default(),
            plans: Mutex::default(),
        }
    }

    /// Waits up to `patience` for a database that is down. The site's health follows the result.
    pub(super) async fn connect(&self, patience: Duration) -> Result<Session, Error> {
        let ServiceSettings { databases, options, dialer, .. } = &self.settings;
        let session =
            persist(patience, || Session::connect(databases, options, dialer.clone())).await;
        match &session {
            Ok(_) if self.health.set_databases(true) => {
                tracing::info!("the databases can be used");
            }
            Err(error) if self.health.set_databases(false) => {
                tracing::warn!(%error, "waiting for the databases");
            }
            _ => {}
        }
        session
    }

    /// For each class of `library`, the site's plan on `arrays`.
    pub(super) async fn plans(
        &self,
        session: &Session,
        library: &Library,
        arrays: Arrays,
    ) -> Result<Arc<[Plan]>, Error> {
        let has_old_database = session.oldest().is_some();
        let key = Planned { library: library.id, arrays: arrays.clone(), has_old_database };
        let mut known = self.plans.lock().await;
        if let Some((_, plans)) = known.iter().find(|(other, _)| *other == key) {
            return Ok(plans.clone());
        }
        let mut settings = self.settings.settings.clone();
        // A plan of version 1 has no place for it.
        settings.asking = settings.asking.filter(|_| arrays != Arrays::FirstRelease);
        let plans: Arc<[Plan]> = session.plans(library, &settings, arrays).await?.into();
        for (class, plan) in plans.iter().enumerate() {
            tracing::info!(library = %library.id, class, memory = %plan.memory(), load = %plan.load(), "planned");
        }
        if known.len() == KNOWN_PLANS {
            known.remove(0);
        }
        known.push((key, plans.clone()));
        Ok(plans)
    }
}

/// The library with `id`, or the refusal for one that the databases do not all hold.
pub(super) fn held<'a>(session: &'a Session, id: &[u8]) -> Result<&'a Library, Status> {
    session.library(id).ok_or_else(|| stale(session.newest().id))
}

/// How trouble with the databases is passed on to a user.
pub(super) fn status(error: Error) -> Status {
    let code = match error.link() {
        Some(cause @ LinkError::Refused(status)) if !cause.is_transient() => status.code(),
        Some(LinkError::TooOld { .. }) => Code::OutOfRange,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}
