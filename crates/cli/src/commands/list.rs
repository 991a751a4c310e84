//! `mupir list`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use mupir_client::internal::{select, starts_with};
use mupir_client::{Address, Cache, Client, Entry, Error, Manifest, Pace, RequestError};
use mupir_core::internal::{OnlyHeld, Root, at_once};
use mupir_pack::{MAGIC, read_manifest};
use serde::Serialize;
use serde_json::json;

use crate::environment::was_typed;
use crate::flags::Dial;
use crate::library::{self, Summary};
use crate::process::Usage;
use crate::progress::Bar;
use crate::show;
use crate::steady::ClockFlags;
use crate::upstream::{ClientFlags, Upstream};

/// A search lists at most so many pages.
const RESULTS: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A packed library, unless a flag says where to look. Then names, folders or patterns such as
    /// '**/*.h', as `get` takes them [default: every file]
    #[arg(value_name = "FILE.pack|PATTERN")]
    words: Vec<PathBuf>,
    /// A packed library
    #[arg(long, value_name = "FILE.pack")]
    library: Option<PathBuf>,
    /// A database; of several, the first is asked, or with --steady all
    #[arg(long = "db", value_name = "ADDR", value_delimiter = ',')]
    databases: Vec<Address>,
    /// The site's coordinator
    #[arg(long, value_name = "ADDR")]
    coordinator: Option<Address>,
    /// Read the names from a cache, which sends nothing unless it was made for steady rounds
    #[arg(long, value_name = "FILE", conflicts_with = "databases")]
    cache: Option<PathBuf>,
    /// List the pages of an indexed library that have this in their titles, from the start of a word
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    #[command(flatten)]
    clock: ClockFlags,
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
    /// Only an indexed library has these.
    #[serde(skip_serializing_if = "Option::is_none")]
    media_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    date: Option<u64>,
}

/// What answers for a library's names.
enum Names {
    Held(Box<Manifest>),
    /// Steady rounds bring the index pages that are needed.
    Retrieved(Client),
}

/// Where the manifest comes from.
enum Origin {
    Pack(PathBuf),
    Cache(PathBuf),
    Databases,
    Coordinator(Address),
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    let origin = args.origin()?;
    let names = origin.names(&args).await?;
    let listed = match &args.search {
        Some(text) => search(&names, text, &args).await,
        None => list(&names, &args).await,
    };
    if let Names::Retrieved(client) = names {
        client.until_clock_stops().await;
    }
    listed
}

async fn search(names: &Names, text: &str, args: &Args) -> Result<()> {
    ensure!(
        args.words.is_empty(),
        Usage("--search takes no pattern beside it; put its words in quotes".to_owned())
    );
    let advice = "only an indexed library has titles; pack it with --index";
    ensure!(names.manifest().await?.root().is_indexed(), Usage(advice.to_owned()));
    let found = match names {
        Names::Held(manifest) => {
            at_once(manifest.catalog().search(text, RESULTS, &OnlyHeld)).map_err(Error::from)?
        }
        Names::Retrieved(client) => client.search(text, RESULTS).await?,
    };
    if args.json {
        let results: Vec<_> =
            found.iter().map(|title| json!({"title": title.text, "name": title.name})).collect();
        return show::json(&json!({"results": results}));
    }
    if found.is_empty() {
        show::note("no title has those words in a row");
    }
    show::output(|out| {
        found.iter().try_for_each(|title| {
            writeln!(out, "{}\t{}", show::escape(&title.name), show::escape(&title.text))
        })
    })
}

async fn list(names: &Names, args: &Args) -> Result<()> {
    let manifest = names.manifest().await?;
    let entries = names.matching(&args.words).await?;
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

impl Names {
    async fn manifest(&self) -> Result<Manifest, Error> {
        match self {
            Self::Held(manifest) => Ok(Manifest::clone(manifest)),
            Self::Retrieved(client) => Ok(client.cache().await?.manifest().clone()),
        }
    }

    /// The files that any of `patterns` names, in order and each once. With no pattern, that is all.
    async fn matching(&self, patterns: &[PathBuf]) -> Result<Vec<Entry>, Error> {
        let mut entries = Vec::new();
        for pattern in patterns.iter().map(|pattern| pattern.to_string_lossy()) {
            entries.extend(match self {
                Self::Held(manifest) => select(manifest.catalog(), &pattern)?,
                Self::Retrieved(client) => client.select(&pattern).await?,
            });
        }
        match self {
            _ if !patterns.is_empty() => {}
            Self::Held(manifest) => entries = manifest.catalog().entries_by_place()?,
            Self::Retrieved(client) => entries = client.select("**").await?,
        }
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }
}

impl ListedFile {
    fn new(entry: Entry, root: &Root, summary: &Summary) -> Self {
        let pieces = root.pieces(&entry).len() as u32;
        let width = root.width_for(pieces);
        Self {
            media_type: entry.media_type().map(str::to_owned),
            date: entry.date(),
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
        given.extend(self.databases.first().map(|_| Origin::Databases));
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
            Self::Databases => "db",
            Self::Coordinator(_) => "coordinator",
        }
    }

    /// They are fetched whole or by steady rounds, so no database learns the patterns.
    async fn names(self, args: &Args) -> Result<Names> {
        let _bar = Bar::bytes("reading the manifest");
        let (databases, coordinator, cache) = match &self {
            Self::Pack(path) => return Ok(Names::Held(read_manifest(path)?.into())),
            Self::Cache(path) => match Cache::open(path)?.manifest() {
                whole if whole.has_all_names() => return Ok(Names::Held(whole.clone().into())),
                _ => (&[][..], None, Some(&**path)),
            },
            Self::Databases => (&args.databases[..], None, None),
            Self::Coordinator(address) => (&[][..], Some(address), None),
        };
        let mut upstream = Upstream::new(databases, coordinator, &args.dial, cache)?;
        let steady = upstream.clock(&args.clock)?;
        if steady.is_none() && cache.is_none() {
            upstream.databases.truncate(1);
        }
        let client =
            upstream.client(&ClientFlags { steady, cache, ..ClientFlags::default() }).await?;
        if steady.is_some() || cache.is_some() {
            return Ok(Names::Retrieved(client));
        }
        match client.manifest().await {
            Err(Error::Request(RequestError::IndexTooLarge(_)))
                if matches!(client.pace().await?, Pace::Steady(_)) =>
            {
                Ok(Names::Retrieved(client))
            }
            whole => Ok(Names::Held(whole?.into())),
        }
    }
}

fn digits(number: u64) -> usize {
    number.to_string().len()
}

fn is_pack(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.len() > 0) && starts_with(path, MAGIC)
}
