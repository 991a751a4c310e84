//! `mupir round` and `mupir get`.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use mupir_client::{
    Address, Cache, Client, Error, OutputError, Queries, Report, Scheme, Target, Want,
};
use mupir_core::internal::Pattern;
use mupir_lab::internal::scratch;
use mupir_wire::internal::blocking;

use crate::failure::Advised;
use crate::flags::{
    self, Dial, INSIST_HELP, NO_BROADCAST_HELP, QUERIES_HELP, SHOW_SIZE_HELP, SKIP_ABSENT_HELP,
    TrustFlags, USER_HELP,
};
use crate::process::Usage;
use crate::progress::Bar;
use crate::publisher::PublisherFlags;
use crate::steady::ClockFlags;
use crate::upstream::{ClientFlags, Upstream};
use crate::{report, show};

#[derive(clap::Args)]
pub(crate) struct RoundArgs {
    /// A database; repeat it for each, in order [default: those that the first cache was filled from]
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    databases: Vec<Address>,
    /// A user's cache and a file, folder or pattern that it wants; a cache may come several times
    #[arg(long = "want", value_name = "CACHE=NAME", num_args = 1.., required = true, value_parser = want)]
    wants: Vec<(PathBuf, String)>,
    /// Files go to DIR/user-U/NAME
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: RetrievalFlags,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// Files, folders, or patterns such as '**/*.h'; put -- before one that starts with a dash
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// A database; repeat it for each, in order [default: the servers that the cache was filled from]
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',', required_unless_present_any = ["coordinator", "cache"])]
    databases: Vec<Address>,
    /// The site's coordinator, to share a round with the other users
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "standbys", "skip_absent", "queries"])]
    coordinator: Option<Address>,
    /// This user's cache; without one, M = 0
    #[arg(long, value_name = "FILE")]
    cache: Option<PathBuf>,
    #[arg(long, value_name = "U", help = USER_HELP)]
    user: Option<u32>,
    #[command(flatten)]
    clock: ClockFlags,
    /// A file, a folder, or - for standard output. Any but a single file keep their paths below
    /// this folder [default: the current folder]
    #[arg(short, long, visible_alias = "out", value_name = "PATH")]
    output: Option<PathBuf>,
    #[arg(long, help = NO_BROADCAST_HELP)]
    no_broadcast: bool,
    #[command(flatten)]
    common: RetrievalFlags,
}

// The flags that `round` and `get` share.
#[derive(clap::Args)]
struct RetrievalFlags {
    /// A further database, which is asked only to take over from one that stays down
    #[arg(long = "standby", value_name = "ADDR", value_delimiter = ',')]
    standbys: Vec<Address>,
    #[arg(long, help = SKIP_ABSENT_HELP)]
    skip_absent: bool,
    #[arg(long, value_name = "bits|keys", help = QUERIES_HELP)]
    queries: Option<Queries>,
    /// Ask every size class alike and at the largest width, so that the databases learn nothing of
    /// the file's size
    #[arg(long)]
    hide_size: bool,
    #[arg(long, help = SHOW_SIZE_HELP, conflicts_with = "hide_size")]
    show_size: bool,
    /// First bring the cache up to date, whatever is asked for
    #[arg(long)]
    refresh: bool,
    #[arg(long, value_name = "S", help = INSIST_HELP)]
    scheme: Option<Scheme>,
    #[command(flatten)]
    trust: TrustFlags,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    publisher: PublisherFlags,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn round(args: RoundArgs) -> Result<()> {
    let RoundArgs { databases, out, common, .. } = &args;
    let upstream = Upstream::new(databases, None, &common.dial, Some(&args.wants[0].0))?;
    upstream.check_direct(true, "a round of several users is")?;
    let names = by_cache(&args.wants);
    let bar = Bar::bytes("retrieving").after("connecting");
    let client = upstream.client(&common.flags(&bar)).await?;
    let mut opened: Vec<Cache> =
        names.iter().map(|(path, _)| Cache::open(path)).collect::<Result<_, _>>()?;
    if common.refresh {
        opened = client.refreshed(&opened).await.map_err(|error| upstream.remedy(error))?;
    }
    let mut caches: Vec<(u32, &Path)> = Vec::new();
    let mut wants = Vec::new();
    for (cache, (path, names)) in opened.iter().zip(names) {
        wants.push(Want::matching(
            cache,
            names,
            Target::Tree(out.join(format!("user-{}", cache.user()))),
        ));
        caches.push((cache.user(), path));
    }
    let result = last_round(client, &wants).await;
    drop(bar);
    let report = result.map_err(|error| upstream.remedy(error))?;

    for (user, path) in &caches {
        if report.outdated.contains(user) {
            note_newer_library(&upstream, path);
        }
    }
    for (_, path) in caches.iter().filter(|(user, _)| report.refill.contains(user)) {
        show::note(format!(
            "warning: cache {path:?} follows another plan than the others, so the round cost more; \
             a prefetch with their settings would help"
        ));
    }
    show::print(common.render(&report))
}

pub(crate) async fn get(args: GetArgs) -> Result<()> {
    let GetArgs { databases, coordinator, common, .. } = &args;
    let upstream =
        Upstream::new(databases, coordinator.as_ref(), &common.dial, args.cache.as_deref())?;
    upstream.check_direct(
        common.skip_absent || !common.standbys.is_empty(),
        "--standby and --skip-absent are",
    )?;
    upstream.check_direct(common.queries.is_some(), "--queries is")?;
    // Even a pipe gets no byte before the hash is checked.
    let mut staging = None;
    if args.output.as_deref() == Some(Path::new("-")) {
        staging = Some(scratch()?);
        show::take_output();
        let advice = "standard output takes one file; give a folder to -o";
        ensure!(args.names.len() == 1, Usage(advice.to_owned()));
    }
    let staged = staging.as_ref().map(|folder| folder.path().join("file"));
    let bar = Bar::bytes("retrieving").after(if upstream.coordinator.is_some() {
        "waiting for a round"
    } else {
        "connecting"
    });
    let flags = ClientFlags {
        cache: args.cache.as_deref(),
        no_broadcast: args.no_broadcast,
        user: args.user,
        steady: upstream.clock(&args.clock)?,
        ..common.flags(&bar)
    };
    let client = upstream.client(&flags).await?;
    // Only a steady client may outlive the check, and it must outlive its last read.
    let lingering = flags.steady.map(|_| client.clone());
    let result = fetch(&args, client, staged).await;
    if let Some(client) = lingering {
        client.until_clock_stops().await;
    }
    drop(bar);
    let mut report = result.map_err(|error| match namesake(&args, &error) {
        Some(text) => Advised { error, text }.into(),
        None => upstream.remedy(error),
    })?;

    warn(&report, &upstream, &args.cache.clone().unwrap_or_default());
    if staging.is_none() {
        return show::print(common.render(&report));
    }
    let mut file = File::open(std::mem::replace(&mut report.files[0].path, "-".into()))?;
    drop(staging);
    blocking(move || show::output(|out| std::io::copy(&mut file, out).map(drop))).await?;
    show::note(common.render(&report));
    Ok(())
}

/// Says what was amiss in a `get` that succeeded.
fn warn(report: &Report, upstream: &Upstream, cache: &Path) {
    // A direct client has warned of faults itself.
    if upstream.coordinator.is_some() {
        for fault in &report.faults {
            show::note(format!("warning: {}", show::escape(&fault.to_string())));
        }
    }
    if !report.outdated.is_empty() {
        note_newer_library(upstream, cache);
    }
    if !report.refill.is_empty()
        && let Some(command) = upstream.refill(cache)
    {
        show::note(format!(
            "warning: this cache follows another plan than the site's, so rounds cost more. \
             A refill would help:\n  {command}"
        ));
    }
}

/// With `staged`, the one name must be a file, which goes there.
async fn fetch(args: &GetArgs, client: Client, staged: Option<PathBuf>) -> Result<Report, Error> {
    if args.common.refresh && args.cache.is_some() {
        client.refresh().await?;
    }
    let started = Instant::now();
    let cache = client.cache().await?;
    let want = match (staged, args.output.clone().unwrap_or_default()) {
        (Some(path), _) => Want::new(&cache, &args.names[0], Target::File(path)),
        (None, path) if is_folder(&path) => {
            Want::matching(&cache, &args.names, Target::Folder(path))
        }
        (None, path) => Want::matching(&cache, &args.names, Target::File(path)),
    };
    let mut report = last_round(client, &[want]).await?;
    report.elapsed = started.elapsed();
    Ok(report)
}

/// Lets go of `client` first, so that its connections close before the files are checked.
async fn last_round(client: Client, wants: &[Want]) -> Result<Report, Error> {
    let round = client.round(wants);
    drop(client);
    round.await
}

/// It comes whatever was asked, so acting on it shows no demand.
fn note_newer_library(upstream: &Upstream, cache: &Path) {
    let Some(command) = upstream.update(cache) else { return };
    show::note(format!(
        "notice: the databases hold a newer library than cache {cache:?}, and these files are from the older one. \
Bring it up to date with:\n  {command}"
    ));
}

/// A single file loses its folders, so the one in its way may be another of that name. `--force` would
/// then be bad advice.
fn namesake(args: &GetArgs, error: &Error) -> Option<String> {
    let (Error::Output(path, OutputError::Exists), [name]) = (error, &args.names[..]) else {
        return None;
    };
    let folder = args.output.clone().unwrap_or_default();
    let name = Pattern::new(name);
    let (_, last) = name.text().rsplit_once('/')?;
    if !is_folder(&folder) || *path != folder.join(last) {
        return None;
    }
    Some(format!(
        "cannot write {path:?}: it already exists, and may be another file of that name; to keep \
         both, give -o {}",
        show::quote(folder.join(name.text()).display())
    ))
}

/// The names for each cache, however its path is spelled, in the order in which the caches first come.
fn by_cache(wants: &[(PathBuf, String)]) -> Vec<(&Path, Vec<&str>)> {
    let mut caches: Vec<(&Path, Vec<&str>)> = Vec::new();
    let mut places: HashMap<PathBuf, usize> = HashMap::new();
    for (path, name) in wants {
        let place =
            *places.entry(path.canonicalize().unwrap_or(path.clone())).or_insert(caches.len());
        if place == caches.len() {
            caches.push((path, Vec::new()));
        }
        caches[place].1.push(name);
    }
    caches
}

impl RetrievalFlags {
    fn flags<'a>(&'a self, bar: &'a Bar) -> ClientFlags<'a> {
        let Self { skip_absent, queries, hide_size, show_size, force, scheme, .. } = *self;
        ClientFlags {
            standbys: &self.standbys,
            trust: Some(self.trust),
            skip_absent,
            queries,
            hide_size,
            show_size,
            force,
            scheme,
            publisher: Some(&self.publisher),
            bar: Some(bar),
            ..ClientFlags::default()
        }
    }

    fn render(&self, report: &Report) -> String {
        if self.json { format!("{:#}", report::json(report)) } else { report::text(report) }
    }
}

fn is_folder(path: &Path) -> bool {
    let text = path.as_os_str().as_encoded_bytes();
    text.is_empty() || text.ends_with(b"/") || path.is_dir()
}

/// Either side may hold `=`, so the cache is the shortest start that is a file.
fn want(text: &str) -> Result<(PathBuf, String), &'static str> {
    let mut splits = text.match_indices('=').map(|(at, _)| (&text[..at], &text[at + 1..]));
    let split =
        splits.find(|(cache, _)| flags::path(cache.into()).is_file()).or(text.split_once('='));
    let (cache, name) = split.ok_or("write CACHE=NAME, as in user-1.cache=notes.txt")?;
    Ok((flags::path(cache.into()), name.to_owned()))
}
