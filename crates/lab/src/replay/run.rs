//! Making each read at its time, and checking what comes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use mupir_client::{Client, File, Found, Manifest, Steady};
use mupir_wire::internal::finished;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::bill::stored_bytes;
use crate::error::Error;
use crate::progress::Progress;
use crate::replay::outcome::{Failure, Links, Outcome, Received, Reply};
use crate::replay::site::{Meter, Setup, Site};
use crate::replay::workload::{Read, Workload};
use crate::replay::zipf::Zipf;

/// A client has so many reads in progress, as a gateway does, and others wait their turn.
const READS_AT_ONCE: usize = 64;
/// A read that has needed no round tells the clock within this time, and a round's last bytes are no further apart.
const SETTLING_TIME: Duration = Duration::from_millis(200);
/// A clock that is well stops within so many grains of the last read, even after one late round.
const LINGERING_GRAINS: u32 = 3;
/// The last rounds get at most so many such times to arrive.
const MOST_SETTLING_TIMES: u32 = 50;

/// How the workload's time passes.
#[derive(Clone, Copy)]
pub struct Timing {
    /// How many times as fast as real time. A steady clock runs faster too.
    pub speed: f64,
    /// Whether it jumps to the next read when none is in progress and no clock runs.
    pub skips_gaps: bool,
}

/// A site that is yet to be set up, and its library.
pub struct Replay {
    setup: Setup,
    timing: Timing,
    onlooker: Client,
    manifest: Manifest,
}

/// A site that is ready for its first read.
pub struct Ready {
    site: Site,
    timing: Timing,
    steady: Option<Steady>,
    /// How long a server may stay silent or down.
    timeout: Duration,
    mirror_bytes: u64,
    /// The name that the root of a web site stands for, if the library has one.
    main_page: Option<String>,
}

/// The workload's own time.
#[derive(Clone, Copy)]
struct Timeline {
    started: Instant,
    speed: f64,
    skipped: Duration,
}

/// The reads in progress, and the replies so far, each with the place of its read.
struct Replies<'a> {
    running: JoinSet<(usize, Reply)>,
    done: Vec<(usize, Reply)>,
    count: u64,
    progress: Progress<'a>,
}

impl Replay {
    /// Reaches the databases of `setup`, whose clock it sets to the speed of `timing`.
    pub async fn new(mut setup: Setup, timing: Timing) -> Result<Self, Error> {
        if let Some(steady) = &mut setup.steady {
            steady.bits_per_second = (steady.bits_per_second as f64 * timing.speed) as u64;
            steady.window = steady.window.div_f64(timing.speed);
            steady.linger = steady.linger.map(|time| time.div_f64(timing.speed));
        }
        setup.options.pacing(setup.steady, setup.window)?;
        let onlooker = setup.onlooker().await?;
        let manifest = onlooker.bare_manifest().await?;
        Ok(Self { setup, timing, onlooker, manifest })
    }

    /// Whether its library's public order starts with some files.
    pub fn has_popular_files(&self) -> bool {
        self.manifest.root().outline().is_some_and(|outline| outline.ordered > 0)
    }

    /// Makes up a workload for its library.
    pub async fn make_up(&self, zipf: &Zipf) -> Result<Workload, Error> {
        zipf.workload(&self.onlooker, &self.manifest).await
    }

    /// Starts the site, and fills the caches of those of its users whom `workload` needs.
    pub async fn set_up(self, workload: &Workload, progress: Progress<'_>) -> Result<Ready, Error> {
        let clients = workload.users.len().min(self.setup.settings.users as usize) as u32;
        let main_page = self.manifest.about().map(|about| about.main_page.clone());
        Ok(Ready {
            mirror_bytes: stored_bytes(&self.manifest)?,
            site: Site::start(&self.setup, clients, progress).await?,
            timing: self.timing,
            steady: self.setup.steady,
            timeout: self.setup.options.timeout,
            main_page: main_page.filter(|name| !name.is_empty()),
        })
    }
}

impl Ready {
    /// Replays `workload`. If it has more users than the site, several read through one client.
    pub async fn run(self, workload: &Workload, progress: Progress<'_>) -> Outcome {
        let clients = &self.site.clients;
        let slots = Vec::from_iter(clients.iter().map(|_| Arc::new(Semaphore::new(READS_AT_ONCE))));
        let count = workload.reads.len() as u64;
        let mut replies = Replies { running: JoinSet::new(), done: Vec::new(), count, progress };
        let setup = self.site.meter.read();
        let mut timeline =
            Timeline { started: Instant::now(), speed: self.timing.speed, skipped: Duration::ZERO };
        progress(0, count);
        for (place, read) in workload.reads.iter().enumerate() {
            let is_early = tokio::select! {
                biased;
                () = sleep_until(timeline.instant(read.time)) => false,
                () = self.until_gap(&mut replies) => true,
            };
            if is_early {
                timeline.skipped += read.time.saturating_sub(timeline.now());
            }
            let user = read.user % clients.len();
            let reading = Reading {
                client: clients[user].noting_rounds(),
                slots: slots[user].clone(),
                meter: self.site.meter.clone(),
                spellings: self.spellings(read),
                due: timeline.instant(read.time),
                timeline,
                // On demand, no part of a read's time is sped up.
                slowness: if self.steady.is_some() { timeline.speed } else { 1.0 },
            };
            replies.running.spawn(async move { (place, reading.reply().await) });
        }
        replies.until_all_have_come().await;
        replies.done.sort_by_key(|(place, _)| *place);
        Outcome {
            replies: replies.done.into_iter().map(|(_, reply)| reply).collect(),
            setup,
            total: self.final_counts().await,
            skipped: timeline.skipped,
            mirror_bytes: self.mirror_bytes,
            stores: clients.iter().filter_map(Client::store_status).collect(),
        }
    }

    fn spellings(&self, read: &Read) -> Vec<String> {
        let is_root = read.spellings == ["index.html"];
        let main_page = self.main_page.iter().filter(|_| is_root);
        read.spellings.iter().chain(main_page).cloned().collect()
    }

    /// Takes the replies as they come, and ends only at a gap that may be skipped.
    async fn until_gap(&self, replies: &mut Replies<'_>) {
        replies.until_all_have_come().await;
        if !self.timing.skips_gaps || self.has_endless_clock() {
            return std::future::pending().await;
        }
        self.until_clock_stops().await;
    }

    fn has_endless_clock(&self) -> bool {
        self.steady.is_some_and(|steady| steady.linger.is_none())
    }

    async fn until_clock_stops(&self) {
        let Some(Steady { window, linger: Some(grain), .. }) = self.steady else { return };
        sleep(window.min(SETTLING_TIME)).await;
        // Rounds that fail or are late keep a clock running, perhaps for ever.
        let patience = LINGERING_GRAINS * grain + self.timeout;
        if timeout(patience, self.site.until_clock_stops()).await.is_err() {
            tracing::warn!(
                "rounds fail or are late, so the clock has not stopped; its gap is skipped all the same"
            );
        }
    }

    /// The counts once a lingering clock has stopped, and its last rounds have arrived.
    async fn final_counts(&self) -> Links {
        let meter = &self.site.meter;
        if self.steady.is_none() || self.has_endless_clock() {
            return meter.read();
        }
        self.until_clock_stops().await;
        for _ in 0..MOST_SETTLING_TIMES {
            let before = meter.read().databases.down;
            sleep(SETTLING_TIME).await;
            if meter.read().databases.down == before {
                break;
            }
        }
        meter.read()
    }
}

impl Timeline {
    fn now(&self) -> Duration {
        self.skipped + self.started.elapsed().mul_f64(self.speed)
    }

    fn instant(&self, time: Duration) -> Instant {
        self.started + time.saturating_sub(self.skipped).div_f64(self.speed)
    }
}

impl Replies<'_> {
    async fn until_all_have_come(&mut self) {
        while let Some(result) = self.running.join_next().await {
            self.done.push(finished(result).await);
            (self.progress)(self.done.len() as u64, self.count);
        }
    }
}

/// One read that is due.
struct Reading {
    client: Client,
    slots: Arc<Semaphore>,
    meter: Meter,
    spellings: Vec<String>,
    due: Instant,
    timeline: Timeline,
    /// What its real time is multiplied by.
    slowness: f64,
}

impl Reading {
    async fn reply(self) -> Reply {
        let _slot = self.slots.acquire().await;
        let file = self.receive().await;
        Reply {
            file,
            latency: self.due.elapsed().mul_f64(self.slowness),
            rounds: self.client.noted_rounds(),
            ended: self.timeline.now(),
            moved: self.meter.read(),
        }
    }

    /// The client checks each message. This also holds the whole file against its entry.
    async fn receive(&self) -> Result<Received, Failure> {
        let Some(file) = self.find().await? else {
            self.client.count_as_read(None).await;
            return Err(Failure::Missing);
        };
        let entry = file.entry();
        if entry.length == 0 {
            self.client.count_as_read(Some(&entry.name)).await;
        }
        let mut hasher = blake3::Hasher::new();
        let mut parts = file.read(..);
        while let Some(part) = parts.try_next().await? {
            hasher.update(&part);
        }
        let has_tag = entry.tag().is_none_or(|tag| hasher.finalize().as_bytes().starts_with(&tag));
        if hasher.count() != entry.length || !has_tag {
            return Err(Failure::Differs);
        }
        Ok(Received {
            name: entry.name.clone(),
            bytes: entry.length,
            stored_bytes: entry.stored_length,
        })
    }

    async fn find(&self) -> Result<Option<File>, Failure> {
        for spelling in &self.spellings {
            if let Some(Found::File(file) | Found::Redirect(file)) =
                self.client.lookup(spelling).await?
            {
                return Ok(Some(file));
            }
        }
        Ok(None)
    }
}
