//! The client that programs embed, and its retrievals.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use mupir_core::{LibraryId, Manifest};
use mupir_rounds::may_refill;
use mupir_wire::internal::{Server, blocking, lock};
use tokio::time::Instant;

use crate::cache::file::Cache;
use crate::cache::output::Target;
use crate::client::condition::Updates;
use crate::client::failed::Failed;
use crate::client::fetch::{Fetched, Needs, Purpose};
use crate::client::lookups::Lookups;
use crate::client::messages::AtHand;
use crate::client::recent::Recent;
use crate::client::route::Route;
use crate::client::signatures::Signatures;
use crate::client::verifier::Verifier;
use crate::error::{Error, RequestError};
use crate::fill::start::check_pin;
use crate::options::{Options, Pace};
use crate::report::{Fault, Reception, Report, Saved, SharedRound, Summary, Traffic};
use crate::retrieve::save::save;
use crate::retrieve::want::{Files, Want};
use crate::store::Store;

/// Fetches files privately, from the databases themselves or through a coordinator.
///
/// A client is cheap to clone, keeps its connections, and serves any number of calls at once. Calls that
/// wait together share a round. It checks names before it sends anything.
///
/// A call may be dropped at any time. A round that it has joined still runs to its end, for as long as
/// the Tokio runtime does, so no database learns of it.
///
/// It verifies its cache on a timer, at about 1 MiB a second, and [`Self::refresh`] mends what that finds.
#[derive(Clone)]
pub struct Client {
    pub(crate) inner: Arc<Inner>,
    /// The rounds that have served its reads, if it notes them.
    pub(crate) noted_rounds: Option<Arc<Mutex<Vec<SharedRound>>>>,
}

pub(crate) struct Inner {
    pub(crate) route: Route,
    pub(crate) options: Options,
    /// The cache that names are looked up in.
    pub(crate) cache: Arc<Mutex<Option<Cache>>>,
    /// The libraries that it has had before, the latest last.
    pub(crate) replaced: Mutex<VecDeque<LibraryId>>,
    /// The manifest that was fetched last. Its lock also lets only one call make or change the cache.
    pub(crate) manifest: tokio::sync::Mutex<Option<(LibraryId, Manifest)>>,
    pub(crate) at_hand: Arc<AtHand>,
    /// Whether a lingering clock is about to be told of a read.
    pub(crate) is_activity_due: AtomicBool,
    pub(crate) failed: Failed,
    pub(crate) updates: Updates,
    pub(crate) verifier: Verifier,
    pub(crate) signatures: Signatures,
}

impl Client {
    pub(crate) fn new(
        route: Route,
        cache: Arc<Mutex<Option<Cache>>>,
        store: Option<Store>,
        signatures: Signatures,
        options: Options,
    ) -> Self {
        let inner = Inner {
            route,
            options,
            signatures,
            verifier: Verifier::start(cache.clone()),
            cache,
            replaced: Mutex::default(),
            manifest: tokio::sync::Mutex::default(),
            at_hand: AtHand {
                recent: Recent::default(),
                recent_pages: Recent::default(),
                store: store.map(Arc::new),
            }
            .into(),
            is_activity_due: false.into(),
            failed: Failed::default(),
            updates: Updates::default(),
        };
        Self { inner: inner.into(), noted_rounds: None }
    }

    /// Saves each of `names`, which may be a file, a folder or a pattern, as [`Want::matching`] describes.
    ///
    /// The future does not borrow the client. If no other clone is left, the connections close before
    /// the files are checked, so that the moment of closing shows nothing of the check.
    ///
    /// # Errors
    ///
    /// It fails as [`Self::round`] does.
    pub fn save(&self, names: &[impl AsRef<str>], target: Target) -> Saving {
        let client = self.clone();
        let names: Vec<String> = names.iter().map(|name| name.as_ref().to_owned()).collect();
        Box::pin(async move {
            let want = Want::matching(&client.cache().await?, names, target);
            client.run_round(vec![want]).await
        })
    }

    /// Fetches the files of `wants` together. A direct client takes wants of any users and any plans, and
    /// a coordinator's takes one. Like that of [`Self::save`], the future does not borrow the client.
    ///
    /// # Errors
    ///
    /// If any message of a want fails its check, none of that want's files is saved. Call again only if
    /// [`Error::is_retry_safe`] says so: a database that spoiled part of its answer could learn something
    /// of the demand from any other retry.
    pub fn round(&self, wants: &[Want]) -> Saving {
        Box::pin(self.clone().run_round(wants.to_vec()))
    }

    /// When its rounds leave, which decides what the databases can see.
    ///
    /// # Errors
    ///
    /// It fails if the client has not yet connected to its coordinator, and cannot.
    pub async fn pace(&self) -> Result<Pace, Error> {
        self.inner.route.pace().await
    }

    /// Waits until its own lingering clock has stopped. A program that ended sooner would show the databases when
    /// its last read did, and not only in which grain. Any other client returns at once.
    pub async fn until_clock_stops(&self) {
        if let Route::Direct(direct) = &self.inner.route
            && direct.pacing.clock().is_some_and(|clock| clock.linger.is_some())
        {
            direct.runner.until_stopped().await;
        }
    }

    /// All the bytes exchanged so far with each database and each standby that has answered, or with the
    /// coordinator, apart from any broadcast.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.inner.route.traffic(Server::traffic)
    }

    /// What the last fill heard, if it shared a coordinator's broadcast.
    pub fn reception(&self) -> Option<Reception> {
        let Route::Remote(remote) = &self.inner.route else { return None };
        lock(&remote.reception).clone()
    }

    async fn run_round(self, wants: Vec<Want>) -> Result<Report, Error> {
        let started = Instant::now();
        let overwrite = self.inner.options.overwrite;
        let failed = self.inner.failed.clone();
        let coordinator = match &self.inner.route {
            Route::Direct(_) => None,
            Route::Remote(remote) => Some(remote.server.clone()),
        };
        let caches: Vec<Cache> = wants.iter().map(|want| want.cache.clone()).collect();
        let files = self.find(wants).await?;
        let policy = self.inner.route.policy(&caches[0]).await?;
        let needs = files.iter().zip(&caches).map(|(files, cache)| needs(files, cache)).collect();
        let fetched = self.fetch(needs, policy).await?;

        let mut report =
            report(&caches, &fetched, coordinator.map(|server| server.new_traffic().into()));
        let mut saving = Vec::new();
        for ((files, cache), Fetched { checked, output, .. }) in
            files.into_iter().zip(caches).zip(fetched)
        {
            let scratch = output.expect("the needs have a path");
            saving.push(blocking(move || save(&files, &cache, &checked?, scratch, overwrite)));
        }
        // One user's failure costs no other its files.
        let saved: Result<Vec<Vec<Saved>>, Error> = join_all(saving).await.into_iter().collect();
        report.files = saved?.concat();
        report.files.iter().for_each(|file| failed.remove(&file.name));
        report.elapsed = started.elapsed();
        Ok(report)
    }

    /// The files of each of `wants`, of which there must be one.
    async fn find(&self, wants: Vec<Want>) -> Result<Vec<Arc<Files>>, Error> {
        if wants.is_empty() {
            return Err(RequestError::NoWants.into());
        }
        wants.iter().try_for_each(|want| self.check_cache(&want.cache))?;
        for want in &wants {
            self.check_signature(&want.cache).await?;
        }
        let mut files = Vec::new();
        for want in wants {
            let (cache, options) = (want.cache.clone(), self.inner.options.clone());
            files.push(
                self.ask(&cache, async move |pages: Lookups| want.files(&options, &pages).await)
                    .await?,
            );
        }
        Ok(files)
    }

    /// Whether the client's settings let it retrieve with `cache`.
    pub(crate) fn check_cache(&self, cache: &Cache) -> Result<(), Error> {
        check_pin(cache.library(), None, &self.inner.options)?;
        self.check_scheme(cache)
    }

    pub(crate) fn check_scheme(&self, cache: &Cache) -> Result<(), Error> {
        let options = &self.inner.options;
        for plan in cache.header.plans.iter() {
            plan.check_queries(options.queries.unwrap_or_default())?;
        }
        Ok(options.check_plan(cache.plan(), "cache")?)
    }
}

/// A retrieval into files. It starts when it is first polled.
pub type Saving = futures_util::future::BoxFuture<'static, Result<Report, Error>>;

fn needs(files: &Files, cache: &Cache) -> Needs {
    Needs {
        cache: cache.clone(),
        spans: files.spans(cache),
        names: files.entries.iter().map(|entry| entry.name.clone()).collect(),
        is_expanded: files.is_expanded,
        path: files.paths.first().map(|(_, path)| path.clone()),
        earlier_call: None,
        purpose: Purpose::Reading,
    }
}

/// The report of what was `fetched` with `caches` in shared rounds, but for its files and its time.
fn report(caches: &[Cache], fetched: &[Fetched], local: Option<Traffic>) -> Report {
    let summaries = fetched.iter().map(|one| &one.summary);
    let longest = summaries.max_by_key(|summary| summary.payload_bytes());
    let summary: Summary = longest.expect("a round has a want").clone();
    let mut faults: Vec<Fault> = Vec::new();
    let mut outdated: Vec<u32> = Vec::new();
    for (cache, Fetched { summary, .. }) in caches.iter().zip(fetched) {
        Fault::merge(&mut faults, summary.faults.clone());
        if summary.outdated {
            outdated.push(cache.user());
        }
    }
    Report {
        messages: summary.size.messages,
        message_bytes: summary.size.message_bytes,
        requests: fetched.iter().map(|one| one.requests).sum(),
        planned_load: summary.planned_load,
        elapsed: Duration::ZERO,
        databases: summary.databases,
        local,
        broadcast: summary.reception,
        files: Vec::new(),
        tickets_left: caches.iter().filter_map(Cache::tickets_left).min(),
        refill: if summary.refill { vec![caches[0].user()] } else { minority(caches) },
        outdated,
        faults,
        rounds: SharedRound::distinct(
            fetched.iter().flat_map(|one| one.summary.rounds.iter().copied()),
        ),
    }
}

/// The users who could gain from the commonest plan of `caches`. Of equally common plans, the cheapest
/// counts.
fn minority(caches: &[Cache]) -> Vec<u32> {
    let mut plans: Vec<(&Cache, usize)> = Vec::new();
    for cache in caches {
        match plans.iter_mut().find(|(other, _)| other.plan().joins(cache.plan())) {
            Some((_, count)) => *count += 1,
            None => plans.push((cache, 1)),
        }
    }
    plans.sort_by_cached_key(|(cache, count)| (std::cmp::Reverse(*count), cache.plan().load()));
    let apart = caches.iter().filter(|cache| may_refill(cache.plan(), plans[0].0.plan()));
    apart.map(|cache| cache.user()).collect()
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses = self.traffic().into_iter().map(|traffic| traffic.address);
        f.debug_struct("Client")
            .field("servers", &Vec::from_iter(addresses))
            .finish_non_exhaustive()
    }
}
