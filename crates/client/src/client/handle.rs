//! The client that programs embed, and its retrievals.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mupir_core::{LibraryId, Manifest};
use mupir_wire::internal::{blocking, finished, lock};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::cache::file::Cache;
use crate::cache::output::{Output, Target};
use crate::client::recent::Recent;
use crate::client::route::Route;
use crate::databases::link::Server;
use crate::error::{Error, RequestError};
use crate::fill::start::check_pin;
use crate::options::{Options, Pace};
use crate::report::{Fault, Reception, Report, Saved, Summary, Traffic};
use crate::retrieve::delivery::{Delivery, Job, Progress};
use crate::retrieve::save::save;
use crate::retrieve::store::Store;
use crate::retrieve::want::{Files, Want};
use crate::rounds::admission::may_refill;

/// How long a call to steady rounds waits before it tries again after an outage.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Fetches files privately, from the databases themselves or through a coordinator.
///
/// A client is cheap to clone, keeps its connections, and serves any number of calls at once. Calls that
/// wait together share a round. It checks names before it sends anything.
///
/// A call may be dropped at any time. A round that it has joined still runs to its end, for as long as
/// the Tokio runtime does, so no database learns of it.
#[derive(Clone)]
pub struct Client {
    pub(crate) inner: Arc<Inner>,
}

pub(crate) struct Inner {
    pub(crate) route: Route,
    pub(crate) options: Options,
    /// The cache that names are looked up in.
    pub(crate) cache: Arc<Mutex<Option<Cache>>>,
    /// The manifest that was fetched last. Its lock also lets only one call make or change the cache.
    pub(crate) manifest: tokio::sync::Mutex<Option<(LibraryId, Manifest)>>,
    pub(crate) recent: Recent,
}

/// The pieces of a job, not yet checked, and what their rounds moved.
pub(crate) type Downloaded = (Arc<Delivery>, Summary);

impl Client {
    pub(crate) fn new(route: Route, cache: Arc<Mutex<Option<Cache>>>, options: Options) -> Self {
        let manifest = tokio::sync::Mutex::default();
        Self {
            inner: Arc::new(Inner { route, options, cache, manifest, recent: Recent::default() }),
        }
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
        let options = self.inner.options.clone();
        let coordinator = match &self.inner.route {
            Route::Direct(_) => None,
            Route::Remote(remote) => Some(remote.server.clone()),
        };
        let (files, jobs, outputs) = self.prepare(wants).await?;
        let downloaded = self.download(jobs).await?;

        let mut report = report(&downloaded, coordinator.map(|server| server.new_traffic()));
        let mut saving = JoinSet::new();
        for (index, ((files, scratch), (delivery, _))) in
            files.into_iter().zip(outputs).zip(downloaded).enumerate()
        {
            saving.spawn_blocking(move || {
                (
                    index,
                    delivery
                        .check()
                        .and_then(|()| save(&files, &delivery.job, scratch, options.overwrite)),
                )
            });
        }
        // One user's failure costs no other its files.
        let mut results = saving.join_all().await;
        results.sort_by_key(|(index, _)| *index);
        let saved: Result<Vec<Vec<Saved>>, Error> =
            results.into_iter().map(|(_, saved)| saved).collect();
        report.files = saved?.concat();
        report.elapsed = started.elapsed();
        Ok(report)
    }

    /// Finds all that could go wrong locally, before anything is sent. It gives each want's files, its
    /// job, and the unfinished file that is the job's store.
    async fn prepare(
        &self,
        wants: Vec<Want>,
    ) -> Result<(Vec<Arc<Files>>, Vec<Job>, Vec<Output>), Error> {
        let first = wants.first().ok_or(RequestError::NoWants)?.cache.clone();
        wants.iter().try_for_each(|want| self.check_cache(&want.cache))?;
        let options = self.inner.options.clone();
        let find =
            move || wants.into_iter().map(|want| Ok((want.files(&options)?, want.cache))).collect();
        let found: Result<Vec<(Arc<Files>, Cache)>, Error> = blocking(find).await;
        let found = found?;

        let is_steady = self.inner.route.is_steady(&first).await?;
        let options = self.inner.options.clone();
        blocking(move || {
            let orders = found.iter().map(|(files, cache)| files.order(cache, &options, is_steady));
            let orders = orders.collect::<Result<Vec<_>, Error>>()?;
            let progress = Progress::new(orders.iter().map(|order| order.bytes).sum(), &options);
            let prepare = |((files, cache), order): ((Arc<Files>, Cache), _)| {
                let scratch = Output::create(&files.paths[0].1, options.overwrite)?;
                let store = Store::of(&scratch)?.into();
                Ok((
                    files,
                    Job {
                        cache,
                        order: Arc::new(order),
                        store,
                        progress: progress.clone(),
                        is_steady,
                    },
                    scratch,
                ))
            };
            found.into_iter().zip(orders).map(prepare).collect()
        })
        .await
    }

    /// Whether the client's settings let it retrieve with `cache`.
    pub(crate) fn check_cache(&self, cache: &Cache) -> Result<(), Error> {
        check_pin(cache.library(), None, &self.inner.options)?;
        self.check_scheme(cache)
    }

    pub(crate) fn check_scheme(&self, cache: &Cache) -> Result<(), Error> {
        Ok(self.inner.options.check_plan(cache.plan(), "cache")?)
    }

    /// Gets the pieces of `jobs`, and lets go of the client before anything is checked.
    ///
    /// On demand the work outlives a caller that leaves, since an early stop would show. Steady rounds
    /// show nothing, so there it ends with its caller, and an outage is waited out.
    pub(crate) async fn download(self, jobs: Vec<Job>) -> Result<Vec<Downloaded>, Error> {
        let is_steady = jobs.iter().all(|job| job.is_steady);
        let work = async move {
            let Inner { route, options, .. } = &*self.inner;
            let started = Instant::now();
            loop {
                match route.download(jobs.clone(), options).await {
                    Err(error)
                        if is_steady
                            && error.is_retry_safe()
                            && started.elapsed() < options.timeout =>
                    {
                        sleep(RETRY_PAUSE).await
                    }
                    result => return result,
                }
            }
        };
        let mut ends_with_caller = JoinSet::new();
        let result = if is_steady {
            ends_with_caller.spawn(work);
            ends_with_caller.join_next().await.expect("it has a task")
        } else {
            tokio::spawn(work).await
        };
        finished(result).await
    }
}

/// A retrieval into files. It starts when it is first polled.
pub type Saving = futures_util::future::BoxFuture<'static, Result<Report, Error>>;

/// The report of jobs that shared their rounds, but for its files and its time.
fn report(downloaded: &[Downloaded], local: Option<Traffic>) -> Report {
    let payload = |summary: &Summary| {
        summary.databases.iter().map(|traffic| traffic.payload_bytes).fold(0, u64::saturating_add)
    };
    let longest =
        downloaded.iter().map(|(_, summary)| summary).max_by_key(|summary| payload(summary));
    let summary = longest.expect("a round has a want").clone();
    let caches: Vec<&Cache> = downloaded.iter().map(|(delivery, _)| &delivery.job.cache).collect();
    let mut faults: Vec<Fault> = Vec::new();
    downloaded.iter().for_each(|(_, summary)| Fault::merge(&mut faults, summary.faults.clone()));
    let outdated = downloaded.iter().filter(|(_, summary)| summary.outdated);
    Report {
        messages: summary.size.messages,
        message_bytes: summary.size.message_bytes,
        requests: downloaded.iter().map(|(delivery, _)| delivery.job.order.requests).sum(),
        planned_load: summary.planned_load,
        elapsed: Duration::ZERO,
        databases: summary.databases,
        local,
        broadcast: summary.reception,
        files: Vec::new(),
        tickets_left: caches.iter().filter_map(|cache| cache.tickets_left()).min(),
        refill: if summary.refill { vec![caches[0].user()] } else { minority(&caches) },
        outdated: outdated.map(|(delivery, _)| delivery.job.cache.user()).collect(),
        faults,
    }
}

/// The users who could gain from the commonest plan of `caches`. Of equally common plans, the cheapest
/// counts.
fn minority(caches: &[&Cache]) -> Vec<u32> {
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
