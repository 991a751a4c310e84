//! `mupir round` and `mupir get`.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use mupir_client::{
    Address, Cache, CacheError, Coordinator, Databases, Error, Options, Report, RequestError,
    Target, Want,
};
use mupir_wire::internal::blocking;

use crate::flags::Dial;
use crate::progress::Bar;
use crate::{bed, report, show};

#[derive(clap::Args)]
pub(crate) struct RoundArgs {
    /// A database; repeat it for each, in order
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',', required = true)]
    databases: Vec<Address>,
    /// A user's cache and the file that it wants; users left out get dummy demands
    #[arg(long = "want", value_name = "CACHE=NAME", num_args = 1.., required = true, value_parser = want)]
    wants: Vec<(PathBuf, String)>,
    /// Files go to DIR/user-U/NAME
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub(crate) struct GetArgs {
    /// The file's name in the library; put -- before one that starts with a dash
    name: String,
    /// A database; repeat it for each, in order
    #[arg(
        long = "db",
        value_name = "ADDR",
        value_delimiter = ',',
        required_unless_present = "coordinator"
    )]
    databases: Vec<Address>,
    /// The site's coordinator, to share a round with the other users
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "standbys"], requires = "cache")]
    coordinator: Option<Address>,
    /// This user's cache; without one, M = 0
    #[arg(long, value_name = "FILE")]
    cache: Option<PathBuf>,
    /// A file, a folder, or - for standard output [default: this folder]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// A spare database, which takes over from one that stays down
    #[arg(long = "standby", value_name = "ADDR", value_delimiter = ',')]
    standbys: Vec<Address>,
    /// Replace files that exist
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn round(
    RoundArgs { databases, wants: flags, out, common }: RoundArgs,
) -> Result<()> {
    let open = |(path, _): &(PathBuf, String)| Cache::open(path);
    let caches: Vec<Cache> = flags.iter().map(open).collect::<Result<_, _>>()?;
    let want = |(cache, (_, name)): (&Cache, &(PathBuf, String))| {
        Want::new(cache, name, Target::Tree(out.join(format!("user-{}", cache.user()))))
    };
    let wants: Vec<Want> = caches.iter().zip(&flags).map(want).collect();
    let (options, bar) = common.options();
    let remedy = |error: Error, cache: &Path| common.remedy(error, cache, &databases, None);
    for (want, (cache, _)) in wants.iter().zip(&flags) {
        want.check(&options).map_err(|error| remedy(error, cache))?;
    }
    let result = Databases::connect(&databases, &options).await?.round(&wants).await;
    drop(bar);
    show::print(common.render(&result.map_err(|error| remedy(error, &flags[0].0))?))
}

pub(crate) async fn get(args: GetArgs) -> Result<()> {
    let GetArgs { name, databases, coordinator, common, .. } = &args;
    // Even a pipe gets no byte before the hash is checked.
    let staging =
        (args.output.as_deref() == Some(Path::new("-"))).then(bed::scratch).transpose()?;
    let target = match (&staging, args.output.clone().unwrap_or_default()) {
        (Some(folder), _) => Target::File(folder.path().join("file")),
        (None, path) if is_folder(&path) => Target::Folder(path),
        (None, path) => Target::File(path),
    };
    let cache = args.cache.as_ref().map(Cache::open).transpose()?;
    let want = cache.map(|cache| Want::new(&cache, name, target.clone()));
    let (options, bar) = common.options();
    let path = args.cache.clone().unwrap_or_default();
    let remedy = |error: Error| common.remedy(error, &path, databases, coordinator.as_ref());
    want.iter().try_for_each(|want| want.check(&options)).map_err(remedy)?;
    let result = match (coordinator, want) {
        (Some(address), Some(want)) => {
            Coordinator::connect(address, &options).await?.get(&want).await
        }
        (_, Some(want)) => Databases::connect(databases, &options).await?.round(&[want]).await,
        (_, None) => Databases::connect(databases, &options).await?.get(name, target).await,
    };
    drop(bar);
    let mut report = result.map_err(remedy)?;
    if staging.is_none() {
        return show::print(common.render(&report));
    }
    let mut file = File::open(std::mem::replace(&mut report.files[0].path, "-".into()))?;
    drop(staging);
    blocking(move || show::output(|out| std::io::copy(&mut file, out).map(drop))).await?;
    show::note(common.render(&report));
    Ok(())
}

impl Common {
    fn options(&self) -> (Options, Bar) {
        let (mut options, bar) = (self.dial.options(), Bar::bytes("retrieving"));
        options.standbys = self.standbys.clone();
        options.overwrite = self.force;
        options.progress = bar.callback();
        (options, bar)
    }

    fn render(&self, report: &Report) -> String {
        if self.json { format!("{:#}", report::json(report)) } else { report::text(report) }
    }

    /// Adds the `prefetch` command to an error that it could cure. `cache` is the one that a name
    /// was looked up in.
    fn remedy(
        &self,
        error: Error,
        cache: &Path,
        databases: &[Address],
        coordinator: Option<&Address>,
    ) -> anyhow::Error {
        let (path, advice) = match &error {
            Error::Cache(path, CacheError::Stale) => (&**path, "Fill it again with"),
            Error::Cache(path, CacheError::OtherPlan(_)) if coordinator.is_some() => {
                (&**path, "Fill it again with")
            }
            Error::Request(RequestError::UnknownName { .. }) => {
                (cache, "If the file is new, the cache is stale. Fill it again with")
            }
            _ => return error.into(),
        };
        let Ok(cache) = Cache::open(path) else { return error.into() };
        let mut flags = self.dial.flags(databases, coordinator);
        if coordinator.is_none() {
            let (users, (memory, scheme)) = (cache.plan().site().users(), cache.settings());
            flags += &format!(
                " --users {users} --memory {} --scheme {}",
                show::quote(memory),
                show::quote(scheme)
            );
        }
        let (user, path) = (cache.user(), show::quote(path.display()));
        anyhow!("{error}\n{advice}:\n  mupir prefetch {flags} --user {user} --cache {path}")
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
