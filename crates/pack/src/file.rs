//! Reading a packed library, or the file of one shard.

use std::io::Write;

use bytes::Bytes;
use mupir_core::internal::{Holding, Index, Messages, Page, Shard};
use mupir_core::{Entry, Manifest};

use crate::compress::decompress;
use crate::error::{LibraryError, PackError};
use crate::exclude::Exclude;
use crate::preamble::{Body, Preamble, class_ranges, padded};
use crate::trailer::Trailer;

const WRONG_LENGTH: LibraryError = LibraryError::Damaged("it has the wrong length");

/// A packed library of which all but the messages has been checked. An update starts from one.
pub struct PackFile {
    manifest: Manifest,
    /// Set in the file of a shard.
    pub shard: Option<Shard>,
    /// What it has of each class.
    pub classes: Vec<Messages>,
    /// In the order of their places. An indexed library has too many to keep.
    pub(crate) entries: Vec<Entry>,
    /// What it withholds. This is no part of the manifest, so a database never sends it.
    pub excludes: Vec<Exclude>,
    /// The popular names that it was packed with, the most read first.
    pub popular: Vec<String>,
}

impl PackFile {
    /// Checks all but the messages of a whole pack.
    pub fn parse(bytes: &Bytes) -> Result<Self, LibraryError> {
        let pack = Self::parse_pack_or_shard(bytes)?;
        match pack.shard {
            Some(shard) => Err(LibraryError::Shard(shard)),
            None => Ok(pack),
        }
    }

    /// The same for what a database may serve. The file of a shard cannot be unpacked. The entries of an
    /// indexed library are checked only when they are read.
    pub fn parse_pack_or_shard(bytes: &Bytes) -> Result<Self, LibraryError> {
        let mut pack = Self::parse_but_entries(bytes)?;
        if !pack.manifest.root().is_indexed() {
            pack.entries = pack.manifest.catalog().entries_by_place()?;
        }
        Ok(pack)
    }

    pub(crate) fn parse_but_entries(bytes: &Bytes) -> Result<Self, LibraryError> {
        let Preamble { body, manifest, length } = Preamble::parse(bytes)?;
        let shard = match body {
            Body::Shard(shard) => Some(shard),
            Body::Messages | Body::MessagesAndTrailer => None,
        };
        let stored = shard.unwrap_or(Shard::WHOLE);
        let sizes = manifest.root().sizes();
        let ranges = class_ranges(padded(length, &manifest), stored, sizes);
        let messages_end = usize::try_from(ranges[ranges.len() - 1].end).or(Err(WRONG_LENGTH))?;
        let mut rest = bytes.slice_ref(bytes.get(messages_end..).ok_or(WRONG_LENGTH)?);

        let mut classes = Vec::new();
        let mut end = length;
        for (&size, range) in sizes.iter().zip(ranges) {
            let start = range.start as usize;
            if bytes[end..start].iter().any(|&byte| byte != 0) {
                return Err(LibraryError::Damaged("its padding is not zero"));
            }
            end = range.end as usize;
            classes.push(Messages { size, served: stored, stored, bytes: bytes.slice(start..end) });
        }

        let manifest = match shard {
            Some(_) => hold_following(&manifest, &mut rest)?,
            None => hold_own(&manifest, &classes[0])?,
        };
        let Trailer { excludes, popular } = match (body, &rest[..]) {
            (Body::Messages | Body::Shard(_), []) => Trailer::default(),
            (Body::MessagesAndTrailer, [_, ..]) => Trailer::parse(manifest.id(), &rest)
                .ok_or(LibraryError::Damaged("its list of excludes is cut short or changed"))?,
            _ => return Err(WRONG_LENGTH),
        };
        Ok(Self { manifest, shard, classes, entries: Vec::new(), excludes, popular })
    }

    /// Its table of contents.
    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    /// Writes out the file that one of its entries stands for.
    pub fn unpack(&self, entry: &Entry, output: &mut impl Write) -> Result<(), PackError> {
        if !entry.is_compressed {
            return Ok(output.write_all(self.stored(entry))?);
        }
        let dictionary = self.manifest.index().map(Index::dictionary).transpose()?;
        decompress(self.stored(entry), &dictionary.unwrap_or_default(), entry.length, output)
            .map_err(|error| PackError::Frame(entry.name.clone(), error))
    }

    /// The stored bytes of one of its entries.
    pub(crate) fn stored(&self, entry: &Entry) -> &[u8] {
        let messages = &self.classes[entry.class as usize];
        &messages.bytes[messages.size.start_of(entry) as usize..][..entry.stored_length as usize]
    }
}

/// `manifest` with all its pages, which are among the `messages` of a whole pack.
fn hold_own(manifest: &Manifest, messages: &Messages) -> Result<Manifest, LibraryError> {
    let find = |page: Page| Some(messages.bytes.slice_ref(messages.get(page.message)?));
    Ok(manifest.hold(Holding::Index, find)?)
}

/// `manifest` with the pages that follow a shard's messages, which are taken off `rest`.
fn hold_following(manifest: &Manifest, rest: &mut Bytes) -> Result<Manifest, LibraryError> {
    let size = manifest.message_bytes() as usize;
    let find =
        |page: Page| Some(rest.split_to(size.min(rest.len()))).filter(|bytes| page.matches(bytes));
    let manifest = manifest.hold(Holding::Hashes, find)?;
    if !manifest.lacks(Holding::Hashes).is_empty() {
        return Err(LibraryError::Damaged("a page does not match its hash"));
    }
    Ok(manifest)
}
