//! A user's cache file. `docs/formats.md` describes the bytes.

use std::fmt;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use mupir_core::internal::Reader;
use mupir_core::{LibraryId, Manifest, Plan};
use mupir_wire::internal::map_or_zeros;

use crate::cache::header::Header;
use crate::cache::tickets::Tickets;
use crate::error::{CacheError, Error};

/// One user's cache: its site's plan, the manifest, and its packets. It is mapped, not read, so
/// opening and cloning cost the same at any size.
///
/// A file that is cut short while it is in use counts as damaged. For that, the first cache installs a
/// handler for SIGBUS, which leaves any other such fault to the handler before it.
#[derive(Clone)]
pub struct Cache {
    pub(crate) path: PathBuf,
    pub(crate) header: Header,
    pub(crate) manifest: Manifest,
    /// For each class, and each part of its plan.
    pub(crate) packets: Vec<Vec<Packets>>,
    /// That of its file when it was opened, if it has one.
    pub(crate) stamp: Option<Stamp>,
}

/// What changes when a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    /// The device and the inode.
    file: (u64, u64),
    length: u64,
    /// In seconds and nanoseconds.
    modified: (i64, i64),
}

/// What is cached of one segment.
#[derive(Clone)]
pub(crate) struct Packets {
    pub(crate) bytes: Bytes,
    hash: Bytes,
}

impl Cache {
    /// Opens a file made by a prefetch, and checks its header and length.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        // It is taken first, so that a change during the opening is noticed later.
        let stamp = Stamp::at(path);
        match map_path(path).and_then(|bytes| Self::parse(path, bytes)) {
            Ok(cache) => Ok(Self { stamp, ..cache }),
            Err(fault) => Err(Error::Cache(path.into(), fault)),
        }
    }

    /// The library that it was filled from.
    pub fn library(&self) -> LibraryId {
        self.header.library
    }

    /// Its user, from 1.
    pub fn user(&self) -> u32 {
        self.header.user + 1
    }

    /// Its site's plan. With size classes, that is the plan of the largest.
    pub fn plan(&self) -> &Plan {
        self.header.plans.largest()
    }

    /// The manifest of the library that it was filled from.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// How many more requests a sealed cache can make, in the size class that has the fewest tickets.
    /// Other caches need none. It blocks.
    pub fn tickets_left(&self) -> Option<u32> {
        let tickets = self.tickets()?;
        (0..self.header.plans.class_count()).map(|class| tickets.left(class)).min()
    }

    /// Whether it was filled with [`Options::expect_library`](crate::Options::expect_library).
    pub fn is_pinned(&self) -> bool {
        self.header.is_pinned
    }

    /// The bytes on disk of a ticket for each size class, without their headers.
    pub fn ticket_bytes(&self) -> u64 {
        self.header.plans.iter().map(Plan::ticket_bytes).sum()
    }

    /// Reads the whole file, and checks it against its hashes. A client does this on a timer.
    pub fn verify(&self) -> Result<(), Error> {
        if LibraryId::of(self.manifest.bytes()) != self.header.library {
            return Err(self.fault(CacheError::Damaged("its manifest does not match its id")));
        }
        for packets in self.packets.iter().flatten() {
            if blake3::hash(&packets.bytes) != *packets.hash {
                return Err(
                    self.fault(CacheError::Damaged("its packets do not match their checksum"))
                );
            }
        }
        Ok(())
    }

    /// Reads the stored form.
    #[doc(hidden)]
    pub fn parse(path: &Path, bytes: Bytes) -> Result<Self, CacheError> {
        let mut reader = Reader(&bytes);
        let (header, length) = Header::read(&mut reader)?;
        let manifest = reader.take(length).ok_or(CacheError::Damaged("it is cut short"))?;
        let manifest = Manifest::open(bytes.slice_ref(manifest)).ok().filter(|m| header.fits(m));
        let manifest = manifest.ok_or(CacheError::Damaged("its manifest does not fit its plan"))?;
        Self::assemble(path, header, manifest, bytes.slice_ref(reader.0))
    }

    /// `rest` is all that follows the manifest.
    pub(crate) fn assemble(
        path: &Path,
        header: Header,
        manifest: Manifest,
        mut rest: Bytes,
    ) -> Result<Self, CacheError> {
        let packet_bytes = header.packet_bytes();
        let hash_bytes = blake3::OUT_LEN * header.parts().count();
        if rest.len().checked_sub(hash_bytes).is_none_or(|length| length as u64 != packet_bytes) {
            return Err(CacheError::Damaged("it has the wrong length"));
        }
        let mut hashes = rest.split_off(packet_bytes as usize);
        let mut packets = Vec::new();
        for plan in header.plans.iter() {
            let mut of_class = Vec::new();
            for part in plan.parts() {
                let bytes = rest.split_to(part.cache_bytes() as usize);
                of_class.push(Packets { bytes, hash: hashes.split_to(blake3::OUT_LEN) });
            }
            packets.push(of_class);
        }
        Ok(Self { path: path.into(), header, manifest, packets, stamp: Stamp::at(path) })
    }

    /// The cache of plans with M = 0, which needs no file.
    pub(crate) fn empty(header: Header, manifest: Manifest) -> Self {
        let hashes = blake3::hash(&[]).as_bytes().repeat(header.parts().count());
        Self::assemble(Path::new(""), header, manifest, hashes.into()).expect("it has no packets")
    }

    /// Whether it has a file, which the cache of a lone user with M = 0 needs not.
    pub(crate) fn has_file(&self) -> bool {
        !self.path.as_os_str().is_empty()
    }

    /// About how many bytes [`Self::verify`] reads.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.header.packet_bytes() + self.manifest.bytes().len() as u64
    }

    /// A plan fits only the number of databases that it was made for.
    pub(crate) fn check_databases(&self, given: u32) -> Result<(), Error> {
        let planned = self.plan().site().databases();
        if planned == given {
            Ok(())
        } else {
            Err(self.fault(CacheError::Databases { planned, given }))
        }
    }

    pub(crate) fn tickets(&self) -> Option<Tickets> {
        self.header.is_sealed().then(|| Tickets::new(&self.path, &self.header))
    }

    pub(crate) fn fault(&self, fault: CacheError) -> Error {
        Error::Cache(self.path.clone(), fault)
    }
}

impl Stamp {
    /// That of the file which is at `path` now.
    pub(crate) fn at(path: &Path) -> Option<Self> {
        fs::metadata(path).ok().filter(Metadata::is_file).map(|metadata| Self {
            file: (metadata.dev(), metadata.ino()),
            length: metadata.len(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
        })
    }

    /// Whether both are of one file, changed or not.
    pub(crate) fn is_same_file(self, other: Self) -> bool {
        self.file == other.file
    }

    /// Whether it is of the file of `earlier`, which has lost bytes since.
    pub(crate) fn is_cut_from(self, earlier: Self) -> bool {
        self.is_same_file(earlier) && self.length < earlier.length
    }
}

fn map_path(path: &Path) -> Result<Bytes, CacheError> {
    // Opening a pipe would wait for a writer.
    if !fs::metadata(path).map_err(CacheError::Read)?.is_file() {
        return Err(CacheError::Foreign);
    }
    File::open(path).and_then(|file| map_or_zeros(&file)).map_err(CacheError::Read)
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("path", &self.path).finish_non_exhaustive()
    }
}
