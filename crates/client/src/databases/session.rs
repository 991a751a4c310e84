//! Checked connections to all N databases, and what they last said of themselves.

use std::sync::Arc;

use mupir_core::internal::{Arrays, Batch, ClassId, Demand, Lanes, Query, Round, Schedule, Search};
use mupir_core::{LibraryId, Manifest, Plan, Scheme, Site};
use mupir_wire::internal::{Dialer, Feature, blocking};

use crate::databases::answers::{Answers, Reading};
use crate::databases::fleet::{Fleet, Servers};
use crate::databases::library::{Holdings, Library};
use crate::databases::link::{Link, Server};
use crate::error::{Error, RequestError};
use crate::options::Settings;
use crate::report::Traffic;

/// N databases that hold a library in common, and that are N different servers.
#[derive(Clone)]
pub struct Session {
    pub(crate) fleet: Arc<Fleet>,
    /// One for each database, in order.
    pub links: Vec<Link>,
    /// What they hold.
    pub holdings: Holdings,
    /// The most requests that all of them take in one query.
    pub(crate) most_requests: u32,
}

/// A round that is drawn, with each database's queries.
pub(crate) struct Drawn {
    pub(crate) round: Arc<Round>,
    queries: Vec<Vec<(ClassId, Query)>>,
}

impl Session {
    /// Connects to all `servers` at once.
    pub async fn connect(servers: Servers, dialer: Dialer) -> Result<Self, Error> {
        Site::allowing_one_database(1, 1, servers.count())?;
        let (fleet, links) = Fleet::connect(servers, dialer).await?;
        Self::new(fleet, links)
    }

    /// The same connections, with what the databases say now.
    pub(crate) async fn renew(&self) -> Result<Self, Error> {
        Self::new(self.fleet.renew(&self.links).await?, self.links.clone())
    }

    fn new(fleet: Fleet, links: Vec<Link>) -> Result<Self, Error> {
        let (holdings, most_requests) = fleet.offer(&links)?;
        Ok(Self { fleet: fleet.into(), links, holdings, most_requests })
    }

    /// Whether every database has `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.links.iter().all(|link| link.has(feature))
    }

    /// Names a database that lacks `feature` as too old for `purpose`.
    pub fn require(&self, feature: Feature, purpose: &'static str) -> Result<(), Error> {
        self.links.iter().try_for_each(|link| link.require(feature, purpose))
    }

    /// The whole manifest of `library`, from the first database.
    pub(crate) async fn manifest(&self, library: LibraryId) -> Result<Manifest, Error> {
        let fetch = move |[link]: [Link; 1]| async move { link.manifest(library).await };
        self.fleet.resuming([&self.links[0]], fetch).await
    }

    /// For each class of `library`, the best plan on `arrays` that all the databases can answer.
    pub async fn plans(
        &self,
        library: &Library,
        settings: &Settings,
        arrays: Arrays,
    ) -> Result<Vec<Plan>, Error> {
        let search = settings.search(self.links.len() as u32)?;
        let plan_with = |search: Search| {
            let classes = library.classes.clone();
            let memory = settings.memory.clone();
            blocking(move || search.plans(&classes, &memory))
        };
        let as_before = Search { arrays: Arrays::FirstRelease, ..search.clone() };
        let has_old_form =
            settings.array.is_none() && !matches!(settings.scheme, Scheme::Sealed | Scheme::Cia);
        if arrays == Arrays::FirstRelease && has_old_form {
            return Ok(plan_with(as_before).await?);
        }
        let best = plan_with(search).await?;
        match self.require(Feature::AnyPlan, "this scheme or array") {
            Err(error) if best[0].version() > 1 && !has_old_form => Err(error),
            Err(_) if best[0].version() > 1 => {
                let old = self.links.iter().find(|link| !link.has(Feature::AnyPlan));
                let database = old.map(|link| link.server.address.to_string());
                tracing::warn!(
                    database,
                    "a database is too old for the best plan, so rounds cost more"
                );
                Ok(plan_with(as_before).await?)
            }
            _ => Ok(best),
        }
    }

    /// Where the packets of a cache and their hash come from. Users spread over the databases.
    pub fn sources(&self, user: u32) -> [&Link; 2] {
        [0, 1].map(|next| &self.links[(user as usize + next) % self.links.len()])
    }

    /// The bytes exchanged with each server since this was last called.
    pub fn new_traffic(&self) -> Vec<Traffic> {
        self.fleet.servers.traffic(Server::new_traffic)
    }

    /// Names a database that is too old for `schedule`, before any is sent a query.
    pub(crate) fn check(&self, schedule: &Schedule) -> Result<(), Error> {
        needs(schedule).map_or(Ok(()), |(feature, purpose)| self.require(feature, purpose))
    }

    /// Draws a round for `demands`, which has one for each piece of `schedule`.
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

    /// Sends each database its queries.
    pub(crate) fn ask(&self, drawn: Drawn, reading: Reading) -> Answers {
        let requests = self.links.iter().cloned().zip(drawn.queries);
        Answers::start(&self.fleet, needs(drawn.round.schedule()), reading, requests)
    }
}

/// The newest feature that a database needs for `schedule`, and what for.
fn needs(schedule: &Schedule) -> Option<(Feature, &'static str)> {
    let batches = schedule.batches();
    if batches.iter().any(|batch| batch.code().has_lanes() && batch.lanes() != Lanes::ONE) {
        return Some((Feature::Lanes, "a round of several pieces for each request"));
    }
    let purpose = "this round, which skips absent users or has a newer kind of plan";
    (!batches.iter().all(Batch::suits_first_release)).then_some((Feature::AnyPlan, purpose))
}
