//! `mupir list`.

use std::path::PathBuf;

use anyhow::Result;
use mupir_client::{Address, Cache, Entry};
use serde::Serialize;

use crate::flags::Dial;
use crate::library::{self, PackFlag, Summary};
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    pack: PackFlag,
    /// A database; of several, the first is asked
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    #[arg(required_unless_present_any = ["cache", "pack"])]
    databases: Vec<Address>,
    /// Read the names from a cache, and send nothing
    #[arg(long, value_name = "FILE", conflicts_with = "databases")]
    cache: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dial: Dial,
}

#[derive(Serialize)]
struct Listing {
    #[serde(flatten)]
    summary: Summary,
    files: Vec<File>,
}

#[derive(Serialize)]
struct File {
    name: String,
    bytes: u64,
    /// From 1.
    class: u32,
    /// The files in its class, any of which it could be to a database.
    hides_among: u32,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let manifest = match (args.pack.manifest()?, &args.cache) {
        (Some(manifest), _) => manifest,
        (None, Some(path)) => Cache::open(path)?.manifest().clone(),
        (None, None) => mupir_client::list(&args.databases[0], &args.dial.options()).await?,
    };
    let describe = |Entry { name, length, class, .. }: Entry| File {
        name,
        bytes: length,
        class: class + 1,
        hides_among: manifest.classes()[class as usize].files(),
    };
    let files = manifest.entries().map(|entry| entry.map(describe)).collect::<Result<_, _>>()?;
    let listing = Listing { summary: Summary::new(&manifest), files };
    if args.json {
        show::json(&listing)?;
        return library::warn_of_cost(&manifest);
    }

    let [bytes_width, files_width] =
        [manifest.message_bytes(), manifest.files().into()].map(|most| most.to_string().len());
    show::output(|out| {
        for File { name, bytes, hides_among, .. } in &listing.files {
            write!(out, "{bytes:>bytes_width$}  ")?;
            if manifest.classes().len() > 1 {
                write!(out, "among {hides_among:<files_width$}  ")?;
            }
            writeln!(out, "{}", show::escape(name))?;
        }
        Ok(())
    })?;
    show::note(listing.summary);
    library::warn_of_cost(&manifest)
}
