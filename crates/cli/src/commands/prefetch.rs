//! `mupir prefetch`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use mupir_client::{Address, Coordinator, Databases, Memory, Scheme, Settings};
use serde_json::json;

use crate::flags::{ASKING_HELP, Dial, MEMORY_HELP, SCHEME_HELP};
use crate::progress::Bar;
use crate::{report, show};

#[derive(clap::Args)]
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
    #[arg(long, value_name = "ADDR", conflicts_with_all = ["databases", "users", "memory", "scheme", "asking"])]
    coordinator: Option<Address>,
    /// Users of the site
    #[arg(long, value_name = "KU", required_unless_present = "coordinator")]
    users: Option<u32>,
    /// This user, from 1
    #[arg(long, value_name = "U")]
    user: u32,
    #[arg(long, value_name = "M", help = MEMORY_HELP, allow_hyphen_values = true, required_unless_present = "coordinator")]
    memory: Option<Memory>,
    #[arg(long, value_name = "S", help = SCHEME_HELP, default_value = "best")]
    scheme: Scheme,
    #[arg(long, value_name = "P", help = ASKING_HELP)]
    asking: Option<u32>,
    /// The cache file to write; an earlier one is replaced
    #[arg(long, value_name = "FILE")]
    cache: PathBuf,
    /// Replace the file even if it is not a cache
    #[arg(long)]
    force: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let (started, bar, mut options) =
        (Instant::now(), Bar::bytes("prefetching"), args.dial.options());
    (options.overwrite, options.progress) = (args.force, bar.callback());
    let (cache, shared, local) = match &args.coordinator {
        Some(address) => {
            let coordinator = Coordinator::connect(address, &options).await?;
            (
                coordinator.prefetch(args.user, &args.cache).await?,
                Vec::new(),
                Some(coordinator.traffic()),
            )
        }
        None => {
            let mut settings =
                Settings::new(args.users.unwrap_or_default(), args.memory.unwrap_or_default());
            (settings.scheme, settings.asking) = (args.scheme, args.asking);
            let databases = Databases::connect(&args.databases, &options).await?;
            (
                databases.prefetch(&settings, args.user, &args.cache).await?,
                databases.traffic(),
                None,
            )
        }
    };
    drop(bar);

    let (plan, file_bytes) = (cache.plan(), args.cache.metadata()?.len());
    if args.json {
        let mut value = json!({
            "user": cache.user(),
            "users": plan.site().users(),
            "messages": plan.site().messages(),
            "message_bytes": plan.message_bytes(),
            "memory": plan.memory().to_string(),
            "planned_load": plan.load().to_string(),
            "cache_bytes": file_bytes,
            "seconds": started.elapsed().as_secs_f64(),
        });
        report::extend(&mut value, report::totals_json(&[&shared[..], local.as_slice()].concat()));
        match &local {
            Some(local) => value["local"] = report::link_json(local),
            None => value["databases"] = report::links_json(&shared),
        }
        return show::json(&value);
    }
    let path = show::quote(args.cache.display());
    show::print(format!(
        "{path}: user {} of {}, M = {}, planned load {}, {}\n\n{}\n\n\
         Fetch a file with:\n  mupir get NAME {} --cache {path}",
        cache.user(),
        plan.site().users(),
        show::fraction(&plan.memory()),
        show::fraction(&plan.load()),
        show::size(file_bytes),
        report::table(&shared, local.as_ref()),
        args.dial.flags(&args.databases, args.coordinator.as_ref()),
    ))
}
