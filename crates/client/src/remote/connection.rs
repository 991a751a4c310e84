//! The route through a coordinator: one connection, which is made again after a cut.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use mupir_core::internal::{QueryError, SitePlan};
use mupir_core::limits::{self, within};
use mupir_core::{LibraryId, Plan};
use mupir_rounds::{CUTS, MOST_WAITING, Misfit, persist};
use mupir_wire::internal::{
    Attempt, Capabilities, Dialer, Link, LinkCause, LinkError, Need, REVISION, Role, Server,
    blocking, lock,
};
use mupir_wire::{Address, pb};
use prost::Message;
use tokio::sync::{OnceCell, Semaphore};
use tonic::Code;

use crate::cache::file::Cache;
use crate::error::{Error, ServerError};
use crate::fill::needs::Fill;
use crate::fill::packets::{self, Voucher};
use crate::options::{Options, Pace};
use crate::remote::first_release::explain_refusal;
use crate::remote::retrieval::retrieve;
use crate::remote::shared_fill::{Tried, try_shared};
use crate::remote::wants::{misfit, wants};
use crate::report::{Reception, Summary};
use crate::retrieve::delivery::{Fetch, Unchecked};
use crate::retrieve::refusal::error_for;

/// What a selector's field adds to its bytes in a call, and what the call's own fields may.
const FIELD_BYTES: u64 = 8;

/// A user's connection to its site's coordinator.
pub(crate) struct Remote {
    pub(crate) server: Arc<Server>,
    dialer: Dialer,
    /// The open connection, with how many there have been before it.
    link: tokio::sync::Mutex<(u64, Option<Link>)>,
    /// They are read once, so a coordinator cannot take steady rounds back unnoticed.
    terms: OnceCell<Terms>,
    /// It tells the coordinator which calls are this client's.
    client: u64,
    /// Calls beyond these wait here, well short of the coordinator's limit.
    calls: Semaphore,
    /// What the last shared fill heard.
    pub(crate) reception: Mutex<Option<Reception>>,
}

/// What a coordinator says of itself without turning to its databases.
pub(crate) struct Terms {
    pub(crate) capabilities: Capabilities,
    pub(crate) pace: Pace,
}

/// What a coordinator offers a cache.
pub(crate) struct SiteOffer {
    pub(crate) library: LibraryId,
    /// For each class.
    pub(crate) plans: SitePlan,
    pub(crate) terms: Terms,
    pub(crate) sent: pb::SitePlan,
    pub(crate) link: Link,
}

impl Remote {
    pub(crate) fn new(address: &Address, dialer: Dialer) -> Self {
        Self {
            server: Server::new(Role::Coordinator, address),
            dialer,
            link: tokio::sync::Mutex::default(),
            terms: OnceCell::new(),
            client: RandomState::new().hash_one(0) | 1,
            calls: Semaphore::new(MOST_WAITING / 2),
            reception: Mutex::default(),
        }
    }

    /// The open connection and its number. One is made if there is none.
    pub(crate) async fn link(&self) -> Result<(u64, Link), Error> {
        let (cuts, kept) = &mut *self.link.lock().await;
        let link = match kept.clone() {
            Some(link) => link,
            None if *cuts == 0 => Link::open(&self.server, &self.dialer).await?,
            None => {
                persist(self.dialer.timeout(), || Link::open(&self.server, &self.dialer)).await?
            }
        };
        Ok((*cuts, kept.insert(link).clone()))
    }

    pub(crate) async fn terms(&self) -> Result<&Terms, Error> {
        let ask = || self.resuming(is_lost, |link| async move { check(&link, None).await });
        self.terms.get_or_try_init(|| async { ask().await.map(|sent| Terms::new(&sent)) }).await
    }

    /// The pace, if it has been asked for.
    pub(crate) fn known_pace(&self) -> Option<Pace> {
        self.terms.get().map(|terms| terms.pace)
    }

    /// The library and the plans for a cache that is now `old`. With `user`, from 0, the coordinator
    /// checks that our certificate may be that user.
    pub(crate) async fn offer(
        &self,
        old: Option<&Cache>,
        user: Option<u32>,
    ) -> Result<SiteOffer, Error> {
        let library_id = old.map(|old| old.header.library.0.to_vec().into()).unwrap_or_default();
        let request = &pb::PlanRequest { revision: REVISION, user, check_only: false, library_id };
        let ask = |link: Link| async move {
            Ok((link.relayed(link.coordinator().get_plan(request.clone())).await?, link))
        };
        let (sent, link) =
            self.resuming(is_lost, ask).await.map_err(|error| match misfit(&error).zip(old) {
                Some((misfit, old)) => error_for(old, misfit),
                None => error,
            })?;
        let plans =
            [&sent.plan].into_iter().chain(&sent.more_plans).map(|plan| Plan::from_bytes(plan));
        let plans = plans
            .collect::<Option<_>>()
            .and_then(SitePlan::new)
            .ok_or_else(|| link.broke("an unknown plan"))?;
        let library =
            sent.library_id[..].try_into().map_err(|_| link.broke("a malformed library id"))?;
        let terms = Terms::new(&sent);
        Ok(SiteOffer {
            library: LibraryId(library),
            plans,
            link: Link { capabilities: terms.capabilities.clone(), ..link },
            terms,
            sent,
        })
    }

    /// The signatures that the coordinator has last seen for `library`.
    pub(crate) async fn signatures(&self, library: LibraryId) -> Result<Vec<Bytes>, Error> {
        let library_id = library.0.to_vec().into();
        let request =
            &pb::PlanRequest { revision: REVISION, user: None, check_only: true, library_id };
        let ask = |link: Link| async move {
            Ok(link.call(link.coordinator().get_plan(request.clone())).await?)
        };
        Ok(self.resuming(is_lost, ask).await?.signatures)
    }

    /// Fetches what `fill` needs, together with other users if the coordinator `broadcasts`.
    pub(crate) async fn fetch(
        &self,
        fill: &Arc<Fill>,
        broadcasts: bool,
        attempt: Attempt,
        options: &Options,
    ) -> Result<Cache, Error> {
        let fetch = move |link: Link| async move {
            let link = Link { attempt, ..link };
            if broadcasts && options.broadcast && attempt.failed_tries == 0 {
                let Tried { cache, reception } = try_shared(&link, fill, options).await?;
                *lock(&self.reception) = reception;
                if let Some(cache) = cache {
                    return Ok(cache);
                }
            }
            packets::alone(&link, &Voucher::Coordinator, fill, options).await
        };
        self.resuming(Error::is_cut, fetch).await
    }

    /// Gets the pieces of `fetch`. If the connection is cut, it asks again, on new tickets.
    pub(crate) async fn download(
        &self,
        fetch: &Fetch,
        options: &Options,
    ) -> Result<(Unchecked, Summary), Error> {
        check_size(fetch)?;
        if fetch.cache.manifest.root().has_pieces() {
            let too_old = self.terms().await?.capabilities.require(Need::TURNS);
            too_old.map_err(|error| self.server.failure(error))?;
        }
        // An earlier release would start its clock for such a call.
        if fetch.is_passive && !self.terms().await?.capabilities.meets(Need::PASSIVE_CALLS) {
            return Err(ServerError::Stopped.into());
        }
        let _call = self.calls.acquire().await;
        match self.resuming(is_lost, |link| self.ask(link, fetch.clone(), options)).await {
            Err(error) => Err(self.explain(error, &fetch.cache).await),
            delivered => delivered,
        }
    }

    /// One try. A sealed request is never sent in two rounds, since its bits would stand out among the
    /// fresh ones of the dummies.
    async fn ask(
        &self,
        link: Link,
        fetch: Fetch,
        options: &Options,
    ) -> Result<(Unchecked, Summary), Error> {
        if fetch.cache.header.is_sealed() {
            // No ticket is spent on a call that is sure to be refused.
            let site = check(&link, Some(fetch.cache.header.user)).await?;
            fetch.cache.check_databases(site.databases)?;
            if site.steady.is_some() {
                return Err(error_for(&fetch.cache, Misfit::Plan));
            } else if site.is_waiting {
                let status =
                    tonic::Status::unavailable("it is waiting for its databases; try again later");
                return Err(self.server.failure(LinkError::Refused(status.into())).into());
            }
        }
        let client = self.client;
        let (call, delivery) = blocking(move || fetch.start(client)).await?;
        retrieve(&link, &call, &delivery, options).await?;
        Ok(delivery.end())
    }

    /// Runs `work` again on a new connection, after each of a few errors that `is_passing`.
    pub(crate) async fn resuming<T, F>(
        &self,
        is_passing: fn(&Error) -> bool,
        work: impl Fn(Link) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut tries = 0;
        loop {
            let (number, link) = self.link().await?;
            let error = match work(link).await {
                Err(error) => error,
                done => return done,
            };
            if is_passing(&error)
                || matches!(
                    error.link(),
                    Some(LinkError::Stalled(_) | LinkError::Lost(_) | LinkError::Mismatched(..))
                )
            {
                let mut kept = self.link.lock().await;
                // Another call may have made a new connection already.
                if kept.0 == number {
                    *kept = (number + 1, None);
                }
            }
            tries += 1;
            if !is_passing(&error) || tries > CUTS {
                return Err(error);
            }
            tracing::warn!(%error, "trying again");
        }
    }

    /// Says what is wrong with `cache`, if that is why the coordinator refused. It causes no call to a
    /// database, which could count the users who asked.
    async fn explain(&self, error: Error, cache: &Cache) -> Error {
        if let Some(misfit) = misfit(&error) {
            return error_for(cache, misfit);
        }
        // A coordinator of an earlier release gives no reason.
        if !matches!(error.link(), Some(LinkError::Refused(status)) if status.code() == Code::FailedPrecondition)
        {
            return error;
        }
        let Ok(site) = self.resuming(is_lost, |link| async move { check(&link, None).await }).await
        else {
            return error;
        };
        explain_refusal(&site, cache)
    }
}

impl Terms {
    fn new(sent: &pb::SitePlan) -> Self {
        let on_demand = Pace::OnDemand { skips_absent: sent.skips_absent };
        Self {
            capabilities: Capabilities::new(sent.revision, &sent.version),
            pace: sent.steady.map_or(on_demand, |steady| Pace::Steady(steady.into())),
        }
    }
}

/// What the coordinator can say without its databases.
async fn check(link: &Link, user: Option<u32>) -> Result<pb::SitePlan, Error> {
    let request =
        pb::PlanRequest { revision: REVISION, user, check_only: true, ..Default::default() };
    Ok(link.call(link.coordinator().get_plan(request)).await?)
}

/// Refuses a call that no coordinator would read, before any ticket is spent on it.
fn check_size(fetch: &Fetch) -> Result<(), Error> {
    let header = &fetch.cache.header;
    let of_run = |class: u32| {
        u64::from(header.plans[class as usize].site().messages().div_ceil(8)) + FIELD_BYTES
    };
    let selectors: u64 = fetch
        .order
        .runs
        .iter()
        .filter(|_| header.is_sealed())
        .map(|(class, _)| of_run(class))
        .sum();
    let bytes = wants(&fetch.call(u64::MAX), true).encoded_len() as u64 + selectors + FIELD_BYTES;
    let checked = within("the bytes of a call to a coordinator", bytes, limits::CALL_BYTES);
    checked.map(drop).map_err(|error| error_for(&fetch.cache, QueryError::from(error)))
}

/// Whether the connection itself broke, with no hint of a wrong setting. No database can cause that,
/// so none can make a user ask again.
fn is_lost(error: &Error) -> bool {
    matches!(error.link(), Some(LinkError::Lost(_)))
}
