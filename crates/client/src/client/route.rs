//! The two ways to the databases, and the few steps in which they differ.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use mupir_core::internal::{Arrays, Page, SitePlan, Trust};
use mupir_core::{LibraryId, Manifest};
use mupir_rounds::{Session, failing_over};
use mupir_wire::internal::{
    Attempt, ByteCounts, Link, LinkCause, ListedLibrary, Need, Server, blocking,
};

use crate::cache::file::Cache;
use crate::cache::header::{Header, user_index};
use crate::error::{CacheError, Error, RequestError};
use crate::fill::needs::Fill;
use crate::fill::packets::{self, Voucher};
use crate::options::{Options, Pace, Settings};
use crate::remote::connection::{Remote, SiteOffer};
use crate::report::{Summary, Traffic};
use crate::retrieve::delivery::{Fetch, Unchecked};
use crate::retrieve::direct::Direct;
use crate::retrieve::policy::Policy;

#[allow(clippy::large_enum_variant, reason = "a client has only one, and never moves it")]
pub(crate) enum Route {
    Direct(Direct),
    Remote(Remote),
}

/// The library that a route offers a cache.
pub(crate) enum Offer<'a> {
    Direct(Session, ListedLibrary),
    Remote(&'a Remote, Box<SiteOffer>),
}

impl Route {
    /// When its rounds leave. A coordinator is asked once.
    pub(crate) async fn pace(&self) -> Result<Pace, Error> {
        match self {
            Self::Direct(direct) => Ok(direct.pacing.into()),
            Self::Remote(remote) => Ok(remote.terms().await?.pace),
        }
    }

    /// The policy for a fetch with `cache`. Without pieces an order is nearly the same under either, so a
    /// coordinator is not asked for that alone.
    pub(crate) async fn policy(&self, cache: &Cache) -> Result<Policy, Error> {
        match self {
            Self::Remote(remote)
                if !cache.manifest.root().has_pieces() || cache.header.is_sealed() =>
            {
                Ok(remote.known_pace().map_or(Policy::OnDemand, Policy::from))
            }
            _ => Ok(self.pace().await?.into()),
        }
    }

    /// The library for a cache of `user`, from 0, that is now `old`. Without `is_renewed`, what the
    /// databases last said will do.
    pub(crate) async fn offer(
        &self,
        old: Option<&Cache>,
        user: Option<u32>,
        is_renewed: bool,
    ) -> Result<Offer<'_>, Error> {
        let session = match self {
            Self::Direct(direct) => {
                if let Some(old) = old {
                    direct.allow_spare_of(old)?;
                }
                direct.session(is_renewed).await?
            }
            Self::Remote(remote) => {
                return Ok(Offer::Remote(remote, remote.offer(old, user).await?.into()));
            }
        };
        let library = match old {
            Some(old) => session
                .holdings
                .after(&old.header.library.0)
                .ok_or_else(|| old.fault(CacheError::Newer))?,
            None => session.holdings.newest(),
        };
        Ok(Offer::Direct(session.clone(), library.clone()))
    }

    /// What the servers have as signatures of the library of `cache`. The databases see no more than they would of the
    /// round that follows: that goes by the same descriptions, and a coordinator does not ask them.
    pub(crate) async fn signatures(&self, cache: &Cache) -> Result<Vec<Bytes>, Error> {
        match self {
            Self::Direct(direct) => {
                self.allow_spare(cache.plan().site().spare());
                Ok(direct.session(false).await?.signatures(cache.library()))
            }
            Self::Remote(remote) => remote.signatures(cache.library()).await,
        }
    }

    /// Gets the pieces of `fetches`.
    pub(crate) async fn download(
        &self,
        fetches: Vec<Fetch>,
        options: &Options,
    ) -> Result<Vec<(Unchecked, Summary)>, Error> {
        match (self, &fetches[..]) {
            (Self::Direct(direct), _) => direct.download(fetches).await,
            (Self::Remote(remote), [fetch]) => Ok(vec![remote.download(fetch, options).await?]),
            _ => {
                Err(RequestError::Unsupported("through a coordinator, a call has one want").into())
            }
        }
    }

    /// Lets a direct client do without up to `spare` databases, where a plan allows that too.
    pub(crate) fn allow_spare(&self, spare: u32) {
        if let Self::Direct(direct) = self {
            direct.host.connections.allow_spare(spare);
        }
    }

    /// What `read` gives for each server that the client talks to.
    pub(crate) fn traffic(&self, read: fn(&Server) -> ByteCounts) -> Vec<Traffic> {
        let counts = match self {
            Self::Direct(direct) => direct.host.connections.servers.traffic(read),
            Self::Remote(remote) => vec![read(&remote.server)],
        };
        counts.into_iter().map(Traffic::from).collect()
    }
}

impl Offer<'_> {
    pub(crate) fn library(&self) -> LibraryId {
        match self {
            Self::Direct(_, library) => library.id,
            Self::Remote(_, site) => site.library,
        }
    }

    /// What the servers have as signatures of its library.
    pub(crate) fn signatures(&self) -> Vec<Bytes> {
        match self {
            Self::Direct(session, library) => session.signatures(library.id),
            Self::Remote(_, site) => site.sent.signatures.clone(),
        }
    }

    /// Whether `cache` is what a refresh would leave.
    pub(crate) fn matches(&self, cache: &Cache) -> bool {
        cache.header.library == self.library()
            && self.steady_plans().is_none_or(|plans| cache.header.plans.joins(plans))
    }

    /// Whether the databases would see nothing of a refresh.
    pub(crate) fn has_update(&self) -> bool {
        matches!(self, Self::Remote(_, site) if site.sent.has_update)
    }

    /// The header of a new cache of `user`, from 1. A coordinator has its own settings.
    pub(crate) async fn header(
        &self,
        settings: Option<&Settings>,
        user: u32,
    ) -> Result<Header, Error> {
        let (plans, memory, scheme) = match (self, settings) {
            (Self::Direct(session, library), Some(settings)) => {
                let search = settings.search(session.databases())?;
                let plans = session.plans(library, search, &settings.memory, Arrays::All).await?;
                (plans, settings.memory.to_string(), settings.scheme.to_string())
            }
            (Self::Remote(_, site), None) => {
                (site.plans.clone(), site.sent.memory.clone(), site.sent.scheme.clone())
            }
            (Self::Direct(..), None) => {
                return Err(RequestError::Unsupported(
                    "without a coordinator, a new cache needs the site's settings",
                )
                .into());
            }
            (Self::Remote(..), Some(_)) => {
                return Err(RequestError::Unsupported(
                    "a coordinator's user needs a cache of that site's own settings",
                )
                .into());
            }
        };
        Ok(Header {
            library: self.library(),
            user: user_index(user, &plans)?,
            plans,
            memory,
            scheme,
            is_pinned: false,
        })
    }

    /// The header that keeps as much as it can of `old`. Steady rounds serve only the site's own plan.
    pub(crate) async fn carry(&self, old: &Cache) -> Result<Header, Error> {
        let (classes, known) = match self {
            Self::Direct(session, library) => {
                old.check_databases(session.databases())?;
                (library.classes.clone(), session.arrays())
            }
            Self::Remote(_, site) => (site.plans.sizes(), site.link.capabilities.arrays()),
        };
        let arrays = if old.header.plans.trust() == Trust::USUAL { known } else { Arrays::All };
        let header = old.header.clone();
        let library = self.library();
        let carried = blocking(move || header.carried_to(library, &classes, arrays)).await?;
        if carried
            .memory
            .parse()
            .is_ok_and(|memory| carried.plans.outgrows(&old.header.plans, &memory))
        {
            tracing::warn!(
                memory = carried.memory,
                cache_bytes = carried.plans.cache_bytes(),
                "the cache keeps its share of the library, and so has outgrown its --memory; \
                 to shrink it, fill it again with a smaller one"
            );
        }
        match self.steady_plans() {
            Some(plans) if !carried.plans.joins(plans) => self.header(None, old.user()).await,
            _ => Ok(carried),
        }
    }

    /// It is checked against the library's id. Of an indexed library, it has only the root.
    pub(crate) async fn manifest(&self) -> Result<Manifest, Error> {
        let library = self.library();
        let manifest =
            self.openly(move |link| async move { Ok(link.manifest(library).await?) }).await?;
        if manifest.root().is_indexed() {
            self.sender(0).require(Need::INDEX)?;
        }
        Ok(manifest)
    }

    /// Hands each of the `wanted` messages of `manifest` to `put` once, checked.
    pub(crate) async fn pages(
        &self,
        manifest: &Manifest,
        mut wanted: Vec<Page>,
        put: impl Fn(Page, Bytes) -> Result<(), Error> + Sync,
    ) -> Result<(), Error> {
        wanted.sort_by_key(|page| page.message);
        let (wanted, put, done) = (&wanted, &put, &AtomicUsize::new(0));
        let fetch = move |link: Link| async move {
            let count = |page, bytes| put(page, bytes).inspect(|()| _ = done.fetch_add(1, Relaxed));
            link.pages(manifest.root(), &wanted[done.load(Relaxed)..], count).await
        };
        if wanted.is_empty() { Ok(()) } else { self.openly(fetch).await }
    }

    /// Runs `fetch`, which shows no demand, through cuts and on one database after another.
    async fn openly<T, F>(&self, fetch: impl Fn(Link) -> F + Copy) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let work = move |attempt: Attempt| async move {
            let fetch = move |link: Link| fetch(Link { attempt, ..link });
            match self {
                Self::Direct(session, _) => {
                    session.resuming(session.sender(attempt.failed_tries), fetch).await
                }
                Self::Remote(remote, _) => remote.resuming(Error::is_cut, fetch).await,
            }
        };
        failing_over(self.spare(), is_server_fault, work).await
    }

    /// Whether its rounds are steady, if it is a coordinator's.
    pub(crate) fn is_steady_site(&self) -> bool {
        self.steady_plans().is_some()
    }

    /// The server that sends the packets of `user`.
    pub(crate) fn sender(&self, user: u32) -> &Link {
        match self {
            Self::Direct(session, _) => session.sender(user),
            Self::Remote(_, site) => &site.link,
        }
    }

    pub(crate) async fn fetch(&self, fill: &Arc<Fill>, options: &Options) -> Result<Cache, Error> {
        if let Self::Direct(session, library) = self {
            session.require_holders(library, fill.header.plans.site().spare())?;
        }
        let work = move |attempt: Attempt| async move {
            match self {
                Self::Direct(session, _) => {
                    let choice = fill.header.user + attempt.failed_tries;
                    let voucher = &Voucher::Databases(session, choice);
                    let fetch = move |link: Link| async move {
                        packets::alone(&Link { attempt, ..link }, voucher, fill, options).await
                    };
                    session.resuming(session.sender(choice), fetch).await
                }
                Self::Remote(remote, site) => {
                    remote.fetch(fill, site.sent.broadcasts, attempt, options).await
                }
            }
        };
        failing_over(self.spare(), is_server_fault, work).await
    }

    fn spare(&self) -> u32 {
        match self {
            Self::Direct(session, _) => session.spare(),
            Self::Remote(_, site) => site.plans.site().spare(),
        }
    }

    fn steady_plans(&self) -> Option<&SitePlan> {
        let Self::Remote(_, site) = self else { return None };
        matches!(site.terms.pace, Pace::Steady(_)).then_some(&site.plans)
    }
}

/// Whether another database might do better.
fn is_server_fault(error: &Error) -> bool {
    matches!(error, Error::Server(_))
}
