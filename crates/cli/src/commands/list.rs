//! `mupir list`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use mupir_client::internal::{select, starts_with};
use mupir_client::{Address, Cache, Client, Entry, Manifest};
use mupir_pack::{MAGIC, read_manifest};
use serde::Serialize;

use crate::environment::was_typed;
use crate::flags::Dial;
use crate::library::{self, Summary};
use crate::process::Usage;
use crate::progress::Bar;
use crate::show;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packed library, unless a flag says where to look. Then names, folders or patterns such as
    /// '**/*.h', as `get` takes them [default: every file]
    #[arg(value_name = "FILE.pack|PATTERN")]
    words: Vec<PathBuf>,
    /// A packed library
    #[arg(long, value_name = "FILE.pack")]
    library: Option<PathBuf>,
    /// A database; of several, the first is asked
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    databases: Vec<Address>,
    /// The site's coordinator
    #[arg(long, value_name = "ADDR")]
    coordinator: Option<Address>,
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
    /// The files of its class and width, any of which it could be to a database.
    hides_among: u32,
    stored_bytes: u64,
    pieces: u32,
    /// How many messages a request for it asks for.
    width: u32,
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    let manifest = args.manifest().await?;
    let mut entries = Vec::new();
    for pattern in &args.words {
        entries.extend(select(&manifest, &pattern.to_string_lossy())?);
    }
    if args.words.is_empty() {
        entries = manifest.entries().collect::<Result<_, _>>()?;
    } else {
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
    }
    let summary = Summary::new(&manifest)?;
    let root = manifest.root();
    let describe = |entry: Entry| {
        let pieces = root.pieces(&entry).len() as u32;
        let width = root.width_for(pieces);
        File {
            name: entry.name,
            bytes: entry.length,
            class: entry.class + 1,
            hides_among: summary.files_like(entry.class, width),
            stored_bytes: entry.stored_length,
            pieces,
            width,
        }
    };
    let files = entries.into_iter().map(describe).collect();
    let listing = Listing { summary, files };
    if args.json {
        show::json(&listing)?;
        return library::warn_of_cost(&manifest);
    }

    let digits = |most: u64| most.to_string().len();
    let sizes = listing.files.iter().map(|file| file.bytes);
    let bytes_digits = digits(sizes.fold(manifest.message_bytes(), u64::max));
    let width_digits = digits(root.widest().into());
    let files_digits = digits(manifest.files().into());
    show::output(|out| {
        for File { name, bytes, hides_among, width, .. } in &listing.files {
            write!(out, "{bytes:>bytes_digits$}  ")?;
            if root.has_pieces() {
                write!(out, "width {width:<width_digits$}  ")?;
            }
            if root.has_pieces() || root.has_classes() {
                write!(out, "among {hides_among:<files_digits$}  ")?;
            }
            writeln!(out, "{}", show::escape(name))?;
        }
        Ok(())
    })?;
    show::note(listing.summary);
    library::warn_of_cost(&manifest)
}

impl Args {
    /// It is always fetched whole, so no server learns the patterns. A pack is taken out of the words.
    async fn manifest(&mut self) -> Result<Manifest> {
        let given = [
            ("library", self.library.is_some()),
            ("cache", self.cache.is_some()),
            ("db", !self.databases.is_empty()),
            ("coordinator", self.coordinator.is_some()),
        ];
        let has_source = given.iter().any(|(_, is_given)| *is_given);
        if self.words.first().is_some_and(|word| !has_source || is_pack(word)) {
            return Ok(read_manifest(&self.words.remove(0))?);
        }
        let typed: Vec<&str> =
            given.iter().map(|(flag, _)| *flag).filter(|flag| was_typed(flag)).collect();
        ensure!(typed.len() < 2, Usage(format!("give only one of --{}", typed.join(" and --"))));

        // A typed flag wins over the variables.
        let counts = |flag: &str| typed.iter().all(|typed| *typed == flag);
        let cache = self.cache.as_ref().filter(|_| counts("cache"));
        let database = self.databases.first().filter(|_| counts("db"));
        let coordinator = self.coordinator.as_ref().filter(|_| counts("coordinator"));
        let _bar = Bar::bytes("reading the manifest");
        Ok(match (cache, database, coordinator, &self.library) {
            (Some(path), ..) => Cache::open(path)?.manifest().clone(),
            (_, Some(address), ..) => {
                self.dial.apply(Client::direct([address])).connect_later().await?.manifest().await?
            }
            (_, _, Some(address), _) => {
                self.dial
                    .apply(Client::coordinator(address))
                    .connect_later()
                    .await?
                    .manifest()
                    .await?
            }
            (.., Some(path)) => read_manifest(path)?,
            _ => {
                bail!(Usage("give a packed library, or --db, --coordinator or --cache".to_owned()))
            }
        })
    }
}

fn is_pack(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.len() > 0) && starts_with(path, MAGIC)
}
