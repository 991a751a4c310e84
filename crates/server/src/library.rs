//! The packed library file. `docs/formats.md` describes the bytes.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Reader};
use mupir_core::{LibraryId, Manifest, ManifestError};

/// The first bytes of every packed library.
pub const MAGIC: &[u8; 8] = b"MUPIRLIB";
/// A packed library has the version of its manifest.
const VERSIONS: RangeInclusive<u32> = 1..=3;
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

/// The messages of one size class.
#[derive(Clone)]
pub(crate) struct Messages {
    pub(crate) size: ClassSize,
    /// End to end.
    pub(crate) bytes: Bytes,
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
        let (id, manifest) = read_manifest(&bytes)?;
        let manifest_bytes = manifest.bytes().len();
        let ranges = class_ranges(manifest_bytes, &manifest.sizes());
        let mut end = HEADER_BYTES + manifest_bytes as u64;
        let total = bytes.len() as u64;
        if ranges.last().is_none_or(|last| last.end != total) {
            return Err(LibraryError::Damaged("it has the wrong length"));
        }

        let mut classes = Vec::new();
        for (class, range) in manifest.classes().iter().zip(ranges) {
            if bytes[end as usize..range.start as usize].iter().any(|&byte| byte != 0) {
                return Err(LibraryError::Damaged("its padding is not zero"));
            }
            let size = class.size();
            let messages =
                Messages { size, bytes: bytes.slice(range.start as usize..range.end as usize) };
            for message in 0..size.messages {
                if blake3::hash(messages.get(message)) != *class.message_hash(message) {
                    return Err(LibraryError::Damaged("a message does not match its hash"));
                }
                progress(range.start + size.message_bytes * u64::from(message + 1), total);
            }
            classes.push(messages);
            end = range.end;
        }
        Ok(Self { id, manifest, classes })
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }
}

impl Messages {
    pub(crate) fn get(&self, message: u32) -> &[u8] {
        let size = self.size.message_bytes as usize;
        &self.bytes[message as usize * size..][..size]
    }
}

/// Reads and checks what comes before the messages.
pub(crate) fn read_manifest(bytes: &Bytes) -> Result<(LibraryId, Manifest), LibraryError> {
    let mut reader = Reader(bytes.strip_prefix(MAGIC).ok_or(LibraryError::Foreign)?);
    let version = reader.u32();
    if let Some(version) = version.filter(|version| !VERSIONS.contains(version)) {
        return Err(LibraryError::Version(version));
    }
    let mut header = || {
        let (id, length) = (LibraryId(reader.array()?), reader.u64()?);
        Some((id, bytes.slice_ref(reader.take(length)?)))
    };
    let (id, manifest) = header().ok_or(LibraryError::Damaged("it is cut short"))?;
    if blake3::hash(&manifest) != id.0 {
        return Err(LibraryError::Damaged("its manifest does not match its id"));
    }
    let manifest = Manifest::open(manifest)?;
    if version != Some(manifest.version()) {
        return Err(LibraryError::Damaged("its version is not that of its manifest"));
    }
    Ok((id, manifest))
}

/// The header and the manifest.
pub(crate) fn preamble(manifest: &Manifest) -> Vec<u8> {
    let (id, version, bytes) = (manifest.id(), manifest.version(), manifest.bytes());
    [&MAGIC[..], &version.to_le_bytes(), &id.0, &(bytes.len() as u64).to_le_bytes(), bytes].concat()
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
