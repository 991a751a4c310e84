//! Checked connections to all N databases, and what they last said of themselves.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use mupir_core::Site;
use mupir_core::internal::{
    Arrays, Batch, Demand, Lanes, Round, Schedule, Search, SitePlan, Trust,
};
use mupir_wire::internal::{Dialer, Feature, blocking};
use mupir_wire::pb;

use crate::databases::answers::{Answers, Drawn, Reading};
use crate::databases::fleet::{Fleet, Reached, Servers, warn_of_gaps};
use crate::databases::library::{Holdings, Library};
use crate::databases::link::{Link, Server};
use crate::error::{Error, RequestError, ServerError};
use crate::options::Settings;
use crate::report::Traffic;

const THRESHOLD: (Feature, &str) = (Feature::Threshold, "the threshold code");

/// N databases that are N different servers. All but the spare ones are up, and hold a library in common.
#[derive(Clone)]
pub struct Session {
    pub(crate) fleet: Arc<Fleet>,
    /// One for each database, in order.
    pub(super) links: Vec<Reached>,
    /// What they hold.
    pub holdings: Holdings,
    /// The most requests that all but the spare ones take in one query.
    pub(crate) most_requests: u32,
}

impl Session {
    /// Connects to all `servers` at once, and does without up to `spare` of them.
    pub async fn connect(servers: Servers, dialer: Dialer, spare: u32) -> Result<Self, Error> {
        Self::reconnect(servers, dialer, spare, &[]).await
    }

    /// The same, but it keeps those of the `open` connections that still work.
    pub(super) async fn reconnect(
        servers: Servers,
        dialer: Dialer,
        spare: u32,
        open: &[Reached],
    ) -> Result<Self, Error> {
        Site::allowing_one_database(1, 1, servers.count())?.with_threshold(1, spare)?;
        let (fleet, links) = Fleet::connect(servers, dialer, spare, open).await?;
        let (holdings, most_requests) = fleet.offer(&links)?;
        Ok(Self { fleet: fleet.into(), links, holdings, most_requests })
    }

    /// N, which counts those that are down.
    pub fn databases(&self) -> u32 {
        self.links.len() as u32
    }

    /// Whether all databases but the spare ones have `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.require(feature, "").is_ok()
    }

    /// Unless they do, it names one as too old for `purpose`.
    pub fn require(&self, feature: Feature, purpose: &'static str) -> Result<(), Error> {
        self.require_of_enough(Some((feature, purpose)), self.fleet.spare)
    }

    /// Fails unless all databases but `spare` vouch for `library`, and names those that are down. The session
    /// itself may allow more to lack it.
    pub(crate) fn require_holders(&self, library: &Library, spare: u32) -> Result<(), Error> {
        self.require_of_enough(None, spare)?;
        warn_of_gaps(&self.links);
        if self.holdings.holders(library) + (spare as usize) < self.links.len() {
            let [first, last] = [0, self.links.len() - 1]
                .map(|index| self.fleet.servers.databases[index].address.clone());
            return Err(ServerError::DifferentLibraries(first, last).into());
        }
        Ok(())
    }

    /// For each class of `library`, the best plan on `arrays` that all the databases can answer.
    pub async fn plans(
        &self,
        library: &Library,
        settings: &Settings,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        let search = settings.search(self.databases())?;
        let plan_with = |search: Search| {
            let classes = library.classes.clone();
            let memory = settings.memory.clone();
            blocking(move || SitePlan::search(&search, &classes, &memory))
        };
        if search.site.trust() != Trust::USUAL || settings.scheme.needs_threshold() {
            let plans = plan_with(search).await?;
            return self.require(THRESHOLD.0, THRESHOLD.1).map(|()| plans);
        }
        let as_before = Search { arrays: Arrays::FirstRelease, ..search.clone() };
        let has_old_form = settings.array.is_none() && settings.scheme.suits_first_release();
        if arrays == Arrays::FirstRelease && has_old_form {
            return Ok(plan_with(as_before).await?);
        }
        let best = plan_with(search).await?;
        match self.require(Feature::AnyPlan, "this scheme or array") {
            Err(error) if !best.suits_first_release() && !has_old_form => Err(error),
            Err(_) if !best.suits_first_release() => {
                let old = self.links.iter().flatten().find(|link| !link.has(Feature::AnyPlan));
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

    /// A database that is up, for a manifest or the packets of a cache. Each `turn` gives the next.
    pub fn source(&self, turn: u32) -> &Link {
        let up: Vec<&Link> = self.links.iter().flatten().collect();
        up[turn as usize % up.len()]
    }

    /// The hash of the packets that the source of `turn` sends for `request`.
    ///
    /// With the usual trust it comes from the next database, so two vouch for packets that match it.
    /// Otherwise one more database than may collude must give the same hash.
    pub async fn vouched_hash(
        &self,
        request: &pb::PrefetchRequest,
        turn: u32,
        trust: Trust,
    ) -> Result<Vec<u8>, Error> {
        let ask = |link| {
            self.fleet.resuming(link, move |link| async move { link.hash(request.clone()).await })
        };
        if trust == Trust::USUAL {
            return ask(self.source(turn.wrapping_add(1))).await;
        }
        let mut hashes: FuturesUnordered<_> = self.links.iter().flatten().map(ask).collect();
        let mut votes: HashMap<Vec<u8>, u32> = HashMap::new();
        let mut failure: Option<Error> = None;
        while let Some(hash) = hashes.next().await {
            let Ok(hash) = hash.map_err(|error| failure = Some(error)) else { continue };
            if *votes.entry(hash.clone()).and_modify(|count| *count += 1).or_insert(1)
                > trust.collude
            {
                return Ok(hash);
            }
        }
        Err(failure.filter(|_| votes.len() < 2).unwrap_or(ServerError::WrongPackets.into()))
    }

    /// The bytes exchanged with each server since this was last called.
    pub fn new_traffic(&self) -> Vec<Traffic> {
        self.fleet.servers.traffic(Server::new_traffic)
    }

    /// Names a database that is down or too old for `schedule`, if that cannot do without it, before any is
    /// sent a query.
    pub(crate) fn check(&self, schedule: &Schedule) -> Result<(), Error> {
        self.require_of_enough(needs(schedule), schedule.spare())
    }

    /// Draws a round for `demands`, which has one for each piece of `schedule`.
    pub(crate) async fn draw(
        &self,
        schedule: Schedule,
        demands: Vec<Demand>,
    ) -> Result<Drawn, Error> {
        self.check(&schedule)?;
        let databases = self.databases();
        let needs = needs(&schedule);
        blocking(move || {
            let round = Round::draw(schedule, &demands);
            let round = round.map_err(|error| RequestError::Random(error.into()))?;
            let queries = (0..databases).map(|database| round.queries(database)).collect();
            Ok(Drawn { round: round.into(), queries, needs })
        })
        .await
    }

    /// Sends each database its queries. Answers that have to wait may do so on the disk of `folder`.
    pub(crate) fn ask(&self, drawn: Drawn, reading: Reading, folder: &Path) -> Answers {
        Answers::start(&self.fleet, &self.links, drawn, reading, folder)
    }

    fn require_of_enough(
        &self,
        needs: Option<(Feature, &'static str)>,
        spare: u32,
    ) -> Result<(), Error> {
        let down = self.links.iter().filter_map(|link| Some(link.as_ref().err()?.duplicate()));
        let too_old =
            |link: &Link| needs.and_then(|(feature, purpose)| link.require(feature, purpose).err());
        down.chain(self.links.iter().flatten().filter_map(too_old))
            .nth(spare as usize)
            .map_or(Ok(()), Err)
    }
}

/// The newest feature that a database needs for `schedule`, and what for.
fn needs(schedule: &Schedule) -> Option<(Feature, &'static str)> {
    let batches = schedule.batches();
    if batches.iter().any(|batch| batch.code().combines_answers()) {
        return Some(THRESHOLD);
    }
    if batches.iter().any(|batch| batch.code().has_lanes() && batch.lanes() != Lanes::ONE) {
        return Some((Feature::Lanes, "a round of several pieces for each request"));
    }
    let purpose = "this round, which skips absent users or has a newer kind of plan";
    (!batches.iter().all(Batch::suits_first_release)).then_some((Feature::AnyPlan, purpose))
}
