//! What a month of reading costs a site on its database links. It is a model, and nothing here is counted.
//!
//! Reads come at random times, evenly over the day, and each is of a file of the mean size. Bytes are
//! those of HTTP/2, without TLS, TCP or IP.

use std::time::Duration;

use mupir_client::{Manifest, Steady};
use mupir_core::internal::{Holding, Lanes, Request, Schedule, SitePlan, SteadyShape};
use mupir_core::{Plan, Queries, limits};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use crate::error::Error;
use crate::planned_round::absent;
use crate::sizes::Sizes;

const DAY_SECONDS: f64 = 86_400.0;
const MONTH_DAYS: f64 = 30.0;
/// With so many, chance moves the share for which a clock runs by under 1%.
const FOLLOWED_READS: u32 = 200_000;

// An indexed library.

/// What a file's entry and its titles take of the index pages.
const INDEX_BYTES_PER_FILE: u64 = 90;
/// What a message takes of the hash pages.
const HASH_BYTES: u64 = 32;
/// What an index page or a hash page takes of the directory.
const DIRECTORY_BYTES_PER_PAGE: u64 = 42;
const DICTIONARY_BYTES: u64 = 110 << 10;
/// An `auto` message has a size between these, unless the directory would be over its limit.
const SMALLEST_AUTO_BYTES: u64 = 4 << 10;
const LARGEST_AUTO_BYTES: u64 = 64 << 10;
const MOST_DIRECTORY_BYTES: u64 = 4_500_000;
/// Every client holds hashes that take no more than this, and then such an index too.
const SMALL_BYTES: u64 = 1 << 20;

// The clock.

/// A round leaves this many periods after it closes.
const LEAD_PERIODS: f64 = 0.95;
/// Its answers are taken to arrive this many periods later. Any time from 0.05 to 1.05 gives the same bill.
const ANSWER_PERIODS: f64 = 0.5;
/// A lingering clock stops this many grains after the start of the last one in which someone read.
const LINGER_GRAINS: f64 = 2.0;
/// How often the databases are described while the clock runs, and while it is stopped.
const RUNNING_DESCRIBE_PERIOD: Duration = Duration::from_secs(1);
const STOPPED_DESCRIBE_PERIOD: Duration = Duration::from_secs(600);
/// How often a database pings a connection that is silent.
const PING_PERIOD: Duration = Duration::from_secs(60);

// The framing of gRPC and HTTP/2, for one call to one database.

/// Headers, the shape of a query, and the frames around them and the answer.
const QUERY_FRAMING: Bytes = Bytes { down: 40.0, up: 126.0 };
const DESCRIPTION: Bytes = Bytes { down: 191.0, up: 59.0 };
/// What a new connection adds to its first calls. On demand, a coordinator opens one for each round.
const CONNECTION: Bytes = Bytes { down: 78.0, up: 133.0 };
const PING: Bytes = Bytes { down: 17.0, up: 17.0 };

/// What the bill needs to know of a library.
#[derive(Clone)]
pub struct Contents {
    /// Its messages, and what a mirror of its stored files downloads.
    pub sizes: Sizes,
    /// The pieces of a file of the mean size.
    pieces: u32,
    /// What every client fetches openly: a directory and a dictionary, or a manifest.
    open_bytes: u64,
    index_bytes: u64,
    hash_bytes: u64,
}

/// A month of 30 days.
#[derive(Debug, Serialize)]
pub struct Bill {
    /// Of all users together.
    pub reads: f64,
    /// How many rounds leave.
    pub rounds: f64,
    /// The share of the time for which the clock runs, if there is one.
    pub running_share: Option<f64>,
    /// The share of the lanes of a running clock that the reads need. Over 1, they cannot all be served.
    pub lane_share: Option<f64>,
    /// Answers and descriptions from all databases.
    pub download_bytes: u64,
    /// Queries to all databases.
    pub upload_bytes: u64,
    /// What the site fetches once, before the first read: the pages that its users hold, and each one's cache.
    pub fill_bytes: u64,
    /// Those three together.
    pub total_bytes: u64,
    /// What one mirror for the whole site downloads.
    pub mirror_bytes: u64,
    /// The months after which the site has moved as much as that, if it ever has.
    pub months_to_mirror: Option<f64>,
    /// Whether the first month moves more than that.
    pub mirror_is_cheaper: bool,
    /// The mean number of rounds that each database answers in a second.
    pub database_rounds_per_second: f64,
    /// The mean bytes of its library that it reads for them.
    pub database_read_bytes_per_second: f64,
}

#[derive(Clone, Copy)]
struct Bytes {
    down: f64,
    up: f64,
}

/// What a month's reads come to, under either pace.
struct Rounds {
    count: f64,
    /// Of one round, with all databases.
    each: Bytes,
    /// Of each database.
    descriptions: f64,
    pings: f64,
    running_share: Option<f64>,
    lane_share: Option<f64>,
}

impl Contents {
    /// An indexed library of so many `files`, which take `stored_bytes`. Without `message_bytes`, its
    /// messages have the size that `auto` gives.
    pub fn indexed(
        files: u64,
        stored_bytes: u64,
        message_bytes: Option<u64>,
    ) -> Result<Self, Error> {
        if files == 0 || stored_bytes == 0 || message_bytes == Some(0) {
            let text = "the files, the library's size and the message size must each be at least 1";
            return Err(Error::Case(text.to_owned()));
        }
        if files > limits::ENTRIES {
            return Err(Error::Case(format!(
                "a library has at most {} files; plan for a part of it",
                limits::ENTRIES
            )));
        }
        let pages =
            Pages::new(files, stored_bytes, message_bytes.unwrap_or(auto(files, stored_bytes)));
        let size = pages.message_bytes;
        let open_bytes = pages.directory_bytes().saturating_add(DICTIONARY_BYTES);
        let all = [pages.data, pages.index, pages.hashes, open_bytes.div_ceil(size)];
        let messages = all.into_iter().fold(0, u64::saturating_add);
        if messages > limits::MESSAGES {
            return Err(Error::Case(format!(
                "this library would have {messages} messages, and the limit is {}; give a larger --message-size",
                limits::MESSAGES
            )));
        }
        let sizes = Sizes::made_up(messages as u32, Some(size));
        Ok(Self {
            sizes: Sizes { is_indexed: true, mirror_bytes: stored_bytes, ..sizes },
            pieces: stored_bytes.div_ceil(files).div_ceil(size) as u32,
            open_bytes,
            index_bytes: pages.index.saturating_mul(size),
            hash_bytes: pages.hashes.saturating_mul(size),
        })
    }

    /// A library whose clients hold its whole `manifest`.
    pub fn of(manifest: &Manifest) -> Result<Self, Error> {
        let sizes = Sizes::of(manifest)?;
        if sizes.classes.len() > 1 {
            let text = "a bill needs a library of one size class; pack it with --message-size auto";
            return Err(Error::Case(text.to_owned()));
        }
        let stored_bytes = stored_bytes(manifest)?;
        let mean = stored_bytes.div_ceil(manifest.files().max(1).into());
        let bytes_for = |holding| manifest.index().map_or(0, |index| index.bytes_for(holding));
        Ok(Self {
            sizes: Sizes { mirror_bytes: stored_bytes, ..sizes },
            pieces: mean.div_ceil(manifest.message_bytes().max(1)).max(1) as u32,
            open_bytes: manifest.bytes().len() as u64 + bytes_for(Holding::Directory),
            index_bytes: bytes_for(Holding::Index) - bytes_for(Holding::Hashes),
            hash_bytes: bytes_for(Holding::Hashes) - bytes_for(Holding::Directory),
        })
    }

    /// What each user of `plan` holds. On demand there are no private lookups.
    fn holding(&self, plan: &Plan, is_steady: bool) -> Holding {
        let has_few_hashes = self.hash_bytes <= SMALL_BYTES;
        if !is_steady || (has_few_hashes && self.index_bytes <= SMALL_BYTES) {
            Holding::Index
        } else if has_few_hashes {
            Holding::Hashes
        } else {
            Holding::for_steady_rounds(plan.cache_bytes())
        }
    }

    /// What a site fetches before its first read. A coordinator fetches the pages once for all its users.
    fn fill_bytes(&self, plan: &Plan, is_steady: bool) -> f64 {
        let holding = self.holding(plan, is_steady);
        let index = if holding >= Holding::Index { self.index_bytes } else { 0 };
        let hashes = if holding >= Holding::Hashes { self.hash_bytes } else { 0 };
        let caches = f64::from(plan.site().users()) * plan.cache_bytes() as f64;
        (self.open_bytes + index + hashes) as f64 + caches
    }
}

/// What a mirror of the stored files of `manifest` downloads.
pub(crate) fn stored_bytes(manifest: &Manifest) -> Result<u64, Error> {
    if let Some(outline) = manifest.root().outline() {
        return Ok(outline.stored_bytes);
    }
    let mut bytes = 0;
    for entry in manifest.entries() {
        bytes += entry.map_err(|error| Error::Library(error.into()))?.stored_length;
    }
    Ok(bytes)
}

/// How many messages of each kind an indexed library has.
struct Pages {
    message_bytes: u64,
    data: u64,
    index: u64,
    hashes: u64,
}

impl Pages {
    fn new(files: u64, stored_bytes: u64, message_bytes: u64) -> Self {
        let data = stored_bytes.div_ceil(message_bytes);
        let index = (files * INDEX_BYTES_PER_FILE).div_ceil(message_bytes);
        let hashes = data.saturating_mul(HASH_BYTES).div_ceil(message_bytes);
        Self { message_bytes, data, index, hashes }
    }

    fn directory_bytes(&self) -> u64 {
        self.index.saturating_add(self.hashes).saturating_mul(DIRECTORY_BYTES_PER_PAGE)
    }
}

/// The message size of `auto`, where the mean file stands for the median.
fn auto(files: u64, stored_bytes: u64) -> u64 {
    let mean = stored_bytes.div_ceil(files);
    let mut size = mean.clamp(SMALLEST_AUTO_BYTES, LARGEST_AUTO_BYTES).next_power_of_two();
    while Pages::new(files, stored_bytes, size).directory_bytes() > MOST_DIRECTORY_BYTES {
        size *= 2;
    }
    size
}

impl Bill {
    /// For `plan` on `contents`, where each user makes `daily_reads`. Without `steady` rounds, each read
    /// has a round of its own.
    pub fn new(
        contents: &Contents,
        plan: &Plan,
        queries: Queries,
        steady: Option<Steady>,
        daily_reads: f64,
    ) -> Result<Self, Error> {
        let site = plan.site();
        let seconds = MONTH_DAYS * DAY_SECONDS;
        let reads = MONTH_DAYS * daily_reads * f64::from(site.users());
        let rounds = match steady {
            Some(steady) => Rounds::steady(contents, plan, queries, steady, reads / seconds)?,
            None => Rounds::on_demand(contents, plan, queries, reads)?,
        };
        let descriptions = rounds.descriptions * f64::from(site.databases());
        let pings = rounds.pings * f64::from(site.databases());
        let down =
            rounds.count * rounds.each.down + descriptions * DESCRIPTION.down + pings * PING.down;
        let up = rounds.count * rounds.each.up + descriptions * DESCRIPTION.up + pings * PING.up;
        let fills = contents.fill_bytes(plan, steady.is_some());
        let mirror = contents.sizes.mirror_bytes as f64;
        let months = (mirror - fills).max(0.0) / (down + up);
        Ok(Self {
            reads,
            rounds: rounds.count,
            running_share: rounds.running_share,
            lane_share: rounds.lane_share,
            download_bytes: down as u64,
            upload_bytes: up as u64,
            fill_bytes: fills as u64,
            total_bytes: (down as u64).saturating_add(up as u64).saturating_add(fills as u64),
            mirror_bytes: contents.sizes.mirror_bytes,
            months_to_mirror: months.is_finite().then_some(months),
            mirror_is_cheaper: down + up + fills > mirror,
            database_rounds_per_second: rounds.count / seconds,
            database_read_bytes_per_second: rounds.count * plan.size().bytes() as f64 / seconds,
        })
    }
}

impl Rounds {
    fn on_demand(
        contents: &Contents,
        plan: &Plan,
        queries: Queries,
        reads: f64,
    ) -> Result<Self, Error> {
        if plan.is_sealed() {
            let text = "a bill does not cover the passes that make tickets; leave out --reads, and give --tickets";
            return Err(Error::Case(text.to_owned()));
        }
        let width = contents.pieces.next_power_of_two().min(plan.site().messages());
        let request = Request { lanes: Lanes::all(width), ..Request::single(plan, 0) };
        let schedule = Schedule::new(&[request], absent(plan.site()));
        let schedule = schedule.map_err(|error| Error::Case(error.to_string()))?;
        let schedule = schedule.with_queries(queries);
        let mut each = framed(plan, schedule.answer_bytes(), schedule.selector_bytes());
        if plan.site().users() > 1 {
            each.down += f64::from(plan.site().databases()) * CONNECTION.down;
            each.up += f64::from(plan.site().databases()) * CONNECTION.up;
        }
        Ok(Self {
            count: reads,
            each,
            descriptions: reads,
            pings: 0.0,
            running_share: None,
            lane_share: None,
        })
    }

    fn steady(
        contents: &Contents,
        plan: &Plan,
        queries: Queries,
        steady: Steady,
        reads_per_second: f64,
    ) -> Result<Self, Error> {
        let shape = steady.shape(&SitePlan::from(plan.clone()))?;
        let period = shape.period.as_secs_f64();
        let read = Read::new(contents, plan, shape);
        let running_share = match steady.linger {
            Some(grain) => running_share(&read, period, grain.as_secs_f64(), reads_per_second),
            None => 1.0,
        };
        let running = MONTH_DAYS * DAY_SECONDS * running_share;
        let stopped = MONTH_DAYS * DAY_SECONDS - running;
        // With every user asking, all members are busy.
        let users = plan.site().users();
        let site_rate = shape.shared_rate(plan, users) * f64::from(users);
        let read_bytes = f64::from(read.messages()) * plan.message_bytes() as f64;
        Ok(Self {
            count: running / period,
            each: framed(plan, shape.answer_bytes, shape.upload_bytes(plan, queries)),
            descriptions: running / RUNNING_DESCRIBE_PERIOD.as_secs_f64()
                + stopped / STOPPED_DESCRIBE_PERIOD.as_secs_f64(),
            pings: stopped / PING_PERIOD.as_secs_f64(),
            running_share: Some(running_share),
            lane_share: Some(reads_per_second * read_bytes / site_rate),
        })
    }
}

/// One round's bytes on all database links.
fn framed(plan: &Plan, answer_bytes: u64, query_bytes: u64) -> Bytes {
    let calls = f64::from(plan.site().databases());
    Bytes {
        down: answer_bytes as f64 + calls * QUERY_FRAMING.down,
        up: query_bytes as f64 + calls * QUERY_FRAMING.up,
    }
}

/// One read under steady rounds: its index page, and then its pieces with their hash page.
struct Read {
    pieces: u32,
    width: u32,
    needs_index_page: bool,
    needs_hash_page: bool,
}

impl Read {
    fn new(contents: &Contents, plan: &Plan, shape: SteadyShape) -> Self {
        let holding = contents.holding(plan, true);
        Self {
            pieces: contents.pieces,
            width: shape.width,
            needs_index_page: holding < Holding::Index,
            needs_hash_page: holding < Holding::Hashes,
        }
    }

    fn messages(&self) -> u32 {
        self.pieces + u32::from(self.needs_index_page) + u32::from(self.needs_hash_page)
    }

    /// How many rounds after its first it needs its last. The hash page takes one more if it falls in one of
    /// the fullest lanes.
    fn further_rounds(&self, generator: &mut StdRng) -> f64 {
        let lookup =
            if self.needs_index_page { (LEAD_PERIODS + ANSWER_PERIODS).ceil() } else { 0.0 };
        let fullest_lanes = (self.pieces - 1) % self.width + 1;
        let collides = self.needs_hash_page && generator.random_ratio(fullest_lanes, self.width);
        lookup + f64::from(self.pieces.div_ceil(self.width) - 1 + u32::from(collides))
    }
}

/// The share of the time for which a clock runs that lingers for a `grain`. It follows that clock through
/// many reads, none of which waits for another's lanes. Times are in seconds.
fn running_share(read: &Read, period: f64, grain: f64, reads_per_second: f64) -> f64 {
    if reads_per_second == 0.0 {
        return 0.0;
    }
    let mut generator = StdRng::seed_from_u64(0);
    let (mut running, mut stopped) = (0.0, 0.0);
    // These two count from the clock's last start.
    let (mut now, mut stops) = (0.0, 0.0);
    for _ in 0..FOLLOWED_READS {
        now -= (1.0 - generator.random::<f64>()).ln() / reads_per_second;
        if now >= stops {
            running += stops;
            stopped += now - stops;
            (now, stops) = (0.0, 0.0);
        }
        // Whoever waits for a round counts as reading at the one before.
        let last_round = (now / period).ceil() + read.further_rounds(&mut generator);
        let last_read = (last_round - 1.0).max(0.0) * period;
        let lingers_until = grain * ((last_read / grain).floor() + LINGER_GRAINS);
        stops = f64::max(stops, period * (lingers_until / period).ceil());
    }
    (running + stops) / (running + stops + stopped)
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: Read = Read { pieces: 1, width: 1, needs_index_page: true, needs_hash_page: true };

    #[test]
    fn a_lone_read_keeps_the_clock_running_to_the_end_of_the_next_grain() {
        // Its last round is the fourth, so it counts as reading two periods after the start.
        for (period, rounds) in [(0.3, 7.0), (0.5, 6.0)] {
            let burst = running_share(&READ, period, 1.0, 1e-6) / 1e-6;
            assert!((burst / (rounds * period) - 1.0).abs() < 0.01, "{burst}");
        }
    }

    #[test]
    fn brief_reads_keep_the_clock_running_until_a_whole_grain_has_none() {
        for rate in [0.1, 1.0, 3.0] {
            let burst = 1.0 + f64::exp(rate);
            let share = running_share(&READ, 1e-4, 1.0, rate);
            assert!((share * (burst + 1.0 / rate) / burst - 1.0).abs() < 0.01, "{share}");
        }
    }
}
