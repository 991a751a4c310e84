//! Talking to the databases directly.

use std::fmt;
use std::path::Path;
use std::time::Instant;

use mupir_core::Manifest;
use mupir_core::internal::{Arrays, Feed, Request, Round, Schedule};
use mupir_wire::Address;
use mupir_wire::internal::blocking;
use tokio::sync::OnceCell;

use crate::databases::fleet::Fleet;
use crate::databases::link::{Link, dialer};
use crate::databases::session::Session;
use crate::error::{CacheError, Error, RequestError};
use crate::options::{Options, Settings};
use crate::report::{Report, Traffic};
use crate::user::cache::Cache;
use crate::user::decoding::Decoding;
use crate::user::delivery::{Delivery, Instruction};
use crate::user::header::{Header, user_index};
use crate::user::output::Target;
use crate::user::prefetch;
use crate::user::start::Start;
use crate::user::want::Want;

/// Connections to N databases that hold a library in common, and that are N different servers.
///
/// A round uses it up, so that its checks and its byte counts belong to that round alone.
pub struct Databases {
    session: Session,
    options: Options,
    manifest: OnceCell<Manifest>,
    started: Instant,
}

/// The manifest of one database. It is fetched whole, so the database learns nothing.
pub async fn list(address: &Address, options: &Options) -> Result<Manifest, Error> {
    let (fleet, links) =
        Fleet::connect(std::slice::from_ref(address), options, dialer(options)?).await?;
    let library = fleet.libraries(&links)?[0].id;
    fleet.resuming([&links[0]], move |[link]| async move { link.manifest(library).await }).await
}

impl Databases {
    /// Connects to all `addresses` at once.
    pub async fn connect(addresses: &[Address], options: &Options) -> Result<Self, Error> {
        let started = Instant::now();
        let session = Session::connect(addresses, options, dialer(options)?).await?;
        Ok(Self { session, options: options.clone(), manifest: OnceCell::new(), started })
    }

    /// The manifest of the newest library that all of them hold, fetched whole on first use.
    pub async fn manifest(&self) -> Result<&Manifest, Error> {
        let Session { fleet, links, .. } = &self.session;
        let library = self.session.newest().id;
        let fetch = move |[link]: [Link; 1]| async move { link.manifest(library).await };
        self.manifest.get_or_try_init(|| fleet.resuming([&links[0]], fetch)).await
    }

    /// Fills the cache of `user` at `path`, or goes on with a prefetch that was cut short. Unless
    /// [`Options::overwrite`] is set, it keeps what it can of a cache that is there.
    ///
    /// The packets come from one database, and their hash from another.
    pub async fn prefetch(
        &self,
        settings: &Settings,
        user: u32,
        path: impl AsRef<Path>,
    ) -> Result<Cache, Error> {
        let old = Cache::open(&path).ok().filter(|_| !self.options.overwrite);
        self.fill(self.header(settings, user).await?, old, path.as_ref()).await
    }

    /// Whether `cache` is of the newest library that all of them hold.
    pub fn is_current(&self, cache: &Cache) -> bool {
        cache.header.library == self.session.newest().id
    }

    /// Checks `cache`, and brings its file up to date. Only the messages that differ are fetched.
    pub async fn refresh(&self, cache: &Cache) -> Result<Cache, Error> {
        self.check_count(cache)?;
        let arrays =
            if self.session.oldest().is_some() { Arrays::FirstRelease } else { Arrays::All };
        let (old, library) = (cache.header.clone(), self.session.newest().clone());
        let header = blocking(move || old.carried_to(library.id, &library.classes, arrays)).await?;
        self.fill(header, Some(cache.clone()), &cache.path).await
    }

    /// The cache of a lone user with M = 0. It needs no file, and lets any [`Want`] do without one.
    pub async fn empty_cache(&self) -> Result<Cache, Error> {
        let header = self.header(&Settings::new(1, Default::default()), 1).await?;
        let manifest = self.manifest().await?.clone();
        if !header.fits(&manifest) {
            return Err(self.session.links[0].broke("a manifest that does not fit its description"));
        }
        Ok(Cache::empty(header, manifest))
    }

    /// Fetches one file without a cache.
    pub async fn get(self, name: &str, target: Target) -> Result<Report, Error> {
        let want = Want::new(&self.empty_cache().await?, name, target);
        self.round(&[want]).await
    }

    /// Runs one round. The wants may be for any users and any plans. Users of those plans who have
    /// no want get a dummy request, unless [`Options::skip_absent`] is set.
    ///
    /// After a failed check, do not run it again on your own: a database that spoiled part of its
    /// answer would learn something of the demand from the retry.
    pub async fn round(self, wants: &[Want]) -> Result<Report, Error> {
        self.check(wants)?;
        let Self { session, options, started, .. } = self;
        let (ours, our_options) = (wants.to_vec(), options.clone());
        let (deliveries, schedule) = blocking(move || prepare(&ours, &our_options)).await?;
        let requests = deliveries.iter().map(|delivery| delivery.order.requests).sum();
        // No ticket is spent on a round that cannot be asked.
        session.check(&schedule)?;
        let mut deliveries = blocking(move || seal(deliveries)).await?;
        let demands = deliveries.iter().flat_map(Delivery::demands).map(|(_, demand)| demand);
        let drawn = session.draw(schedule, demands.collect()).await?;
        let round = drawn.round.clone();
        let (deliveries, round) = blocking(move || {
            instruct(&mut deliveries, &round);
            (deliveries, round)
        })
        .await;

        let (fleet, batches) = (session.fleet.clone(), round.schedule().batches());
        let mut answers = session.ask(drawn);
        let total = batches.iter().map(|batch| batch.segment().length()).sum();
        let mut decoding = Decoding::start(deliveries, total, &options);
        for (index, batch) in batches.iter().enumerate() {
            for stripe in batch.segment().stripes() {
                decoding.push(index, stripe, answers.next(batch).await?).await;
            }
        }
        // The connections close before any check, so no database can tell how one went.
        answers.finish().await?;
        Ok(Report {
            files: decoding.finish().await?,
            messages: round.schedule().size().messages,
            message_bytes: round.schedule().size().message_bytes,
            requests,
            planned_load: round.schedule().load(),
            elapsed: started.elapsed(),
            databases: fleet.traffic(),
            local: None,
            broadcast: None,
            tickets_left: wants.iter().filter_map(|want| want.cache.tickets_left()).min(),
            refill: minority(wants),
        })
    }

    /// The bytes exchanged since connecting.
    pub fn traffic(&self) -> Vec<Traffic> {
        self.session.fleet.traffic()
    }

    async fn header(&self, settings: &Settings, user: u32) -> Result<Header, Error> {
        let (memory, scheme) = (settings.memory.to_string(), settings.scheme.to_string());
        let library = self.session.newest();
        let plans = self.session.plans(library, settings, Arrays::All).await?;
        Ok(Header {
            library: library.id,
            user: user_index(user, &plans[0])?,
            plans,
            memory,
            scheme,
            is_pinned: false,
        })
    }

    async fn fill(&self, header: Header, old: Option<Cache>, path: &Path) -> Result<Cache, Error> {
        let start = Start::new(header, old, path, &self.options).await?;
        if let Some(cache) = start.finished() {
            return Ok(cache);
        }
        let sources = self.session.sources(start.header.user);
        let manifest = match start.known_manifest() {
            Some(manifest) => manifest,
            None => self.manifest().await?.clone(),
        };
        let fill = &start.fill(sources[0], manifest, sources[0].revision > 0).await?;
        let fetch = move |links: [Link; 2]| async move {
            prefetch::alone(links.each_ref(), fill, &self.options).await
        };
        self.session.fleet.resuming(sources, fetch).await
    }

    fn check(&self, wants: &[Want]) -> Result<(), Error> {
        wants.first().ok_or(RequestError::NoWants)?;
        wants.iter().try_for_each(|Want { cache, .. }| {
            self.session
                .library(&cache.header.library.0)
                .ok_or_else(|| cache.fault(CacheError::Stale))?;
            self.check_count(cache)
        })
    }

    fn check_count(&self, cache: &Cache) -> Result<(), Error> {
        cache.check_databases(self.session.links.len() as u32)
    }
}

/// The local work that comes before the draw. It blocks.
fn prepare(wants: &[Want], options: &Options) -> Result<(Vec<Delivery>, Schedule), Error> {
    let prepare = |want: &Want| Delivery::prepare(want, options);
    let deliveries: Vec<Delivery> = wants.iter().map(prepare).collect::<Result<_, _>>()?;
    let mut requests: Vec<Request<'_>> = Vec::new();
    for Delivery { cache, order, .. } in &deliveries {
        let header = &cache.header;
        let request = |class: usize| Request {
            class: header.class(class),
            plan: &header.plans[class],
            user: header.user,
        };
        requests.extend(order.demands.iter().map(|demand| request(demand.class)));
    }
    let schedule = Schedule::new(&requests, options.absent());
    Ok((deliveries, schedule.map_err(|error| RequestError::Round(error.into()))?))
}

fn seal(mut deliveries: Vec<Delivery>) -> Result<Vec<Delivery>, Error> {
    deliveries.iter_mut().try_for_each(Delivery::seal).map(|()| deliveries)
}

/// Gives each request its recipes. A batch's answers are the stream with that batch's number.
fn instruct(deliveries: &mut [Delivery], round: &Round) {
    let mut bookings = round.schedule().bookings().iter().enumerate();
    for delivery in deliveries {
        for (request, (index, bookings)) in (0..delivery.order.demands.len()).zip(&mut bookings) {
            for (part, (booking, recipe)) in bookings.iter().zip(round.recipes(index)).enumerate() {
                let segment = round.schedule().batches()[booking.batch].segment().clone();
                let (stream, feed) = (booking.batch, Feed::Answers(booking.seat.clone()));
                let instruction = Instruction { stream, request, part, segment, recipe, feed };
                delivery.instruct(instruction).expect("a round's recipes fit its batches");
            }
        }
    }
}

/// The users whose caches share no answers with the commonest plan. Of equally common plans, the
/// cheapest counts.
fn minority(wants: &[Want]) -> Vec<u32> {
    let mut plans: Vec<(&Cache, usize)> = Vec::new();
    for Want { cache, .. } in wants {
        match plans.iter_mut().find(|(other, _)| other.plan().joins(cache.plan())) {
            Some((_, count)) => *count += 1,
            None => plans.push((cache, 1)),
        }
    }
    plans.sort_by_cached_key(|(cache, count)| (std::cmp::Reverse(*count), cache.plan().load()));
    let apart = wants.iter().filter(|want| !want.cache.plan().joins(plans[0].0.plan()));
    apart.map(|want| want.cache.user()).collect()
}

impl fmt::Debug for Databases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let library = &self.session.newest().id;
        f.debug_struct("Databases").field("library", library).finish_non_exhaustive()
    }
}
