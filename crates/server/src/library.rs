//! The packed library file, and the file of one shard. `docs/formats.md` describes the bytes.

use std::fs::File;
use std::io::{self, Write};
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Messages, Reader, Shard};
use mupir_core::{Entry, LibraryId, Manifest, ManifestError};

use crate::class::Class;
use crate::compress::decompress;
use crate::disk::Disk;
use crate::error::PackError;
use crate::exclude::Exclude;
use crate::memory;
use crate::parallel::{Progress, Report};

/// The first bytes of every packed library.
pub const MAGIC: &[u8; 8] = b"MUPIRLIB";
/// A packed library has the version of its manifest, unless it has excludes to remember.
const VERSIONS: RangeInclusive<u32> = 1..=WITH_TRAILER;
/// The version that ends in a list of excludes.
const WITH_TRAILER: u32 = 3;
const HEADER_BYTES: u64 = 52;
/// The first bytes of the file of a shard.
pub const SHARD_MAGIC: &[u8; 8] = b"MUPIRSHD";
const SHARD_VERSION: u32 = 1;
/// Each class starts on a page, so that packets line up with cache lines.
const PAGE_BYTES: u64 = 4096;

/// A packed library, of which every byte that is served has been checked.
#[derive(Clone)]
pub struct Library {
    pub(crate) id: LibraryId,
    pub(crate) manifest: Manifest,
    /// Set if it is served as one shard.
    pub(crate) shard: Option<Shard>,
    /// A front has none.
    pub(crate) classes: Vec<Class>,
}

/// A packed library of which all but the messages has been checked. An update starts from one.
pub struct PackFile {
    library: Library,
    /// In the order of their places.
    pub(crate) entries: Vec<Entry>,
    /// What it withholds. This is no part of the manifest, so a database never sends it.
    pub excludes: Vec<Exclude>,
}

/// What comes before the messages.
pub(crate) struct Preamble {
    has_trailer: bool,
    /// Set in the file of a shard.
    shard: Option<Shard>,
    id: LibraryId,
    pub(crate) manifest: Manifest,
    length: usize,
}

/// Bytes that are not a whole packed library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LibraryError {
    #[error("it is not a packed library; give a file made by `mupir pack`")]
    Foreign,
    #[error("it is damaged, or has format version {0} and needs a newer mupir")]
    Version(u32),
    #[error("it is damaged ({0}); copy or pack it again")]
    Damaged(&'static str),
    #[error("it has only shard {0} of a library; give the whole pack, or serve it as that shard")]
    Shard(Shard),
    #[error(transparent)]
    Manifest(#[from] ManifestError),
}

impl Library {
    /// Checks every byte, telling `progress` the bytes done and in all.
    pub fn open(bytes: Bytes, progress: Report<'_>) -> Result<Self, LibraryError> {
        Self::open_shard(&bytes, None, None, progress)
    }

    /// With `shard`, it checks and serves only that one. `file` is where `bytes` are mapped from.
    pub(crate) fn open_shard(
        bytes: &Bytes,
        shard: Option<Shard>,
        file: Option<File>,
        progress: Report<'_>,
    ) -> Result<Self, LibraryError> {
        let mut library = PackFile::parse_any(bytes)?.library;
        if let Some(stored) =
            library.shard.filter(|&stored| shard.is_some_and(|shard| shard != stored))
        {
            return Err(LibraryError::Shard(stored));
        }
        library.shard = library.shard.or(shard);
        let served = library.shard.unwrap_or(Shard::WHOLE);
        let total = library.manifest.root().sizes().iter().map(|&size| served.bytes(size)).sum();
        let progress = Progress::new(total, progress);
        let disk = file.map(|file| {
            Arc::new(Disk::new(file, bytes, total, memory::room().unwrap_or(u64::MAX)))
        });
        for (index, class) in (0..).zip(&mut library.classes) {
            Arc::make_mut(&mut class.messages).served = served;
            class.disk = disk.clone();
            if !class.matches(library.manifest.hashes(), index, &progress) {
                return Err(LibraryError::Damaged("a message does not match its hash"));
            }
        }
        Ok(library)
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// The shard that it is served as, if it is not served whole.
    pub fn shard(&self) -> Option<Shard> {
        self.shard
    }

    /// Writes the file of `shard`, whose messages it must have.
    pub fn write_shard(&self, shard: Shard, output: &mut impl Write) -> io::Result<()> {
        let numbers = [SHARD_VERSION, shard.index(), shard.count()].map(u32::to_le_bytes).concat();
        let manifest = self.manifest.bytes();
        let length = (manifest.len() as u64).to_le_bytes();
        let preamble = [&SHARD_MAGIC[..], &numbers, &self.id.0, &length, manifest].concat();
        output.write_all(&preamble)?;
        let mut end = preamble.len() as u64;
        for (class, range) in
            self.classes.iter().zip(ranges(end, shard, self.manifest.root().sizes()))
        {
            output.write_all(&vec![0; (range.start - end) as usize])?;
            let size = class.messages.size;
            for (_, bytes) in
                class.served(0..size.messages).filter(|&(message, _)| shard.has(size, message))
            {
                output.write_all(bytes)?;
            }
            end = range.end;
        }
        Ok(())
    }
}

impl PackFile {
    /// Checks all but the messages.
    pub fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let pack = Self::parse_any(bytes)?;
        pack.library.shard.map_or(Ok(pack), |shard| Err(LibraryError::Shard(shard)))
    }

    /// The same for a pack or the file of a shard.
    fn parse_any(bytes: &Bytes) -> Result<Self, LibraryError> {
        let Preamble { has_trailer, shard, id, manifest, length: mut end } =
            Preamble::parse(bytes)?;
        let stored = shard.unwrap_or(Shard::WHOLE);
        let sizes = manifest.root().sizes().to_vec();
        let ranges = ranges(end as u64, stored, &sizes);
        let trailer = ranges.last().and_then(|last| bytes.get(usize::try_from(last.end).ok()?..));
        let trailer = trailer.filter(|trailer| trailer.is_empty() != has_trailer);
        let excludes = match trailer.ok_or(LibraryError::Damaged("it has the wrong length"))? {
            [] => Vec::new(),
            trailer => read_trailer(trailer, id)
                .ok_or(LibraryError::Damaged("its list of excludes is cut short or changed"))?,
        };
        let mut classes = Vec::new();
        for (size, range) in sizes.into_iter().zip(ranges) {
            if bytes[end..range.start as usize].iter().any(|&byte| byte != 0) {
                return Err(LibraryError::Damaged("its padding is not zero"));
            }
            end = range.end as usize;
            let messages = Messages {
                size,
                served: stored,
                stored,
                bytes: bytes.slice(range.start as usize..end),
            };
            classes.push(Class { messages: messages.into(), disk: None });
        }
        let entries = manifest.catalog().entries_by_place()?;
        Ok(Self { library: Library { id, manifest, shard, classes }, entries, excludes })
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.library.manifest
    }

    /// Writes out the file that one of its entries stands for.
    pub fn unpack(&self, entry: &Entry, output: &mut impl Write) -> Result<(), PackError> {
        if !entry.is_compressed {
            return Ok(output.write_all(self.stored(entry))?);
        }
        decompress(self.stored(entry), entry.length, output)
            .map_err(|error| PackError::Frame(entry.name.clone(), error))
    }

    /// The stored bytes of one of its entries.
    pub(crate) fn stored(&self, entry: &Entry) -> &[u8] {
        let messages = &self.library.classes[entry.class as usize].messages;
        &messages.bytes[messages.size.start_of(entry) as usize..][..entry.stored_length as usize]
    }
}

impl Preamble {
    pub(crate) fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let cut_short = || LibraryError::Damaged("it is cut short");
        let is_shard = bytes.starts_with(SHARD_MAGIC);
        let magic = if is_shard { SHARD_MAGIC } else { MAGIC };
        let mut reader = Reader(bytes.strip_prefix(magic).ok_or(LibraryError::Foreign)?);
        let version = reader.u32().ok_or_else(cut_short)?;
        if !VERSIONS.contains(&version) || (is_shard && version != SHARD_VERSION) {
            return Err(LibraryError::Version(version));
        }
        let read_shard =
            || reader.u32().zip(reader.u32()).and_then(|(index, count)| Shard::new(index, count));
        let shard = is_shard
            .then(read_shard)
            .map(|shard| shard.ok_or(LibraryError::Damaged("it names no shard")))
            .transpose()?;
        let id = LibraryId(reader.array().ok_or_else(cut_short)?);
        let manifest = reader.u64().and_then(|length| reader.take(length)).ok_or_else(cut_short)?;
        if blake3::hash(manifest) != id.0 {
            return Err(LibraryError::Damaged("its manifest does not match its id"));
        }
        let manifest = Manifest::open_with_id(bytes.slice_ref(manifest), id)?;
        if !is_shard && ![least_version(&manifest), WITH_TRAILER].contains(&version) {
            return Err(LibraryError::Damaged("its version is not that of its manifest"));
        }
        let length = bytes.len() - reader.0.len();
        Ok(Self { has_trailer: version == WITH_TRAILER, shard, id, manifest, length })
    }
}

/// What comes before the messages, and what comes after them.
pub(crate) fn preamble_and_trailer(
    manifest: &Manifest,
    mut excludes: Vec<&Exclude>,
) -> (Vec<u8>, Vec<u8>) {
    let id = manifest.id();
    let version = if excludes.is_empty() { least_version(manifest) } else { WITH_TRAILER };
    let length = (manifest.bytes().len() as u64).to_le_bytes();
    let preamble = [&MAGIC[..], &version.to_le_bytes(), &id.0, &length, manifest.bytes()].concat();

    let mut trailer = Vec::new();
    excludes.sort_by_key(|exclude| (exclude.text(), exclude.is_exact()));
    for exclude in excludes {
        trailer.push(exclude.is_exact().into());
        trailer.extend((exclude.text().len() as u32).to_le_bytes());
        trailer.extend(exclude.text().as_bytes());
    }
    if version == WITH_TRAILER {
        trailer.extend(trailer_hash(id, &trailer).as_bytes());
    }
    (preamble, trailer)
}

fn least_version(manifest: &Manifest) -> u32 {
    if !manifest.root().format().is_plain() {
        WITH_TRAILER
    } else if manifest.lists_classes() {
        2
    } else {
        1
    }
}

/// Where each class's messages lie in the file.
pub(crate) fn class_ranges(manifest_bytes: usize, sizes: &[ClassSize]) -> Vec<Range<u64>> {
    ranges(HEADER_BYTES + manifest_bytes as u64, Shard::WHOLE, sizes)
}

/// The same for a file with the messages of `stored`, whose preamble has this `end`.
fn ranges(mut end: u64, stored: Shard, sizes: &[ClassSize]) -> Vec<Range<u64>> {
    let next = |size: &ClassSize| {
        let start = end.checked_next_multiple_of(PAGE_BYTES).unwrap_or(u64::MAX);
        end = start.saturating_add(stored.bytes(*size));
        start..end
    };
    sizes.iter().map(next).collect()
}

fn read_trailer(trailer: &[u8], id: LibraryId) -> Option<Vec<Exclude>> {
    let (list, hash) = trailer.split_last_chunk::<{ blake3::OUT_LEN }>()?;
    if trailer_hash(id, list) != *hash {
        return None;
    }
    let mut reader = Reader(list);
    let mut excludes = Vec::new();
    while let Some([is_exact]) = reader.array() {
        let length = reader.u32()?;
        let text = str::from_utf8(reader.take(length.into())?).ok()?;
        excludes.push(Exclude::new(text, is_exact == 1));
    }
    Some(excludes)
}

fn trailer_hash(id: LibraryId, list: &[u8]) -> blake3::Hash {
    blake3::Hasher::new().update(&id.0).update(list).finalize()
}
