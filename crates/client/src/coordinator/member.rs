//! A user's side of its site's coordinator.

use std::fmt;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use mupir_core::internal::{Arrays, ClassSize};
use mupir_core::{Fraction, LibraryId, Manifest, Plan};
use mupir_wire::internal::{Dialer, LinkError, REVISION, blocking};
use mupir_wire::{Address, pb};
use tonic::Code;

use crate::coordinator::retrieval::{Received, retrieve};
use crate::coordinator::shared_fill::{Tried, try_shared};
use crate::databases::fleet::{CUTS, is_cut, persist};
use crate::databases::link::{Link, Role, Server, dialer};
use crate::error::{CacheError, Error};
use crate::options::Options;
use crate::report::{Reception, Report, Traffic};
use crate::user::cache::Cache;
use crate::user::delivery::Delivery;
use crate::user::header::{Header, user_index};
use crate::user::prefetch;
use crate::user::start::Start;
use crate::user::want::Want;

/// A user's connection to its site's coordinator, which learns the user's demands.
pub struct Coordinator {
    /// It is replaced after a cut.
    link: Mutex<Link>,
    dialer: Dialer,
    options: Options,
    started: Instant,
    /// Of the last shared fill.
    reception: Mutex<Option<Reception>>,
}

/// What the coordinator says of its site.
struct Site {
    library: LibraryId,
    /// For each class.
    plans: Vec<Plan>,
    more: pb::SitePlan,
}

impl Coordinator {
    /// Connects to the coordinator at `address`.
    pub async fn connect(address: &Address, options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        let dialer = dialer(options)?;
        let link = Server::new(Role::Coordinator, address).dial(&dialer).await?.into();
        Ok(Self { link, dialer, options: options.clone(), started, reception: Mutex::default() })
    }

    /// The manifest of the newest library that all the site's databases hold. It is fetched whole.
    pub async fn manifest(&self) -> Result<Manifest, Error> {
        self.manifest_of(self.site(None).await?.library).await
    }

    /// Fills the cache of `user` at `path` for the site's plan, or goes on with a prefetch that was
    /// cut short. Unless [`Options::overwrite`] is set, it keeps what it can of a cache that is there.
    pub async fn prefetch(&self, user: u32, path: impl AsRef<Path>) -> Result<Cache, Error> {
        let (site, path) = (self.site(user.checked_sub(1)).await?, path.as_ref());
        let header = Header {
            library: site.library,
            user: user_index(user, &site.plans[0])?,
            plans: site.plans.clone(),
            memory: site.more.memory.clone(),
            scheme: site.more.scheme.clone(),
            is_pinned: false,
        };
        let old = Cache::open(path).ok().filter(|_| !self.options.overwrite);
        self.fill(&site, header, old, path).await
    }

    /// Whether `cache` is of the newest library that all the site's databases hold.
    pub async fn is_current(&self, cache: &Cache) -> Result<bool, Error> {
        Ok(self.site(None).await?.library == cache.header.library)
    }

    /// Checks `cache`, and brings its file up to date. Only the messages that differ are fetched.
    pub async fn refresh(&self, cache: &Cache) -> Result<Cache, Error> {
        let site = self.site(Some(cache.header.user)).await?;
        let arrays = if site.more.revision == 0 { Arrays::FirstRelease } else { Arrays::All };
        let sizes: Vec<ClassSize> = site.plans.iter().map(Plan::size).collect();
        let (old, library) = (cache.header.clone(), site.library);
        let header = blocking(move || old.carried_to(library, &sizes, arrays)).await?;
        self.fill(&site, header, Some(cache.clone()), &cache.path).await
    }

    /// Joins the next round that this user is not yet in, and waits for its files. If the connection
    /// is cut, it asks again, which spends another ticket of a sealed cache.
    pub async fn get(self, want: &Want) -> Result<Report, Error> {
        let ask = |link: Link| self.ask(link, want);
        let (requests, Received { decoding, summary, reception }) =
            match self.resuming(is_lost, ask).await {
                Ok(received) => received,
                Err(error) => return Err(self.diagnose(error, &want.cache).await),
            };
        let (planned_load, size) = Fraction::parse(&summary.planned_load)
            .zip(summary.size)
            .ok_or_else(|| self.link().broke("a malformed summary"))?;
        let (local, started) = (self.traffic(), self.started);
        // The connection closes before the checks and the copying, whose time depends on the files.
        drop(self);
        Ok(Report {
            files: decoding.finish().await?,
            messages: size.messages,
            message_bytes: size.message_bytes,
            requests,
            planned_load,
            elapsed: started.elapsed(),
            databases: summary.databases.into_iter().map(Into::into).collect(),
            local: Some(local),
            broadcast: reception,
            tickets_left: want.cache.tickets_left(),
            refill: summary.refill.then_some(want.cache.user()).into_iter().collect(),
        })
    }

    /// The bytes exchanged with the coordinator since connecting, apart from any broadcast.
    pub fn traffic(&self) -> Traffic {
        self.link().server.traffic()
    }

    /// What the last prefetch heard, if it shared a broadcast.
    pub fn reception(&self) -> Option<Reception> {
        self.reception.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// One try at a round, with the number of requests that it made. A sealed request is never sent in
    /// two rounds, since its bits would stand out among the fresh ones of the dummies.
    async fn ask(&self, link: Link, want: &Want) -> Result<(u32, Received), Error> {
        let (ours, options) = (want.clone(), self.options.clone());
        let mut delivery = blocking(move || Delivery::prepare(&ours, &options)).await?;
        if want.cache.header.is_sealed() {
            // No ticket is spent on a call that is sure to be refused.
            let user = Some(want.cache.header.user);
            let request = pb::PlanRequest { revision: REVISION, user, check_only: true };
            let site = link.call(link.coordinator().get_plan(request)).await?;
            want.cache.check_databases(site.databases)?;
            delivery = blocking(move || delivery.seal().map(|()| delivery)).await?;
        }
        Ok((delivery.order.requests, retrieve(&link, delivery, &self.options).await?))
    }

    /// With `user`, from 0, the coordinator checks that our certificate may be that user.
    async fn site(&self, user: Option<u32>) -> Result<Site, Error> {
        let request = pb::PlanRequest { revision: REVISION, user, check_only: false };
        let ask = move |link: Link| async move {
            link.relayed(link.coordinator().get_plan(request)).await
        };
        let (more, link) = (self.resuming(is_lost, ask).await?, self.link());
        let plans =
            [&more.plan].into_iter().chain(&more.more_plans).map(|plan| Plan::from_bytes(plan));
        let plans = plans.collect::<Option<_>>().ok_or_else(|| link.broke("an unknown plan"))?;
        Ok(Site { library: link.library_id(&more.library_id)?, plans, more })
    }

    async fn manifest_of(&self, library: LibraryId) -> Result<Manifest, Error> {
        self.resuming(is_cut, move |link| async move { link.manifest(library).await }).await
    }

    async fn fill(
        &self,
        site: &Site,
        header: Header,
        old: Option<Cache>,
        path: &Path,
    ) -> Result<Cache, Error> {
        let start = Start::new(header, old, path, &self.options).await?;
        if let Some(cache) = start.finished() {
            return Ok(cache);
        }
        let manifest = match start.known_manifest() {
            Some(manifest) => manifest,
            None => self.manifest_of(start.header.library).await?,
        };
        let fill = &start.fill(&self.link(), manifest, site.more.revision > 0).await?;
        let fetch = move |link: Link| async move {
            if site.more.broadcasts && self.options.broadcast {
                let Tried { cache, reception } = try_shared(&link, fill, &self.options).await?;
                *self.reception.lock().unwrap_or_else(PoisonError::into_inner) = reception;
                if let Some(cache) = cache {
                    return Ok(cache);
                }
            }
            prefetch::alone([&link; 2], fill, &self.options).await
        };
        self.resuming(is_cut, fetch).await
    }

    /// Runs `work` again on a new connection, after each of a few errors that `is_passing`.
    async fn resuming<T, F>(
        &self,
        is_passing: fn(&Error) -> bool,
        work: impl Fn(Link) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        for _ in 0..CUTS {
            match work(self.link()).await {
                Err(error) if is_passing(&error) => tracing::warn!(%error, "trying again"),
                result => return result,
            }
            let server = self.link().server;
            let link = persist(self.dialer.timeout(), || server.dial(&self.dialer)).await?;
            *self.link.lock().unwrap_or_else(PoisonError::into_inner) = link;
        }
        work(self.link()).await
    }

    fn link(&self) -> Link {
        self.link.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Says what is wrong with `cache`, if that is why the coordinator refused.
    async fn diagnose(&self, error: Error, cache: &Cache) -> Error {
        if let Some(LinkError::Refused(status)) = error.link()
            && status.code() == Code::FailedPrecondition
            && let Ok(site) = self.site(None).await
        {
            if let Err(error) = cache.check_databases(site.plans[0].site().databases()) {
                return error;
            } else if site.library != cache.header.library {
                return cache.fault(CacheError::Stale);
            } else if site.plans != cache.header.plans {
                return cache.fault(CacheError::OtherPlan("the coordinator".to_owned()));
            }
        }
        error
    }
}

/// Whether the connection itself broke, with no hint of a wrong setting. No database can cause that,
/// so none can make a user ask again.
fn is_lost(error: &Error) -> bool {
    matches!(error.link(), Some(LinkError::Lost(_, "")))
}

impl fmt::Debug for Coordinator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Coordinator").field("address", &self.link().server.address).finish()
    }
}
