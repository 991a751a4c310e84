//! Checked connections to all N databases, and what they last said of themselves.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{StreamExt, TryFutureExt};
use mupir_core::internal::{Arrays, Demand, Round, Schedule, Search, SitePlan, Trust};
use mupir_core::{LibraryId, Memory, Site};
use mupir_wire::Address;
use mupir_wire::internal::{
    ByteCounts, Dialer, Link, LinkCause, ListedLibrary, Need, Server, ServerFailure, blocking,
};

use crate::databases::answers::{Answers, Drawn, Reading};
use crate::databases::fleet::{Fleet, Reached, warn_of_gaps};
use crate::databases::holdings::Holdings;
use crate::databases::retry::{CUTS, persist};
use crate::databases::servers::Servers;
use crate::error::Error;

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

    /// How many of them it may lack.
    pub fn spare(&self) -> u32 {
        self.fleet.spare
    }

    /// The arrays that all databases but the spare ones can answer.
    pub fn arrays(&self) -> Arrays {
        if self.require(Need::ANY_PLAN).is_ok() { Arrays::All } else { Arrays::FirstRelease }
    }

    /// Names a database as too old, unless all but the spare ones meet `need`.
    pub fn require(&self, need: Need) -> Result<(), Error> {
        self.require_of_enough(Some(need), self.spare())
    }

    /// Fails unless all databases but `spare` vouch for `library`, and names those that are down. The session
    /// itself may allow more to lack it.
    pub fn require_holders(&self, library: &ListedLibrary, spare: u32) -> Result<(), Error> {
        self.require_of_enough(None, spare)?;
        warn_of_gaps(&self.links);
        if self.holdings.holders(library) + (spare as usize) < self.links.len() {
            let [first, last] = [0, self.links.len() - 1]
                .map(|index| self.fleet.servers.databases[index].address.clone());
            return Err(Error::DifferentLibraries(first, last));
        }
        Ok(())
    }

    /// Whether all N databases are up and hold `library`.
    pub fn all_hold(&self, library: &ListedLibrary) -> bool {
        self.holdings.holders(library) == self.links.len()
    }

    /// The databases that are up, and do not hold `library`.
    pub fn lacking(&self, library: LibraryId) -> Vec<Address> {
        let lacking = self.links.iter().flatten().filter(|link| !self.fleet.lists(link, library));
        lacking.map(|link| link.server.address.clone()).collect()
    }

    /// The different signatures that the databases have for `library`, unchecked.
    pub fn signatures(&self, library: LibraryId) -> Vec<Bytes> {
        let links = self.links.iter().flatten();
        let mut all: Vec<Bytes> =
            links.filter_map(|link| self.fleet.signature(link, library)).collect();
        all.sort();
        all.dedup();
        all
    }

    /// The best plan of `search` for `library` that all the databases can answer. It keeps to `arrays`,
    /// where the search has a plan on those.
    pub async fn plans(
        &self,
        library: &ListedLibrary,
        search: Search,
        memory: &Memory,
        arrays: Arrays,
    ) -> Result<SitePlan, Error> {
        if search.site.trust() != Trust::USUAL || search.scheme.needs_threshold() {
            let plans = plan(library, search, memory).await?;
            self.require(Need::THRESHOLD)?;
            return Ok(plans);
        }
        let has_old_form = search.arrays == Arrays::All && search.scheme.suits_first_release();
        let as_before = Search { arrays: Arrays::FirstRelease, ..search.clone() };
        if arrays == Arrays::FirstRelease && has_old_form {
            return plan(library, as_before, memory).await;
        }
        let best = plan(library, search, memory).await?;
        match self.require(Need::ANY_PLAN) {
            Err(error) if !best.suits_first_release() && has_old_form => {
                tracing::warn!(%error, "a database is too old for the best plan, so rounds cost more");
                plan(library, as_before, memory).await
            }
            Err(error) if !best.suits_first_release() => Err(error),
            _ => Ok(best),
        }
    }

    /// A database that is up, for a manifest or the packets of a cache. Each `choice` gives the next.
    pub fn sender(&self, choice: u32) -> &Link {
        let up: Vec<&Link> = self.links.iter().flatten().collect();
        up[choice as usize % up.len()]
    }

    /// Runs `work`, which shows no demand, on `link`, and on a new connection after each of a few cuts.
    pub async fn resuming<T, E, F>(&self, link: &Link, work: impl Fn(Link) -> F) -> Result<T, E>
    where
        E: LinkCause + From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let mut link = link.clone();
        for _ in 0..CUTS {
            match work(link.clone()).await {
                Err(error) if error.is_cut() => tracing::warn!(%error, "trying again"),
                result => return result,
            }
            link = persist(self.fleet.dialer.timeout(), || self.fleet.link(&link.server)).await?;
        }
        work(link).await
    }

    /// The `hash` of the packets that the sender of `choice` sends.
    ///
    /// With the usual trust it comes from the next database, so two vouch for packets that match it.
    /// Otherwise one more database than may collude must give the same hash.
    pub async fn vouched_hash<F>(
        &self,
        choice: u32,
        trust: Trust,
        hash: impl Fn(Link) -> F,
    ) -> Result<Vec<u8>, Error>
    where
        F: Future<Output = Result<Vec<u8>, ServerFailure>>,
    {
        let hash = &hash;
        let ask = |link| self.resuming(link, move |link| hash(link).err_into::<Error>());
        if trust == Trust::USUAL {
            return ask(self.sender(choice.wrapping_add(1))).await;
        }
        let mut hashes: FuturesUnordered<_> = self.links.iter().flatten().map(ask).collect();
        let mut votes: HashMap<Vec<u8>, u32> = HashMap::new();
        let mut failure: Option<Error> = None;
        while let Some(result) = hashes.next().await {
            match result {
                Ok(hash) => {
                    let count = votes.entry(hash.clone()).or_default();
                    *count += 1;
                    if *count > trust.collude {
                        return Ok(hash);
                    }
                }
                Err(error) => failure = Some(error),
            }
        }
        match failure {
            Some(error) if votes.len() < 2 => Err(error),
            _ => Err(Error::WrongPackets),
        }
    }

    /// The bytes exchanged with each server since this was last called.
    pub fn new_traffic(&self) -> Vec<ByteCounts> {
        self.fleet.servers.traffic(Server::new_traffic)
    }

    /// Names a database that is down or too old for `schedule`, if that cannot do without it, before any is
    /// sent a query.
    pub(crate) fn check(&self, schedule: &Schedule) -> Result<(), Error> {
        self.require_of_enough(Need::of_round(schedule), schedule.spare())
    }

    /// Draws a round for `demands`, which has one for each piece of `schedule`.
    pub(crate) async fn draw(
        &self,
        schedule: Schedule,
        demands: Vec<Demand>,
    ) -> Result<Drawn, Error> {
        self.check(&schedule)?;
        let databases = self.databases();
        let need = Need::of_round(&schedule);
        blocking(move || {
            let round = Round::draw(schedule, &demands);
            let round = round.map_err(|error| Error::Random(error.to_string()))?;
            let queries = (0..databases).map(|database| round.queries(database)).collect();
            Ok(Drawn { round: round.into(), queries, need })
        })
        .await
    }

    /// Sends each database its queries. Answers that have to wait may do so on the disk of `folder`.
    pub(crate) fn ask(&self, drawn: Drawn, reading: Reading, folder: &Path) -> Answers {
        Answers::start(&self.fleet, &self.links, drawn, reading, folder)
    }

    /// Fails if more than `spare` databases are down or do not meet `need`.
    fn require_of_enough(&self, need: Option<Need>, spare: u32) -> Result<(), Error> {
        let mut unfit: Vec<Error> =
            self.links.iter().filter_map(|link| link.as_ref().err().cloned()).collect();
        for link in self.links.iter().flatten() {
            if let Some(Err(too_old)) = need.map(|need| link.require(need)) {
                unfit.push(too_old.into());
            }
        }
        unfit.into_iter().nth(spare as usize).map_or(Ok(()), Err)
    }
}

async fn plan(library: &ListedLibrary, search: Search, memory: &Memory) -> Result<SitePlan, Error> {
    let classes = library.classes.clone();
    let memory = memory.clone();
    Ok(blocking(move || SitePlan::search(&search, &classes, &memory)).await?)
}
