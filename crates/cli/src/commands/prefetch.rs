//! `mupir prefetch`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow};
use clap::ArgGroup;
use mupir_client::{
    Address, Cache, Coordinator, Databases, Memory, Options, Reception, Scheme, Traffic,
};
use serde_json::json;

use crate::flags::{ASKING_HELP, Dial, MEMORY_HELP, NO_BROADCAST_HELP, SCHEME_HELP};
use crate::process::Usage;
use crate::progress::Bar;
use crate::site::ArrayFlag;
use crate::{report, show};

/// Fewer digits of an id would let a database find another library that has them.
const LEAST_ID_DIGITS: usize = 32;

#[derive(clap::Args)]
#[command(group(ArgGroup::new("size").args(["memory", "array"]).multiple(true)))]
#[command(group(ArgGroup::new("site").args(["users", "array"]).multiple(true)))]
pub(crate) struct Args {
    /// A database; repeat it for each, in order
    #[arg(
        long = "db",
        value_name = "ADDR",
        value_delimiter = ',',
        required_unless_present = "coordinator"
    )]
    databases: Vec<Address>,
    /// The site's coordinator, which has the plan
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "users", "memory", "scheme", "asking", "array"])]
    coordinator: Option<Address>,
    /// Users of the site
    #[arg(long, value_name = "KU", requires_all = ["user", "size"])]
    users: Option<u32>,
    /// This user, from 1; without it or any other setting, the cache is brought up to date
    #[arg(long, value_name = "U")]
    user: Option<u32>,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true, requires = "site")]
    memory: Option<Memory>,
    #[arg(long, value_name = "S", help = format!("{SCHEME_HELP} [default: best]"), requires = "site")]
    scheme: Option<Scheme>,
    #[arg(long, value_name = "P", help = ASKING_HELP, requires = "site")]
    asking: Option<u32>,
    #[command(flatten)]
    array: ArrayFlag,
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help = format!("Leave a sealed cache with this many tickets [default: {}, if none are left]", Options::USUAL_TICKETS))]
    tickets: Option<u32>,
    /// Refuse any library but that with this id, which `mupir pack` prints, now and in later updates
    #[arg(long, value_name = "ID", value_parser = library_id)]
    expect_library: Option<String>,
    /// The cache file to write; what an earlier one has is not fetched again
    #[arg(long, value_name = "FILE")]
    cache: PathBuf,
    /// Fetch everything, and replace the file even if it is not a cache
    #[arg(long)]
    force: bool,
    #[arg(long, help = NO_BROADCAST_HELP)]
    no_broadcast: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

/// A cache, and the bytes that it took.
struct Filled {
    cache: Cache,
    databases: Vec<Traffic>,
    local: Option<Traffic>,
    heard: Option<Reception>,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (started, bar, mut options) = (
        Instant::now(),
        Bar::bytes("prefetching").after("waiting for the first bytes"),
        args.dial.options(),
    );
    (options.overwrite, options.progress) = (args.force, bar.callback());
    (options.broadcast, options.tickets) = (!args.no_broadcast, args.tickets);
    options.expect_library = args.expect_library.clone();
    let Filled { cache, databases, local, heard } = match &args.coordinator {
        Some(address) => through(address, &args, &options).await?,
        None => direct(&args, &options).await?,
    };
    drop(bar);

    let (plan, file_bytes) = (cache.plan(), args.cache.metadata()?.len());
    if args.json {
        let mut value = json!({
            "user": cache.user(),
            "users": plan.site().users(),
            "library_id": cache.manifest().id().to_string(),
            "messages": plan.site().messages(),
            "message_bytes": plan.message_bytes(),
            "memory": plan.memory().to_string(),
            "planned_load": plan.load().to_string(),
            "cache_bytes": file_bytes,
            "tickets_left": cache.tickets_left(),
            "ticket_bytes": cache.ticket_bytes(),
            "seconds": started.elapsed().as_secs_f64(),
        });
        report::extend(
            &mut value,
            report::totals_json(&[&databases[..], local.as_slice()].concat()),
        );
        match &local {
            Some(local) => {
                report::extend(&mut value, report::site_link_json(local, heard.as_ref()))
            }
            None => value["databases"] = report::links_json(&databases),
        }
        return show::json(&value);
    }
    let path = show::quote(args.cache.display());
    let has_classes = cache.manifest().classes().len() > 1;
    show::print(format!(
        "{path}: user {} of {}, M = {}, planned load {}{}, {}{}\n\n{}\n\n\
         Fetch a file with:\n  mupir get NAME {} --cache {path}",
        cache.user(),
        plan.site().users(),
        show::fraction(&plan.memory()),
        show::fraction(&plan.load()),
        if has_classes { " in the largest class" } else { "" },
        show::size(file_bytes),
        tickets(&cache).unwrap_or_default(),
        report::links(&databases, local.as_ref(), heard.as_ref()),
        args.dial.flags(&args.databases, args.coordinator.as_ref()),
    ))
}

async fn through(address: &Address, args: &Args, options: &Options) -> Result<Filled> {
    let connect = || Coordinator::connect(address, options);
    let (cache, coordinator);
    if let Some(user) = args.user {
        coordinator = connect().await?;
        cache = coordinator.prefetch(user, &args.cache).await?;
    } else {
        let old = to_update(args, "--user")?;
        coordinator = connect().await?;
        cache = coordinator.refresh(&old).await?;
    }
    Ok(Filled {
        cache,
        databases: Vec::new(),
        local: Some(coordinator.traffic()),
        heard: coordinator.reception(),
    })
}

async fn direct(args: &Args, options: &Options) -> Result<Filled> {
    let connect = || Databases::connect(&args.databases, options);
    let (cache, databases);
    if args.users.is_some() || args.array.is_given() {
        let user =
            args.user.ok_or_else(|| Usage("give --user, this user's number from 1".to_owned()))?;
        let mut settings = args.array.settings(args.users, args.memory.clone())?;
        (settings.scheme, settings.asking) = (args.scheme.unwrap_or_default(), args.asking);
        databases = connect().await?;
        cache = databases.prefetch(&settings, user, &args.cache).await?;
    } else {
        let old = to_update(args, "--users, --user and --memory")?;
        databases = connect().await?;
        cache = databases.refresh(&old).await?;
    }
    Ok(Filled { cache, databases: databases.traffic(), local: None, heard: None })
}

/// The cache to bring up to date. `settings` names the flags that would make a new one.
fn to_update(args: &Args, settings: &str) -> Result<Cache> {
    let path = &args.cache;
    if args.user.is_some() {
        return Err(Usage(format!(
            "a new cache needs {settings}; to update {path:?}, give none of them"
        ))
        .into());
    }
    if !path.exists() {
        return Err(Usage(format!(
            "there is no cache {path:?} to update; to make one, give {settings}"
        ))
        .into());
    }
    Cache::open(path).map_err(|error| anyhow!("{error}\nTo make it anew, give {settings}"))
}

/// What a sealed cache has beside its file.
fn tickets(cache: &Cache) -> Option<String> {
    let left = cache.tickets_left()?;
    let mut text = format!(
        "\nIts {} take {} on disk. Each seals one request.\nNever copy them, or restore them from a backup.",
        show::count(left, "ticket"),
        show::size(cache.ticket_bytes() * u64::from(left)),
    );
    if !cache.is_pinned() {
        text += &format!(
            "\nCheck the library's id with its publisher, and pin it with --expect-library:\n  {}",
            cache.manifest().id()
        );
    }
    Some(text)
}

fn library_id(text: &str) -> Result<String, String> {
    let digits = text.trim().to_ascii_lowercase();
    let is_id = (LEAST_ID_DIGITS..=64).contains(&digits.len())
        && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    is_id.then_some(digits).ok_or_else(|| {
        format!("give the id that `mupir pack` prints: its 64 hexadecimal digits, or the first {LEAST_ID_DIGITS}")
    })
}
