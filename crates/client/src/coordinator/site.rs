//! A coordinator's settings, and the plans that follow from them.
//!
//! It connects to the databases anew for each call and each round, so it follows them through
//! restarts and to a new library.

use std::path::PathBuf;
use std::time::Duration;

use mupir_core::internal::Arrays;
use mupir_core::{LibraryId, Plan};
use mupir_wire::Address;
use mupir_wire::internal::LinkError;
use tokio::sync::Mutex;
use tonic::{Code, Status};

use crate::coordinator::metrics::Metrics;
use crate::databases::fleet::persist;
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
    /// What fixes the plan.
    pub settings: Settings,
    /// How long a round waits for the other users.
    pub window: Duration,
    /// Where answers are spooled.
    pub spool_dir: PathBuf,
    /// The most bytes spooled at once.
    pub spool_limit: u64,
}

pub(super) struct Site {
    pub(super) settings: ServiceSettings,
    pub(super) metrics: Metrics,
    /// The latest last.
    plans: Mutex<Vec<(Planned, Plan)>>,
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
        Self { settings, metrics: Metrics::default(), plans: Mutex::default() }
    }

    /// Waits up to `patience` for a database that is down.
    pub(super) async fn connect(&self, patience: Duration) -> Result<Session, Error> {
        let ServiceSettings { databases, options, .. } = &self.settings;
        persist(patience, || Session::connect(databases, options)).await
    }

    /// The plan on `arrays` for the library of `session`.
    pub(super) async fn plan(&self, session: &Session, arrays: Arrays) -> Result<Plan, Error> {
        let (library, has_old_database) = (session.library.id, session.oldest().is_some());
        let key = Planned { library, arrays: arrays.clone(), has_old_database };
        let mut plans = self.plans.lock().await;
        if let Some((_, plan)) = plans.iter().find(|(known, _)| *known == key) {
            return Ok(plan.clone());
        }
        let mut settings = self.settings.settings.clone();
        // A plan of version 1 has no place for it.
        settings.asking = settings.asking.filter(|_| arrays != Arrays::FirstRelease);
        let plan = session.plan(&settings, arrays).await?;
        tracing::info!(%library, memory = %plan.memory(), load = %plan.load(), "planned");
        if plans.len() == KNOWN_PLANS {
            plans.remove(0);
        }
        plans.push((key, plan.clone()));
        Ok(plan)
    }
}

/// How trouble with the databases is passed on to a user.
pub(super) fn status(error: Error) -> Status {
    let code = match error.link() {
        Some(cause @ LinkError::Refused(status)) if !cause.is_transient() => status.code(),
        Some(LinkError::TooOld(_)) => Code::OutOfRange,
        _ => Code::Unavailable,
    };
    Status::new(code, error.to_string())
}
