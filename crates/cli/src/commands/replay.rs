//! `mupir replay`: a workload through real clients and real databases.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use mupir_client::{Address, Memory, Queries, Scheme, Settings};
use mupir_core::internal::parse_size;
use mupir_core::limits;
use mupir_lab::Bed;
use mupir_lab::internal::{Keep, Replay, Setup, Timing, Workload, Zipf};
use mupir_pack::PackFile;
use mupir_pack::access_log::BadLines;
use mupir_pack::popular::{Name, Popular};
use mupir_wire::internal::blocking;

use super::coordinate::USUAL_WINDOW;
use super::gateway::ON_DEMAND_WINDOW;
use crate::flags::{
    ASKING_HELP, Dial, MEMORY_HELP, QUERIES_HELP, SCHEME_HELP, SHOW_SIZE_HELP, SKIP_ABSENT_HELP,
    TrustFlags,
};
use crate::process::Usage;
use crate::progress::Bar;
use crate::replay_report::{CSV_MAGIC, Report};
use crate::show;
use crate::sinks::Sinks;
use crate::site::ArrayFlag;
use crate::steady::ClockFlags;
use crate::sweep::svg_name;

const USUAL_DAILY_READS: f64 = 50.0;
/// A clock that never stops has no gaps to skip, so each user then reads once a second.
const BUSY_DAILY_READS: f64 = 86_400.0;
/// No clock keeps a shorter window.
const SHORTEST_WINDOW: Duration = Duration::from_millis(10);
/// A replay that is sure to take longer says so.
const LONG_TIME: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(after_help = "One user asks the databases itself, and several share a coordinator. All \
    run in this process, so a replay gives no privacy.")]
#[command(group = clap::ArgGroup::new("workload").required(true).args(["log", "zipf"]))]
pub(crate) struct Args {
    /// An access log in Common or Combined Log Format, or a CSV of time, user and name
    #[arg(value_name = "LOG", conflicts_with_all = ["requests", "reads", "popular", "seed"])]
    log: Option<PathBuf>,
    /// In place of a log, read files by Zipf's law with this exponent, as in 0.9
    #[arg(long, value_name = "EXPONENT", value_parser = |text: &str| number(text, 0.0..=10.0))]
    zipf: Option<f64>,
    /// How many such reads all users make together
    #[arg(long, value_name = "COUNT", default_value = "100", value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    requests: u32,
    /// How many each user makes in a day, at random times [default: 50, or 86400 under a clock that never stops]
    #[arg(long, value_name = "COUNT", value_parser = |text: &str| number(text, 0.01..=1e9))]
    reads: Option<f64>,
    /// The files of the first ranks, as `pack --popular` takes them [default: those that --library was packed with]
    #[arg(long, value_name = "FILE")]
    popular: Option<PathBuf>,
    /// Picks the files and the times, and has no part in any retrieval
    #[arg(long, value_name = "NUMBER", default_value = "0")]
    seed: u64,
    /// Start databases on this folder, ZIM archive or packed library
    #[arg(long, value_name = "DIR", required_unless_present = "addresses")]
    #[arg(conflicts_with_all = ["ca", "client_cert", "client_key"])]
    library: Option<PathBuf>,
    /// How many to start [default: the fewest that are enough]
    #[arg(long, value_name = "N")]
    databases: Option<u32>,
    /// A running database; repeat it for each, in order
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',', conflicts_with_all = ["library", "databases"])]
    addresses: Vec<Address>,
    /// Users of the site [default: those of the log, or 1]
    #[arg(long, value_name = "KU", value_parser = clap::value_parser!(u32).range(1..=limits::USERS as i64))]
    users: Option<u32>,
    /// Let all users read through one gateway, with no coordinator
    #[arg(long, conflicts_with_all = ["asking", "array", "skip_absent"])]
    shared: bool,
    #[arg(long, value_name = "M", help = format!("{MEMORY_HELP} [default: 0]"), allow_hyphen_values = true)]
    memory: Option<Memory>,
    #[arg(long, value_name = "P", help = ASKING_HELP)]
    asking: Option<u32>,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    array: ArrayFlag,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    /// The tickets of each sealed cache
    #[arg(long, value_name = "COUNT")]
    tickets: Option<u32>,
    #[arg(long, help = SKIP_ABSENT_HELP, conflicts_with = "steady")]
    skip_absent: bool,
    #[arg(long, help = SHOW_SIZE_HELP)]
    show_size: bool,
    #[arg(long, value_name = "bits|keys", help = QUERIES_HELP)]
    queries: Option<Queries>,
    #[command(flatten)]
    clock: ClockFlags,
    /// Give each client a store of this size, which fills in the lanes that would carry dummies
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "steady")]
    keep: Option<u64>,
    /// Fill the stores in the set-up instead, as `prefetch --keep` does
    #[arg(long, requires = "keep")]
    prefetch: bool,
    /// Run time so many times as fast. A steady clock speeds up too, and its latencies are scaled back
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = |text: &str| number(text, 0.01..=1e9))]
    speed: f64,
    /// Wait out the gaps in which no one reads and no clock runs, so that their bytes are counted too
    #[arg(long)]
    keep_gaps: bool,
    /// Write every request as CSV; - is standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Draw the bytes and the latencies, as SVG; - is standard output
    #[arg(long, value_name = "FILE.svg", value_parser = svg_name)]
    plot: Option<PathBuf>,
    /// Replace those files even if mupir did not write them
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    args.check_speed()?;
    let mut sinks =
        Sinks::claim(args.csv.as_deref(), CSV_MAGIC, args.plot.as_deref(), args.json, args.force)?;
    let recorded = match args.log.clone() {
        Some(path) => Some(blocking(move || Workload::read(&path)).await?),
        None => None,
    };
    if let Some((path, workload)) = args.log.as_ref().zip(recorded.as_ref()) {
        warn_of_bad_lines(path, &workload.bad_lines);
    }
    let (readers, settings) = args.settings(recorded.as_ref())?;

    let bar = Bar::steps("preparing");
    let bed = args.start_databases().await?;
    let databases = bed.as_ref().map_or(&args.addresses[..], Bed::addresses);
    let timing = Timing { speed: args.speed, skips_gaps: !args.keep_gaps };
    let replay = Replay::new(args.setup(databases, settings), timing).await?;
    let workload = match recorded {
        Some(workload) => workload,
        None => replay.make_up(&args.zipf(readers, replay.has_popular_files())?).await?,
    };
    drop(bar);
    args.warn_if_long(&workload);

    let bar = Bar::steps("filling caches");
    let ready = replay.set_up(&workload, &*bar.callback()).await?;
    drop(bar);
    let bar = Bar::steps("replaying");
    let outcome = ready.run(&workload, &*bar.callback()).await;
    drop(bar);

    let report = Report { workload: &workload, outcome: &outcome };
    report.warn_of_failures();
    if let Some(sink) = sinks.csv.take() {
        sink.write(&report.to_csv())?;
    }
    if let Some(sink) = sinks.plot.take() {
        sink.write(&outcome.to_svg()?)?;
    }
    if args.json { show::json(&report.to_json()) } else { sinks.print(report.to_text()) }
}

impl Args {
    fn check_speed(&self) -> Result<()> {
        let Some(steady) = self.clock.steady().filter(|_| self.speed > 1.0) else { return Ok(()) };
        let most = steady.window.div_duration_f64(SHORTEST_WINDOW);
        let advice = format!(
            "no clock keeps a window under {SHORTEST_WINDOW:?}; lower --speed to {most}, or give --linger, whose gaps are skipped"
        );
        ensure!(self.speed <= most, Usage(advice));
        Ok(())
    }

    /// How many users read, and the plan of their site.
    fn settings(&self, recorded: Option<&Workload>) -> Result<(u32, Settings)> {
        let of_log = recorded.map(|workload| workload.users.len() as u32);
        let has_array = self.array.is_given();
        let users = self.users.or(of_log).or((!has_array).then_some(1));
        let memory = self.memory.clone().or((!has_array).then(Memory::default));
        let mut settings = self.array.settings(users, memory)?;
        settings.scheme = self.scheme;
        settings.asking = self.asking;
        self.trust.set(&mut settings);
        let readers = of_log.unwrap_or(settings.users);
        if self.shared {
            settings.users = 1;
            return Ok((readers, settings));
        }
        let most = settings.users.min(limits::USERS as u32);
        let advice = format!(
            "the log has {readers} users, and this site at most {most}; leave out --users, cut the log, or pass --shared"
        );
        ensure!(readers <= most, Usage(advice));
        Ok((readers, settings))
    }

    async fn start_databases(&self) -> Result<Option<Bed>> {
        let Some(library) = &self.library else { return Ok(None) };
        let count = self.databases.unwrap_or(self.trust.fewest_databases());
        Ok(Some(Bed::start_in_pieces(library, count).await?))
    }

    fn setup(&self, databases: &[Address], settings: Settings) -> Setup {
        let mut options = self.dial.options();
        options.skip_absent = self.skip_absent;
        options.show_size = self.show_size;
        options.queries = self.queries;
        options.tickets = self.tickets;
        let usual_window = if settings.users == 1 { ON_DEMAND_WINDOW } else { USUAL_WINDOW };
        Setup {
            databases: databases.to_vec(),
            options,
            settings,
            steady: self.clock.steady(),
            window: self.clock.rate.window.unwrap_or(usual_window),
            store: self.keep.map(|bytes| Keep { bytes, is_prefetched: self.prefetch }),
        }
    }

    fn zipf(&self, users: u32, has_popular_files: bool) -> Result<Zipf> {
        let popular = self.popular_names()?;
        if popular.is_empty() && has_popular_files && self.keep.is_some() {
            tracing::warn!(
                "the ranks are random, so a store will serve few reads; give --popular the list that the library was packed with"
            );
        }
        let usual = if self.has_endless_clock() { BUSY_DAILY_READS } else { USUAL_DAILY_READS };
        Ok(Zipf {
            exponent: self.zipf.unwrap_or_default(),
            requests: self.requests,
            users,
            daily_reads: self.reads.unwrap_or(usual),
            seed: self.seed,
            popular,
        })
    }

    /// Only a pack has its list, which a database never sends.
    fn popular_names(&self) -> Result<Vec<Name>> {
        if let Some(path) = &self.popular {
            let Popular { names, bad_lines } = Popular::read(path)?;
            warn_of_bad_lines(path, &bad_lines);
            return Ok(names);
        }
        let pack = self.library.as_deref().and_then(|path| PackFile::load(path).ok());
        let names = pack.into_iter().flat_map(|pack| pack.popular);
        Ok(names.map(|name| Name { spellings: vec![name] }).collect())
    }

    fn has_endless_clock(&self) -> bool {
        self.clock.steady().is_some_and(|steady| steady.linger.is_none())
    }

    fn warn_if_long(&self, workload: &Workload) {
        let time = Duration::from_secs(workload.span().div_f64(self.speed).as_secs());
        if time > LONG_TIME && (self.keep_gaps || self.has_endless_clock()) {
            let time = humantime::format_duration(time);
            tracing::warn!(
                "this replay takes {time}; raise --speed, or skip the gaps of a clock with --linger"
            );
        }
    }
}

fn warn_of_bad_lines(path: &Path, lines: &BadLines) {
    if let Some(first) = &lines.first {
        let count = show::count(lines.count, "bad line");
        tracing::warn!(
            "left out {count} of {path:?}; the first is line {}: {:?}",
            first.number,
            first.text
        );
    }
}

fn number(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    match text.trim().parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!("write a number from {} to {}", range.start(), range.end())),
    }
}
