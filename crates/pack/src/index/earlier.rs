//! The indexed library that is being updated: its bytes, which stay where they are, and its pages.

use std::ops::Range;

use mupir_core::internal::{Directory, Index, Record, Value};
use mupir_core::{Entry, ManifestError};

use crate::error::PackError;
use crate::file::PackFile;

pub(super) struct Earlier<'a> {
    messages: &'a [u8],
    pub(super) index: &'a Index,
    pub(super) directory: &'a Directory,
    /// Each place that has a file's bytes, by their tags.
    places: Vec<Place>,
}

/// Where the stored bytes of one or more equal files lie, with the messages taken end to end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub(super) start: u64,
    pub(super) stored_length: u64,
    pub(super) length: u64,
    pub(super) is_compressed: bool,
    tag: [u8; 8],
}

impl<'a> Earlier<'a> {
    /// Reads every entry of `pack`, and refuses files that overlap.
    pub(super) fn new(pack: &'a PackFile, index: &'a Index) -> Result<Self, PackError> {
        let directory = index.directory()?;
        let mut earlier =
            Self { messages: &pack.classes[0].bytes, index, directory, places: Vec::new() };
        let mut places = Vec::new();
        for entry in pack.manifest().entries() {
            places.extend(Some(earlier.place(&entry?)).filter(|place| place.length > 0));
        }
        places.sort_unstable();
        places.dedup();
        if !places.is_sorted_by(|first, next| first.bytes().end <= next.start) {
            return Err(ManifestError::Index("two files overlap").into());
        }
        places.sort_unstable_by_key(|place| (place.tag, place.start));
        earlier.places = places;
        Ok(earlier)
    }

    /// The places that may have the bytes with this `tag` and `length`.
    pub(super) fn candidates(&self, tag: [u8; 8], length: u64) -> impl Iterator<Item = Place> {
        let first = self.places.partition_point(|place| place.tag < tag);
        let with_tag = self.places[first..].iter().take_while(move |place| place.tag == tag);
        with_tag.copied().filter(move |place| place.length == length)
    }

    pub(super) fn stored(&self, bytes: Range<u64>) -> &'a [u8] {
        &self.messages[bytes.start as usize..bytes.end as usize]
    }

    /// Its names in order, each with its file unless it is a redirect.
    pub(super) fn names(
        &self,
    ) -> impl Iterator<Item = Result<(String, Option<Entry>), ManifestError>> {
        let of_record = |Record { key, value }| match value {
            Value::File(entry) => Some(Ok((key, Some(entry)))),
            Value::Redirect(_) => Some(Ok((key, None))),
            Value::Title(_) | Value::Frames(_) => None,
        };
        let pages = &self.directory.index;
        let first = pages.partition_point(|(key, _)| key.first().is_none_or(|&byte| byte == 0)) - 1;
        (first..pages.len()).flat_map(move |place| match self.index.held_records(place) {
            Ok(records) => records.into_iter().filter_map(of_record).collect(),
            Err(error) => vec![Err(error)],
        })
    }

    pub(super) fn place(&self, entry: &Entry) -> Place {
        Place {
            start: self.index.outline().size.start_of(entry),
            stored_length: entry.stored_length,
            length: entry.length,
            is_compressed: entry.is_compressed,
            tag: entry.tag().unwrap_or_default(),
        }
    }
}

impl Place {
    pub(super) fn bytes(self) -> Range<u64> {
        self.start..self.start + self.stored_length
    }
}
