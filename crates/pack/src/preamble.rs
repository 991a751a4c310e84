//! What comes before the messages, in a pack or in the file of a shard. No other module knows their
//! versions. `docs/formats.md` describes the bytes.

use std::ops::Range;

use bytes::Bytes;
use mupir_core::internal::{ClassSize, Reader, Shard};
use mupir_core::{LibraryId, Manifest};

use crate::error::LibraryError;

/// The first bytes of every packed library.
pub const MAGIC: &[u8; 8] = b"MUPIRLIB";
/// The first bytes of the file of a shard.
pub const SHARD_MAGIC: &[u8; 8] = b"MUPIRSHD";

// A pack has the first of these versions that can hold it.
const FIRST_VERSION: u32 = 1;
const VERSION_WITH_CLASSES: u32 = 2;
const VERSION_WITH_TRAILER: u32 = 3;
const INDEXED_VERSION: u32 = 4;
const SHARD_VERSION: u32 = 1;
const INDEXED_SHARD_VERSION: u32 = 2;

/// What comes before the manifest of a pack.
pub(crate) const HEADER_BYTES: usize = 52;
/// The messages of an indexed library start here, since they are written before its root is known.
pub(crate) const INDEXED_START: u64 = 64 << 10;
/// Each class starts on a page, so that packets line up with cache lines.
const PAGE_BYTES: u64 = 4096;

const CUT_SHORT: LibraryError = LibraryError::Damaged("it is cut short");

/// The start of a file, with a manifest that matches its id.
pub(crate) struct Preamble {
    pub(crate) body: Body,
    pub(crate) manifest: Manifest,
    /// Its size in bytes, without the zeros that follow.
    pub(crate) length: usize,
}

/// What follows a preamble.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Body {
    /// All messages.
    Messages,
    /// All messages, and then the list of excludes.
    MessagesAndTrailer,
    /// The messages of this shard, and then any pages that it needs to check them.
    Shard(Shard),
}

impl Preamble {
    pub(crate) fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let is_shard = bytes.starts_with(SHARD_MAGIC);
        let magic = if is_shard { SHARD_MAGIC } else { MAGIC };
        let mut reader = Reader(bytes.strip_prefix(magic).ok_or(LibraryError::Foreign)?);
        let version = reader.u32().ok_or(CUT_SHORT)?;
        let body = match version {
            SHARD_VERSION | INDEXED_SHARD_VERSION if is_shard => Body::Shard(
                read_shard(&mut reader).ok_or(LibraryError::Damaged("it names no shard"))?,
            ),
            FIRST_VERSION | VERSION_WITH_CLASSES if !is_shard => Body::Messages,
            VERSION_WITH_TRAILER | INDEXED_VERSION if !is_shard => Body::MessagesAndTrailer,
            _ => return Err(LibraryError::Version(version)),
        };
        let id = LibraryId(reader.array().ok_or(CUT_SHORT)?);
        let manifest_bytes = reader.u64().ok_or(CUT_SHORT)?;
        let manifest = reader.take(manifest_bytes).ok_or(CUT_SHORT)?;
        if LibraryId::of(manifest) != id {
            return Err(LibraryError::Damaged("its manifest does not match its id"));
        }
        let manifest = Manifest::open_with_id(bytes.slice_ref(manifest), id)?;
        if version != body.version(&manifest) {
            return Err(LibraryError::Damaged("its version is not that of its manifest"));
        }
        Ok(Self { body, manifest, length: bytes.len() - reader.0.len() })
    }

    /// The stored form.
    pub(crate) fn encode(body: Body, manifest: &Manifest) -> Vec<u8> {
        let version = body.version(manifest).to_le_bytes();
        let mut bytes = match body {
            Body::Messages | Body::MessagesAndTrailer => [&MAGIC[..], &version].concat(),
            Body::Shard(shard) => {
                let numbers = [shard.index(), shard.count()].map(u32::to_le_bytes);
                [&SHARD_MAGIC[..], &version, numbers.as_flattened()].concat()
            }
        };
        bytes.extend(manifest.id().0);
        bytes.extend((manifest.bytes().len() as u64).to_le_bytes());
        bytes.extend_from_slice(manifest.bytes());
        bytes
    }
}

impl Body {
    /// That of a new pack. One with pieces or compression has a trailer even if it lists nothing.
    pub(crate) fn of_pack(manifest: &Manifest, has_excludes: bool) -> Self {
        if has_excludes || !manifest.root().format().is_plain() {
            Self::MessagesAndTrailer
        } else {
            Self::Messages
        }
    }

    fn version(self, manifest: &Manifest) -> u32 {
        match self {
            Self::Shard(_) if manifest.root().is_indexed() => INDEXED_SHARD_VERSION,
            Self::Shard(_) => SHARD_VERSION,
            _ if manifest.root().is_indexed() => INDEXED_VERSION,
            Self::Messages if !manifest.lists_classes() => FIRST_VERSION,
            Self::Messages if manifest.root().format().is_plain() => VERSION_WITH_CLASSES,
            Self::Messages | Self::MessagesAndTrailer => VERSION_WITH_TRAILER,
        }
    }
}

/// Where the zeros may end that follow a preamble of this length for `manifest`.
pub(crate) fn padded(preamble_bytes: usize, manifest: &Manifest) -> usize {
    if manifest.root().is_indexed() { INDEXED_START as usize } else { preamble_bytes }
}

/// Where each class lies in a file that has the messages of `stored`, after a preamble of this length.
pub(crate) fn class_ranges(
    preamble_bytes: usize,
    stored: Shard,
    sizes: &[ClassSize],
) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    let mut end = preamble_bytes as u64;
    for &size in sizes {
        let start = end.checked_next_multiple_of(PAGE_BYTES).unwrap_or(u64::MAX);
        end = start.saturating_add(stored.bytes(size));
        ranges.push(start..end);
    }
    ranges
}

fn read_shard(reader: &mut Reader<'_>) -> Option<Shard> {
    Shard::new(reader.u32()?, reader.u32()?)
}
