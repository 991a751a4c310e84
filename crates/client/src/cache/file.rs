//! A user's cache file, in versions 1 to 4. Numbers are little-endian, and hashes are BLAKE3.
//!
//! | Bytes | Field |
//! |---|---|
//! | 8 | `MUPIRCAC` |
//! | 4 | Version |
//! | 32 | Library id |
//! | 4 | User |
//! | 8 | Length of the manifest |
//! | 4 + length, three times | The plan, and the memory and the scheme as text |
//! | 1, from version 2 on | 1 if `--expect-library` has pinned the library, or else 0 |
//! | 32 | The hash of all the above |
//! | as given | The manifest |
//! | M × message size | For each segment, message and stripe, the user's blocks in order |
//! | 32 each | For each segment, the hash of its packets |
//!
//! The last stripe of a segment is padded to L equal packets, which adds under L bytes for each message.
//!
//! From version 2 on, the plan's field holds a plan for each size class, each after its length in 4 bytes. The
//! segments of all classes follow each other, in the packets and in the hashes. Under `cia` a segment holds its
//! blocks once, as their sum over both messages. Version 3 differs from version 2 only in that its manifest or
//! its plans have version 3.
//!
//! Version 4 is of an indexed library, and ends with amendments, which `amendment.rs` describes.

use std::collections::HashMap;
use std::fmt;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{CachedPackets, Reader};
use mupir_core::{LibraryId, Manifest, Plan};
use mupir_wire::internal::map_or_zeros;

use crate::cache::amendment::Amendment;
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
    pub(crate) amended: Amended,
    /// That of its file when it was opened, if it has one.
    pub(crate) stamp: Option<Stamp>,
}

/// What the amendments of an indexed library's cache have added.
#[derive(Clone, Default)]
pub(crate) struct Amended {
    /// The packets of each, with their hash.
    packets: Vec<(Bytes, blake3::Hash)>,
    /// Bytes in all but the first.
    pub(crate) bytes: u64,
    /// Bytes after the last, which a write that was cut short has left.
    pub(crate) torn_bytes: u64,
}

/// What changes when a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Stamp {
    /// The device and the inode.
    file: (u64, u64),
    pub(crate) length: u64,
    /// In seconds and nanoseconds.
    modified: (i64, i64),
}

/// What is cached of one segment.
#[derive(Clone)]
pub(crate) struct Packets {
    pub(crate) bytes: CachedPackets,
    /// That of their base.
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
        let is_base_whole = |packets: &Packets| blake3::hash(&packets.bytes.base) == *packets.hash;
        if !self.packets.iter().flatten().all(is_base_whole)
            || self.amended.packets.iter().any(|(packets, hash)| blake3::hash(packets) != *hash)
        {
            return Err(self.fault(CacheError::Damaged("its packets do not match their checksum")));
        }
        let pages = self.manifest.index().map(|index| index.all_held()).unwrap_or_default();
        if !pages.into_iter().all(|(page, bytes)| page.matches(bytes)) {
            return Err(self.fault(CacheError::Damaged("a page does not match its hash")));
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
        let more = (rest.len() as u64).checked_sub(packet_bytes.saturating_add(hash_bytes as u64));
        if more.is_none_or(|more| more > 0 && !manifest.root().is_indexed()) {
            return Err(CacheError::Damaged("it has the wrong length"));
        }
        let mut hashes = rest.split_off(packet_bytes as usize);
        let amendments = hashes.split_off(hash_bytes);
        let mut packets = Vec::new();
        for plan in header.plans.iter() {
            let mut of_class = Vec::new();
            for part in plan.parts() {
                let base = rest.split_to(part.cache_bytes() as usize);
                let bytes = CachedPackets { base, changed: Arc::default() };
                of_class.push(Packets { bytes, hash: hashes.split_to(blake3::OUT_LEN) });
            }
            packets.push(of_class);
        }
        let amended = Amended::default();
        let base =
            Self { path: path.into(), header, manifest, packets, amended, stamp: Stamp::at(path) };
        if !base.manifest.root().is_indexed() || !base.has_file() {
            return Ok(base);
        }
        base.with_amendments(amendments)
            .ok_or(CacheError::Damaged("its pages are cut short or changed"))
    }

    /// Applies each of `amendments`, of which there must be one.
    fn with_amendments(mut self, mut amendments: Bytes) -> Option<Self> {
        let mut pages: HashMap<u32, Bytes> = HashMap::new();
        let mut holding = None;
        let mut after_first = None;
        while let Some(amendment) = Amendment::take(&mut amendments) {
            after_first.get_or_insert(amendments.len());
            self.take_packets(&amendment)?;
            pages.extend(amendment.pages);
            (self.header, self.manifest, holding) =
                (amendment.header, amendment.manifest, Some(amendment.holding));
        }
        self.amended.bytes = (after_first? - amendments.len()) as u64;
        self.amended.torn_bytes = amendments.len() as u64;
        self.manifest = self.manifest.hold(holding?, |page| pages.remove(&page.message)).ok()?;
        (self.manifest.holding() >= holding?).then_some(self)
    }

    /// It gives `None` unless the cache then has the packets of every message of `amendment`.
    fn take_packets(&mut self, amendment: &Amendment) -> Option<()> {
        let Amendment { header, manifest, changed, .. } = amendment;
        let each_of = |header: &Header| {
            Vec::from_iter(header.parts().map(|part| part.segment().cached_bytes()))
        };
        let each = each_of(header);
        let mut added = self.manifest.messages()..manifest.messages();
        let has_added =
            header.packet_bytes() == 0 || added.all(|new| changed.binary_search(&new).is_ok());
        let is_coded = header.parts().any(|part| part.segment().layout().is_coded());
        if !header.fits(manifest)
            || each != each_of(&self.header)
            || !has_added
            || (is_coded && !changed.is_empty())
        {
            return None;
        }
        let mut packets = amendment.packets.clone();
        for &message in changed {
            for (part, &each) in self.packets[0].iter_mut().zip(&each) {
                Arc::make_mut(&mut part.bytes.changed)
                    .insert(message, packets.split_to(each as usize));
            }
        }
        self.amended.packets.push((amendment.packets.clone(), amendment.packets_hash));
        Some(())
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
        self.stamp.map_or(0, |stamp| stamp.length)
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

impl Amended {
    /// How many amendments there are.
    pub(crate) fn count(&self) -> usize {
        self.packets.len()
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
