//! `mupir list`, and what it shares with `pack` of describing a library.

use std::fmt;
use std::path::PathBuf;

use anyhow::Result;
use mupir_client::{Address, Cache, Manifest};
use serde::Serialize;

use crate::flags::Dial;
use crate::show;

/// The largest file is worth a warning past this size and this multiple of the median.
const COSTLY_BYTES: u64 = 64 << 10;
const COSTLY_RATIO: u64 = 16;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A database; of several, the first is asked
    #[arg(
        long = "db",
        value_name = "ADDR",
        required_unless_present = "cache",
        value_delimiter = ','
    )]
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
pub(super) struct Summary {
    library_id: String,
    file_count: u32,
    messages: u32,
    message_bytes: u64,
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
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let manifest = match &args.cache {
        Some(path) => Cache::open(path)?.manifest().clone(),
        None => mupir_client::list(&args.databases[0], &args.dial.options()).await?,
    };
    let files = manifest
        .entries()
        .map(|entry| entry.map(|entry| File { name: entry.name, bytes: entry.length }));
    let listing =
        Listing { summary: Summary::new(&manifest), files: files.collect::<Result<_, _>>()? };
    if args.json {
        show::json(&listing)?;
    } else {
        let width = manifest.message_bytes().to_string().len();
        show::output(|out| {
            let line =
                |file: &File| writeln!(out, "{:>width$}  {}", file.bytes, show::escape(&file.name));
            listing.files.iter().try_for_each(line)
        })?;
        show::note(listing.summary);
    }
    warn_of_a_large_file(&manifest)
}

/// Every retrieval costs as much as the largest file's, or its size would show the demand.
pub(super) fn warn_of_a_large_file(manifest: &Manifest) -> Result<()> {
    let (mut sizes, mut largest) = (Vec::new(), String::new());
    for entry in manifest.entries() {
        let entry = entry?;
        sizes.push(entry.length);
        if entry.length == manifest.message_bytes() {
            largest = entry.name;
        }
    }
    let middle = (sizes.len() - 1) / 2;
    let (median, size) = (*sizes.select_nth_unstable(middle).1, manifest.message_bytes());
    if size >= COSTLY_BYTES && size > COSTLY_RATIO * median {
        show::note(format!(
            "warning: every retrieval costs as much as the largest file, {largest:?} ({}), though \
             the median file has {}; split large files, or pack them as their own library",
            show::size(size),
            show::size(median),
        ));
    }
    Ok(())
}

impl Summary {
    pub(super) fn new(manifest: &Manifest) -> Self {
        Self {
            library_id: manifest.id().to_string(),
            file_count: manifest.files(),
            messages: manifest.messages(),
            message_bytes: manifest.message_bytes(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (files, messages) =
            (show::count(self.file_count, "file"), show::count(self.messages, "message"));
        write!(
            f,
            "library {:.12}: {files} in {messages} of {}",
            self.library_id,
            show::size(self.message_bytes)
        )
    }
}
