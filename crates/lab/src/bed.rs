//! Databases on loopback, in this process, and whole rounds against them.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use mupir_client::{
    Address, Databases, Entry, Manifest, Options, Plan, Report, Saved, Scheme, Settings, Target,
    Want,
};
use mupir_core::{Queries, Site};
use mupir_pack::{PackError, Skipped, pack_with_index};
use mupir_server::{ServedLibraries, ServedLibrary};
use mupir_wire::internal::{Listener, ServerSettings, blocking};
use tempfile::TempDir;
use tokio::sync::OnceCell;
use tokio::task::JoinSet;

use crate::error::Error;
use crate::noise::write_samples;
use crate::planned_round::askers;
use crate::progress::Progress;
use crate::sizes::Sizes;

/// Databases, and a folder for caches and outputs. Dropping it ends the first and removes the other.
///
/// It measures bytes over real sockets, but gives no privacy: one process sees every query.
pub struct Bed {
    addresses: Vec<Address>,
    options: Options,
    /// The folder that was packed, to compare the outputs with.
    originals: Option<PathBuf>,
    servers: JoinSet<()>,
    scratch: TempDir,
    sizes: OnceCell<Sizes>,
}

/// One round with its prefetches.
#[derive(Debug)]
#[non_exhaustive]
pub struct Trial {
    /// What the caches followed.
    pub plan: Plan,
    /// The round's counts.
    pub report: Report,
    /// Wire bytes down, for the caches of all who asked and one manifest.
    pub prefetch_bytes: u64,
    /// The payload of a round in which the same users ask every size class, as they do to hide a file's
    /// size. With one class, it is that of the report.
    pub total_bytes: u64,
}

impl Bed {
    /// Starts `databases` databases on a folder or a packed library. What a folder's packing leaves
    /// out is logged as a warning.
    pub async fn start(library: &Path, databases: u32) -> Result<Self, Error> {
        Self::at(Vec::new(), Options::default())?.serve(library, databases).await
    }

    /// As [`Self::start`], but a folder is packed with an index and in compressed pieces, which suit steady rounds.
    pub async fn start_in_pieces(library: &Path, databases: u32) -> Result<Self, Error> {
        if !library.is_dir() && !mupir_pack::zim::is_archive(library) {
            return Self::start(library, databases).await;
        }
        Site::allowing_one_database(1, 1, databases)?;
        let bed = Self::at(Vec::new(), Options::default())?;
        let pack = bed.scratch.path().join("library.pack");
        let output = File::create_new(&pack).map_err(Error::Scratch)?;
        let folder = library.to_owned();
        match blocking(move || pack_with_index(&folder, &output, &warn, &|_, _| ())).await {
            Ok(()) => bed.serve(&pack, databases).await,
            Err(PackError::Write(error)) => Err(Error::Scratch(error)),
            Err(error) => Err(Error::Library(error.into())),
        }
    }

    /// Starts `databases` databases on `messages` files of noise, each of `message_bytes`.
    pub async fn sample(messages: u32, message_bytes: u64, databases: u32) -> Result<Self, Error> {
        Site::allowing_one_database(messages, 1, databases)?;
        let bed = Self::at(Vec::new(), Options::default())?;
        let folder = bed.scratch.path().join("sample");
        write_samples(&folder, messages, message_bytes, false, &|_, _| ()).await?;
        bed.serve(&folder, databases).await
    }

    /// Uses databases that others run.
    pub fn at(addresses: Vec<Address>, options: Options) -> Result<Self, Error> {
        Ok(Self {
            addresses,
            options,
            originals: None,
            servers: JoinSet::new(),
            scratch: scratch()?,
            sizes: OnceCell::new(),
        })
    }

    /// Where its databases are.
    pub fn addresses(&self) -> &[Address] {
        &self.addresses
    }

    /// Connects to its databases.
    pub async fn connect(&self) -> Result<Databases, Error> {
        Ok(Databases::connect(&self.addresses, &self.options).await?)
    }

    /// Fills the users' caches, and fetches a file for each, spread evenly over the library. With
    /// size classes the files are of the largest, which is the one that the trial's plan is for.
    ///
    /// With [`Settings::asking`], that many users ask, and the others are skipped. They are picked at
    /// random, but are the same in every trial.
    pub async fn trial(&self, settings: &Settings, progress: Progress<'_>) -> Result<Trial, Error> {
        self.trial_on(self.databases(), settings, self.options.queries, progress).await
    }

    /// The sizes of its library.
    #[doc(hidden)]
    pub async fn sizes(&self) -> Result<&Sizes, Error> {
        let read = async { Sizes::of(self.connect().await?.manifest().await?) };
        self.sizes.get_or_try_init(|| read).await
    }

    pub(crate) fn databases(&self) -> u32 {
        self.addresses.len() as u32
    }

    /// [`Self::trial`], on its first `count` databases.
    pub(crate) async fn trial_on(
        &self,
        count: u32,
        settings: &Settings,
        queries: Option<Queries>,
        progress: Progress<'_>,
    ) -> Result<Trial, Error> {
        let Some(addresses) = self.addresses.get(..count as usize) else {
            let given = self.databases();
            return Err(Error::Case(format!(
                "{count} databases are needed, and only {given} are given"
            )));
        };
        let asking = settings.asking.unwrap_or(settings.users);
        let askers = askers(Site::new(1, settings.users, 2)?.with_asking(asking)?);
        let mut options = self.options.clone();
        options.queries = queries;
        options.skip_absent = askers.len() < settings.users as usize;

        let folder = tempfile::tempdir_in(self.scratch.path()).map_err(Error::Scratch)?;
        if settings.scheme != Scheme::NoPrivacy {
            options.spare = settings.spare;
        }
        let has_classes = self.sizes().await?.classes.len() > 1;
        // With size classes there is a second round.
        let rounds = if has_classes { 2 } else { 1 };
        options.tickets = settings.scheme.is_sealed().then_some(rounds);
        let databases = Databases::connect(addresses, &options).await?;
        let entries = largest_class(databases.manifest().await?)?;
        let mut wants = Vec::new();
        let mut plan = None;
        for (index, &user) in askers.iter().enumerate() {
            progress(index as u64, askers.len() as u64);
            let path = folder.path().join(format!("user-{user}"));
            let cache = databases.prefetch(settings, user, path.with_extension("cache")).await?;
            let entry = &entries[index * entries.len() / askers.len()];
            wants.push(Want::new(&cache, &entry.name, Target::File(path)));
            plan = Some(cache.plan().clone());
        }
        let prefetch_bytes = databases.traffic().iter().map(|link| link.wire_bytes_down).sum();

        let report = Databases::connect(addresses, &options).await?.round(&wants).await?;
        if let Some(originals) = self.originals.clone() {
            let files = report.files.clone();
            blocking(move || compare(&originals, &files)).await?;
        }
        let mut total_bytes = report.payload_bytes();
        if has_classes {
            options.hide_size = true;
            options.overwrite = true;
            total_bytes =
                Databases::connect(addresses, &options).await?.round(&wants).await?.payload_bytes();
        }
        Ok(Trial { plan: plan.expect("the round had a user"), report, prefetch_bytes, total_bytes })
    }

    async fn serve(mut self, path: &Path, databases: u32) -> Result<Self, Error> {
        Site::allowing_one_database(1, 1, databases)?;
        self.originals = path.is_dir().then(|| path.to_owned());
        let path = path.to_owned();
        let library = blocking(move || ServedLibrary::load(&path, None, &warn, &|_, _| ())).await;
        let library = library.map_err(|error| Error::Library(error.into()))?;
        for _ in 0..databases {
            let listener = Listener::bind(ServerSettings::on_loopback()).await;
            let listener = listener.map_err(|error| Error::Library(error.into()))?;
            let address = listener.address().map_err(|error| Error::Library(error.into()))?;
            self.addresses.push(address.into());
            let library = ServedLibraries::new(library.clone());
            let stop = std::future::pending();
            self.servers.spawn(async move {
                let served = mupir_server::serve(library, Default::default(), listener, stop).await;
                served.unwrap_or_else(|error| tracing::error!(%error, "a database stopped"));
            });
        }
        Ok(self)
    }
}

/// A temporary folder that only its owner can read.
pub fn scratch() -> Result<TempDir, Error> {
    let private = Permissions::from_mode(0o700);
    tempfile::Builder::new().prefix("mupir-").permissions(private).tempdir().map_err(Error::Scratch)
}

fn warn(skipped: &Skipped) {
    tracing::warn!("{skipped}");
}

/// The files of the size class with the largest messages.
fn largest_class(manifest: &Manifest) -> Result<Vec<Entry>, Error> {
    let mut entries = Vec::new();
    for entry in manifest.entries() {
        let entry = entry.map_err(|error| Error::Library(error.into()))?;
        if entry.class == 0 {
            entries.push(entry);
        }
    }
    Ok(entries)
}

/// Checks each of the `retrieved` files against the one in the folder `originals`. It blocks.
fn compare(originals: &Path, retrieved: &[Saved]) -> Result<(), Error> {
    for file in retrieved {
        let original = originals.join(&file.name);
        match (hash(&original), hash(&file.path)) {
            (Ok(first), Ok(second)) if first == second => {}
            _ => return Err(Error::Differs(original)),
        }
    }
    Ok(())
}

fn hash(path: &Path) -> io::Result<blake3::Hash> {
    Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize())
}
