//! `mupir round` and `mupir get`.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use mupir_client::{
    Address, Cache, Coordinator, Databases, Error, Options, OutputError, Report, Target, Want,
};
use mupir_core::internal::Pattern;
use mupir_lab::internal::scratch;
use mupir_wire::internal::blocking;

use crate::flags::{Dial, NO_BROADCAST_HELP, SKIP_ABSENT_HELP};
use crate::process::Usage;
use crate::progress::Bar;
use crate::source::Source;
use crate::{report, show};

#[derive(clap::Args)]
pub(crate) struct RoundArgs {
    /// A database; repeat it for each, in order
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',', required = true)]
    databases: Vec<Address>,
    /// A user's cache and a file, folder or pattern that it wants; a cache may come several times
    #[arg(long = "want", value_name = "CACHE=NAME", num_args = 1.., required = true, value_parser = want)]
    wants: Vec<(PathBuf, String)>,
    /// Files go to DIR/user-U/NAME
    #[arg(short, long, visible_alias = "output", value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// Files, folders, or patterns such as '**/*.h'; put -- before one that starts with a dash
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// A database; repeat it for each, in order
    #[arg(
        long = "db",
        value_name = "ADDR",
        value_delimiter = ',',
        required_unless_present = "coordinator"
    )]
    databases: Vec<Address>,
    /// The site's coordinator, to share a round with the other users
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "standbys", "skip_absent"], requires = "cache")]
    coordinator: Option<Address>,
    /// This user's cache; without one, M = 0
    #[arg(long, value_name = "FILE")]
    cache: Option<PathBuf>,
    /// A file, a folder, or - for standard output. Any but a single file keep their paths below
    /// this folder [default: the current folder]
    #[arg(short, long, visible_alias = "out", value_name = "PATH")]
    output: Option<PathBuf>,
    #[arg(long, help = NO_BROADCAST_HELP)]
    no_broadcast: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// A spare database, which takes over from one that stays down
    #[arg(long = "standby", value_name = "ADDR", value_delimiter = ',')]
    standbys: Vec<Address>,
    #[arg(long, help = SKIP_ABSENT_HELP)]
    skip_absent: bool,
    /// Ask every size class alike, so that the databases do not learn which has the file
    #[arg(long)]
    hide_size: bool,
    /// First bring the cache up to date, whatever is asked for
    #[arg(long)]
    refresh: bool,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn round(args: RoundArgs) -> Result<()> {
    let RoundArgs { databases, out, common, .. } = &args;
    let source = Source { databases, coordinator: None, dial: &common.dial };
    let (options, bar) = common.options("connecting");
    let (mut caches, mut wants) = (Vec::new(), Vec::new());
    let names = by_cache(&args.wants);
    // Every cache is brought up to date before any name is looked up.
    let mut opened = Vec::new();
    for (path, _) in &names {
        opened.push(source.open(path, common.refresh, &options).await?);
    }
    for (cache, (path, names)) in opened.into_iter().zip(names) {
        let want =
            Want::matching(&cache, names, Target::Tree(out.join(format!("user-{}", cache.user()))));
        want.check(&options).map_err(|error| source.remedy(error, path))?;
        wants.push(want);
        caches.push((cache.user(), path));
    }
    let result = Databases::connect(databases, &options).await?.round(&wants).await;
    drop(bar);
    let report = result.map_err(|error| source.remedy(error, caches[0].1))?;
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
    let source = Source { databases, coordinator: coordinator.as_ref(), dial: &common.dial };
    // Even a pipe gets no byte before the hash is checked.
    let staging = (args.output.as_deref() == Some(Path::new("-"))).then(scratch).transpose()?;
    if staging.is_some() && args.names.len() > 1 {
        return Err(Usage("standard output takes one file; give a folder to -o".to_owned()).into());
    }
    let staged = staging.as_ref().map(|folder| folder.path().join("file"));
    let (mut options, bar) =
        common.options(if coordinator.is_some() { "waiting for a round" } else { "connecting" });
    options.broadcast = !args.no_broadcast;
    let result = fetch(&args, &source, staged, &options).await;
    drop(bar);
    let cache = args.cache.clone().unwrap_or_default();
    let mut report = result
        .map_err(|error| namesake(&args, &error).unwrap_or_else(|| source.remedy(error, &cache)))?;
    if let Some(command) = source.refill(&cache).filter(|_| !report.refill.is_empty()) {
        show::note(format!(
            "warning: this cache follows another plan than the site's, so rounds cost more. \
             A refill would help:\n  {command}"
        ));
    }
    if staging.is_none() {
        return show::print(common.render(&report));
    }
    let mut file = File::open(std::mem::replace(&mut report.files[0].path, "-".into()))?;
    drop(staging);
    blocking(move || show::output(|out| std::io::copy(&mut file, out).map(drop))).await?;
    show::note(common.render(&report));
    Ok(())
}

/// With `staged`, the one name must be a file, which goes there.
async fn fetch(
    args: &GetArgs,
    source: &Source<'_>,
    staged: Option<PathBuf>,
    options: &Options,
) -> Result<Report, Error> {
    let want = |cache: &Cache| match (staged, args.output.clone().unwrap_or_default()) {
        (Some(path), _) => Want::new(cache, &args.names[0], Target::File(path)),
        (None, path) if is_folder(&path) => {
            Want::matching(cache, &args.names, Target::Folder(path))
        }
        (None, path) => Want::matching(cache, &args.names, Target::File(path)),
    };
    let Some(path) = &args.cache else {
        let databases = Databases::connect(&args.databases, options).await?;
        let want = want(&databases.empty_cache().await?);
        return databases.round(&[want]).await;
    };
    let want = want(&source.open(path, args.common.refresh, options).await?);
    want.check(options)?;
    match &args.coordinator {
        Some(address) => Coordinator::connect(address, options).await?.get(&want).await,
        None => Databases::connect(&args.databases, options).await?.round(&[want]).await,
    }
}

/// A single file loses its folders, so the one in its way may be another of that name. `--force` would
/// then be bad advice.
fn namesake(args: &GetArgs, error: &Error) -> Option<anyhow::Error> {
    let (Error::Output(path, OutputError::Exists), [name]) = (error, &args.names[..]) else {
        return None;
    };
    let (folder, name) = (args.output.clone().unwrap_or_default(), Pattern::new(name));
    let (_, last) = name.text().rsplit_once('/')?;
    (is_folder(&folder) && *path == folder.join(last)).then(|| {
        anyhow!(
            "cannot write {path:?}: it already exists, and may be another file of that name; to keep \
             both, give -o {}",
            show::quote(folder.join(name.text()).display())
        )
    })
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

impl Common {
    /// The bar says `waiting` until the first bytes come.
    fn options(&self, waiting: &'static str) -> (Options, Bar) {
        let (mut options, bar) = (self.dial.options(), Bar::bytes("retrieving").after(waiting));
        options.standbys = self.standbys.clone();
        options.overwrite = self.force;
        options.skip_absent = self.skip_absent;
        options.hide_size = self.hide_size;
        options.progress = bar.callback();
        (options, bar)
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
    let split = splits.find(|(cache, _)| Path::new(cache).is_file()).or(text.split_once('='));
    let (cache, name) = split.ok_or("write CACHE=NAME, as in user-1.cache=notes.txt")?;
    Ok((cache.into(), name.to_owned()))
}
