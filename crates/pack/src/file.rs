//! Reading a packed library, or the file of one shard.

use std::io::Write;

use bytes::Bytes;
use mupir_core::internal::{Messages, Shard};
use mupir_core::{Entry, Manifest};

use crate::compress::decompress;
use crate::error::{LibraryError, PackError};
use crate::exclude::Exclude;
use crate::preamble::{Body, Preamble, class_ranges};
use crate::trailer;

const WRONG_LENGTH: LibraryError = LibraryError::Damaged("it has the wrong length");

/// A packed library of which all but the messages has been checked. An update starts from one.
pub struct PackFile {
    manifest: Manifest,
    /// Set in the file of a shard.
    pub shard: Option<Shard>,
    /// What it has of each class.
    pub classes: Vec<Messages>,
    /// In the order of their places.
    pub(crate) entries: Vec<Entry>,
    /// What it withholds. This is no part of the manifest, so a database never sends it.
    pub excludes: Vec<Exclude>,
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

    /// The same for what a database may serve. The file of a shard cannot be unpacked.
    pub fn parse_pack_or_shard(bytes: &Bytes) -> Result<Self, LibraryError> {
        let Preamble { body, manifest, length } = Preamble::parse(bytes)?;
        let shard = match body {
            Body::Shard(shard) => Some(shard),
            Body::Messages | Body::MessagesAndTrailer => None,
        };
        let stored = shard.unwrap_or(Shard::WHOLE);
        let sizes = manifest.root().sizes();
        let ranges = class_ranges(length, stored, sizes);

        let messages_end = usize::try_from(ranges[ranges.len() - 1].end).or(Err(WRONG_LENGTH))?;
        let excludes = match (body, bytes.get(messages_end..)) {
            (Body::Messages | Body::Shard(_), Some([])) => Vec::new(),
            (Body::MessagesAndTrailer, Some(rest @ [_, ..])) => trailer::parse(manifest.id(), rest)
                .ok_or(LibraryError::Damaged("its list of excludes is cut short or changed"))?,
            _ => return Err(WRONG_LENGTH),
        };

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
        let entries = manifest.catalog().entries_by_place()?;
        Ok(Self { manifest, shard, classes, entries, excludes })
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
        decompress(self.stored(entry), entry.length, output)
            .map_err(|error| PackError::Frame(entry.name.clone(), error))
    }

    /// The stored bytes of one of its entries.
    pub(crate) fn stored(&self, entry: &Entry) -> &[u8] {
        let messages = &self.classes[entry.class as usize];
        &messages.bytes[messages.size.start_of(entry) as usize..][..entry.stored_length as usize]
    }
}
