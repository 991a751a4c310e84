//! The packed library file. `docs/formats.md` describes the bytes.

use std::io::Write;
use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Reader};
use mupir_core::{Entry, LibraryId, Manifest, ManifestError};

use crate::compress::decompress;
use crate::error::PackError;
use crate::exclude::Exclude;

/// The first bytes of every packed library.
pub const MAGIC: &[u8; 8] = b"MUPIRLIB";
/// A packed library has the version of its manifest, unless it has excludes to remember.
const VERSIONS: RangeInclusive<u32> = 1..=WITH_TRAILER;
/// The version that ends in a list of excludes.
const WITH_TRAILER: u32 = 3;
const HEADER_BYTES: u64 = 52;
/// Each class starts on a page, so that packets line up with cache lines.
const PAGE_BYTES: u64 = 4096;

/// A packed library, every byte of which has been checked.
#[derive(Clone)]
pub struct Library {
    pub(crate) id: LibraryId,
    pub(crate) manifest: Manifest,
    pub(crate) classes: Vec<Messages>,
}

/// A packed library of which all but the messages has been checked. An update starts from one.
pub struct PackFile {
    library: Library,
    /// In the order of their places.
    pub(crate) entries: Vec<Entry>,
    /// What it withholds. This is no part of the manifest, so a database never sends it.
    pub excludes: Vec<Exclude>,
}

/// The messages of one size class.
#[derive(Clone)]
pub(crate) struct Messages {
    pub(crate) size: ClassSize,
    /// End to end.
    pub(crate) bytes: Bytes,
}

/// What comes before the messages.
pub(crate) struct Preamble {
    version: u32,
    id: LibraryId,
    pub(crate) manifest: Manifest,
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
    #[error(transparent)]
    Manifest(#[from] ManifestError),
}

impl Library {
    /// Checks every byte, telling `progress` the bytes done and in all.
    pub fn open(bytes: Bytes, progress: &dyn Fn(u64, u64)) -> Result<Self, LibraryError> {
        let library = PackFile::parse(&bytes)?.library;
        let total = library.classes.iter().map(|messages| messages.size.bytes()).sum();
        let mut done = 0;
        for (class, messages) in library.manifest.classes().iter().zip(&library.classes) {
            for message in 0..messages.size.messages {
                if blake3::hash(messages.get(message)) != *class.message_hash(message) {
                    return Err(LibraryError::Damaged("a message does not match its hash"));
                }
                done += messages.size.message_bytes;
                progress(done, total);
            }
        }
        Ok(library)
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }
}

impl PackFile {
    /// Checks all but the messages.
    pub fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let Preamble { version, id, manifest } = Preamble::parse(bytes)?;
        let sizes = manifest.sizes();
        let ranges = class_ranges(manifest.bytes().len(), &sizes);
        let trailer = ranges.last().and_then(|last| bytes.get(usize::try_from(last.end).ok()?..));
        let trailer = trailer.filter(|trailer| trailer.is_empty() == (version < WITH_TRAILER));
        let excludes = match trailer.ok_or(LibraryError::Damaged("it has the wrong length"))? {
            [] => Vec::new(),
            trailer => read_trailer(trailer, id)
                .ok_or(LibraryError::Damaged("its list of excludes is cut short or changed"))?,
        };

        let mut classes = Vec::new();
        let mut end = HEADER_BYTES as usize + manifest.bytes().len();
        for (size, range) in sizes.into_iter().zip(ranges) {
            if bytes[end..range.start as usize].iter().any(|&byte| byte != 0) {
                return Err(LibraryError::Damaged("its padding is not zero"));
            }
            end = range.end as usize;
            classes.push(Messages { size, bytes: bytes.slice(range.start as usize..end) });
        }
        let entries = manifest.entries_by_place()?;
        Ok(Self { library: Library { id, manifest, classes }, entries, excludes })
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
        let messages = &self.library.classes[entry.class as usize];
        &messages.bytes[messages.size.start_of(entry) as usize..][..entry.stored_length as usize]
    }
}

impl Messages {
    pub(crate) fn get(&self, message: u32) -> &[u8] {
        let size = self.size.message_bytes as usize;
        &self.bytes[message as usize * size..][..size]
    }
}

impl Preamble {
    pub(crate) fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let cut_short = || LibraryError::Damaged("it is cut short");
        let mut reader = Reader(bytes.strip_prefix(MAGIC).ok_or(LibraryError::Foreign)?);
        let version = reader.u32().ok_or_else(cut_short)?;
        if !VERSIONS.contains(&version) {
            return Err(LibraryError::Version(version));
        }
        let id = LibraryId(reader.array().ok_or_else(cut_short)?);
        let manifest = reader.u64().and_then(|length| reader.take(length)).ok_or_else(cut_short)?;
        if blake3::hash(manifest) != id.0 {
            return Err(LibraryError::Damaged("its manifest does not match its id"));
        }
        let manifest = Manifest::open(bytes.slice_ref(manifest))?;
        if ![manifest.version(), WITH_TRAILER].contains(&version) {
            return Err(LibraryError::Damaged("its version is not that of its manifest"));
        }
        Ok(Self { version, id, manifest })
    }
}

/// What comes before the messages, and what comes after them.
pub(crate) fn preamble_and_trailer(
    manifest: &Manifest,
    mut excludes: Vec<&Exclude>,
) -> (Vec<u8>, Vec<u8>) {
    let id = manifest.id();
    let version = if excludes.is_empty() { manifest.version() } else { WITH_TRAILER };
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

/// Where each class's messages lie in the file.
pub(crate) fn class_ranges(manifest_bytes: usize, sizes: &[ClassSize]) -> Vec<Range<u64>> {
    let mut end = HEADER_BYTES + manifest_bytes as u64;
    let next = |size: &ClassSize| {
        let start = end.checked_next_multiple_of(PAGE_BYTES).unwrap_or(u64::MAX);
        end = start.saturating_add(size.bytes());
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
