//! `mupir prefetch`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::ArgGroup;
use mupir_client::internal::expected_library;
use mupir_client::{Address, Cache, Client, Memory, Options, Scheme, StoreStatus};
use serde_json::json;

use crate::environment::{was_given, was_typed};
use crate::failure::{Advised, with_flag};
use crate::flags::{ASKING_HELP, Dial, MEMORY_HELP, NO_BROADCAST_HELP, SCHEME_HELP, TrustFlags};
use crate::process::Usage;
use crate::progress::Bar;
use crate::publisher::PublisherFlags;
use crate::remembered::Remembered;
use crate::site::ArrayFlag;
use crate::store::StoreFlags;
use crate::upstream::{ClientFlags, Upstream};
use crate::{report, show};

#[derive(clap::Args)]
#[command(group(ArgGroup::new("size").args(["memory", "array"]).multiple(true)))]
#[command(group(ArgGroup::new("site").args(["users", "array"]).multiple(true)))]
pub(crate) struct Args {
    /// A database; repeat it for each, in order [default: the servers that the cache was filled from]
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    databases: Vec<Address>,
    /// The site's coordinator, which has the plan
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "users", "memory", "asking", "array"])]
    coordinator: Option<Address>,
    /// Users of the site
    #[arg(long, value_name = "KU", requires_all = ["user", "size"])]
    users: Option<u32>,
    /// This user, from 1; without it or any other setting, the cache is brought up to date
    #[arg(long, value_name = "U")]
    user: Option<u32>,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true, requires = "site")]
    memory: Option<Memory>,
    #[arg(long, value_name = "S", help = format!("{SCHEME_HELP} [default: best]; through a coordinator or in an update, sealed refuses any other"))]
    scheme: Option<Scheme>,
    #[arg(long, value_name = "P", help = ASKING_HELP, requires = "site")]
    asking: Option<u32>,
    #[command(flatten)]
    array: ArrayFlag,
    #[command(flatten)]
    trust: TrustFlags,
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(u32).range(1..))]
    #[arg(help = format!("Leave a sealed cache with this many tickets [default: {}, if none are left]", Options::USUAL_TICKETS))]
    tickets: Option<u32>,
    /// Refuse any library but that with this id, which `mupir pack` prints, now and in later updates
    #[arg(long, value_name = "ID", value_parser = library_id)]
    expect_library: Option<String>,
    /// The cache file to write; what an earlier one has is not fetched again
    #[arg(long, value_name = "FILE", required_unless_present = "keep")]
    cache: Option<PathBuf>,
    /// Make a cache for steady rounds: with a code that has lanes, and without the index of an indexed library
    #[arg(long)]
    for_steady: bool,
    #[command(flatten)]
    store: StoreFlags,
    /// Fetch everything, and replace the file even if it is not a cache
    #[arg(long)]
    force: bool,
    #[arg(long, help = NO_BROADCAST_HELP)]
    no_broadcast: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    publisher: PublisherFlags,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let started = Instant::now();
    let bar = Bar::bytes("prefetching").after("waiting for the first bytes");
    let upstream = Upstream::new(
        &args.databases,
        args.coordinator.as_ref(),
        &args.dial,
        args.cache.as_deref(),
    )?;
    upstream
        .check_direct(args.users.is_some() || args.array.is_given(), "the site's settings are")?;
    let Args { no_broadcast, force, scheme, tickets, .. } = args;
    let expect_library = args.expect_library.as_deref();
    let flags = ClientFlags {
        no_broadcast,
        force,
        scheme,
        tickets,
        trust: Some(args.trust),
        expect_library,
        publisher: Some(&args.publisher),
        bar: Some(&bar),
        for_steady: args.for_steady || args.cache.is_none(),
        store: args.store.store(&upstream.databases, upstream.coordinator.as_ref())?,
        user: args.user,
        ..ClientFlags::default()
    };
    let client = upstream.client(&flags).await?;
    let cache = match &args.cache {
        Some(path) => {
            let cache = fill(&client, &args, path, upstream.coordinator.is_some()).await?;
            remember(&upstream, path, force)?;
            cache
        }
        None => {
            let advice = "a site's settings are for a cache; give --cache too, or leave them out";
            ensure!(!was_typed("users") && !was_typed("array"), Usage(advice.to_owned()));
            client.cache().await?
        }
    };
    let store = match &flags.store {
        Some((folder, _)) => Some((folder.clone(), client.fill_store(&cache).await?)),
        None => None,
    };
    drop(bar);

    let mut databases = client.traffic();
    let local = if upstream.coordinator.is_some() { databases.pop() } else { None };
    let heard = client.reception();
    let plan = cache.plan();
    let file_bytes =
        args.cache.as_ref().map(|path| path.metadata()).transpose()?.map_or(0, |file| file.len());
    if args.json {
        let mut value = json!({
            "user": cache.user(),
            "users": plan.site().users(),
            "collude": plan.site().collude(),
            "spare": plan.site().spare(),
            "library_id": cache.manifest().id().to_string(),
            "messages": plan.site().messages(),
            "message_bytes": plan.message_bytes(),
            "memory": plan.memory().to_string(),
            "planned_load": plan.load().to_string(),
            "planned_load_decimal": plan.load().to_f64(),
            "cache_bytes": file_bytes,
            "tickets_left": cache.tickets_left(),
            "ticket_bytes": cache.ticket_bytes(),
            "seconds": started.elapsed().as_secs_f64(),
        });
        report::extend(
            &mut value,
            report::totals_json(&[&databases[..], local.as_slice()].concat()),
        );
        if let Some((folder, status)) = &store {
            value["store"] =
                json!({"path": folder.to_string_lossy(), "bytes": status.stored_bytes});
        }
        match &local {
            Some(local) => {
                report::extend(&mut value, report::site_link_json(local, heard.as_ref()))
            }
            None => value["databases"] = report::links_json(&databases),
        }
        return show::json(&value);
    }
    let links = report::links(&databases, local.as_ref(), heard.as_ref());
    let store = store.map(|(folder, status)| describe_store(&folder, status)).unwrap_or_default();
    let Some(path) = args.cache.map(|path| show::quote(path.display())) else {
        return show::print(format!(
            "{store}\n{links}\n\nGive a gateway the same --keep and --keep-in."
        ));
    };
    let has_classes = cache.manifest().root().has_classes();
    show::print(format!(
        "{store}{path}: user {} of {}, M = {}, planned load {}{}, {}{}\n\n{links}\n\n\
         Fetch a file with:\n  mupir get NAME {} --cache {path}",
        cache.user(),
        plan.site().users(),
        show::fraction(&plan.memory()),
        show::fraction(&plan.load()),
        if has_classes { " in the largest class" } else { "" },
        show::size(file_bytes),
        describe_tickets(&cache).unwrap_or_default(),
        upstream.flags(),
    ))
}

fn remember(upstream: &Upstream, cache: &Path, force: bool) -> Result<()> {
    if let Err(error) = upstream.remember(cache, force) {
        ensure!(
            !Remembered::read(cache).is_ok_and(|earlier| earlier.is_some()),
            "the cache is filled, but still remembers its earlier servers: {error}"
        );
        show::note(format!("warning: the cache does not remember these servers: {error}"));
    }
    Ok(())
}

fn describe_store(folder: &Path, status: StoreStatus) -> String {
    format!("{}: a store of {}\n", show::quote(folder.display()), show::size(status.stored_bytes))
}

async fn fill(client: &Client, args: &Args, path: &Path, has_coordinator: bool) -> Result<Cache> {
    if args.users.is_some() || args.array.is_given() {
        let user =
            args.user.ok_or_else(|| Usage("give --user, this user's number from 1".to_owned()))?;
        let mut settings = args.array.settings(args.users, args.memory.clone())?;
        settings.scheme = args.scheme.unwrap_or_default();
        settings.asking = args.asking;
        kept_trust(args, path).set(&mut settings);
        if args.for_steady {
            settings = settings.for_steady_rounds();
        }
        return Ok(client.fill(path, user, Some(&settings)).await?);
    }
    let advice = "the coordinator or the cache has the scheme, so --scheme can only insist on sealed; to choose one, give --db, --users and --memory";
    ensure!(!was_typed("scheme") || args.scheme == Some(Scheme::Sealed), Usage(advice.to_owned()));
    if !has_coordinator {
        return Ok(client.repair(&to_update(args, path, "--users, --user and --memory")?).await?);
    }
    Ok(match args.user {
        Some(user) => client.fill(path, user, None).await?,
        None => client.repair(&to_update(args, path, "--user")?).await?,
    })
}

/// The flags, with the numbers of an earlier cache at `path` for those that are not given.
fn kept_trust(args: &Args, path: &Path) -> TrustFlags {
    let mut trust = args.trust;
    let Some(old) = Cache::open(path).ok().filter(|_| !args.force) else { return trust };
    if !was_given("collude") {
        trust.collude = old.plan().site().collude();
    }
    if !was_given("spare") {
        trust.spare = old.plan().site().spare();
    }
    trust
}

/// The cache to bring up to date. `settings` names the flags that would make a new one.
fn to_update(args: &Args, path: &Path, settings: &str) -> Result<Cache> {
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
    Cache::open(path).map_err(|error| {
        Advised { text: format!("{}\nTo make it anew, give {settings}", with_flag(&error)), error }
            .into()
    })
}

/// What a sealed cache has beside its file.
fn describe_tickets(cache: &Cache) -> Option<String> {
    let left = cache.tickets_left()?;
    let mut text = format!(
        "\nIts {} {} {} on disk. Each seals one request.\nNever copy them, or restore them from a backup.",
        show::count(left, "ticket"),
        if left == 1 { "takes" } else { "take" },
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

pub(super) fn library_id(text: &str) -> Result<String, &'static str> {
    expected_library(text).map_err(
        |_| "give the id that `mupir pack` prints: its 64 hexadecimal digits, or the first 32",
    )
}
