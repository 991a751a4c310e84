//! A library as a database holds it, with every byte that is served checked.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{Messages, Shard};
use mupir_core::{LibraryId, Manifest};
use mupir_pack::parallel::{OnProgress, Progress};
use mupir_pack::{LibraryError, LoadError, PackFile, Skipped, map_or_pack};

use crate::class::Class;
use crate::disk::Disk;
use crate::memory;
use crate::signature::Found;

/// A packed library, of which every byte that is served has been checked.
#[derive(Clone)]
pub struct ServedLibrary {
    pub(crate) manifest: Manifest,
    /// Set if it is served as one shard.
    pub(crate) shard: Option<Shard>,
    /// A front has none.
    pub(crate) classes: Vec<Class>,
    /// Its publisher's, or nothing.
    pub(crate) signature: Bytes,
    /// Whether a file beside it could not be used as that.
    pub(crate) has_bad_signature: bool,
}

impl ServedLibrary {
    /// Maps and checks the library at `path`, or one `shard` of it. A folder is packed into a temporary
    /// file first, and `warn` is told of all that is left out. It blocks.
    pub fn load(
        path: &Path,
        shard: Option<Shard>,
        warn: &dyn Fn(&Skipped),
        on_progress: OnProgress<'_>,
    ) -> Result<Self, LoadError> {
        let (bytes, file) = map_or_pack(path, warn, on_progress)?;
        let mut library = Self::open_shard(&bytes, shard, Some(file), on_progress)
            .map_err(|error| LoadError::Library(path.into(), error))?;
        match Found::beside(path, library.id()) {
            Found::Signature(signature) => library.signature = signature,
            Found::Unusable => library.has_bad_signature = true,
            Found::Nothing => {}
        }
        Ok(library)
    }

    /// Checks every byte.
    pub fn open(bytes: Bytes, on_progress: OnProgress<'_>) -> Result<Self, LibraryError> {
        Self::open_shard(&bytes, None, None, on_progress)
    }

    /// A library as a front holds it, since its shards have the messages.
    pub(crate) fn without_messages(manifest: Manifest) -> Self {
        Self {
            manifest,
            shard: None,
            classes: Vec::new(),
            signature: Bytes::new(),
            has_bad_signature: false,
        }
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The bytes of its publisher's signature, if one lies beside it.
    pub fn signature(&self) -> Option<&Bytes> {
        Some(&self.signature).filter(|bytes| !bytes.is_empty())
    }

    /// The shard that it is served as, if it is not served whole.
    pub fn shard(&self) -> Option<Shard> {
        self.shard
    }

    /// Writes the file of `shard`, whose messages it must have.
    pub fn write_shard(&self, shard: Shard, output: &mut impl Write) -> io::Result<()> {
        let classes: Vec<Messages> =
            self.classes.iter().map(|class| Messages::clone(&class.messages)).collect();
        mupir_pack::write_shard(&self.manifest, &classes, shard, output)
    }

    pub(crate) fn id(&self) -> LibraryId {
        self.manifest.id()
    }

    /// The file that all its classes are mapped from, if there is one.
    pub(crate) fn disk(&self) -> Option<&Disk> {
        self.classes.first()?.disk.as_deref()
    }

    /// With a `wanted` shard, it checks and serves only that one. `file` is where `bytes` are mapped from.
    fn open_shard(
        bytes: &Bytes,
        wanted: Option<Shard>,
        file: Option<File>,
        on_progress: OnProgress<'_>,
    ) -> Result<Self, LibraryError> {
        let pack = PackFile::parse_pack_or_shard(bytes)?;
        let shard = match (pack.shard, wanted) {
            (Some(stored), Some(wanted)) if stored != wanted => {
                return Err(LibraryError::Shard(stored));
            }
            (stored, wanted) => stored.or(wanted),
        };
        let manifest = pack.manifest().clone();
        let stored_classes = pack.classes.clone();
        // Its entries take memory that the messages can use.
        drop(pack);

        let served = shard.unwrap_or(Shard::WHOLE);
        let total = manifest.root().bytes_of(served);
        let progress = Progress::new(total, on_progress);
        let disk = file.map(|file| Arc::new(Disk::new(file, bytes, total, memory::usable())));
        let mut classes = Vec::new();
        for (index, messages) in (0..).zip(stored_classes) {
            let class =
                Class { messages: Messages { served, ..messages }.into(), disk: disk.clone() };
            if !class.matches(manifest.hashes(), index, &progress) {
                return Err(LibraryError::Damaged("a message does not match its hash"));
            }
            classes.push(class);
        }
        Ok(Self { shard, classes, ..Self::without_messages(manifest) })
    }
}
