//! Checked connections to all N databases, for one round or one prefetch.

use std::sync::Arc;

use mupir_core::internal::{Arrays, Batch, ClassId, Demand, Query, Round, Schedule, Search};
use mupir_core::{Plan, Scheme, Site};
use mupir_wire::Address;
use mupir_wire::internal::{Dialer, LinkError, blocking};

use crate::databases::answers::Answers;
use crate::databases::fleet::Fleet;
use crate::databases::library::Library;
use crate::databases::link::Link;
use crate::error::{Error, RequestError};
use crate::options::{Options, Settings};

/// N databases that hold a library in common, and that are N different servers.
pub(crate) struct Session {
    pub(crate) fleet: Arc<Fleet>,
    /// Those that all of them hold, the newest first. There is at least one.
    pub(crate) libraries: Vec<Library>,
    pub(crate) links: Vec<Link>,
}

/// A round that is drawn, with each database's queries.
pub(crate) struct Drawn {
    pub(crate) round: Arc<Round>,
    queries: Vec<Vec<(ClassId, Query)>>,
}

impl Session {
    /// Connects to all `addresses` at once.
    pub(crate) async fn connect(
        addresses: &[Address],
        options: &Options,
        dialer: Dialer,
    ) -> Result<Self, Error> {
        Site::allowing_one_database(1, 1, addresses.len() as u32)?;
        let (fleet, links) = Fleet::connect(addresses, options, dialer).await?;
        Ok(Self { libraries: fleet.libraries(&links)?, fleet: fleet.into(), links })
    }

    pub(crate) fn newest(&self) -> &Library {
        &self.libraries[0]
    }

    pub(crate) fn library(&self, id: &[u8]) -> Option<&Library> {
        self.libraries.iter().find(|library| library.id.0 == id)
    }

    /// A database of the first release, if there is one.
    pub(crate) fn oldest(&self) -> Option<&Link> {
        self.links.iter().find(|link| link.revision == 0)
    }

    /// For each class of `library`, the best plan on `arrays` that all the databases can answer.
    pub(crate) async fn plans(
        &self,
        library: &Library,
        settings: &Settings,
        arrays: Arrays,
    ) -> Result<Vec<Plan>, Error> {
        let search = settings.search(self.links.len() as u32)?;
        let plan_with = async |search: Search| {
            let (classes, memory) = (library.classes.clone(), settings.memory.clone());
            blocking(move || search.plans(&classes, &memory)).await
        };
        let as_before = Search { arrays: Arrays::FirstRelease, ..search.clone() };
        let has_old_form =
            settings.array.is_none() && !matches!(settings.scheme, Scheme::Sealed | Scheme::Cia);
        if arrays == Arrays::FirstRelease && has_old_form {
            return Ok(plan_with(as_before).await?);
        }
        let best = plan_with(search).await?;
        let Some(old) = self.oldest().filter(|_| best[0].version() > 1) else { return Ok(best) };
        if !has_old_form {
            return Err(old.server.fault(
                mupir_wire::internal::Capabilities::default().too_old("this scheme or array"),
            ));
        }
        let database = &old.server.address;
        tracing::warn!(%database, "a database is too old for the best plan, so rounds cost more");
        Ok(plan_with(as_before).await?)
    }

    /// Where the packets of a cache and their hash come from. Users spread over the databases.
    pub(crate) fn sources(&self, user: u32) -> [&Link; 2] {
        [0, 1].map(|next| &self.links[(user as usize + next) % self.links.len()])
    }

    /// Names a database that is too old for `schedule`, before any is sent a query.
    pub(crate) fn check(&self, schedule: &Schedule) -> Result<(), Error> {
        self.links.iter().try_for_each(|link| link.check_revision(revision(schedule)))
    }

    /// Draws a round for `demands`, which has one for each request of `schedule`.
    pub(crate) async fn draw(
        &self,
        schedule: Schedule,
        demands: Vec<Demand>,
    ) -> Result<Drawn, Error> {
        self.check(&schedule)?;
        let databases = self.links.len() as u32;
        blocking(move || {
            let round = Round::draw(schedule, &demands);
            let round = round.map_err(|error| RequestError::Random(error.into()))?;
            let queries = (0..databases).map(|database| round.queries(database)).collect();
            Ok(Drawn { round: round.into(), queries })
        })
        .await
    }

    /// Sends each database its queries. This uses the connections up.
    pub(crate) fn ask(self, drawn: Drawn) -> Answers {
        let revision = revision(drawn.round.schedule());
        Answers::start(&self.fleet, revision, self.links.into_iter().zip(drawn.queries))
    }
}

/// The revision that a database needs for `schedule`.
fn revision(schedule: &Schedule) -> u32 {
    u32::from(!schedule.batches().iter().all(Batch::suits_first_release))
}
