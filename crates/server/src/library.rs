//! The packed library file. `docs/formats.md` describes the bytes.

use bytes::Bytes;
use mupir_core::internal::Reader;
use mupir_core::{LibraryId, Manifest, ManifestError};

/// The first bytes of every packed library.
pub const MAGIC: &[u8; 8] = b"MUPIRLIB";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 52;

/// A packed library, every byte of which has been checked.
#[derive(Clone)]
pub struct Library {
    pub(crate) id: LibraryId,
    pub(crate) manifest: Manifest,
    /// The K messages, end to end.
    pub(crate) messages: Bytes,
}

/// Bytes that are not a whole packed library.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum LibraryError {
    #[error("it is not a packed library; give a folder, or a file made by `mupir pack`")]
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
        let mut reader = Reader(bytes.strip_prefix(MAGIC).ok_or(LibraryError::Foreign)?);
        if let Some(version) = reader.u32().filter(|&version| version != VERSION) {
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
        let (start, size) = (messages_start(manifest.bytes().len()), manifest.message_bytes());
        let total = size * u64::from(manifest.messages());
        if bytes.len() as u64 != start as u64 + total {
            return Err(LibraryError::Damaged("it has the wrong length"));
        }
        if bytes[HEADER_BYTES + manifest.bytes().len()..start].iter().any(|&byte| byte != 0) {
            return Err(LibraryError::Damaged("its padding is not zero"));
        }
        let library = Self { id, manifest, messages: bytes.slice(start..) };
        for message in 0..library.manifest.messages() {
            if blake3::hash(library.message(message)) != *library.manifest.message_hash(message) {
                return Err(LibraryError::Damaged("a message does not match its hash"));
            }
            progress(size * u64::from(message + 1), total);
        }
        Ok(library)
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub(crate) fn message(&self, message: u32) -> &[u8] {
        let size = self.manifest.message_bytes() as usize;
        &self.messages[message as usize * size..][..size]
    }
}

/// All that comes before the messages.
pub(crate) fn preamble(manifest: &Manifest) -> Vec<u8> {
    let (id, manifest) = (manifest.id(), manifest.bytes());
    let length = (manifest.len() as u64).to_le_bytes();
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &id.0, &length, manifest].concat();
    bytes.resize(messages_start(manifest.len()), 0);
    bytes
}

/// Messages start on a page, so that packets line up with cache lines.
pub(crate) fn messages_start(manifest_bytes: usize) -> usize {
    (HEADER_BYTES + manifest_bytes).next_multiple_of(4096)
}
