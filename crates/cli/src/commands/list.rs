//! `mupir list`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use mupir_client::internal::{select, starts_with};
use mupir_client::{Address, Cache, Client, Entry, Manifest};
use mupir_core::internal::Root;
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
    files: Vec<ListedFile>,
}

#[derive(Serialize)]
struct ListedFile {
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

/// Where the manifest comes from.
enum Origin {
    Pack(PathBuf),
    Cache(PathBuf),
    Database(Address),
    Coordinator(Address),
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    let manifest = args.origin()?.manifest(&args.dial).await?;
    let entries = matching(&manifest, &args.words)?;
    let summary = Summary::new(&manifest)?;
    let root = manifest.root();
    let files = entries.into_iter().map(|entry| ListedFile::new(entry, root, &summary)).collect();
    let listing = Listing { summary, files };
    if args.json {
        show::json(&listing)?;
        return library::warn_of_cost(&manifest);
    }

    let sizes = listing.files.iter().map(|file| file.bytes);
    let bytes_digits = digits(sizes.fold(manifest.message_bytes(), u64::max));
    let width_digits = digits(root.widest().into());
    let files_digits = digits(manifest.files().into());
    show::output(|out| {
        for ListedFile { name, bytes, hides_among, width, .. } in &listing.files {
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

/// The files that any of `patterns` names, in order and each once. With no pattern, that is all.
fn matching(manifest: &Manifest, patterns: &[PathBuf]) -> Result<Vec<Entry>> {
    if patterns.is_empty() {
        return Ok(manifest.entries().collect::<Result<_, _>>()?);
    }
    let mut entries = Vec::new();
    for pattern in patterns {
        entries.extend(select(manifest.catalog(), &pattern.to_string_lossy())?);
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    entries.dedup_by(|a, b| a.name == b.name);
    Ok(entries)
}

impl ListedFile {
    fn new(entry: Entry, root: &Root, summary: &Summary) -> Self {
        let pieces = root.pieces(&entry).len() as u32;
        let width = root.width_for(pieces);
        Self {
            name: entry.name,
            bytes: entry.length,
            class: entry.class + 1,
            hides_among: summary.files_like(entry.class, width),
            stored_bytes: entry.stored_length,
            pieces,
            width,
        }
    }
}

impl Args {
    /// A pack is taken out of the words.
    fn origin(&mut self) -> Result<Origin> {
        // Of those that only variables set, the first wins.
        let mut given = Vec::new();
        given.extend(self.cache.clone().map(Origin::Cache));
        given.extend(self.databases.first().cloned().map(Origin::Database));
        given.extend(self.coordinator.clone().map(Origin::Coordinator));
        given.extend(self.library.clone().map(Origin::Pack));
        if self.words.first().is_some_and(|word| given.is_empty() || is_pack(word)) {
            return Ok(Origin::Pack(self.words.remove(0)));
        }

        let flags = ["library", "cache", "db", "coordinator"];
        let typed: Vec<&str> = flags.into_iter().filter(|flag| was_typed(flag)).collect();
        ensure!(typed.len() < 2, Usage(format!("give only one of --{}", typed.join(" and --"))));
        // A typed flag wins over the variables.
        if let [flag] = typed[..] {
            given.retain(|origin| origin.flag() == flag);
        }
        let Some(origin) = given.into_iter().next() else {
            bail!(Usage("give a packed library, or --db, --coordinator or --cache".to_owned()))
        };
        Ok(origin)
    }
}

impl Origin {
    fn flag(&self) -> &'static str {
        match self {
            Self::Pack(_) => "library",
            Self::Cache(_) => "cache",
            Self::Database(_) => "db",
            Self::Coordinator(_) => "coordinator",
        }
    }

    /// It is always fetched whole, so no server learns the patterns.
    async fn manifest(self, dial: &Dial) -> Result<Manifest> {
        let _bar = Bar::bytes("reading the manifest");
        let client = match &self {
            Self::Pack(path) => return Ok(read_manifest(path)?),
            Self::Cache(path) => return Ok(Cache::open(path)?.manifest().clone()),
            Self::Database(address) => {
                dial.apply(Client::direct([address])).connect_later().await?
            }
            Self::Coordinator(address) => {
                dial.apply(Client::coordinator(address)).connect_later().await?
            }
        };
        Ok(client.manifest().await?)
    }
}

fn digits(number: u64) -> usize {
    number.to_string().len()
}

fn is_pack(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.len() > 0) && starts_with(path, MAGIC)
}
