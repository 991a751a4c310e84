//! Talking to the databases directly.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use mupir_core::internal::{Query, Round};
use mupir_core::{Manifest, Plan, Site};
use mupir_wire::Address;
use mupir_wire::internal::blocking;
use tokio::sync::OnceCell;

use crate::databases::answers::{self, Answers};
use crate::databases::fleet::{Fleet, Library};
use crate::databases::link::Link;
use crate::error::{CacheError, Error, RequestError};
use crate::options::{Options, Settings};
use crate::report::{Report, Traffic};
use crate::user::cache::{Cache, Header};
use crate::user::delivery::{Decoding, Delivery, Want, instruct};
use crate::user::output::Target;
use crate::user::prefetch;

/// Connections to N databases that hold one library, and that are N different servers.
///
/// A round uses it up, so that its checks and its byte counts belong to that round alone.
pub struct Databases {
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) library: Library,
    pub(crate) links: Vec<Link>,
    options: Options,
    manifest: OnceCell<Manifest>,
    started: Instant,
}

/// The manifest of one database. It is fetched whole, so the database learns nothing.
pub async fn list(address: &Address, options: &Options) -> Result<Manifest, Error> {
    let (_, links) = Fleet::connect(std::slice::from_ref(address), options).await?;
    let (link, library) = &links[0];
    link.manifest(library.id).await
}

impl Databases {
    /// Connects to all `addresses` at once.
    pub async fn connect(addresses: &[Address], options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        Site::new(1, 1, addresses.len() as u32)?;
        let (fleet, links) = Fleet::connect(addresses, options).await?;
        let library = links[0].1;
        let links = links.into_iter().map(|(link, _)| link).collect();
        let (fleet, options) = (Arc::new(fleet), options.clone());
        Ok(Self { fleet, library, links, options, manifest: OnceCell::new(), started })
    }

    /// The library's manifest, fetched whole on first use.
    pub async fn manifest(&self) -> Result<&Manifest, Error> {
        let fetch = move |[link]: [Link; 1]| async move { link.manifest(self.library.id).await };
        self.manifest.get_or_try_init(|| self.fleet.resuming([&self.links[0]], fetch)).await
    }

    /// Fills the cache of `user` at `path`, or goes on with a prefetch that was cut short.
    ///
    /// The packets come from one database, and their hash from another.
    pub async fn prefetch(
        &self,
        settings: &Settings,
        user: u32,
        path: impl AsRef<Path>,
    ) -> Result<Cache, Error> {
        let header = self.header(settings, user).await?;
        let (header, manifest, path) = (&header, self.manifest().await?, path.as_ref());
        let fill = move |links: [Link; 2]| async move {
            prefetch::fill(links.each_ref(), header.clone(), manifest, path, &self.options).await
        };
        self.fleet.resuming(self.sources(header.user), fill).await
    }

    /// Fetches one file without a cache: a round of one user with M = 0.
    pub async fn get(self, name: &str, target: Target) -> Result<Report, Error> {
        let header = self.header(&Settings::new(1, Default::default()), 1).await?;
        let manifest = self.manifest().await?.clone();
        if !header.fits(&manifest) {
            return Err(self.links[0].broke("a manifest that does not fit its description"));
        }
        self.round(&[Want::new(&Cache::empty(header, manifest), name, target)]).await
    }

    /// Runs one round. Users of the plan who have no want get a dummy demand.
    ///
    /// After a failed check, do not run it again on your own: a database that spoiled part of its
    /// answer would learn something of the demand from the retry.
    pub async fn round(self, wants: &[Want]) -> Result<Report, Error> {
        let plan = self.check(wants)?.clone();
        let (wants, options) = (wants.to_vec(), self.options.clone());
        let (deliveries, queries) = blocking(move || prepare(wants, options.overwrite)).await?;

        let Self { fleet, library, links, options, started, .. } = self;
        let mut answers = Answers::start(&fleet, library.id, links.into_iter().zip(queries));
        let decoding = Decoding::start(deliveries, &options);
        let packets: Vec<Vec<usize>> = plan.parts().iter().copied().map(answers::packets).collect();
        for (segment, stripe) in answers::stripes(plan.parts()) {
            decoding.push(segment, stripe, answers.next(&packets[segment]).await?).await;
        }
        // The connections close before any check, so no database can tell how one went.
        answers.finish().await?;
        let files = decoding.finish().await?;
        Ok(Report {
            messages: library.messages,
            message_bytes: library.message_bytes,
            planned_load: plan.load(),
            elapsed: started.elapsed(),
            databases: fleet.traffic(),
            local: None,
            files,
        })
    }

    /// The bytes exchanged since connecting.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.fleet.traffic()
    }

    pub(crate) async fn plan(&self, settings: &Settings) -> Result<Plan, Error> {
        let Library { messages, message_bytes, .. } = self.library;
        let Settings { users, memory, scheme } = settings.clone();
        let site = Site::new(messages, users, self.links.len() as u32)?;
        Ok(blocking(move || Plan::new(site, scheme, memory, Some(message_bytes))).await?)
    }

    /// Where the packets of a cache and their hash come from. Users spread over the databases.
    pub(crate) fn sources(&self, user: u32) -> [&Link; 2] {
        [0, 1].map(|next| &self.links[(user as usize + next) % self.links.len()])
    }

    async fn header(&self, settings: &Settings, user: u32) -> Result<Header, Error> {
        let (memory, scheme) = (settings.memory.to_string(), settings.scheme.to_string());
        let plan = self.plan(settings).await?;
        Ok(Header {
            library: self.library.id,
            user: prefetch::user(user, &plan)?,
            plan,
            memory,
            scheme,
        })
    }

    /// The plan that all `wants` share.
    fn check<'a>(&self, wants: &'a [Want]) -> Result<&'a Plan, Error> {
        let first = &wants.first().ok_or(RequestError::NoWants)?.cache;
        let site = first.plan().site();
        let mut asked = vec![false; site.users() as usize];
        for Want { cache, .. } in wants {
            let (planned, given) = (cache.plan().site().databases(), self.links.len() as u32);
            if cache.header.library != self.library.id {
                return Err(cache.fault(CacheError::Stale));
            } else if planned != given {
                return Err(cache.fault(CacheError::Databases { planned, given }));
            } else if cache.plan() != first.plan() {
                return Err(cache.fault(CacheError::OtherPlan(format!("{:?}", first.path))));
            } else if std::mem::replace(&mut asked[cache.header.user as usize], true) {
                return Err(RequestError::TwoWants(cache.user()).into());
            }
        }
        Ok(first.plan())
    }
}

/// Draws a round, and gives each database's queries with it.
pub(crate) fn draw(
    plan: &Plan,
    demands: &[Option<u32>],
) -> Result<(Round, Vec<Vec<Query>>), Error> {
    let round = Round::draw(plan, demands).map_err(|error| RequestError::Random(error.into()))?;
    let queries = (0..plan.site().databases()).map(|database| round.queries(database)).collect();
    Ok((round, queries))
}

/// All the local work that comes before the queries are sent. It blocks.
fn prepare(wants: Vec<Want>, overwrite: bool) -> Result<(Vec<Delivery>, Vec<Vec<Query>>), Error> {
    let deliveries: Result<Vec<Delivery>, Error> =
        wants.into_iter().map(|want| want.prepare(overwrite)).collect();
    let mut deliveries = deliveries?;
    let plan = deliveries[0].cache.plan();
    let mut demands = vec![None; plan.site().users() as usize];
    for delivery in &deliveries {
        demands[delivery.cache.header.user as usize] = Some(delivery.entry.message);
    }
    let (round, queries) = draw(plan, &demands)?;
    let recipes = deliveries.iter().map(|one| round.recipes(one.cache.header.user)).collect();
    instruct(&mut deliveries, recipes, false).expect("a round's recipes fit its plan");
    Ok((deliveries, queries))
}

impl fmt::Debug for Databases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Databases").field("library", &self.library.id).finish_non_exhaustive()
    }
}
